//! What the ledger holds. The order of variants and fields is the stored format.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::sums::Sums;
use crate::digest::Digest;
use crate::limit::{Micros, Millis};
use crate::policy::Name;

/// Stands for the subjects that have no row of their own. No real one starts with a bracket.
pub const OTHERS: &str = "(others)";

/// What usage is summed by. `Text` is `&str` where lines are many, and a [`Name`] for readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Line<Text> {
    pub domain: Text,
    /// The start of the hour in which the requests were decided.
    pub hour: Millis,
    pub subject: Text,
    pub route: Text,
    /// Written as a subject is: `model=small,region=eu`.
    pub dimensions: Text,
}

/// A subject has reached a threshold of a limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Alert {
    /// The same on every replica, for one counter, period and threshold.
    pub id: Digest,
    pub domain: Name,
    pub subject: String,
    /// The operator knows the subject, so its alerts are never dropped for want of room.
    pub is_listed: bool,
    pub limit: Name,
    /// The threshold.
    pub percent: u16,
    pub used: Micros,
    pub capacity: Micros,
    pub time: Millis,
    pub period_end: Millis,
}

/// One entry on the stream.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record<Text> {
    /// What has been added to a line since its last record.
    Usage(Line<Text>, Sums),
    Alert(Alert),
}

/// Records that were published together, and are delivered together. It never changes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Chunk<Text> {
    /// Random, so that records' ids stay unique across stores and restored backups.
    pub id: Digest,
    /// When it was published.
    pub time: Millis,
    /// Its usage came with sums of its own, and is not posted again.
    pub is_imported: bool,
    pub records: Vec<Record<Text>>,
}

impl<Text> Chunk<Text> {
    /// The id by which a consumer knows a record that it gets twice.
    pub fn record_id(&self, index: usize) -> String {
        match &self.records[index] {
            Record::Usage(..) => format!("{}-{index}", hex::encode(self.id)),
            Record::Alert(alert) => hex::encode(alert.id),
        }
    }
}

/// The names and values in a line's dimensions.
pub fn pairs(dimensions: &str) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    let pairs = dimensions
        .split(',')
        .filter_map(|pair| pair.split_once('='));
    pairs.map(|(name, value)| (name, percent_decode_str(value).decode_utf8_lossy()))
}
