//! The latest refusals, for the status page and for what an offline `exec` says it lacked.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;

use super::event::AuditEvent;
use crate::base::{Code, Error, Time};

const MAX_REFUSALS: usize = 200;

#[derive(Clone, Debug)]
pub struct Refusal {
    pub time: Time,
    pub code: Code,
    pub who: String,
    pub subject: String,
    pub reason: String,
    pub count: u64,
}

impl Refusal {
    /// Groups share the list fairly, so that a flood of one client's 404s hides nothing else.
    pub fn group(&self) -> (&str, &str) {
        (&self.who, self.code.name())
    }
}

/// The latest distinct refusals, newest first.
#[derive(Default)]
pub struct Refusals(Mutex<VecDeque<Refusal>>);

impl Refusals {
    pub(super) fn record(&self, event: &AuditEvent<'_>, error: &Error) {
        let AuditEvent { time, requester, .. } = *event;
        let who = requester.label();
        let subject = requester.subject.reference.as_ref().unwrap_or(&requester.path).clone();
        let reason = error.to_string();
        let mut refusals = self.0.lock();
        let same = refusals.iter().position(|refusal| {
            (&refusal.who, &refusal.subject, &refusal.reason) == (&who, &subject, &reason)
        });
        let earlier = same.and_then(|index| refusals.remove(index));
        let count = earlier.map_or(1, |refusal| refusal.count + 1);
        refusals.push_front(Refusal { time, code: error.code, who, subject, reason, count });
        if refusals.len() > MAX_REFUSALS {
            // The largest group loses its oldest entry: `max_by_key` picks the last of equals.
            let mut sizes = HashMap::new();
            let oldest = refusals.iter().enumerate().max_by_key(|(_, refusal)| {
                *sizes.entry(refusal.group()).and_modify(|size| *size += 1).or_insert(1)
            });
            oldest.map(|(index, _)| index).and_then(|index| refusals.remove(index));
        }
    }

    pub fn recent(&self) -> Vec<Refusal> {
        self.0.lock().iter().cloned().collect()
    }
}
