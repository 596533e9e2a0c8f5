//! Hands usage to subscribers. A decision never waits for one, and a subscriber's memory is
//! bounded however slowly it reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::event::{Detail, Event, Outcome};
use super::totals::{Rows, Tally};

/// What may wait for one subscriber: this many events, or this many bytes of their text.
const MOST_WAITING_EVENTS: usize = 16_384;
const MOST_WAITING_TEXT: usize = 2 << 20;

/// The request behind an event. It is asked only for what some subscriber needs.
pub trait Observed {
    /// Whether the request has this value for this attribute.
    fn has_value(&mut self, attribute: &str, value: &str) -> bool;
    /// What it takes to replay the request.
    fn detail(&mut self) -> Detail;
}

/// Which events a subscriber wants. An event must match every part that is not empty.
#[derive(Debug, Default)]
pub struct Filter {
    pub domain: String,
    /// Names and values, all of which the request must have.
    pub attributes: Vec<(String, String)>,
    pub outcomes: Vec<Outcome>,
}

impl Filter {
    fn matches(&self, event: &Event, request: &mut dyn Observed) -> bool {
        // The attributes come last, because only they need the request to be looked at.
        (self.domain.is_empty() || self.domain == event.domain)
            && (self.outcomes.is_empty() || self.outcomes.contains(&event.outcome))
            && self
                .attributes
                .iter()
                .all(|(name, value)| request.has_value(name, value))
    }
}

/// The form in which a subscriber takes its usage.
#[derive(Clone, Copy, PartialEq)]
pub enum Wants {
    Events,
    /// Events, each with its [`Detail`].
    DetailedEvents,
    /// Sums by subject. Unlike events, these are never dropped.
    Totals,
}

/// The events that wait for one subscriber.
#[derive(Default)]
struct Queue {
    events: Vec<Event>,
    /// The bytes of their subjects and attributes.
    text_bytes: usize,
    /// How many found no room since the queue was last taken.
    dropped: u64,
}

/// The hub's side of a subscription. It fills either the queue or the tally, as `wants` says.
struct Subscriber {
    filter: Filter,
    wants: Wants,
    queue: Mutex<Queue>,
    tally: Tally,
}

/// All the subscribers of one engine.
#[derive(Default)]
pub struct Hub {
    /// How many there are. It is kept apart, so that a decision can tell cheaply that there are none.
    count: AtomicUsize,
    /// The list is replaced whole when it changes, so that decisions read it without a lock.
    subscribers: ArcSwap<Vec<Arc<Subscriber>>>,
}

/// The reader's side of a subscription, which ends when this is dropped.
pub struct Subscription {
    hub: Arc<Hub>,
    subscriber: Arc<Subscriber>,
}

/// What a subscriber has taken from its queue.
pub struct TakenEvents {
    pub events: Vec<Event>,
    /// How many more came after these, and found no room.
    pub dropped: u64,
}

impl Hub {
    pub fn subscribers(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Adds a subscriber, unless there are already `most` of them.
    pub fn subscribe(
        self: &Arc<Self>,
        filter: Filter,
        wants: Wants,
        most: usize,
    ) -> Option<Subscription> {
        // Checking and counting are one step, so that two callers cannot both take the last place.
        self.count
            .fetch_update(Relaxed, Relaxed, |count| {
                (count < most).then_some(count + 1)
            })
            .ok()?;
        let subscriber = Arc::new(Subscriber {
            filter,
            wants,
            queue: Mutex::default(),
            tally: Tally::default(),
        });
        self.subscribers.rcu(|known| {
            let mut all = known.to_vec();
            all.push(subscriber.clone());
            all
        });
        Some(Subscription {
            hub: self.clone(),
            subscriber,
        })
    }

    /// Gives an event to the subscribers that want it. Returns how many of them had no room for it.
    pub fn publish(&self, event: &Event, request: &mut dyn Observed) -> u64 {
        let mut dropped = 0;
        for subscriber in self.subscribers.load().iter() {
            if !subscriber.filter.matches(event, request) {
                continue;
            }
            if subscriber.wants == Wants::Totals {
                subscriber.tally.add(event);
            } else if !subscriber.enqueue(event, request) {
                dropped += 1;
            }
        }
        dropped
    }
}

impl Subscriber {
    /// Queues a copy of the event, and returns whether there was room for it.
    fn enqueue(&self, event: &Event, request: &mut dyn Observed) -> bool {
        let mut queue = self.queue.lock();
        if queue.events.len() == MOST_WAITING_EVENTS || queue.text_bytes > MOST_WAITING_TEXT {
            queue.dropped += 1;
            return false;
        }
        // The detail is made only now, so that a dropped event costs no allocation.
        let detail = (self.wants == Wants::DetailedEvents).then(|| Box::new(request.detail()));
        queue.text_bytes += event.subject.size();
        if let Some(detail) = &detail {
            for (name, value) in &detail.attributes {
                queue.text_bytes += name.len() + value.len();
            }
        }
        queue.events.push(Event {
            detail,
            ..event.clone()
        });
        true
    }
}

impl Subscription {
    /// Takes the events since the last call.
    pub fn take_events(&self) -> TakenEvents {
        let mut queue = self.subscriber.queue.lock();
        // With room for as many again, decisions seldom have to grow the next queue.
        let next = Queue {
            events: Vec::with_capacity(queue.events.len()),
            ..Queue::default()
        };
        let taken = std::mem::replace(&mut *queue, next);
        TakenEvents {
            events: taken.events,
            dropped: taken.dropped,
        }
    }

    /// Takes the totals since the last call.
    pub fn take_totals(&self) -> Rows {
        self.subscriber.tally.take()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.hub.subscribers.rcu(|known| {
            let mut others = known.to_vec();
            others.retain(|other| !Arc::ptr_eq(other, &self.subscriber));
            others
        });
        self.hub.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Anything;

    impl Observed for Anything {
        fn has_value(&mut self, _: &str, _: &str) -> bool {
            true
        }

        fn detail(&mut self) -> Detail {
            Detail::default()
        }
    }

    #[test]
    fn a_stalled_subscriber_loses_events_but_no_totals() {
        let hub = Arc::new(Hub::default());
        let events = hub.subscribe(Filter::default(), Wants::Events, 2).unwrap();
        let totals = hub.subscribe(Filter::default(), Wants::Totals, 2).unwrap();
        assert!(hub.subscribe(Filter::default(), Wants::Events, 2).is_none());
        for subject in 0..300_000 {
            let name = subject.to_string();
            let event = Event {
                subject: [(&b"user"[..], name.as_bytes())].into_iter().collect(),
                cost: 3,
                ..Event::default()
            };
            hub.publish(&event, &mut Anything);
        }
        let taken = events.take_events();
        assert_eq!(
            (taken.events.len(), taken.dropped),
            (MOST_WAITING_EVENTS, 300_000 - MOST_WAITING_EVENTS as u64)
        );
        let rows: Vec<_> = totals.take_totals().collect();
        assert!(rows.len() < 270_000 && rows.iter().any(|row| row.is_overflow));
        assert_eq!(rows.iter().map(|row| row.cost).sum::<i128>(), 900_000);
        drop((events, totals));
        assert_eq!((hub.subscribers(), hub.subscribers.load().len()), (0, 0));
    }
}
