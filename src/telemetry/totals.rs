//! Exact sums of usage by subject, in bounded memory.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;

use super::Event;
use crate::policy::Name;

const PARTS: usize = 64;
/// With the parts, 262,144 subjects between two readings.
const MOST_ROWS_IN_A_PART: usize = 4096;

#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub domain: Name,
    pub subject: String,
    /// This row sums subjects that there was no room for.
    pub is_overflow: bool,
    pub allowed: u64,
    pub refused: u64,
    /// In millionths, net of refunds.
    pub cost: i128,
}

pub type Rows = std::iter::Flatten<std::vec::IntoIter<HashTable<Totals>>>;

pub struct Ledger {
    parts: [Mutex<HashTable<Totals>>; PARTS],
    hasher: RandomState,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { parts: std::array::from_fn(|_| Mutex::default()), hasher: RandomState::default() }
    }
}

impl Ledger {
    pub fn add(&self, event: &Event) {
        let hash = |subject: &str| self.hasher.hash_one(subject);
        let mut rows = self.parts[(hash(&event.subject) >> 40) as usize % PARTS].lock();
        let is_row = |row: &Totals, subject: &str, is_overflow: bool| {
            row.subject == subject && row.domain == event.domain && row.is_overflow == is_overflow
        };
        let is_overflow = rows.len() >= MOST_ROWS_IN_A_PART
            && rows.find(hash(&event.subject), |row| is_row(row, &event.subject, false)).is_none();
        let subject = if is_overflow { "" } else { &event.subject };
        let new = || Totals {
            domain: event.domain.clone(),
            subject: subject.into(),
            is_overflow,
            ..Totals::default()
        };
        let entry = rows.entry(
            hash(subject),
            |row| is_row(row, subject, is_overflow),
            |row| hash(&row.subject),
        );
        let row = entry.or_insert_with(new).into_mut();
        row.cost += i128::from(event.cost);
        if !event.is_settlement {
            *(if event.ruling.is_refusal() { &mut row.refused } else { &mut row.allowed }) += 1;
        }
    }

    pub fn take(&self) -> Rows {
        let parts: Vec<_> =
            self.parts.iter().map(|part| std::mem::take(&mut *part.lock())).collect();
        parts.into_iter().flatten()
    }
}
