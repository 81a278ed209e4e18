//! What is known of an upstream's health: whether it counts as down after a recent failure (a
//! circuit breaker), and any pause that it has asked for with `Retry-After`.

use std::collections::HashMap;
use std::time::Duration;

use url::{Origin, Url};

use crate::base::{Error, Time, roughly};

/// A wrong or hostile header must not switch an upstream off for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Default)]
pub struct Health {
    pub last_success: Option<Time>,
    /// The error of the latest attempt, if that attempt failed.
    pub failure: Option<Error>,
    /// With a `failure`, the time until which the upstream counts as down.
    down_until: Time,
    /// The pauses that `Retry-After` asked for. They are kept by origin, because a throttled file
    /// host says nothing about the registry.
    retry_after: HashMap<Origin, (Time, Error)>,
}

impl Health {
    /// New settings may cure a failure, but not end a pause that upstream asked for.
    pub(super) fn after_reload(&self) -> Health {
        Health { failure: None, ..self.clone() }
    }

    /// Only a transient failure makes the upstream count as down, for `cooldown`.
    pub(super) fn record(&mut self, failure: Option<&Error>, now: Time, cooldown: Duration) {
        self.failure = failure.cloned();
        match failure {
            Some(error) => self.down_until = if error.transient { now + cooldown } else { now },
            None => self.last_success = Some(now),
        }
    }

    pub(super) fn known_down(&self, now: Time) -> Option<Error> {
        self.failure.clone().filter(|_| now < self.down_until)
    }

    pub(super) fn note_retry_after(&mut self, url: &Url, error: &Error, now: Time) {
        if let Some(pause) = error.retry_after {
            self.retry_after.retain(|_, (until, _)| now < *until);
            if self.retry_after.len() < 256 {
                self.retry_after
                    .insert(url.origin(), (now + pause.min(MAX_RETRY_AFTER), error.clone()));
            }
        }
    }

    /// The refusal that is still in force for this origin.
    pub(super) fn pending_refusal(&self, url: &Url, now: Time) -> Option<Error> {
        let (until, refusal) =
            self.retry_after.get(&url.origin()).filter(|(until, _)| now < *until)?;
        let left = until.since(now);
        let mut error =
            refusal.clone().about(format!("waiting another {} as asked", roughly(left)));
        error.retry_after = Some(left);
        Some(error)
    }
}
