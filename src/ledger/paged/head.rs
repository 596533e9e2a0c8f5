//! The one value that says what the ledger has. A step is done once the head says so.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::ledger::{Ledger, LedgerError, PARTS, decode, encode, random_id};
use crate::limit::{DAY, HOUR, Millis};
use crate::policy::{Name, Retention};
use crate::store::Item;

const HEAD: &str = "head";

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    /// Names this stream, and the book of pages that it is posted to.
    pub id: u64,
    /// The numbers of the oldest chunk, of the first that is not posted, and of the next.
    pub first: u64,
    pub posted: u64,
    pub next: u64,
    /// In all those chunks.
    pub records: u64,
    /// No chunk is older.
    pub oldest: Millis,
    pub publish_at: Millis,
    pub post_at: Millis,
    pub accounts: BTreeMap<Name, Account>,
    /// Imported books, and how many chunks each has had.
    pub imported_streams: BTreeMap<u64, u64>,
    /// Streams that this one continues, and the chunk at which it parted from each.
    pub predecessors: BTreeMap<u64, u64>,
    /// The latest exports that were imported.
    pub imports: Vec<u64>,
}

/// One domain's part.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    /// As its policy last had it.
    pub retention: Retention,
    pub periods: BTreeSet<Period>,
    /// For hours and for days: the end of the latest that has been dropped.
    pub dropped_until: [Millis; 2],
    /// How many are on the roster, and the day on which that was last swept.
    pub subjects: u64,
    pub swept: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Resolution {
    Hour,
    Day,
}

/// An hour or a day that has pages.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Period {
    pub resolution: Resolution,
    pub start: Millis,
    pub stream_id: u64,
}

impl Resolution {
    pub fn length(self) -> Millis {
        [HOUR, DAY][self as usize]
    }

    pub fn floor(self, time: Millis) -> Millis {
        time - time.rem_euclid(self.length())
    }
}

impl Period {
    pub fn end(self) -> Millis {
        self.start + self.resolution.length()
    }

    pub fn page(self, domain: &str, part: usize) -> String {
        let resolution = ["hour", "day"][self.resolution as usize];
        format!(
            "page/{:016x}/{resolution}/{}/{part}/{domain}",
            self.stream_id,
            self.start / HOUR
        )
    }

    pub fn pages(self, domain: &str) -> impl Iterator<Item = String> {
        (0..PARTS).map(move |part| self.page(domain, part))
    }
}

pub fn chunk_name(number: u64) -> String {
    format!("chunk/{number:012}")
}

impl Head {
    pub fn item(&self) -> Item {
        (HEAD.into(), encode(self))
    }

    pub fn account(&mut self, domain: &str) -> &mut Account {
        self.accounts.entry(domain.into()).or_default()
    }
}

impl Ledger<'_> {
    pub(super) fn head(&self) -> Result<Head, LedgerError> {
        let mut head = match self.read_one(HEAD)? {
            Some(bytes) => decode(&bytes)?,
            None => Head {
                id: random_id()?,
                ..Head::default()
            },
        };
        for (domain, retention) in &self.retentions {
            head.account(domain).retention = *retention;
        }
        Ok(head)
    }
}
