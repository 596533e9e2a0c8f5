//! What a settlement knows of a response, and how Envoy's rate-limit filter says it.

use crate::engine::reply::decision::OwnReceipt;
use crate::engine::request::Request;

/// The key of the receipt, in the call to `ShouldRateLimit` with which Envoy settles.
pub const RECEIPT_KEY: &str = "weir.receipt";
/// The key of the response's status, in that call.
pub const STATUS_KEY: &str = "weir.status";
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
    /// The name and amount of each measure that the response gave.
    pub measures: Vec<(&'a [u8], u64)>,
    pub stage: Stage,
    /// Stands in place of `receipt` if that never left the process.
    pub own_receipt: Option<&'a OwnReceipt>,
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
        Some(summary)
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
            self.measures.push((value, amount));
        } else if let Some(name) = key.strip_prefix(MEASURE_PREFIX.as_bytes())
            && let Some(amount) = measured(value)
        {
            self.measures.push((name, amount));
        }
    }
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

/// Reads a measure's amount, and rounds it up. Of several with commas between, as a repeated header
/// gives them, it takes the largest.
pub fn measured(text: &[u8]) -> Option<u64> {
    let mut largest = None;
    for part in str::from_utf8(text).ok()?.split(',') {
        if let Ok(amount) = part.trim().parse::<f64>()
            && amount >= 0.0
        {
            // A float is exact up to the largest limit, and the cast saturates.
            largest = largest.max(Some(amount.ceil() as u64));
        }
    }
    largest
}
