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

/// The request behind an event, asked only for what some subscriber needs.
pub trait Observed {
    fn has_value(&mut self, attribute: &str, value: &str) -> bool;
    fn detail(&mut self) -> Detail;
}

/// Empty parts let everything through.
#[derive(Debug, Default)]
pub struct Filter {
    pub domain: String,
    pub attributes: Vec<(String, String)>,
    pub outcomes: Vec<Outcome>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wants {
    Events,
    DetailedEvents,
    Totals,
}

#[derive(Default)]
struct Queue {
    events: Vec<Event>,
    text: usize,
    dropped: u64,
}

struct Subscriber {
    filter: Filter,
    wants: Wants,
    queue: Mutex<Queue>,
    tally: Tally,
}

#[derive(Default)]
pub struct Hub {
    count: AtomicUsize,
    subscribers: ArcSwap<Vec<Arc<Subscriber>>>,
}

/// Ends when dropped.
pub struct Subscription {
    hub: Arc<Hub>,
    subscriber: Arc<Subscriber>,
}

impl Hub {
    pub fn subscribers(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// `None` if there are already `most` subscribers.
    pub fn subscribe(
        self: &Arc<Self>,
        filter: Filter,
        wants: Wants,
        most: usize,
    ) -> Option<Subscription> {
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
            known
                .iter()
                .chain([&subscriber])
                .cloned()
                .collect::<Vec<_>>()
        });
        Some(Subscription {
            hub: self.clone(),
            subscriber,
        })
    }

    /// Returns for how many subscribers the event was dropped.
    pub fn publish(&self, event: &Event, request: &mut dyn Observed) -> u64 {
        let mut dropped = 0;
        for subscriber in self.subscribers.load().iter() {
            let Filter {
                domain,
                attributes,
                outcomes,
            } = &subscriber.filter;
            let is_wanted = (domain.is_empty() || *domain == event.domain)
                && (outcomes.is_empty() || outcomes.contains(&event.outcome))
                && attributes
                    .iter()
                    .all(|(name, value)| request.has_value(name, value));
            match subscriber.wants {
                _ if !is_wanted => {}
                Wants::Totals => subscriber.tally.add(event),
                _ => dropped += u64::from(!subscriber.enqueue(event, request)),
            }
        }
        dropped
    }
}

impl Subscriber {
    fn enqueue(&self, event: &Event, request: &mut dyn Observed) -> bool {
        let mut queue = self.queue.lock();
        if queue.events.len() == MOST_WAITING_EVENTS || queue.text > MOST_WAITING_TEXT {
            queue.dropped += 1;
            return false;
        }
        let detail = (self.wants == Wants::DetailedEvents).then(|| Box::new(request.detail()));
        let values = detail
            .iter()
            .flat_map(|detail| &detail.attributes)
            .map(|(name, value)| name.len() + value.len());
        queue.text += event.subject.size() + values.sum::<usize>();
        queue.events.push(Event {
            detail,
            ..event.clone()
        });
        true
    }
}

impl Subscription {
    /// The waiting events, and how many were dropped after them.
    pub fn take_events(&self) -> (Vec<Event>, u64) {
        let mut queue = self.subscriber.queue.lock();
        let events = Vec::with_capacity(queue.events.len());
        let Queue {
            events, dropped, ..
        } = std::mem::replace(
            &mut *queue,
            Queue {
                events,
                ..Queue::default()
            },
        );
        (events, dropped)
    }

    /// The totals since the last call.
    pub fn take_totals(&self) -> Rows {
        self.subscriber.tally.take()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let is_other = |other: &&Arc<Subscriber>| !Arc::ptr_eq(other, &self.subscriber);
        self.hub
            .subscribers
            .rcu(|known| known.iter().filter(is_other).cloned().collect::<Vec<_>>());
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
            hub.publish(
                &Event {
                    subject: [(&b"user"[..], format!("{subject}").as_bytes())]
                        .into_iter()
                        .collect(),
                    cost: 3,
                    ..Event::default()
                },
                &mut Anything,
            );
        }
        let (kept, dropped) = events.take_events();
        assert_eq!(
            (kept.len(), dropped),
            (MOST_WAITING_EVENTS, 300_000 - MOST_WAITING_EVENTS as u64)
        );
        let rows: Vec<_> = totals.take_totals().collect();
        assert!(rows.len() < 270_000 && rows.iter().any(|row| row.is_overflow));
        assert_eq!(rows.iter().map(|row| row.cost).sum::<i128>(), 900_000);
        drop((events, totals));
        assert_eq!((hub.subscribers(), hub.subscribers.load().len()), (0, 0));
    }
}
