//! Evaluates a module's variables and locals, which a `source` or a `version` may use.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use hcl::edit::expr::ObjectKey;

use super::vfs::VfsPath;
use crate::config::Environment;
use crate::hcl::{
    Block, Budget, EvalResult, EvalScope, Expression, Locals, NoValue, Value, evaluate,
    parse_expression, parse_file,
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
    /// Maps of variable values. A later map overrides an earlier one.
    inputs: &'a [Value],
    location: Option<ModuleLocation<'a>>,
    locals: Locals,
    budget: Budget,
    used_non_const: Cell<bool>,
}

/// Supplies `path.*`, `terraform.workspace` and `file()`, which constant expressions cannot use.
#[derive(Clone, Copy)]
pub struct ModuleLocation<'a> {
    /// The folder that relative paths start from.
    pub root: &'a VfsPath,
    /// The module's own folder.
    pub folder: &'a VfsPath,
    pub workspace: &'a str,
}

impl<'a> ModuleScope<'a> {
    pub fn new(
        module: &'a Declarations,
        inputs: &'a [Value],
        location: Option<ModuleLocation<'a>>,
    ) -> ModuleScope<'a> {
        let locals = Locals::of(&module.locals);
        let used_non_const = Cell::new(false);
        ModuleScope { module, inputs, location, locals, budget: Budget::default(), used_non_const }
    }

    /// Whether an expression has used a variable that is not marked `const`. During `init`, only
    /// OpenTofu can evaluate such a variable.
    pub fn used_non_const(&self) -> bool {
        self.used_non_const.get()
    }

    fn input(&self, name: &str) -> EvalResult {
        let setting = |key: &str| self.module.variables.get(name)?.get(key);
        let flag = |key| constant(setting(key)?).ok()?.as_bool().ok();
        if self.module.variables.contains_key(name) && flag("const") != Some(true) {
            self.used_non_const.set(true);
        }
        let mut layers = self.inputs.iter().rev().map(Value::as_map);
        let given = layers.find_map(|map| map.map(|map| map.get(name)).transpose()).transpose()?;
        let is_accepted =
            |value: &&Value| **value != Value::Null || flag("nullable") != Some(false);
        let missing = || NoValue::unknown(format!("`var.{name}` has no value"));
        let value = match given.filter(is_accepted) {
            Some(value) => value.known()?,
            None => evaluate(self, setting("default").ok_or_else(missing)?)?,
        };
        match setting("type") {
            Some(declared) => convert(value, declared, &self.budget),
            None => Ok(value),
        }
    }
}

impl EvalScope for ModuleScope<'_> {
    fn budget(&self) -> &Budget {
        &self.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> EvalResult {
        match (name, member, self.location) {
            ("local", _, _) => self.locals.get(self, member),
            ("var", Some(member), _) => self.input(member),
            ("terraform" | "tofu", Some("workspace"), Some(at)) => Ok(at.workspace.into()),
            ("path", Some("root"), Some(_)) => Ok(".".into()),
            ("path", Some("module"), Some(ModuleLocation { root, folder, .. })) => {
                let is_root = folder.path() == root.path();
                Ok(if is_root { ".".into() } else { folder.path().display().to_string().into() })
            }
            _ => Err(NoValue::unknown(format!("it uses `{name}`, which only a real run knows"))),
        }
    }

    fn call(&self, name: &str, arguments: &[Value]) -> EvalResult<Option<Value>> {
        let (Some(at), [path]) = (self.location, arguments) else { return Ok(None) };
        let file = || path.as_text().map(|path| at.root.join(&*path));
        Ok(match name {
            "file" => Some(String::from_utf8_lossy(&file()?.read_required()?).as_ref().into()),
            "fileexists" => Some(file()?.read().map_err(NoValue::unknown)?.is_some().into()),
            _ => None,
        })
    }
}

/// Evaluates an expression with no variables, locals or files in scope.
pub fn constant(expression: &Expression) -> EvalResult {
    evaluate(&ModuleScope::new(&Declarations::default(), &[], None), expression)
}

