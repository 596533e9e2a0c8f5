//! What a decision tells its settlement.

use serde::{Deserialize, Deserializer, Serialize};

use super::context::Context;
use super::retry::Reservation;
use super::sealed::Sealable;
use crate::counters::Key;
use crate::digest::Digest;
use crate::limit::{Micros, Millis};
use crate::telemetry::Subject;

/// What a request was charged before its response was known.
#[derive(Serialize, Deserialize)]
pub struct Receipt {
    pub context: Context,
    /// The cost as it was estimated.
    pub cost: Micros,
    /// The counters that the settlement may adjust. It charges and refunds no others.
    pub reserved: Vec<Reserved>,
    /// The counter beside which the receipt's use is marked.
    pub home: Option<Key>,
    /// This is set if the request had an id. Receipts of release 0.1 end before this field, and
    /// that release ignores it and those after it.
    #[serde(deserialize_with = "if_present")]
    pub attempt: Option<Attempt>,
    /// This is set if the request was decided without Redis.
    #[serde(deserialize_with = "if_present")]
    pub replay_mark: Option<ReplayMark>,
    /// The id under which the request holds its places, if it counts as in flight.
    #[serde(deserialize_with = "if_present")]
    pub flight: Option<Digest>,
    /// Receipts of release 0.2 end before this field.
    #[serde(deserialize_with = "if_present")]
    pub booking: Option<Booking>,
    /// The counters on which an `earn` or a `release` waits for the response.
    #[serde(deserialize_with = "if_present")]
    pub awaited: Option<Vec<Key>>,
}

/// How a decision was recorded. Its settlement must correct those same figures, whatever a reload
/// or an override has changed since.
#[derive(Serialize, Deserialize)]
pub struct Booking {
    pub decided: Millis,
    /// It counts as an estimate, and as unsettled, until the receipt comes back.
    pub is_estimate: bool,
    /// What it has added to the estimated cost, if it counts as an estimate.
    pub estimated_cost: Micros,
    /// The receipt does not leave the process that issued it.
    pub is_own: bool,
    /// This is set if the policy had a ledger.
    pub line: Option<LedgerLine>,
}

/// The parts of a line of the ledger that follow from a request's attributes.
#[derive(Clone, Serialize, Deserialize)]
pub struct LedgerLine {
    pub subject: Subject,
    pub dimensions: Subject,
}

/// What a decision took from one counter.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Reserved {
    pub key: Key,
    pub amount: Micros,
    /// What a refund must bring, so that it goes back to where the amount was taken from.
    pub refund_tag: Millis,
}

/// One of the attempts that share a reservation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attempt {
    pub reservation: Reservation,
    /// The id of this receipt alone. The sealed id is the same for all the attempts.
    pub id: Digest,
}

/// The mark that is set in Redis once a reservation that was made without it has arrived there.
/// See [`crate::counters::Applied::replay_mark`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ReplayMark {
    pub id: Digest,
    /// When the reservation was made.
    pub at: Millis,
}

impl Sealable for Receipt {
    const KIND: &[u8] = b"receipt";
}

impl Receipt {
    /// What was reserved on the counter at `key`, if the settlement may adjust that counter.
    pub fn reserved_on(&self, key: Key) -> Option<Reserved> {
        self.reserved
            .iter()
            .find(|reserved| reserved.key == key)
            .copied()
    }
}

/// Reads a field that an older receipt lacks. postcard fails at the end of its input, where a
/// format with names would use a default.
fn if_present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    rest: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(rest).unwrap_or(None))
}
