//! Limits how many fills download at once, and how many wait for their turn.

use std::time::Duration;

use tokio::sync::Semaphore;

use crate::base::clock::Clock;
use crate::base::error::{Code, Error, Result};
use crate::config::Upstream;
use crate::upstream::Client;

const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// For every fill that runs, this many may wait.
const WAITING_PER_SLOT: usize = 16;

pub struct Queue {
    slots: Semaphore,
    places: Semaphore,
    /// Copies from the bucket have slots of their own, so that they never wait behind upstreams.
    pub copy_slots: Semaphore,
}

impl Queue {
    pub fn new(at_once: usize) -> Queue {
        Queue {
            slots: Semaphore::new(at_once),
            places: Semaphore::new(at_once * (1 + WAITING_PER_SLOT)),
            copy_slots: Semaphore::new(at_once),
        }
    }

    /// Waits for a turn to download, which lasts until the returned value is dropped.
    pub async fn turn(
        &self,
        client: &Client,
        upstream: &Upstream,
        clock: &Clock,
    ) -> Result<impl Send> {
        let busy = || {
            let message = "too many downloads are waiting their turn; try again shortly, or raise `limits.fills`";
            Error::new(Code::Overloaded, message)
        };
        let place = self.places.try_acquire().map_err(|_| busy())?;
        // The upstream's own slot comes first, so that one that hangs cannot take all the others.
        let slots = async { (client.download_slot(upstream).await, self.slots.acquire().await) };
        Ok((place, clock.within(LONGEST_WAIT, slots).await.ok_or_else(busy)?))
    }
}
