//! The subjects that were charged most lately, found in fixed memory.
//!
//! Each subject has a set of four places. A newcomer takes the lightest place and inherits its
//! weight (the Space-Saving method), so a stream of light subjects cannot push out a heavy one.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::subject::Subject;
use crate::limit::{MINUTE, Micros, Millis};
use crate::policy::Name;

const SETS: usize = 512;
/// Figures cover the current period and the one before it.
const PERIOD: Millis = 5 * MINUTE;

/// At least this much; exact for a subject that has kept its place.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heavy {
    pub domain: Name,
    pub subject: String,
    pub cost: Micros,
    pub allowed: u64,
    pub refused: u64,
}

#[derive(Clone, Copy, Default)]
struct Figures {
    weight: Micros,
    cost: Micros,
    allowed: u64,
    refused: u64,
}

#[derive(Default)]
struct Place {
    hash: u64,
    domain: Name,
    subject: Subject,
    /// This period, and the one before.
    figures: [Figures; 2],
}

#[derive(Default)]
struct Set {
    period: i64,
    places: [Place; 4],
}

impl Set {
    fn advance(&mut self, now: Millis) {
        for _ in 0..(now / PERIOD - self.period).min(2) {
            self.places
                .iter_mut()
                .for_each(|place| place.figures = [Figures::default(), place.figures[0]]);
        }
        self.period = self.period.max(now / PERIOD);
    }
}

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
        let rank = |place: &&mut Place| {
            (
                place.hash != hash,
                place.figures[0]
                    .weight
                    .saturating_add(place.figures[1].weight),
            )
        };
        let Some(place) = set.places.iter_mut().min_by_key(rank) else {
            return;
        };
        if place.hash != hash {
            place.hash = hash;
            place.domain = event.domain.clone();
            place.subject = event.subject.clone();
            place.figures = place.figures.map(|old| Figures {
                weight: old.weight,
                ..Figures::default()
            });
        }
        let figures = &mut place.figures[0];
        // A refusal weighs a little, so that a subject that is only refused can keep a place.
        figures.weight = figures
            .weight
            .saturating_add(event.cost)
            .saturating_add(1)
            .max(0);
        figures.cost = figures.cost.saturating_add(event.cost);
        if !event.is_settlement {
            *(if event.outcome.is_refusal() {
                &mut figures.refused
            } else {
                &mut figures.allowed
            }) += 1;
        }
    }

    /// In no order.
    pub fn all(&self, now: Millis) -> Vec<Heavy> {
        let heavy = |Place {
                         domain,
                         subject,
                         figures: [this, last],
                         ..
                     }: &Place| Heavy {
            domain: domain.clone(),
            subject: subject.as_str().into(),
            cost: this.cost.saturating_add(last.cost).max(0),
            allowed: this.allowed + last.allowed,
            refused: this.refused + last.refused,
        };
        let of_set = |set: &Mutex<Set>| {
            let mut set = set.lock();
            set.advance(now);
            set.places.each_ref().map(heavy)
        };
        self.sets
            .iter()
            .flat_map(of_set)
            .filter(|heavy| heavy.allowed + heavy.refused > 0)
            .collect()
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
