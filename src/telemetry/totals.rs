//! Exact sums of usage by subject, in bounded memory.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;

use super::event::Event;
use super::subject::Subject;
use crate::policy::Name;

/// Subjects are spread over this many parts, each with its own lock, so that threads seldom wait.
const PARTS: usize = 64;
/// All the parts together have room for 262,144 subjects between two readings.
const MOST_ROWS_IN_A_PART: usize = 4096;
/// The hash under which a part keeps its overflow rows, one for each domain.
const OVERFLOW_HASH: u32 = 0;

/// One subject's usage since the last reading.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub domain: Name,
    pub subject: Subject,
    /// This row sums subjects that there was no room for.
    pub is_overflow: bool,
    pub allowed: u64,
    pub refused: u64,
    /// In millionths, net of refunds.
    pub cost: i128,
}

/// The rows of one reading, in no order.
pub type Rows = std::iter::Flatten<std::vec::IntoIter<Vec<Totals>>>;

/// Some of the subjects. Its index is apart from its rows, so that it is small enough to stay in
/// the cache, and can keep its memory when the rows are taken.
#[derive(Default)]
struct Part {
    index: HashTable<Slot>,
    rows: Vec<Totals>,
}

/// An entry of a part's index.
struct Slot {
    hash: u32,
    /// Where the row is in the part's `rows`.
    position: u32,
}

/// Sums events by subject until the sums are taken.
pub struct Tally {
    parts: [Mutex<Part>; PARTS],
    hasher: RandomState,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            parts: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::default(),
        }
    }
}

/// Repeats a short hash in both halves of a long one, because the table uses its top bits as well
/// as its bottom ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Part {
    /// The position of a row, if the part has it.
    fn find(
        &self,
        hash: u32,
        domain: &Name,
        subject: &Subject,
        is_overflow: bool,
    ) -> Option<usize> {
        let is_row = |row: &Totals| {
            row.subject == *subject && row.domain == *domain && row.is_overflow == is_overflow
        };
        let slot = self.index.find(widen(hash), |slot| {
            slot.hash == hash && is_row(&self.rows[slot.position as usize])
        })?;
        Some(slot.position as usize)
    }

    /// Adds an empty row, and returns its position.
    fn insert(&mut self, hash: u32, domain: &Name, subject: &Subject, is_overflow: bool) -> usize {
        let slot = Slot {
            hash,
            position: self.rows.len() as u32,
        };
        self.index
            .insert_unique(widen(hash), slot, |slot| widen(slot.hash));
        self.rows.push(Totals {
            domain: domain.clone(),
            subject: subject.clone(),
            is_overflow,
            ..Totals::default()
        });
        self.rows.len() - 1
    }

    /// The position of the row that counts a subject: its own, or if there is no room for one, the
    /// overflow row of its domain.
    fn position_for(&mut self, hash: u32, domain: &Name, subject: &Subject) -> usize {
        if let Some(position) = self.find(hash, domain, subject, false) {
            return position;
        }
        if self.rows.len() < MOST_ROWS_IN_A_PART {
            return self.insert(hash, domain, subject, false);
        }
        let nobody = Subject::default();
        match self.find(OVERFLOW_HASH, domain, &nobody, true) {
            Some(position) => position,
            None => self.insert(OVERFLOW_HASH, domain, &nobody, true),
        }
    }

    fn take_rows(&mut self) -> Vec<Totals> {
        self.index.clear();
        // With room for as many again, decisions seldom have to grow the next list.
        let next = Vec::with_capacity(self.rows.len());
        std::mem::replace(&mut self.rows, next)
    }
}

impl Tally {
    pub fn add(&self, event: &Event) {
        // The high half of the hash picks the part, and the low half the row within it.
        let hash = self.hasher.hash_one(&event.subject);
        let mut part = self.parts[(hash >> 32) as usize % PARTS].lock();
        let position = part.position_for(hash as u32, &event.domain, &event.subject);
        let row = &mut part.rows[position];
        row.cost += i128::from(event.cost);
        // A settlement changes the cost of a request that has been counted already.
        if event.is_settlement {
            return;
        }
        if event.outcome.is_refusal() {
            row.refused += 1;
        } else {
            row.allowed += 1;
        }
    }

    /// Takes the sums, and starts again from nothing.
    pub fn take(&self) -> Rows {
        let mut taken = Vec::with_capacity(PARTS);
        for part in &self.parts {
            taken.push(part.lock().take_rows());
        }
        taken.into_iter().flatten()
    }
}
