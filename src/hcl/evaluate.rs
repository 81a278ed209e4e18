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
use super::value::{EvalResult, NoValue, Value, check_size};

/// One step of a traversal, such as `.name`, `[0]` or `[*]`.
type Step = Decorated<TraversalOperator>;

/// Supplies the variables, and the functions beyond the built-in ones, that an expression may use.
pub trait EvalScope {
    fn budget(&self) -> &Budget;

    /// The value of `name.member`, or of the whole of `name` if `member` is `None`.
    fn variable(&self, name: &str, member: Option<&str>) -> EvalResult;

    /// Calls a function that this scope adds, such as `file`. Returns `None` for any other name.
    fn call(&self, name: &str, arguments: &[Value]) -> EvalResult<Option<Value>>;
}

pub fn evaluate(scope: &dyn EvalScope, expression: &Expression) -> EvalResult {
    Evaluator { scope, bound: Vec::new() }.value(expression)
}

/// Renders the text of a template file, with `variables` in scope.
pub fn render(
    scope: &dyn EvalScope,
    source: &str,
    variables: &BTreeMap<String, Value>,
) -> EvalResult {
    let template = parse_template(source)
        .map_err(|problem| NoValue::unknown(format!("a template cannot be parsed: {problem}")))?;
    Evaluator { scope, bound: variables.clone().into_iter().collect() }.template(&template)
}

pub struct Evaluator<'a> {
    pub scope: &'a dyn EvalScope,
    /// The variables of the enclosing `for`s, innermost last.
    bound: Vec<(String, Value)>,
}

