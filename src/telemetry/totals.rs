//! Exact sums of usage by subject, in bounded memory.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::Mutex;

use super::event::Event;
use super::subject::Subject;
use crate::policy::Name;

const PARTS: usize = 64;
/// With the parts, 262,144 subjects between two readings.
const MOST_ROWS_IN_A_PART: usize = 4096;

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

pub type Rows = std::iter::Flatten<std::vec::IntoIter<Vec<Totals>>>;

/// The index is small enough to stay in the cache, and keeps its memory between readings.
#[derive(Default)]
struct Part {
    /// A row's hash, and its position.
    index: HashTable<(u32, u32)>,
    rows: Vec<Totals>,
}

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

fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Part {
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
        let found = self.index.find(widen(hash), |(own, at)| {
            *own == hash && is_row(&self.rows[*at as usize])
        });
        found.map(|(_, at)| *at as usize)
    }

    fn insert(&mut self, hash: u32, domain: &Name, subject: &Subject, is_overflow: bool) -> usize {
        self.index
            .insert_unique(widen(hash), (hash, self.rows.len() as u32), |(hash, _)| {
                widen(*hash)
            });
        self.rows.push(Totals {
            domain: domain.clone(),
            subject: subject.clone(),
            is_overflow,
            ..Totals::default()
        });
        self.rows.len() - 1
    }
}

impl Tally {
    pub fn add(&self, event: &Event) {
        let hash = self.hasher.hash_one(&event.subject);
        let Event {
            domain, subject, ..
        } = event;
        let mut part = self.parts[(hash >> 32) as usize % PARTS].lock();
        let hash = hash as u32;
        let nobody = Subject::default();
        let at = match part.find(hash, domain, subject, false) {
            Some(at) => at,
            None if part.rows.len() < MOST_ROWS_IN_A_PART => {
                part.insert(hash, domain, subject, false)
            }
            None => part
                .find(0, domain, &nobody, true)
                .unwrap_or_else(|| part.insert(0, domain, &nobody, true)),
        };
        let row = &mut part.rows[at];
        row.cost += i128::from(event.cost);
        if !event.is_settlement {
            *(if event.outcome.is_refusal() {
                &mut row.refused
            } else {
                &mut row.allowed
            }) += 1;
        }
    }

    pub fn take(&self) -> Rows {
        let take = |part: &Mutex<Part>| {
            let mut part = part.lock();
            part.index.clear();
            let next = Vec::with_capacity(part.rows.len());
            std::mem::replace(&mut part.rows, next)
        };
        self.parts
            .iter()
            .map(take)
            .collect::<Vec<_>>()
            .into_iter()
            .flatten()
    }
}
