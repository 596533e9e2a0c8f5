//! The subjects that were charged most lately, found in fixed memory.
//!
//! A subject's hash picks a set of four places. A newcomer takes the lightest of them and inherits
//! its weight (the Space-Saving method), so a stream of light subjects cannot push out a heavy one.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::subject::Subject;
use crate::limit::{MINUTE, Micros, Millis};
use crate::policy::Name;

const SETS: usize = 512;
const PLACES_IN_A_SET: usize = 4;
/// Figures cover the current period and the one before it.
const PERIOD: Millis = 5 * MINUTE;

/// A subject's recent usage. It is exact if the subject has kept its place, and otherwise too low.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heavy {
    pub domain: Name,
    pub subject: String,
    pub cost: Micros,
    pub allowed: u64,
    pub refused: u64,
}

/// What a place has counted in one period.
#[derive(Clone, Copy, Default)]
struct Figures {
    /// This decides who keeps a place. Unlike the rest, it is inherited from earlier subjects.
    weight: Micros,
    cost: Micros,
    allowed: u64,
    refused: u64,
}

impl Figures {
    fn add(&mut self, event: &Event) {
        // Every event weighs a little, so that a subject that is only refused can keep a place.
        self.weight = self
            .weight
            .saturating_add(event.cost)
            .saturating_add(1)
            .max(0);
        self.cost = self.cost.saturating_add(event.cost);
        // A settlement changes the cost of a request that has been counted already.
        if event.is_settlement {
            return;
        }
        if event.outcome.is_refusal() {
            self.refused += 1;
        } else {
            self.allowed += 1;
        }
    }

    /// What the next subject in the place starts with.
    fn inherited(self) -> Self {
        Self {
            weight: self.weight,
            ..Self::default()
        }
    }
}

/// Room for one subject.
#[derive(Default)]
struct Place {
    /// The hash of the domain and the subject, by which the subject is recognised.
    hash: u64,
    domain: Name,
    subject: Subject,
    current: Figures,
    previous: Figures,
}

impl Place {
    fn weight(&self) -> Micros {
        self.current.weight.saturating_add(self.previous.weight)
    }

    /// Gives the place to the subject of `event`.
    fn hand_over(&mut self, hash: u64, event: &Event) {
        self.hash = hash;
        self.domain = event.domain.clone();
        self.subject = event.subject.clone();
        self.current = self.current.inherited();
        self.previous = self.previous.inherited();
    }

    /// The sums of both periods.
    fn usage(&self) -> Heavy {
        Heavy {
            domain: self.domain.clone(),
            subject: self.subject.as_str().into(),
            // A refund may be for a charge that was not counted here.
            cost: self.current.cost.saturating_add(self.previous.cost).max(0),
            allowed: self.current.allowed + self.previous.allowed,
            refused: self.current.refused + self.previous.refused,
        }
    }
}

/// The places that some subjects compete for, behind one lock.
#[derive(Default)]
struct Set {
    /// The number of the current period, counted from the Unix epoch.
    period: i64,
    places: [Place; PLACES_IN_A_SET],
}

impl Set {
    /// Ages the figures, if `now` is in a later period.
    fn advance(&mut self, now: Millis) {
        let period = now / PERIOD;
        if period <= self.period {
            return;
        }
        let is_next_period = period == self.period + 1;
        for place in &mut self.places {
            place.previous = if is_next_period {
                place.current
            } else {
                Figures::default()
            };
            place.current = Figures::default();
        }
        self.period = period;
    }
}

/// The heaviest subjects that this replica has seen.
pub struct Heaviest {
    sets: Vec<Mutex<Set>>,
    hasher: RandomState,
}

impl Default for Heaviest {
    fn default() -> Self {
        Self {
            sets: (0..SETS).map(|_| Mutex::default()).collect(),
            hasher: RandomState::default(),
        }
    }
}

impl Heaviest {
    pub fn add(&self, event: &Event) {
        let hash = self.hasher.hash_one((&event.domain, &event.subject));
        let mut set = self.sets[hash as usize % SETS].lock();
        set.advance(event.time);
        if let Some(own) = set.places.iter_mut().find(|place| place.hash == hash) {
            own.current.add(event);
        } else if let Some(lightest) = set.places.iter_mut().min_by_key(|place| place.weight()) {
            lightest.hand_over(hash, event);
            lightest.current.add(event);
        }
    }

    /// Every subject that has a place and has made a request lately, in no order.
    pub fn all(&self, now: Millis) -> Vec<Heavy> {
        let mut all = Vec::new();
        for set in &self.sets {
            let usages = {
                let mut set = set.lock();
                // A set that has had no events still holds figures that are too old.
                set.advance(now);
                set.places.each_ref().map(Place::usage)
            };
            for usage in usages {
                if usage.allowed + usage.refused > 0 {
                    all.push(usage);
                }
            }
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_subject_outlasts_many_light_ones_and_then_ages_out() {
        let heaviest = Heaviest::default();
        for index in 0..50_000 {
            let name = if index % 50 == 0 {
                "heavy".into()
            } else {
                index.to_string()
            };
            let subject = [(&b"user"[..], name.as_bytes())].into_iter().collect();
            heaviest.add(&Event {
                subject,
                cost: 100,
                ..Event::default()
            });
        }
        let top = heaviest
            .all(PERIOD)
            .into_iter()
            .max_by_key(|heavy| heavy.cost)
            .unwrap();
        assert_eq!(
            (&*top.subject, top.cost, top.allowed),
            ("user=heavy", 100_000, 1000)
        );
        assert_eq!(heaviest.all(2 * PERIOD), []);
    }
}
