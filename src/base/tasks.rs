//! Starts background work and tracks it, so that shutdown and tests can wait for it.
//!
//! Work belongs to the tracker of the code that starts it, and keeps that code's tracing span. A
//! command runs one mirror, and uses the tracker of the process. A mirror that is embedded in
//! another program has a tracker of its own, which [`Tasks::scope`] makes the current one.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Weak};
use std::task::{Context, Wake, Waker};

use futures_util::future::Either;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};
use tracing::instrument::{Instrument, WithSubscriber};
use tracing::{Dispatch, Span, dispatcher};

static OF_PROCESS: LazyLock<Tasks> = LazyLock::new(Tasks::new);
tokio::task_local!(static CURRENT: Tasks);
thread_local! {
    /// Whether the task that this thread is polling has stopped in [`idle`].
    static IS_IDLE: Cell<bool> = const { Cell::new(false) };
}

/// The background work of one mirror.
#[derive(Clone)]
pub struct Tasks {
    /// Holds a token for each task that has not ended and is not [`idle`].
    busy: TaskTracker,
    cancel: Arc<Mutex<CancellationToken>>,
}

impl Tasks {
    pub fn new() -> Tasks {
        let busy = TaskTracker::new();
        // A closed `TaskTracker` still gives out tokens, and an open one cannot be waited for.
        busy.close();
        Tasks { busy, cancel: Arc::default() }
    }

    pub fn current() -> Tasks {
        CURRENT.try_with(Tasks::clone).unwrap_or_else(|_| OF_PROCESS.clone())
    }

    /// Makes this tracker the owner of whatever `work` starts.
    pub fn scope<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), work)
    }

    /// Waits until every task has ended or is [`idle`].
    pub async fn settled(&self) {
        self.busy.wait().await;
    }

    /// Cancels the tasks that are running, and waits for blocking work and for cleanups.
    pub async fn stop(&self) {
        std::mem::take(&mut *self.cancel.lock()).cancel();
        self.settled().await;
    }
}

/// Runs `work` in a tracked task. The result is `None` if shutdown cancels the task.
pub fn spawn<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<Option<T>> {
    let Tasks { busy, cancel } = Tasks::current();
    // `work` is boxed, because each wrapper would otherwise reserve its size again.
    let work = cancel.lock().clone().run_until_cancelled_owned(Box::pin(work));
    let mut work = Box::pin(work.in_current_span());
    let mut token = Some(busy.token());
    let (woken, mut waker) = (Arc::default(), None);
    spawn_connection(poll_fn(move |context| {
        let waker = waker.get_or_insert_with(|| {
            let task = context.waker().clone();
            Waker::from(Arc::new(BusyOnWake {
                task,
                busy: busy.clone(),
                woken: Arc::downgrade(&woken),
            }))
        });
        token.replace(woken.lock().take().unwrap_or_else(|| busy.token()));
        IS_IDLE.set(false);
        let polled = work.as_mut().poll(&mut Context::from_waker(waker));
        token.take_if(|_| polled.is_pending() && IS_IDLE.get());
        polled
    }))
}

/// Counts an idle task as busy from the moment that it is woken, which is before it is polled.
struct BusyOnWake {
    task: Waker,
    busy: TaskTracker,
    woken: Weak<Mutex<Option<TaskTrackerToken>>>,
}

impl Wake for BusyOnWake {
    fn wake(self: Arc<Self>) {
        if let Some(woken) = self.woken.upgrade() {
            *woken.lock() = Some(self.busy.token());
        }
        self.task.wake_by_ref();
    }
}

/// Runs a listener or a connection. Such a task lasts as long as a peer likes, so it is neither
/// waited for nor cancelled here. The work that it starts is tracked.
pub fn spawn_connection<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    tokio::spawn(match CURRENT.try_with(Tasks::clone) {
        Ok(tasks) => Either::Left(tasks.scope(work).with_current_subscriber()),
        // A command has one tracker and one subscriber, so its requests pay for no wrapper.
        Err(_) => Either::Right(work),
    })
}

/// Marks the wait of a long-lived loop for its next job, so that [`Tasks::settled`] can return.
/// The whole task counts as idle, so the task must do nothing else meanwhile.
pub async fn idle<T>(wait: impl Future<Output = T>) -> T {
    /// Ends the idleness however the wait ends, for example when another branch of a `select!` wins.
    struct Resume;
    impl Drop for Resume {
        fn drop(&mut self) {
            IS_IDLE.set(false);
        }
    }
    let _resume = Resume;
    let mut wait = pin!(wait);
    poll_fn(|context| {
        let polled = wait.as_mut().poll(context);
        IS_IDLE.set(true);
        polled
    })
    .await
}

/// Runs tracked work on a blocking thread.
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let tasks = Tasks::current();
    let token = tasks.busy.token();
    let (span, subscriber) = (Span::current(), dispatcher::get_default(Dispatch::clone));
    tokio::task::spawn_blocking(move || {
        let _token = token;
        dispatcher::with_default(&subscriber, || span.in_scope(|| CURRENT.sync_scope(tasks, work)))
    })
}

/// Runs the blocking part of a `Drop` off the async threads, or at once if there is no runtime.
pub fn clean_up(work: impl FnOnce() + Send + 'static) {
    if tokio::runtime::Handle::try_current().is_ok() {
        spawn_blocking(work);
    } else {
        work();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;
    use crate::base::clock::Clock;

    #[tokio::test]
    async fn a_loop_is_waited_for_only_while_it_has_work() {
        let (tasks, clock, rounds) = (Tasks::new(), Clock::frozen(), Arc::new(Mutex::new(0)));
        let (own_clock, counted) = (clock.clone(), Arc::clone(&rounds));
        let work = async move {
            loop {
                own_clock.sleep(Duration::from_secs(60)).await;
                let counted = Arc::clone(&counted);
                clean_up(move || *counted.lock() += 1);
            }
        };
        let task = CURRENT.sync_scope(tasks.clone(), || spawn(work));
        assert!(tasks.settled().now_or_never().is_none());
        assert!(Tasks::new().settled().now_or_never().is_some());
        for round in 0..3 {
            tasks.settled().await;
            assert_eq!(*rounds.lock(), round);
            clock.advance(Duration::from_secs(60));
        }
        tasks.stop().await;
        assert!(task.is_finished());
    }
}
