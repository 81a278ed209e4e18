//! One run of a piece of work, however many callers want its result.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::error::{Code, Error, Result};
use super::tasks;

/// The most flights that can run at once in one lane.
const MAX_FLIGHTS: usize = 4096;

pub type Flight<T> = Shared<BoxFuture<'static, Result<T>>>;

/// The work runs in its own task, so a caller that gives up does not cancel it for the rest.
pub struct Flights<T, Note = ()>(Arc<Mutex<Lanes<T, Note>>>);

/// The flights by lane, and then by key. Each lane has its own limit, so that work which piles up
/// in one cannot keep work out of another.
type Lanes<T, Note> = HashMap<String, HashMap<String, (Flight<T>, Note)>>;

impl<T, Note> Default for Flights<T, Note> {
    fn default() -> Self {
        Flights(Arc::default())
    }
}

/// Frees the key however the task ends.
struct KeyGuard<T, Note> {
    lanes: Arc<Mutex<Lanes<T, Note>>>,
    lane: String,
    key: String,
}

impl<T, Note> Drop for KeyGuard<T, Note> {
    fn drop(&mut self) {
        let ended = self.lanes.lock().get_mut(&self.lane).and_then(|lane| lane.remove(&self.key));
        drop(ended);
    }
}

impl<T, Note> Flights<T, Note>
where
    T: Clone + Send + Sync + 'static,
    Note: Clone + Send + 'static,
{
    /// Joins the flight under `key`, or starts `work`. Returns the note of whoever started it.
    pub fn join_noting(
        &self,
        lane: String,
        key: String,
        note: Note,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<(Flight<T>, Note)> {
        let mut lanes = self.0.lock();
        let running = lanes.entry(lane.clone()).or_default();
        if let Some(flight) = running.get(&key) {
            return Ok(flight.clone());
        }
        if running.len() >= MAX_FLIGHTS {
            let message = format!("{MAX_FLIGHTS} lookups are already waiting; try again shortly");
            return Err(Error::new(Code::Overloaded, message));
        }
        let (done, result) = tokio::sync::oneshot::channel();
        let abandoned = || Err(Error::internal("the work was abandoned; try again"));
        let flight = result.map(move |sent| sent.unwrap_or_else(|_| abandoned())).boxed().shared();
        running.insert(key.clone(), (flight.clone(), note.clone()));
        drop(lanes);

        // `work` is boxed, because otherwise the spawned task's future would reserve its size
        // twice.
        let (guard, work) = (KeyGuard { lanes: Arc::clone(&self.0), lane, key }, Box::pin(work));
        tasks::spawn(async move {
            let outcome = work.await;
            drop(guard);
            done.send(outcome).ok();
        });
        Ok((flight, note))
    }

    /// The flight under `key` and its note, while that flight runs.
    pub fn get(&self, lane: &str, key: &str) -> Option<(Flight<T>, Note)> {
        self.0.lock().get(lane)?.get(key).cloned()
    }

    pub fn running(&self) -> Vec<(Flight<T>, Note)> {
        self.0.lock().values().flat_map(HashMap::values).cloned().collect()
    }
}

impl<T: Clone + Send + Sync + 'static> Flights<T> {
    /// For work that nobody waits for, and that can be left out if too much is running.
    pub fn start(&self, key: String, work: impl Future<Output = Result<T>> + Send + 'static) {
        self.join_noting(String::new(), key, (), work).ok();
    }

    /// Joins the flight under `key`, or starts `work`, before the result is awaited. This is not an
    /// `async fn`, because that would reserve the size of `work` in every caller's future, even in
    /// callers that rarely reach this call.
    pub fn join<Work: Future<Output = Result<T>> + Send + 'static>(
        &self,
        key: String,
        work: Work,
    ) -> impl Future<Output = Result<T>> + use<T, Work> {
        let joined = self.join_noting(String::new(), key, (), work);
        async { joined?.0.await }
    }
}
