//! Evaluates expressions.

use std::collections::BTreeMap;

use hcl::edit::Decorated;
use hcl::edit::expr::{
    BinaryOp, BinaryOperator, Expression, ForExpr, FuncCall, Object, ObjectKey, Traversal,
    TraversalOperator, UnaryOperator,
};

use super::budget::Budget;
use super::functions;
use super::syntax::parse_template;
use super::value::{Gap, Outcome, Value, check_size};

/// What the names in an expression stand for.
pub trait Scope {
    fn budget(&self) -> &Budget;

    /// The value of `name.member`, or without a member of `name` as a whole.
    fn variable(&self, name: &str, member: Option<&str>) -> Outcome;

    /// Calls a function that the language itself lacks, or gives `None` if this scope does too.
    fn call(&self, name: &str, arguments: &[Value]) -> Option<Outcome>;
}

pub fn evaluate(scope: &dyn Scope, expression: &Expression) -> Outcome {
    Evaluator { scope, bound: Vec::new() }.value(expression)
}

/// Renders the text of a template file, in which `variables` have their values.
pub fn render(scope: &dyn Scope, source: &str, variables: &BTreeMap<String, Value>) -> Outcome {
    let template = parse_template(source)
        .map_err(|problem| Gap::unknown(format!("a template cannot be parsed: {problem}")))?;
    Evaluator { scope, bound: variables.clone().into_iter().collect() }.template(&template)
}

pub struct Evaluator<'a> {
    pub scope: &'a dyn Scope,
    /// The variables of the enclosing `for`s, innermost last.
    bound: Vec<(String, Value)>,
}

