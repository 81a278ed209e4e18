use std::collections::{HashMap, VecDeque};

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

impl Event {
    /// Groups share the list fairly, so that a flood of one client's 404s hides nothing else.
    pub fn group(&self) -> (&str, &str) {
        (&self.who, self.code.name())
    }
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
        if events.len() > MAX_EVENTS {
            // The largest group loses its oldest entry: `max_by_key` picks the last of equals.
            let mut sizes = HashMap::new();
            let oldest = events.iter().enumerate().max_by_key(|(_, event)| {
                *sizes.entry(event.group()).and_modify(|size| *size += 1).or_insert(1)
            });
            oldest.map(|(index, _)| index).and_then(|index| events.remove(index));
        }
    }

    pub fn recent(&self) -> Vec<Event> {
        self.0.lock().iter().cloned().collect()
    }
}
