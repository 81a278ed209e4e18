//! The bounds on an evaluation. Files come from upstream too, and a few lines can ask for endless work.

use std::cell::Cell;

use super::value::{Gap, Outcome};

/// Work is counted in bytes that are read or made.
const MAX_WORK: usize = 128 << 20;
const WORK_OF_A_STEP: usize = 64;
const MAX_EVALUATION_DEPTH: usize = 1000;

#[derive(Default)]
pub struct Budget {
    spent: Cell<usize>,
    depth: Cell<usize>,
}

impl Budget {
    pub fn spend(&self, work: usize) -> Outcome<()> {
        self.spent.set(self.spent.get().saturating_add(work));
        match self.spent.get() > MAX_WORK {
            true => Err(Gap::unknown("it takes too much work")),
            false => Ok(()),
        }
    }

    /// Runs one step of an evaluation, inside the step that is running now.
    pub fn step<T>(&self, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        self.spend(WORK_OF_A_STEP)?;
        let depth = self.depth.get();
        if depth >= MAX_EVALUATION_DEPTH {
            return Err(Gap::unknown("it nests too deep, or refers to itself"));
        }
        self.depth.set(depth + 1);
        let outcome = work();
        self.depth.set(depth);
        outcome
    }
}
