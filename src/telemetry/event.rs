//! What telemetry is told of each decision and settlement.

use super::subject::Subject;
use crate::digest::Digest;
use crate::limit::{Micros, Millis};
use crate::policy::Name;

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

    pub fn name(self) -> &'static str {
        ["allowed", "limited", "rejected", "shadow"][self as usize]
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
    /// For a settlement, the change: below zero for a refund.
    pub cost: Micros,
    pub limit: Name,
    pub code: Name,
    /// Ties a settlement to its decision.
    pub receipt: Option<Digest>,
    pub detail: Option<Box<Detail>>,
}

/// What it takes to replay an event. Secrets are fingerprints.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    pub attributes: Vec<(Name, String)>,
    pub hits: u64,
    pub measures: Vec<(Name, u64)>,
}
