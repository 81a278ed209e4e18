//! Limits how much memory the work on large repositories takes at once.

use tokio::sync::{Semaphore, SemaphorePermit};

/// Work that needs less than this never waits, so a large repository holds up no usual one.
const MIN_COUNTED_SIZE: u64 = 4 << 20;
const MIN_BUDGET: u64 = 64 << 20;

pub struct Budget {
    /// One permit for each MiB.
    permits: Semaphore,
    total: u32,
}

impl Budget {
    pub fn new(size: u64) -> Budget {
        let total = u32::try_from(size.max(MIN_BUDGET) >> 20).unwrap_or(u32::MAX);
        Budget { permits: Semaphore::new(total as usize), total }
    }

    /// Waits until `size` bytes are free. Work that needs more than the whole budget runs alone.
    pub async fn take(&self, size: u64) -> Option<SemaphorePermit<'_>> {
        if size < MIN_COUNTED_SIZE {
            return None;
        }
        self.permits.acquire_many((size >> 20).min(self.total.into()) as u32).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_largest_work_runs_alone_and_holds_up_no_small_work() {
        let budget = Budget::new(0);
        let largest = budget.take(u64::MAX).now_or_never().unwrap();
        assert!(budget.take(MIN_COUNTED_SIZE).now_or_never().is_none());
        assert!(budget.take(MIN_COUNTED_SIZE - 1).now_or_never().is_some());
        drop(largest);
        assert!(budget.take(MIN_COUNTED_SIZE).now_or_never().is_some());
    }
}
