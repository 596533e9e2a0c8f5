//! What a settlement knows of a response, and how Envoy's rate-limit filter says it.

use crate::engine::request::Request;

/// The descriptor keys with which Envoy settles through `ShouldRateLimit`.
pub const RECEIPT_KEY: &str = "weir.receipt";
pub const STATUS_KEY: &str = "weir.status";
/// Before a measure's name, with its amount as the value.
pub const MEASURE_PREFIX: &str = "weir.measure.";
/// With a measure's name as the value, and its amount as the descriptor's `hits_addend`.
const MEASURE_KEY: &str = "weir.measure";

/// What is known of a response.
#[derive(Debug, Default)]
pub struct ResponseSummary<'a> {
    pub domain: &'a [u8],
    pub receipt: &'a [u8],
    pub status: Option<u16>,
    pub measures: Vec<(&'a [u8], u64)>,
    pub stage: Stage,
    /// The receipt never left Weir, so it holds however long the response took.
    pub is_own: bool,
}

/// A price that must show in the response's headers is settled before the response ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stage {
    /// Settle the price, and free the places in flight.
    #[default]
    Whole,
    PriceOnly,
    EndOnly,
}

impl<'a> ResponseSummary<'a> {
    /// `None` unless `request` is Envoy's second call. That call is also made for a refused
    /// request, and then has no receipt.
    pub fn from_request(request: &Request<'a>) -> Option<Self> {
        let is_ours = |key: &[u8]| {
            [RECEIPT_KEY, STATUS_KEY, MEASURE_KEY]
                .iter()
                .any(|ours| ours.as_bytes() == key)
        };
        request.entries.iter().find(|(key, _)| is_ours(key))?;
        let mut summary = Self {
            domain: request.domain,
            ..Self::default()
        };
        for (descriptor, entries) in request.descriptors() {
            for &(key, value) in entries {
                match str::from_utf8(key) {
                    Ok(RECEIPT_KEY) => summary.receipt = value,
                    Ok(STATUS_KEY) => {
                        summary.status = str::from_utf8(value)
                            .ok()
                            .and_then(|status| status.parse().ok())
                    }
                    Ok(MEASURE_KEY) => summary
                        .measures
                        .extend(descriptor.hits.map(|amount| (value, amount))),
                    _ => summary.measures.extend(
                        key.strip_prefix(MEASURE_PREFIX.as_bytes())
                            .zip(measured(value)),
                    ),
                }
            }
        }
        // Envoy reports status 0 when the client left before the response.
        summary.status = summary.status.filter(|status| *status != 0);
        Some(summary)
    }
}

/// An amount as a response's header gives it, rounded up. Of a repeated header, the largest.
pub fn measured(text: &[u8]) -> Option<u64> {
    let amounts = str::from_utf8(text)
        .ok()?
        .split(',')
        .filter_map(|part| part.trim().parse::<f64>().ok());
    // Exact up to the largest limit, and the cast saturates.
    amounts
        .filter(|amount| *amount >= 0.0)
        .map(|amount| amount.ceil() as u64)
        .max()
}
