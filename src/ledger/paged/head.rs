//! The one value that says what the ledger has. A step is done once the head says so.
//!
//! The order of the fields and variants here is the stored format.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::values::Item;
use super::work::{PARTS, Work, decode, encode, random_id};
use crate::ledger::error::LedgerError;
use crate::limit::{DAY, HOUR, Millis};
use crate::policy::{Name, Retention};

const HEAD: &str = "head";

/// Chunks are numbered from zero, and `first <= posted <= next`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    /// Names this stream, in its cursors and in the pages that it is posted to.
    pub id: u64,
    /// The oldest chunk that is kept.
    pub first: u64,
    /// The first chunk that has not been added to the pages.
    pub posted: u64,
    /// The number that the next chunk will get.
    pub next: u64,
    /// How many records the kept chunks have.
    pub records: u64,
    /// No chunk is older.
    pub oldest: Millis,
    /// When rows in the inbox are next published.
    pub publish_at: Millis,
    /// When chunks are next posted.
    pub post_at: Millis,
    pub domains: BTreeMap<Name, DomainHead>,
    /// Other streams whose pages have been imported, and how many chunks each had had by then.
    pub imported_streams: BTreeMap<u64, u64>,
    /// Streams that this one continues, and the chunk at which it parted from each.
    pub predecessors: BTreeMap<u64, u64>,
    /// The ids of the latest exports that were imported.
    pub imports: Vec<u64>,
}

/// One domain's part of the head.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DomainHead {
    /// As its policy last had it.
    pub retention: Retention,
    pub periods: BTreeSet<Period>,
    /// The end of the latest hour whose pages have been dropped.
    pub hours_dropped_until: Millis,
    /// Likewise for days.
    pub days_dropped_until: Millis,
    /// How many unlisted subjects have rows of their own.
    pub subjects: u64,
    /// The day on which those were last swept.
    pub swept: Millis,
}

/// The length of time that a page covers.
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
    /// The stream that was posted to them. After an import, one hour may have pages of several.
    pub stream_id: u64,
}

impl Resolution {
    pub fn length(self) -> Millis {
        match self {
            Self::Hour => HOUR,
            Self::Day => DAY,
        }
    }

    /// The start of the hour or the day that `time` is in.
    pub fn floor(self, time: Millis) -> Millis {
        time - time.rem_euclid(self.length())
    }
}

impl Period {
    pub fn end(self) -> Millis {
        self.start + self.resolution.length()
    }

    pub fn page_name(self, domain: &str, part: usize) -> String {
        let resolution = match self.resolution {
            Resolution::Hour => "hour",
            Resolution::Day => "day",
        };
        format!(
            "page/{:016x}/{resolution}/{}/{part}/{domain}",
            self.stream_id,
            self.start / HOUR
        )
    }

    /// Of all the pages that it may have.
    pub fn page_names(self, domain: &str) -> impl Iterator<Item = String> {
        (0..PARTS).map(move |part| self.page_name(domain, part))
    }
}

pub fn chunk_name(number: u64) -> String {
    format!("chunk/{number:012}")
}

impl Head {
    /// The stored head, or a new one, with the retentions of the policies in force.
    pub fn read(work: &Work<'_>) -> Result<Self, LedgerError> {
        let mut head = match work.read_one(HEAD)? {
            Some(bytes) => decode(&bytes)?,
            None => Self {
                id: random_id()?,
                ..Self::default()
            },
        };
        for (domain, retention) in work.retentions.iter() {
            head.domain(domain).retention = *retention;
        }
        Ok(head)
    }

    /// What stores it.
    pub fn item(&self) -> Item {
        Item::put(HEAD.into(), encode(self))
    }

    pub fn domain(&mut self, name: &str) -> &mut DomainHead {
        self.domains.entry(name.into()).or_default()
    }
}
