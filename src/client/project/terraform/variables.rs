//! The variables and locals of a module, from which a `source` or a `version` may be made.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hcl::edit::expr::ObjectKey;

use super::place::Place;
use crate::config::Environment;
use crate::hcl::{
    Block, Budget, Expression, Gap, Locals, Outcome, Scope, Value, evaluate, parse_expression,
    parse_file,
};

pub type Attributes = BTreeMap<String, Rc<Expression>>;

#[derive(Default)]
pub struct Declarations {
    pub variables: BTreeMap<String, Attributes>,
    /// The module's `locals` blocks, as if they were all in one file.
    pub locals: Block,
}

pub struct ModuleScope<'a> {
    module: &'a Declarations,
    /// Maps of values for the variables, of which the later win.
    given: &'a [Value],
    run: Option<Run<'a>>,
    locals: Locals,
    budget: Budget,
    has_used_a_late_variable: Cell<bool>,
}

/// Where a module is read.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    /// The folder that relative paths start from.
    pub root: &'a Place,
    /// The module's own folder.
    pub folder: &'a Place,
    pub workspace: &'a str,
}

impl<'a> ModuleScope<'a> {
    pub fn new(
        module: &'a Declarations,
        given: &'a [Value],
        run: Option<Run<'a>>,
    ) -> ModuleScope<'a> {
        let mut locals = Locals::default();
        locals.add(&module.locals);
        let (budget, has_used_a_late_variable) = Default::default();
        ModuleScope { module, given, run, locals, budget, has_used_a_late_variable }
    }

    /// Terraform knows a variable during `init` only if it is marked `const`. OpenTofu knows all.
    pub fn has_used_a_late_variable(&self) -> bool {
        self.has_used_a_late_variable.get()
    }

    fn input(&self, name: &str) -> Outcome {
        let setting = |key: &str| self.module.variables.get(name)?.get(key);
        let flag = |key| constant(setting(key)?).ok()?.as_bool().ok();
        if self.module.variables.contains_key(name) && flag("const") != Some(true) {
            self.has_used_a_late_variable.set(true);
        }
        let mut layers = self.given.iter().rev().map(Value::as_map);
        let given = layers.find_map(|map| map.map(|map| map.get(name)).transpose()).transpose()?;
        let is_accepted =
            |value: &&Value| **value != Value::Null || flag("nullable") != Some(false);
        let missing = || Gap::unknown(format!("`var.{name}` has no value"));
        let value = match given.filter(is_accepted) {
            Some(value) => value.outcome()?,
            None => evaluate(self, setting("default").ok_or_else(missing)?)?,
        };
        match setting("type") {
            Some(declared) => conform(value, declared, &self.budget),
            None => Ok(value),
        }
    }
}

impl Scope for ModuleScope<'_> {
    fn budget(&self) -> &Budget {
        &self.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> Outcome {
        match (name, member, self.run) {
            ("local", _, _) => self.locals.get(self, member),
            ("var", Some(member), _) => self.input(member),
            ("terraform" | "tofu", Some("workspace"), Some(run)) => Ok(run.workspace.into()),
            ("path", Some("root"), Some(_)) => Ok(".".into()),
            ("path", Some("module"), Some(Run { root, folder, .. })) => {
                let is_root = folder.path() == root.path();
                Ok(if is_root { ".".into() } else { folder.path().display().to_string().into() })
            }
            _ => Err(Gap::unknown(format!("it uses `{name}`, which only a real run knows"))),
        }
    }

    fn call(&self, name: &str, arguments: &[Value]) -> Option<Outcome> {
        let (Run { root, .. }, "file" | "fileexists", [path]) = (self.run?, name, arguments) else {
            return None;
        };
        Some(path.as_text().and_then(|path| match (name, root.join(&*path)) {
            ("file", file) => Ok(String::from_utf8_lossy(&file.read_required()?).as_ref().into()),
            (_, file) => Ok(file.read().map_err(Gap::unknown)?.is_some().into()),
        }))
    }
}