impl Evaluator<'_> {
    pub fn value(&mut self, expression: &Expression) -> EvalResult {
        let scope = self.scope;
        scope.budget().step(|| self.value_unbounded(expression)?.within_bounds())
    }

    /// Evaluates an expression that feeds a computation, so any partial text is dropped.
    pub fn operand(&mut self, expression: &Expression) -> EvalResult {
        self.value(expression).map_err(|cause| cause.propagated())
    }

    /// Runs `work` with the key and value variables of one iteration of a `for` bound.
    pub fn with_loop_variables<T>(
        &mut self,
        (key_name, member_name): (Option<&str>, &str),
        (key, member): (Value, Value),
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let outer = self.bound.len();
        self.bound.extend(key_name.map(|name| (name.to_owned(), key)));
        self.bound.push((member_name.to_owned(), member));
        let result = work(self);
        self.bound.truncate(outer);
        result
    }

    fn value_unbounded(&mut self, expression: &Expression) -> EvalResult {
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
            Expression::Conditional(choice) => {
                let is_true = self.operand(&choice.cond_expr)?.as_bool()?;
                self.value(if is_true { &choice.true_expr } else { &choice.false_expr })
            }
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

    fn members<'e>(&mut self, all: impl Iterator<Item = &'e Expression>) -> EvalResult<Vec<Value>> {
        all.map(|expression| Value::allow_unknown(self.value(expression))).collect()
    }

    fn object(&mut self, object: &Object) -> EvalResult {
        let mut members = Vec::new();
        for (key, member) in object.iter() {
            let key = match key {
                ObjectKey::Ident(name) => name.as_str().to_owned(),
                ObjectKey::Expression(key) => self.operand(key)?.as_text()?.to_string(),
            };
            self.scope.budget().spend(key.len())?;
            members.push((key, Value::allow_unknown(self.value(member.expr()))?));
        }
        Ok(Value::map(members))
    }

    fn variable(&self, name: &str, member: Option<&str>) -> EvalResult {
        match self.bound.iter().rfind(|(bound, _)| bound == name) {
            Some((_, value)) => value.select(member),
            None => self.scope.variable(name, member),
        }
    }

    fn traversal(&mut self, Traversal { expr, operators, .. }: &Traversal) -> EvalResult {
        // The scope is asked for just this member, so that it need not evaluate the others.
        if let (Expression::Variable(name), [first, rest @ ..]) = (expr, &operators[..])
            && let TraversalOperator::GetAttr(member) = first.value()
        {
            let start = Value::allow_unknown(self.variable(name.as_str(), Some(member.as_str())))?;
            return self.traverse(start, rest);
        }
        let start = self.operand(expr)?;
        self.traverse(start, operators)
    }

    fn traverse(&mut self, mut value: Value, mut rest: &[Step]) -> EvalResult {
        while let Some((operator, after)) = rest.split_first() {
            rest = after;
            value = match operator.value() {
                TraversalOperator::GetAttr(name) => value.select(Some(name.as_str())),
                TraversalOperator::Index(key) => value.index(&self.operand(key)?),
                TraversalOperator::LegacyIndex(key) => value.index(&Value::Number(**key as f64)),
                TraversalOperator::FullSplat(_) => self.splat(&value, std::mem::take(&mut rest)),
                TraversalOperator::AttrSplat(_) => {
                    let is_index = |next: &Step| matches!(**next, TraversalOperator::Index(_));
                    let end = rest.iter().position(is_index).unwrap_or(rest.len());
                    let (per_member, after) = rest.split_at(end);
                    rest = after;
                    self.splat(&value, per_member)
                }
            }
            .or_else(|cause| Value::allow_unknown(Err(cause)))?;
        }
        value.known()
    }

    fn splat(&mut self, value: &Value, rest: &[Step]) -> EvalResult {
        let members = match value {
            Value::Null => &[],
            Value::List(_) | Value::Set(_) | Value::Unknown(_) => value.as_list()?,
            single => std::slice::from_ref(single),
        };
        let budget = self.scope.budget();
        let traversed = |member: &Value| {
            budget.step(|| Value::allow_unknown(self.traverse(member.clone(), rest)))
        };
        members.iter().map(traversed).collect::<EvalResult<Vec<_>>>().map(Value::list)
    }

    fn binary(&mut self, binary: &BinaryOp) -> EvalResult {
        use BinaryOperator::*;
        let operator = *binary.operator.value();
        let left = self.operand(&binary.lhs_expr);
        let right = self.operand(&binary.rhs_expr);
        if matches!(operator, And | Or) {
            // `true || x` and `false && x` have a value even if `x` has none, in either order.
            let decisive = operator == Or;
            let [left, right] = [left, right].map(|side| side?.as_bool());
            if left == Ok(decisive) || right == Ok(decisive) {
                return Ok(decisive.into());
            }
            return left.and(right).map(Value::from);
        }
        let left = left?;
        let right = right?;
        if matches!(operator, Eq | NotEq) {
            if left != Value::Null && right != Value::Null {
                self.scope.budget().spend(left.size() + right.size())?;
                left.check_known().and_then(|()| right.check_known())?;
            }
            return Ok(((left == right) == (operator == Eq)).into());
        }
        let left = left.as_number()?;
        let right = right.as_number()?;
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

    fn for_each(&mut self, for_each: &ForExpr) -> EvalResult {
        let ForExpr { intro, key_expr, value_expr, cond, .. } = for_each;
        let names = (intro.key_var.as_ref().map(|name| name.as_str()), intro.value_var.as_str());
        let mut entries = Vec::new();
        let mut size = 0;
        for pair in self.operand(&intro.collection_expr)?.pairs()? {
            self.with_loop_variables(names, pair, |this| {
                if let Some(condition) = cond
                    && !this.operand(&condition.expr)?.as_bool()?
                {
                    return Ok(());
                }
                let key = key_expr.as_ref().map(|key| this.operand(key)?.as_text()).transpose()?;
                let key = key.unwrap_or_default();
                let member = Value::allow_unknown(this.value(value_expr))?;
                size += key.len() + member.size();
                this.scope.budget().spend(key.len())?;
                entries.push((key.to_string(), member));
                check_size(size)
            })?;
        }
        Ok(match key_expr {
            None => Value::list(entries.into_iter().map(|(_, member)| member)),
            Some(_) if !for_each.grouping => Value::map(entries),
            Some(_) => {
                let mut groups = BTreeMap::<String, Vec<Value>>::new();
                for (key, member) in entries {
                    groups.entry(key).or_default().push(member);
                }
                Value::map(groups.into_iter().map(|(key, group)| (key, Value::list(group))))
            }
        })
    }

    fn call(&mut self, call: &FuncCall) -> EvalResult {
        let name = call.name.name.as_str();
        let unknown = || NoValue::unknown(format!("it calls `{name}`, which only a real run can"));
        if call.name.is_namespaced() {
            return Err(unknown());
        }
        if matches!(name, "try" | "can") {
            let mut results = call.args.iter().map(|argument| self.value(argument));
            let first = results.find(|result| !result.as_ref().is_err_and(|cause| cause.is_error));
            return match (name, first) {
                ("try", Some(first)) => first,
                ("try", None) => Err(NoValue::error("all of a `try` fails")),
                (_, Some(Err(cause))) => Err(cause.propagated()),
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
        let in_scope = self.scope.call(name, &arguments).transpose();
        let result = in_scope.or_else(|| functions::call(name, &arguments));
        let value = Value::allow_unknown(result.ok_or_else(unknown)?)?;
        self.scope.budget().spend(value.size())?;
        value.known()
    }
}
