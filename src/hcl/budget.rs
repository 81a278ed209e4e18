//! Limits an evaluation. Files come from upstream too, and a few lines can ask for endless work.

use std::cell::Cell;

use super::value::{EvalResult, NoValue};

/// Work is counted in bytes read or produced, plus [`STEP_COST`] for each step.
const MAX_EVALUATION_WORK: usize = 128 << 20;
const STEP_COST: usize = 64;
const MAX_EVALUATION_DEPTH: usize = 1000;

#[derive(Default)]
pub struct Budget {
    spent: Cell<usize>,
    depth: Cell<usize>,
}

impl Budget {
    pub fn spend(&self, work: usize) -> EvalResult<()> {
        self.spent.set(self.spent.get().saturating_add(work));
        let is_exhausted = self.spent.get() > MAX_EVALUATION_WORK;
        if is_exhausted { Err(NoValue::unknown("it takes too much work")) } else { Ok(()) }
    }

    /// Runs `work` as one nested step, unless the work or depth limit is reached.
    pub fn step<T>(&self, work: impl FnOnce() -> EvalResult<T>) -> EvalResult<T> {
        self.spend(STEP_COST)?;
        let depth = self.depth.get();
        if depth >= MAX_EVALUATION_DEPTH {
            return Err(NoValue::unknown("it nests too deep, or refers to itself"));
        }
        self.depth.set(depth + 1);
        let result = work();
        self.depth.set(depth);
        result
    }
}
