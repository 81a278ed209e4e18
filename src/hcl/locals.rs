//! The `local` values of a file or a module. Each is evaluated when it is first used.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::evaluate::{Scope, evaluate};
use super::syntax::{Block, Expression};
use super::value::{Gap, Outcome, Value};

#[derive(Default)]
pub struct Locals {
    expressions: BTreeMap<String, Rc<Expression>>,
    outcomes: RefCell<BTreeMap<String, Outcome>>,
}

impl Locals {
    /// Adds the `locals` blocks of a file, over any earlier ones of the same names.
    pub fn add(&mut self, file: &Block) {
        self.expressions
            .extend(file.blocks_of("locals").flat_map(|block| block.attributes.clone()));
    }

    /// One of them, or for `None` all of them as a map.
    pub fn get(&self, scope: &dyn Scope, name: Option<&str>) -> Outcome {
        let Some(name) = name else {
            let member =
                |name: &String| (name.clone(), Value::deferred(self.get(scope, Some(name))));
            return Ok(Value::map(self.expressions.keys().map(member)));
        };
        if let Some(outcome) = self.outcomes.borrow().get(name) {
            return outcome.clone();
        }
        let expression = (self.expressions.get(name))
            .ok_or_else(|| Gap::error(format!("there is no `local.{name}`")))?;
        let circular = Gap::unknown(format!("`local.{name}` refers to itself"));
        self.outcomes.borrow_mut().insert(name.to_owned(), Err(circular));
        let outcome = evaluate(scope, expression);
        self.outcomes.borrow_mut().insert(name.to_owned(), outcome.clone());
        outcome
    }
}
