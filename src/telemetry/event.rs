//! What telemetry is told of each decision and settlement.

use super::estimate::EstimateCause;
use super::measured::Measured;
use super::subject::Subject;
use crate::digest::Digest;
use crate::limit::{Micros, Millis};
use crate::policy::Name;

/// What became of a request. The order is that of [`Self::ALL`], and a domain's metrics rely on it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Outcome {
    #[default]
    Allowed,
    /// Refused by a limit.
    Limited,
    /// Refused for any other reason.
    Rejected,
    /// Let through only because of shadow mode.
    Shadow,
}

impl Outcome {
    pub const ALL: [Self; 4] = [Self::Allowed, Self::Limited, Self::Rejected, Self::Shadow];

    /// The word for it in a metric's label.
    pub fn name(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Limited => "limited",
            Self::Rejected => "rejected",
            Self::Shadow => "shadow",
        }
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Limited | Self::Rejected)
    }
}

/// A decision or a settlement.
#[derive(Clone, Debug, Default)]
pub struct Event {
    pub time: Millis,
    pub domain: Name,
    pub route: Name,
    pub subject: Subject,
    pub outcome: Outcome,
    pub is_settlement: bool,
    pub status: u16,
    /// What was charged. For a settlement it is the change, which is below zero for a refund.
    pub cost: Micros,
    /// The limit that refused the request, if one did.
    pub limit: Name,
    /// The code of a refusal.
    pub code: Name,
    /// The digest of the receipt, which ties a settlement to its decision.
    pub receipt: Option<Digest>,
    /// Why a settlement's price rests on an estimate, if it does.
    pub estimate: Option<EstimateCause>,
    /// The hub adds this for the subscribers that want it.
    pub detail: Option<Box<Detail>>,
}

/// What it takes to replay an event. Secret values are given as their fingerprints.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    pub attributes: Vec<(Name, String)>,
    pub hits: u64,
    pub measures: Vec<Measured>,
}
