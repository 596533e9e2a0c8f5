//! What a settlement knows of a response, and how Envoy's rate-limit filter says it.

use crate::engine::reply::decision::OwnReceipt;
use crate::engine::request::Request;
use crate::json::Amount;
use crate::limit::LARGEST_LIMIT;
use crate::policy::Ratio;
use crate::policy::expr::inputs::Finding;
use crate::policy::expr::{Measure, MeasureKind};
use crate::policy::value::source::Source;
use crate::telemetry::EstimateCause;

/// The key of the receipt, in the call to `ShouldRateLimit` with which Envoy settles.
pub const RECEIPT_KEY: &str = "weir.receipt";
/// The key of the response's status, in that call.
pub const STATUS_KEY: &str = "weir.status";
/// The key with which that call says that it has every measure that the response had.
pub const COMPLETE_KEY: &str = "weir.complete";
/// That key's value, in place of `true`, for a response that was cut after its headers.
pub const ONLY_HEADERS: &str = "headers";
/// With a measure's name after it, the key of that measure's amount.
pub const MEASURE_PREFIX: &str = "weir.measure.";
/// The other way to send a measure: its name is the value of this key, and its amount is the
/// descriptor's `hits_addend`.
const MEASURE_KEY: &str = "weir.measure";

/// What is known of a response, and the receipt that it is to be settled against.
#[derive(Debug, Default)]
pub struct ResponseSummary<'a> {
    pub domain: &'a [u8],
    pub receipt: &'a [u8],
    /// `None` if there was no response, as when the client left.
    pub status: Option<u16>,
    /// The names of measures, and what is known of each.
    pub measures: Vec<(&'a [u8], Finding)>,
    /// This says what to make of the measures that are not listed.
    pub extent: Extent,
    pub stage: Stage,
    /// Stands in place of `receipt` if that never left the process.
    pub own_receipt: Option<&'a OwnReceipt>,
}

/// How much of a response has been searched for measures.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Extent {
    /// A caller gives what it knows, and does not say whether that is all.
    #[default]
    Unstated,
    Whole,
    /// The response did not come, or stopped before its end.
    Cut,
    /// Its body could not be decoded, or was not JSON.
    Unreadable,
}

impl Extent {
    /// The extent for a caller that has looked for every measure in a response with this status.
    pub fn of_complete(status: Option<u16>) -> Self {
        if status.is_some() {
            Self::Whole
        } else {
            Self::Cut
        }
    }
}

/// How much of a settlement is to be done. It takes two stages if the price must show in the
/// response's headers, while the request counts as in flight until the response ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stage {
    /// Settle the price, and free the places in flight.
    #[default]
    Whole,
    /// Settle the price, and keep the places in flight.
    PriceOnly,
    /// Free the places in flight, the price having been settled before.
    EndOnly,
}

impl<'a> ResponseSummary<'a> {
    /// Reads the call with which Envoy settles, or returns `None` for any other request. That call
    /// is also made for a refused request, and then has no receipt.
    pub fn from_request(request: &Request<'a>) -> Option<Self> {
        if !request.entries.iter().any(|(key, _)| marks_settlement(key)) {
            return None;
        }
        let mut summary = Self {
            domain: request.domain,
            ..Self::default()
        };
        for (descriptor, entries) in request.descriptors() {
            for &(key, value) in entries {
                summary.take_entry(key, value, descriptor.hits);
            }
        }
        let says = |value: &str| {
            let entry = (COMPLETE_KEY.as_bytes(), value.as_bytes());
            request.entries.contains(&entry)
        };
        if says("true") {
            summary.extent = Extent::of_complete(summary.status);
        } else if says(ONLY_HEADERS) {
            summary.extent = Extent::Cut;
        }
        Some(summary)
    }

    /// Adds a measure that the response has reported.
    pub fn add_measure(&mut self, name: &'a [u8], amount: Amount) {
        self.measures.push((name, Finding::Reported(amount.into())));
    }

    /// Whether anything is known of the response: its status, or a measure.
    pub fn has_response(&self) -> bool {
        let mut findings = self.measures.iter().map(|(_, finding)| finding);
        self.status.is_some() || findings.any(|finding| finding.amount().is_some())
    }

    /// What is known of one of a policy's measures.
    pub fn finding(&self, measure: &Measure) -> Finding {
        let mut listed = self.measures.iter();
        let listed = listed.rfind(|(name, _)| *name == measure.name.as_bytes());
        let finding = match (listed, self.extent) {
            (Some((_, finding)), _) => *finding,
            (None, Extent::Unstated) => Finding::LeftOut,
            (None, Extent::Whole) => Finding::Absent,
            (None, Extent::Cut) if self.status.is_some() && is_in_headers(measure) => {
                Finding::Absent
            }
            (None, Extent::Cut | Extent::Unreadable) => Finding::Unknown,
        };
        let is_whole = measure.kind != MeasureKind::Decimal;
        match finding {
            // A larger figure has been cut to this one.
            Finding::Reported(amount) if is_largest(amount) => Finding::Partial(amount),
            Finding::Reported(amount) if is_whole => Finding::Reported(amount.ceil()),
            Finding::Partial(amount) if is_whole => Finding::Partial(amount.ceil()),
            Finding::LeftOut if measure.optional && self.has_response() => Finding::Absent,
            _ => finding,
        }
    }

    /// Why a price that this summary leaves open is an estimate.
    pub fn estimate_cause(&self) -> EstimateCause {
        // In a response that is whole, these come from figures that are no amounts.
        let has_bad_figure = self.measures.iter().any(|(_, finding)| match *finding {
            Finding::Reported(amount) => is_largest(amount),
            Finding::Partial(_) | Finding::Unknown => true,
            Finding::Absent | Finding::LeftOut => false,
        });
        if self.extent == Extent::Cut || !self.has_response() {
            EstimateCause::Cut
        } else if self.extent == Extent::Unreadable || has_bad_figure {
            EstimateCause::Unreadable
        } else {
            EstimateCause::Absent
        }
    }

    /// Reads one entry of that call. `hits` is its descriptor's `hits_addend`.
    fn take_entry(&mut self, key: &'a [u8], value: &'a [u8], hits: Option<u64>) {
        if key == RECEIPT_KEY.as_bytes() {
            self.receipt = value;
        } else if key == STATUS_KEY.as_bytes() {
            self.status = parse_status(value);
        } else if key == MEASURE_KEY.as_bytes()
            && let Some(amount) = hits
        {
            self.add_measure(value, Amount::whole(amount));
        } else if let Some(name) = key.strip_prefix(MEASURE_PREFIX.as_bytes()) {
            match Amount::parse_largest(value) {
                Some(amount) => self.add_measure(name, amount),
                None => self.measures.push((name, Finding::Unknown)),
            }
        }
    }
}

/// Whether only a response's headers can have the measure.
fn is_in_headers(measure: &Measure) -> bool {
    let mut sources = measure.sources.iter();
    sources.all(|source| matches!(source, Source::Header(_)))
}

fn is_largest(amount: Ratio) -> bool {
    amount == LARGEST_LIMIT.into()
}

/// Whether an entry with this key makes a call a settlement.
fn marks_settlement(key: &[u8]) -> bool {
    [RECEIPT_KEY, STATUS_KEY, MEASURE_KEY]
        .iter()
        .any(|own| own.as_bytes() == key)
}

fn parse_status(text: &[u8]) -> Option<u16> {
    let status = str::from_utf8(text).ok()?.parse().ok()?;
    // Envoy sends 0 when the client left before the response.
    (status != 0).then_some(status)
}
