//! Each domain's requests in the last few minutes, second by second, for the status page.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;

use crate::policy::Name;

const SECONDS: usize = 300;

/// Allowed and refused, oldest first.
#[derive(Default)]
pub struct Rates(Mutex<BTreeMap<Name, VecDeque<[u64; 2]>>>);

impl Rates {
    /// Adds a second. A domain that is not in it is forgotten.
    pub fn add(&self, second: Vec<(Name, [u64; 2])>) {
        let mut all = self.0.lock();
        let mut before = std::mem::take(&mut *all);
        for (domain, counts) in second {
            let mut rates = before.remove(&domain).unwrap_or_default();
            rates.drain(..rates.len().saturating_sub(SECONDS - 1));
            rates.push_back(counts);
            all.insert(domain, rates);
        }
    }

    pub fn of(&self, domain: &str) -> VecDeque<[u64; 2]> {
        self.0.lock().get(domain).cloned().unwrap_or_default()
    }
}
