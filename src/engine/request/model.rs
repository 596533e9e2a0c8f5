//! A request, borrowing its text from the caller.

use std::time::Duration;

use smallvec::SmallVec;

use super::http::{Entry, Http};
use crate::counters::Purpose;

/// One request to be priced and charged.
#[derive(Clone, Debug, Default)]
pub struct Request<'a> {
    /// The name of the policy that applies.
    pub(crate) domain: &'a [u8],
    /// The entries of all descriptors, in order.
    pub(crate) entries: Vec<Entry<'a>>,
    /// How the entries are grouped.
    pub(crate) descriptors: SmallVec<[Descriptor; 1]>,
    /// The client's own request, which gives further attributes.
    pub(crate) http: Option<Box<Http<'a>>>,
    /// Nobody will say when its response has ended, so it cannot count as in flight.
    pub(crate) is_never_settled: bool,
    /// This process will settle it, so its receipt is not sealed.
    pub(crate) is_settled_here: bool,
    /// The caller can ask again with the body, should the decision depend on it.
    pub(crate) offers_body: bool,
    /// How many hits the request counts as. It is one if nothing says otherwise.
    pub(crate) hits: Option<u64>,
    /// The caller's name for this request, so that a retry is charged once. It may be empty.
    pub(crate) id: &'a [u8],
    /// How long the caller waits, if it has said.
    pub(crate) deadline: Option<Duration>,
    /// Decide as usual, but charge nothing.
    pub(crate) dry_run: bool,
    /// Say in the answer how the decision came about.
    pub(crate) explain: bool,
    /// The caller asked for every limit. See [`Self::lists_limits`].
    pub(crate) wants_limits: bool,
    /// Take `sha256:...` for the secret that it stands for. Never for what a client sent.
    pub(crate) accepts_fingerprints: bool,
}

/// A group of entries, as Envoy's rate-limit protocol sends them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Descriptor {
    /// Where its entries end in [`Request::entries`].
    pub end: usize,
    /// Its own `hits_addend`, which wins over the request's.
    pub hits: Option<u64>,
    /// The hits are to be given back.
    pub is_refund: bool,
    pub limit: Option<LimitOverride>,
}

/// A limit that Envoy sends along with a descriptor.
#[derive(Clone, Copy, Debug, Default)]
pub struct LimitOverride {
    pub requests: u32,
    /// The unit of time, by its number in Envoy's `RateLimitUnit`.
    pub unit: u32,
    /// How many of those units the window lasts. Zero stands for one.
    pub multiplier: u32,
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

    /// Adds these entries as one descriptor.
    pub(crate) fn add_descriptor(&mut self, entries: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let entries = entries.into_iter();
        self.entries
            .extend(entries.map(|(key, value)| (key.as_bytes(), value.as_bytes())));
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

    /// Why the store is given this request's charges.
    pub(crate) fn purpose(&self) -> Purpose {
        if self.dry_run {
            Purpose::DryRun
        } else {
            Purpose::Decision
        }
    }

    /// Each descriptor with its entries.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = (&Descriptor, &[Entry<'a>])> {
        let mut start = 0;
        self.descriptors.iter().map(move |descriptor| {
            let entries = &self.entries[start..descriptor.end];
            start = descriptor.end;
            (descriptor, entries)
        })
    }
}
