//! What Redis is owed: batches that were answered without it, and batches that it applied though
//! their callers were refused. Each is made good once, when Redis is back.

mod entry;

use std::collections::VecDeque;

use hashbrown::{HashMap, HashSet};

use crate::counters::charge::Charge;
use crate::counters::key::Key;
use crate::limit::Millis;
use crate::store::StoreError;
pub use entry::{Answered, Doubt, Entry, Unfinished, only_takes};

/// At some 400 bytes each. Plain charges to the same counters merge, and take no further room.
const MOST_ENTRIES: usize = 250_000;

/// The entries, oldest first, and which subjects have any.
#[derive(Default)]
pub struct Backlog {
    entries: VecDeque<Entry>,
    /// Remedies and refunds that failed on their way. They go before all other entries.
    returned: Vec<Entry>,
    /// The position in `entries` of the latest one that starts with a key, for merging.
    latest: HashMap<Key, usize>,
    /// How many charges each subject's home has here, or on their way from here.
    owed: HashMap<u32, usize>,
    /// How many entries are on their way.
    sending: usize,
    /// Why the latest attempt failed.
    pub stalled: Option<StoreError>,
    /// Homes whose entries wait for a node that is down.
    pub stuck: HashSet<u32>,
    /// How many entries there was no room for.
    pub dropped: u64,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.entries.len() + self.returned.len() + self.sending
    }

    /// Whether Redis lacks anything for the subject that has this key.
    pub fn is_owed(&self, key: Key) -> bool {
        self.owed.contains_key(&key.home())
    }

    pub fn add(&mut self, entry: Entry) {
        let Some(key) = entry.charges.first().map(|charge| charge.key) else {
            return;
        };
        if entry.needs_nothing() {
            return;
        }
        // Merging comes before the check for room, so that a busy subject is charged even when full.
        if let Some(earlier) = self
            .latest
            .get(&key)
            .and_then(|at| self.entries.get_mut(*at))
            && earlier.absorb(&entry)
        {
            return;
        }
        if self.len() >= MOST_ENTRIES {
            self.dropped += 1;
            return;
        }
        self.latest.insert(key, self.entries.len());
        self.count_as_owed(&entry);
        self.entries.push_back(entry);
    }

    /// Takes a remedy that failed on its way, or the refund of a batch that a later step refused.
    /// The cap does not apply, since there are only as many of these as were under way.
    ///
    /// Until the next attempt, calls for any subject in the backlog get the fallback at once.
    pub fn add_again(&mut self, charges: Vec<Charge>, at: Millis, unfinished: Unfinished) {
        self.stalled = Some(unfinished.error.clone());
        // It must land whatever its caller was told, and has any replay mark among its charges.
        let entry = Entry::new(
            charges,
            at,
            unfinished,
            Answered::Served { replay_mark: None },
        );
        self.count_as_owed(&entry);
        self.returned.push(entry);
    }

    fn count_as_owed(&mut self, entry: &Entry) {
        for charge in &entry.charges {
            *self.owed.entry(charge.key.home()).or_default() += 1;
        }
    }

    /// Every entry, oldest first. Each stays owed until it is [`Self::release`]d or put back.
    pub fn take_all(&mut self) -> VecDeque<Entry> {
        let newer = std::mem::take(&mut self.entries);
        let all: VecDeque<_> = self.returned.drain(..).chain(newer).collect();
        self.sending = all.len();
        self.latest = HashMap::new();
        self.stalled = None;
        all
    }

    /// Puts what was not sent before the entries that have come meanwhile.
    pub fn put_back(&mut self, mut unsent: VecDeque<Entry>) {
        if !unsent.is_empty() {
            unsent.append(&mut self.entries);
            self.entries = unsent;
            // The positions have shifted.
            self.latest = HashMap::new();
        }
        self.sending = 0;
    }

    /// Forgets an entry whose remedy has been sent, or has come back by [`Self::add_again`].
    pub fn release(&mut self, entry: &Entry) {
        self.sending -= 1;
        for charge in &entry.charges {
            let home = charge.key.home();
            match self.owed.get_mut(&home) {
                Some(count) if *count > 1 => *count -= 1,
                _ => {
                    self.owed.remove(&home);
                }
            }
        }
    }
}
