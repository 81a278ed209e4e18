//! Limits how many fills download at once, and how many wait.
//!
//! An upstream that hangs keeps its slots for minutes, so nothing here may let it starve another.
//! Each upstream has its own limit on waiting fills, and can always run one download.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::base::{Clock, Code, Error, Result};
use crate::config::Upstream;
use crate::upstream::Client;

const QUEUE_TIMEOUT: Duration = Duration::from_secs(600);
/// For every fill that may run, each upstream can have this many waiting.
const WAITING_PER_SLOT: usize = 16;

pub struct Queue {
    /// `limits.fills`.
    slots: usize,
    /// By [`Upstream::lane`].
    lanes: Mutex<HashMap<String, Lane>>,
    slot_freed: Notify,
    /// Copies from the bucket have slots of their own, so that they never wait behind upstreams.
    pub copy_slots: Semaphore,
}

#[derive(Default)]
struct Lane {
    /// The fills that are waiting or running.
    tickets: usize,
    running: usize,
}

/// A fill's place in its lane, and its slot once it has one. Dropping it gives both back.
struct Ticket<'a> {
    queue: &'a Queue,
    lane: String,
    is_running: bool,
}

fn busy() -> Error {
    let message =
        "too many downloads are waiting their turn; try again shortly, or raise `limits.fills`";
    Error::new(Code::Overloaded, message)
}

impl Queue {
    pub fn new(slots: usize) -> Queue {
        let copy_slots = Semaphore::new(slots);
        Queue { slots, lanes: Mutex::default(), slot_freed: Notify::new(), copy_slots }
    }

    /// Waits for a permit to download, which lasts until the returned value is dropped.
    pub async fn permit(
        &self,
        client: &Client,
        upstream: &Upstream,
        clock: &Clock,
    ) -> Result<impl Send> {
        let mut ticket = self.join(upstream.lane())?;
        let wait = async {
            let own_slot = client.download_slot(upstream).await;
            loop {
                let freed = self.slot_freed.notified();
                if ticket.try_start() {
                    return own_slot;
                }
                freed.await;
            }
        };
        let own_slot = clock.within(QUEUE_TIMEOUT, wait).await.ok_or_else(busy)?;
        Ok((ticket, own_slot))
    }

    fn join(&self, lane: String) -> Result<Ticket<'_>> {
        let mut lanes = self.lanes.lock();
        let tickets = &mut lanes.entry(lane.clone()).or_default().tickets;
        if *tickets >= self.slots * (1 + WAITING_PER_SLOT) {
            return Err(busy());
        }
        *tickets += 1;
        Ok(Ticket { queue: self, lane, is_running: false })
    }
}

impl Ticket<'_> {
    fn try_start(&mut self) -> bool {
        let mut lanes = self.queue.lanes.lock();
        let running: usize = lanes.values().map(|lane| lane.running).sum();
        let lane = lanes.entry(self.lane.clone()).or_default();
        self.is_running = running < self.queue.slots || lane.running == 0;
        lane.running += usize::from(self.is_running);
        self.is_running
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if let Some(lane) = self.queue.lanes.lock().get_mut(&self.lane) {
            lane.tickets -= 1;
            lane.running -= usize::from(self.is_running);
        }
        if self.is_running {
            self.queue.slot_freed.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_lane_leaves_another_its_places_and_one_slot() {
        let queue = Queue::new(2);
        let mut hung: Vec<_> = std::iter::from_fn(|| queue.join("hung".to_owned()).ok()).collect();
        assert_eq!(hung.len(), 34);
        assert_eq!(hung.iter_mut().filter_map(|one| one.try_start().then_some(())).count(), 2);

        let [mut first, mut second] = [(); 2].map(|()| queue.join("good".to_owned()).unwrap());
        assert!(first.try_start() && !second.try_start());
        drop(hung);
        assert!(second.try_start());
    }
}
