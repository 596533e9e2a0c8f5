//! Each domain's requests in the last few minutes, second by second, for the status page.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;

use crate::policy::Name;

/// How many seconds are kept.
const SECONDS: usize = 300;

/// A domain's requests in one second.
#[derive(Clone, Copy)]
pub struct Sample {
    pub allowed: u64,
    pub refused: u64,
}

/// The latest seconds of each domain, oldest first.
#[derive(Default)]
pub struct Rates(Mutex<BTreeMap<Name, VecDeque<Sample>>>);

impl Rates {
    /// Adds one second for each domain. A domain that is not in `latest` is forgotten.
    pub fn add(&self, latest: Vec<(Name, Sample)>) {
        let mut all = self.0.lock();
        let mut before = std::mem::take(&mut *all);
        for (domain, second) in latest {
            let mut seconds = before.remove(&domain).unwrap_or_default();
            if seconds.len() == SECONDS {
                seconds.pop_front();
            }
            seconds.push_back(second);
            all.insert(domain, seconds);
        }
    }

    /// A copy of one domain's seconds, oldest first.
    pub fn of(&self, domain: &str) -> VecDeque<Sample> {
        self.0.lock().get(domain).cloned().unwrap_or_default()
    }
}