/// The text of an attribute that is constant.
pub fn text_of(block: &Block, attribute: &str) -> Option<String> {
    Some(constant(block.attribute(attribute)?).ok()?.as_text().ok()?.to_string())
}

/// The variable values in `TF_VAR_*`, as a map.
pub fn from_environment(environment: &Environment) -> Value {
    let all = environment.iter();
    Value::map(all.filter_map(|(name, text)| Some((name.strip_prefix("TF_VAR_")?, text.into()))))
}

/// The variable values in a `.tfvars` file, as a map.
pub fn from_tfvars(file: &VfsPath) -> EvalResult {
    let parsed = parse_file(&file.name(), &file.read_required()?, |_, _| None)
        .map_err(|problem| NoValue::unknown(format!("cannot parse {file}: {problem}")))?;
    let module = Declarations::default();
    let scope = ModuleScope::new(&module, &[], None);
    let values = parsed.attributes.iter();
    Value::map(values.map(|(name, value)| (name, Value::deferred(evaluate(&scope, value)))))
        .within_bounds()
}

/// Converts `value` to a variable's declared `type`, and fills in the defaults of optional
/// attributes. A value that does not fit is left as it is, since the tool will report the mismatch.
fn convert(value: Value, declared: &Expression, budget: &Budget) -> EvalResult {
    budget.step(|| match (declared, &value) {
        (_, Value::Null | Value::Unknown(_)) => Ok(value),
        // JSON has the type in a string.
        (Expression::String(text), _) if let Some(declared) = parse_expression(text) => {
            convert(value, &declared, budget)
        }
        (Expression::Variable(name), _) => Ok(match name.as_str() {
            "string" => value.as_text().map_or(value, Value::Text),
            "number" => value.as_number().map_or(value, Value::Number),
            "bool" => value.as_bool().map_or(value, Value::from),
            _ => value,
        }),
        // The environment can give a collection only as text.
        (Expression::FuncCall(_), Value::Text(text))
            if let Some(parsed) = parse_expression(text)
                && let Ok(parsed @ (Value::List(_) | Value::Map(_))) = constant(&parsed) =>
        {
            convert(parsed, declared, budget)
        }
        (Expression::FuncCall(call), _) if let Some(inner) = call.args.iter().next() => {
            convert_collection(value, call.name.name.as_str(), inner, budget)
        }
        _ => Ok(value),
    })
}

/// Converts `value` to the type `kind(inner)`, such as `list(string)` or `object({ … })`.
fn convert_collection(value: Value, kind: &str, inner: &Expression, budget: &Budget) -> EvalResult {
    let member = |member: &Value| convert(member.clone(), inner, budget);
    match (kind, inner) {
        ("list", _) if value.as_list().is_ok() => value.each(member).map(Value::list),
        ("set", _) if value.as_list().is_ok() => value.each(member).map(Value::set),
        ("map", _) if let Ok(members) = value.as_map() => {
            let members = members.iter().map(|(key, value)| Ok((key, member(value)?)));
            Ok(Value::map(members.collect::<EvalResult<Vec<_>>>()?))
        }
        ("object", Expression::Object(attributes)) if let Ok(given) = value.as_map() => {
            let mut members = Vec::new();
            for (key, declared) in attributes.iter() {
                let ObjectKey::Ident(name) = key else { continue };
                let given = given.get(name.as_str()).cloned().unwrap_or(Value::Null);
                members.push((name.as_str(), convert_attribute(given, declared.expr(), budget)?));
            }
            Value::map(members).within_bounds()
        }
        _ => Ok(value),
    }
}

fn convert_attribute(given: Value, declared: &Expression, budget: &Budget) -> EvalResult {
    let optional = declared.as_func_call().filter(|call| call.name.name.as_str() == "optional");
    let mut arguments = optional.into_iter().flat_map(|call| call.args.iter());
    let declared = arguments.next().unwrap_or(declared);
    let value = match (given, arguments.next()) {
        (Value::Null, Some(default)) => constant(default)?,
        (given, _) => given,
    };
    budget.spend(value.size())?;
    convert(value, declared, budget)
}