impl Evaluator<'_> {
    pub fn value(&mut self, expression: &Expression) -> Outcome {
        let scope = self.scope;
        scope.budget().step(|| self.unchecked(expression)?.within_bounds())
    }

    /// The value of an expression from which another is computed.
    pub fn operand(&mut self, expression: &Expression) -> Outcome {
        self.value(expression).map_err(|gap| gap.passed_on())
    }

    /// Runs `work` with the variables of one round of a `for`.
    pub fn with_pair<T>(
        &mut self,
        (key_name, member_name): (Option<&str>, &str),
        (key, member): (Value, Value),
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let outer = self.bound.len();
        self.bound.extend(key_name.map(|name| (name.to_owned(), key)));
        self.bound.push((member_name.to_owned(), member));
        let outcome = work(self);
        self.bound.truncate(outer);
        outcome
    }

    fn unchecked(&mut self, expression: &Expression) -> Outcome {
        match expression {
            Expression::Null(_) => Ok(Value::Null),
            Expression::Bool(flag) => Ok((*flag.value()).into()),
            Expression::Number(number) => Ok(number.as_f64().map_or(Value::Null, Value::Number)),
            Expression::String(text) => {
                self.scope.budget().spend(text.len())?;
                Ok(text.as_str().into())
            }
            Expression::Array(array) => self.members(array.iter()).map(Value::list),
            Expression::Object(object) => self.object(object),
            Expression::StringTemplate(template) => self.template(template),
            Expression::HeredocTemplate(heredoc) => self.template(&heredoc.template),
            Expression::Parenthesis(inner) => self.value(inner.inner()),
            Expression::Variable(name) => self.variable(name.as_str(), None),
            Expression::Conditional(choice) => match self.operand(&choice.cond_expr)?.as_bool()? {
                true => self.value(&choice.true_expr),
                false => self.value(&choice.false_expr),
            },
            Expression::FuncCall(call) => self.call(call),
            Expression::Traversal(traversal) => self.traversal(traversal),
            Expression::UnaryOp(unary) => {
                let operand = self.operand(&unary.expr)?;
                Ok(match unary.operator.value() {
                    UnaryOperator::Neg => Value::Number(0.0 - operand.as_number()?),
                    UnaryOperator::Not => (!operand.as_bool()?).into(),
                })
            }
            Expression::BinaryOp(binary) => self.binary(binary),
            Expression::ForExpr(for_each) => self.for_each(for_each),
        }
    }

    fn members<'e>(&mut self, all: impl Iterator<Item = &'e Expression>) -> Outcome<Vec<Value>> {
        all.map(|expression| Value::member(self.value(expression))).collect()
    }

    fn object(&mut self, object: &Object) -> Outcome {
        let mut members = Vec::new();
        for (key, member) in object.iter() {
            let key = match key {
                ObjectKey::Ident(name) => name.as_str().to_owned(),
                ObjectKey::Expression(key) => self.operand(key)?.as_text()?.to_string(),
            };
            self.scope.budget().spend(key.len())?;
            members.push((key, Value::member(self.value(member.expr()))?));
        }
        Ok(Value::map(members))
    }

    fn variable(&self, name: &str, member: Option<&str>) -> Outcome {
        match self.bound.iter().rfind(|(bound, _)| bound == name) {
            Some((_, value)) => value.select(member),
            None => self.scope.variable(name, member),
        }
    }

    fn traversal(&mut self, Traversal { expr, operators, .. }: &Traversal) -> Outcome {
        // The scope is asked for the one member, so that it need not evaluate all the others.
        if let (Expression::Variable(name), [first, rest @ ..]) = (expr, &operators[..])
            && let TraversalOperator::GetAttr(member) = first.value()
        {
            let start = Value::member(self.variable(name.as_str(), Some(member.as_str())))?;
            return self.traverse(start, rest);
        }
        let start = self.operand(expr)?;
        self.traverse(start, operators)
    }

    fn traverse(&mut self, mut value: Value, mut rest: &[Decorated<TraversalOperator>]) -> Outcome {
        while let Some((operator, after)) = rest.split_first() {
            rest = after;
            value = match operator.value() {
                TraversalOperator::GetAttr(name) => value.select(Some(name.as_str())),
                TraversalOperator::Index(key) => value.index(&self.operand(key)?),
                TraversalOperator::LegacyIndex(key) => value.index(&Value::Number(**key as f64)),
                TraversalOperator::FullSplat(_) => self.splat(&value, std::mem::take(&mut rest)),
                TraversalOperator::AttrSplat(_) => {
                    let is_index = |next: &Decorated<TraversalOperator>| {
                        matches!(next.value(), TraversalOperator::Index(_))
                    };
                    let (each, after) =
                        rest.split_at(rest.iter().position(is_index).unwrap_or(rest.len()));
                    rest = after;
                    self.splat(&value, each)
                }
            }
            .or_else(|gap| Value::member(Err(gap)))?;
        }
        value.outcome()
    }

    fn splat(&mut self, value: &Value, each: &[Decorated<TraversalOperator>]) -> Outcome {
        let members = match value {
            Value::Null => &[],
            Value::List(_) | Value::Set(_) | Value::Unknown(_) => value.as_list()?,
            single => std::slice::from_ref(single),
        };
        let budget = self.scope.budget();
        let traversed =
            |member: &Value| budget.step(|| Value::member(self.traverse(member.clone(), each)));
        members.iter().map(traversed).collect::<Outcome<Vec<_>>>().map(Value::list)
    }

    fn binary(&mut self, binary: &BinaryOp) -> Outcome {
        use BinaryOperator::*;
        let operator = *binary.operator.value();
        let (left, right) = (self.operand(&binary.lhs_expr), self.operand(&binary.rhs_expr));
        if matches!(operator, And | Or) {
            // One side can decide it, whatever the other is.
            let decisive = operator == Or;
            let [left, right] = [left, right].map(|side| side?.as_bool());
            if left == Ok(decisive) || right == Ok(decisive) {
                return Ok(decisive.into());
            }
            return left.and(right).map(Value::from);
        }
        let (left, right) = (left?, right?);
        if matches!(operator, Eq | NotEq) {
            if left != Value::Null && right != Value::Null {
                self.scope.budget().spend(left.size() + right.size())?;
                left.check_known().and_then(|()| right.check_known())?;
            }
            return Ok(((left == right) == (operator == Eq)).into());
        }
        let (left, right) = (left.as_number()?, right.as_number()?);
        Ok(match operator {
            Less => (left < right).into(),
            LessEq => (left <= right).into(),
            Greater => (left > right).into(),
            GreaterEq => (left >= right).into(),
            Plus => Value::Number(left + right),
            Minus => Value::Number(left - right),
            Mul => Value::Number(left * right),
            Div => Value::Number(left / right),
            _ => Value::Number(left % right),
        })
    }

    fn for_each(&mut self, for_each: &ForExpr) -> Outcome {
        let ForExpr { intro, key_expr, value_expr, cond, .. } = for_each;
        let names = (intro.key_var.as_ref().map(|name| name.as_str()), intro.value_var.as_str());
        let (mut made, mut size) = (Vec::new(), 0);
        let collection = self.operand(&intro.collection_expr)?;
        for pair in collection.pairs()? {
            self.with_pair(names, pair, |this| {
                if let Some(condition) = cond
                    && !this.operand(&condition.expr)?.as_bool()?
                {
                    return Ok(());
                }
                let key = key_expr.as_ref().map(|key| this.operand(key)?.as_text()).transpose()?;
                let (key, member) =
                    (key.unwrap_or_default(), Value::member(this.value(value_expr))?);
                size += key.len() + member.size();
                this.scope.budget().spend(key.len())?;
                made.push((key.to_string(), member));
                check_size(size)
            })?;
        }
        Ok(match key_expr {
            None => Value::list(made.into_iter().map(|(_, member)| member)),
            Some(_) if !for_each.grouping => Value::map(made),
            Some(_) => {
                let mut groups = BTreeMap::<String, Vec<Value>>::new();
                made.into_iter()
                    .for_each(|(key, member)| groups.entry(key).or_default().push(member));
                Value::map(groups.into_iter().map(|(key, group)| (key, Value::list(group))))
            }
        })
    }

    fn call(&mut self, call: &FuncCall) -> Outcome {
        let name = call.name.name.as_str();
        let lacking = || Gap::unknown(format!("it calls `{name}`, which only a real run can"));
        if call.name.is_namespaced() {
            return Err(lacking());
        }
        if matches!(name, "try" | "can") {
            let mut outcomes = call.args.iter().map(|argument| self.value(argument));
            let first = outcomes.find(|outcome| !outcome.as_ref().is_err_and(|gap| gap.is_error));
            return match (name, first) {
                ("try", first) => first.unwrap_or_else(|| Err(Gap::error("all of a `try` fails"))),
                (_, Some(Err(gap))) => Err(gap.passed_on()),
                (_, first) => Ok(first.is_some().into()),
            };
        }
        let mut arguments = self.members(call.args.iter())?;
        if call.args.expand_final()
            && let Some(last) = arguments.pop()
        {
            arguments.extend_from_slice(last.as_list()?);
        }
        let size = arguments.iter().map(Value::size).fold(0, usize::saturating_add);
        check_size(size)?;
        self.scope.budget().spend(size)?;
        let outcome =
            self.scope.call(name, &arguments).or_else(|| functions::call(name, &arguments));
        let made = Value::member(outcome.ok_or_else(lacking)?)?;
        self.scope.budget().spend(made.size())?;
        made.outcome()
    }
}
