use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::base::clock::Time;
use crate::base::error::Code;

const MAX_EVENTS: usize = 200;

#[derive(Clone, Debug)]
pub struct Event {
    pub time: Time,
    pub code: Code,
    pub who: String,
    pub subject: String,
    pub reason: String,
    pub count: u64,
}

/// The latest distinct events, newest first.
#[derive(Default)]
pub struct Events(Mutex<VecDeque<Event>>);

impl Events {
    pub fn record(&self, time: Time, code: Code, who: String, subject: String, reason: String) {
        let mut events = self.0.lock();
        let same = events.iter().position(|event| {
            (&event.who, &event.subject, &event.reason) == (&who, &subject, &reason)
        });
        let earlier = same.and_then(|index| events.remove(index)).map_or(0, |event| event.count);
        events.push_front(Event { time, code, who, subject, reason, count: earlier + 1 });
        events.truncate(MAX_EVENTS);
    }

    pub fn recent(&self) -> Vec<Event> {
        self.0.lock().iter().cloned().collect()
    }
}
