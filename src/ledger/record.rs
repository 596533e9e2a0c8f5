//! What the ledger holds. The order of variants and fields is the stored format.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::limit::{Micros, Millis};
use crate::policy::Name;

/// Stands for the subjects that have no row of their own. No real one starts with a bracket.
pub const OTHERS: &str = "(others)";

/// What usage is summed by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Line<'a> {
    pub domain: &'a str,
    /// The start of the hour in which the requests were decided.
    pub hour: Millis,
    pub subject: &'a str,
    pub route: &'a str,
    /// Written as a subject is: `model=small,region=eu`.
    pub dimensions: &'a str,
}

/// Amounts are in millionths, net of refunds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sums {
    pub cost: i128,
    pub allowed: u64,
    pub refused: u64,
    pub overage: i128,
    pub measures: Vec<(Name, u64)>,
}

/// A subject has reached a threshold of a limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Alert {
    /// The same on every replica, for one counter, period and threshold.
    pub id: Digest,
    pub domain: Name,
    pub subject: String,
    pub is_listed: bool,
    pub limit: Name,
    pub percent: u16,
    pub used: Micros,
    pub capacity: Micros,
    pub time: Millis,
    pub period_end: Millis,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// What has been added to a line since its last record.
    Usage(#[serde(borrow)] Line<'a>, Sums),
    Alert(Alert),
}

/// A stretch of the stream, which never changes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Chunk<'a> {
    /// Random, so that records' ids stay unique across stores and restored backups.
    pub id: Digest,
    pub time: Millis,
    /// Its usage came with pages of its own, and is not posted again.
    pub is_imported: bool,
    #[serde(borrow)]
    pub records: Vec<Record<'a>>,
}

impl Sums {
    pub fn add(&mut self, more: &Self) {
        self.cost = self.cost.saturating_add(more.cost);
        self.overage = self.overage.saturating_add(more.overage);
        self.allowed = self.allowed.saturating_add(more.allowed);
        self.refused = self.refused.saturating_add(more.refused);
        for (name, amount) in &more.measures {
            match self.measures.iter_mut().find(|(own, _)| own == name) {
                Some((_, sum)) => *sum = sum.saturating_add(*amount),
                None => self.measures.push((name.clone(), *amount)),
            }
        }
    }
}

impl Chunk<'_> {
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

pub(super) fn part_of(subject: &str) -> usize {
    Digest::of(subject.as_bytes()).0[0].into()
}
