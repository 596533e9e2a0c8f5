//! A request, borrowing its text from the caller.

use std::time::Duration;

use smallvec::SmallVec;

use super::http::{Entry, Http};
use crate::store::Purpose;

/// One request to be priced and charged.
#[derive(Clone, Debug, Default)]
pub struct Request<'a> {
    pub(crate) domain: &'a [u8],
    /// The entries of all descriptors, in order.
    pub(crate) entries: Vec<Entry<'a>>,
    pub(crate) descriptors: SmallVec<[Descriptor; 1]>,
    /// The client's own request, which gives further attributes.
    pub(crate) http: Option<Box<Http<'a>>>,
    /// Nobody will say when its response has ended, so it cannot count as in flight.
    pub(crate) is_never_settled: bool,
    /// One if unset.
    pub(crate) hits: Option<u64>,
    /// Makes a retry charge once. Empty for none.
    pub(crate) id: &'a [u8],
    /// How long the caller waits, if it has said.
    pub(crate) deadline: Option<Duration>,
    pub(crate) dry_run: bool,
    pub(crate) explain: bool,
    /// The caller asked for every limit. See [`Self::lists_limits`].
    pub(crate) wants_limits: bool,
    /// Take `sha256:...` for the secret that it stands for. Never for what a client sent.
    pub(crate) accepts_fingerprints: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Descriptor {
    /// Where its entries end in [`Request::entries`].
    pub end: usize,
    pub hits: Option<u64>,
    pub is_refund: bool,
    pub limit: Option<LimitOverride>,
}

/// A limit that Envoy sends along with a descriptor.
#[derive(Clone, Copy, Debug, Default)]
pub struct LimitOverride {
    pub requests: u32,
    pub unit: u32,
    /// Zero stands for one.
    pub multiplier: u32,
}

fn as_entry<'a>((key, value): (&'a str, &'a str)) -> Entry<'a> {
    (key.as_bytes(), value.as_bytes())
}

impl<'a> Request<'a> {
    /// A request for `domain` with these attributes.
    pub fn new(domain: &'a str, attributes: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut request = Self {
            domain: domain.as_bytes(),
            ..Self::default()
        };
        request.add_descriptor(attributes);
        request
    }

    pub(crate) fn add_descriptor(&mut self, entries: impl IntoIterator<Item = (&'a str, &'a str)>) {
        self.entries.extend(entries.into_iter().map(as_entry));
        self.end_descriptor();
    }

    /// Makes a descriptor of the entries that have none yet, if there are any.
    pub(crate) fn end_descriptor(&mut self) {
        if self.entries.len() > self.descriptors.last().map_or(0, |last| last.end) {
            self.descriptors.push(Descriptor {
                end: self.entries.len(),
                ..Descriptor::default()
            });
        }
    }

    /// Whether the answer describes every limit, as an explanation always does.
    pub(crate) fn lists_limits(&self) -> bool {
        self.wants_limits || self.explain
    }

    pub(in crate::engine) fn purpose(&self) -> Purpose {
        if self.dry_run {
            Purpose::DryRun
        } else {
            Purpose::Decision
        }
    }

    pub(crate) fn descriptors(&self) -> impl Iterator<Item = (&Descriptor, &[Entry<'a>])> {
        self.descriptors.iter().scan(0, |start, descriptor| {
            Some((
                descriptor,
                &self.entries[std::mem::replace(start, descriptor.end)..descriptor.end],
            ))
        })
    }
}
