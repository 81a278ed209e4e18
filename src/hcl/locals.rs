//! The `local` values of a file or a module. Each is evaluated when it is first used.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::evaluate::{EvalScope, evaluate};
use super::syntax::{Block, Expression};
use super::value::{EvalResult, NoValue, Value};

pub struct Locals {
    expressions: BTreeMap<String, Rc<Expression>>,
    cache: RefCell<BTreeMap<String, EvalResult>>,
}

impl Locals {
    /// Collects the `locals` blocks of a file. A local replaces an earlier one of the same name.
    pub fn of(file: &Block) -> Locals {
        let mut expressions = BTreeMap::new();
        expressions.extend(file.blocks_of("locals").flat_map(|block| block.attributes.clone()));
        Locals { expressions, cache: RefCell::default() }
    }

    /// Evaluates `local.name`. Without a name, returns a map of all the locals.
    pub fn get(&self, scope: &dyn EvalScope, name: Option<&str>) -> EvalResult {
        let Some(name) = name else {
            let value = |name: &str| Value::deferred(self.get(scope, Some(name)));
            return Ok(Value::map(self.expressions.keys().map(|name| (name, value(name)))));
        };
        if let Some(result) = self.cache.borrow().get(name) {
            return result.clone();
        }
        let expression = (self.expressions.get(name))
            .ok_or_else(|| NoValue::error(format!("there is no `local.{name}`")))?;
        // A local that refers to itself finds this entry while it is being evaluated.
        let circular = NoValue::unknown(format!("`local.{name}` refers to itself"));
        self.cache.borrow_mut().insert(name.to_owned(), Err(circular));
        let result = evaluate(scope, expression);
        self.cache.borrow_mut().insert(name.to_owned(), result.clone());
        result
    }
}