/// The value of an expression that may use no variable.
pub fn constant(expression: &Expression) -> Outcome {
    evaluate(&ModuleScope::new(&Declarations::default(), &[], None), expression)
}

/// The values that the environment gives a root module.
pub fn in_environment(environment: &Environment) -> Value {
    let all = environment.iter();
    Value::map(all.filter_map(|(name, text)| Some((name.strip_prefix("TF_VAR_")?, text.into()))))
}

/// The values in a `.tfvars` file.
pub fn in_file(file: &Place) -> Outcome {
    let parsed = parse_file(&file.name(), &file.read_required()?, |_, _| None)
        .map_err(|problem| Gap::unknown(format!("cannot parse {file}: {problem}")))?;
    let module = Declarations::default();
    let scope = ModuleScope::new(&module, &[], None);
    let values = parsed.attributes.iter();
    Value::map(values.map(|(name, value)| (name, Value::deferred(evaluate(&scope, value)))))
        .within_bounds()
}

/// Converts `value`, and fills in the defaults of optional attributes. What does not fit the type is
/// left as it is, since the client will report that.
fn conform(value: Value, declared: &Expression, budget: &Budget) -> Outcome {
    budget.step(|| match (declared, &value) {
        (_, Value::Null | Value::Unknown(_)) => Ok(value),
        // JSON has the type in a string.
        (Expression::String(text), _) => match parse_expression(text) {
            Some(declared) => conform(value, &declared, budget),
            None => Ok(value),
        },
        (Expression::Variable(name), _) => Ok(match name.as_str() {
            "string" => value.as_text().map_or(value, Value::Text),
            "number" => value.as_number().map_or(value, Value::Number),
            "bool" => value.as_bool().map_or(value, Value::from),
            _ => value,
        }),
        // The environment can give a collection only as text.
        (Expression::FuncCall(_), Value::Text(text)) => {
            match parse_expression(text).map(|written| constant(&written)) {
                Some(Ok(parsed @ (Value::List(_) | Value::Map(_)))) => {
                    conform(parsed, declared, budget)
                }
                _ => Ok(value),
            }
        }
        (Expression::FuncCall(call), _) if let Some(inner) = call.args.iter().next() => {
            collection(value, call.name.name.as_str(), inner, budget)
        }
        _ => Ok(value),
    })
}

/// The type is `kind(inner)`.
fn collection(value: Value, kind: &str, inner: &Expression, budget: &Budget) -> Outcome {
    let member = |member: &Value| conform(member.clone(), inner, budget);
    match (kind, inner) {
        ("list" | "set", _) if let Ok(members) = value.as_list() => {
            let members = members.iter().map(member).collect::<Outcome<Vec<_>>>()?;
            Ok(if kind == "set" { Value::set(members) } else { Value::list(members) })
        }
        ("map", _) if let Ok(members) = value.as_map() => {
            let members = members.iter().map(|(key, one)| Ok((key, member(one)?)));
            Ok(Value::map(members.collect::<Outcome<Vec<_>>>()?))
        }
        ("object", Expression::Object(attributes)) if let Ok(given) = value.as_map() => {
            let mut members = Vec::new();
            for (key, declared) in attributes.iter() {
                let ObjectKey::Ident(name) = key else { continue };
                let given = given.get(name.as_str()).cloned().unwrap_or(Value::Null);
                members.push((name.as_str(), attribute(given, declared.expr(), budget)?));
            }
            Value::map(members).within_bounds()
        }
        _ => Ok(value),
    }
}

fn attribute(given: Value, declared: &Expression, budget: &Budget) -> Outcome {
    let optional = declared.as_func_call().filter(|call| call.name.name.as_str() == "optional");
    let mut arguments = optional.into_iter().flat_map(|call| call.args.iter());
    let (declared, default) = (arguments.next().unwrap_or(declared), arguments.next());
    let value = match (given, default) {
        (Value::Null, Some(default)) => constant(default)?,
        (given, _) => given,
    };
    budget.spend(value.size())?;
    conform(value, declared, budget)
}
