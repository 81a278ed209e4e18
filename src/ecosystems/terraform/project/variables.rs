//! The variables and locals of a module, from which OpenTofu lets a `source` be made.

use super::module::Module;
use super::place::Place;
use crate::config::Environment;
use crate::ecosystems::terraform::language::{
    Budget, Expression, Gap, Locals, Outcome, Scope, Value, evaluate, parse_file,
};

pub struct ModuleScope<'a> {
    module: &'a Module,
    /// Maps of values for the variables, of which the later win.
    given: &'a [Value],
    locals: Locals,
    budget: Budget,
}

impl<'a> ModuleScope<'a> {
    pub fn new(module: &'a Module, given: &'a [Value]) -> ModuleScope<'a> {
        let mut locals = Locals::default();
        locals.add(&module.locals);
        ModuleScope { module, given, locals, budget: Budget::default() }
    }

    fn input(&self, name: &str) -> Outcome {
        for values in self.given.iter().rev() {
            if let Some(value) = values.as_map()?.get(name) {
                return value.outcome();
            }
        }
        let default = self.module.defaults.get(name);
        evaluate(self, default.ok_or_else(|| Gap::unknown(format!("`var.{name}` has no value")))?)
    }
}

impl Scope for ModuleScope<'_> {
    fn budget(&self) -> &Budget {
        &self.budget
    }

    fn variable(&self, name: &str, member: Option<&str>) -> Outcome {
        match (name, member) {
            ("local", _) => self.locals.get(self, member),
            ("var", Some(member)) => self.input(member),
            _ => Err(Gap::unknown(format!("it uses `{name}`, which only a real run knows"))),
        }
    }

    fn call(&self, _: &str, _: &[Value]) -> Option<Outcome> {
        None
    }
}

/// The value of an expression that may use no variable.
pub fn constant(expression: &Expression) -> Outcome {
    evaluate(&ModuleScope::new(&Module::default(), &[]), expression)
}

/// The values that the environment gives a root module.
pub fn in_environment(environment: &Environment) -> Value {
    let variables = environment.iter();
    Value::map(
        variables.filter_map(|(name, value)| Some((name.strip_prefix("TF_VAR_")?, value.into()))),
    )
}

/// Whether a root module takes values from the file of this name without being told to.
pub fn is_loaded_by_itself(name: &str) -> bool {
    let name = name.trim_end_matches(".json");
    name == "terraform.tfvars" || name.ends_with(".auto.tfvars")
}

/// The values in a `.tfvars` file.
pub fn in_file(file: &Place) -> Outcome {
    let bytes = file.read().map_err(Gap::unknown)?;
    let bytes = bytes.ok_or_else(|| Gap::error(format!("there is no {file}")))?;
    let parsed = parse_file(&file.name(), &bytes, |_, _| None)
        .map_err(|problem| Gap::unknown(format!("cannot parse {file}: {problem}")))?;
    let module = Module::default();
    let scope = ModuleScope::new(&module, &[]);
    let values = parsed.attributes.iter();
    Value::map(values.map(|(name, value)| (name, Value::deferred(evaluate(&scope, value)))))
        .within_bounds()
}
