//! What Weir says that it has charged, read as an operator would.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value as Json;
use sha2::{Digest, Sha256};

use super::plans::Plan;
use super::prices::{Mark, decimal, millionths};
use crate::support::Weir;

/// One subject's figures in the ledger.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Sums {
    pub cost: i64,
    pub allowed: i64,
    pub estimated: i64,
    pub estimated_cost: i64,
    pub unsettled: i64,
}

impl Sums {
    fn add(&mut self, row: &Json) {
        self.cost += amount(&row["cost"]);
        self.allowed += count(&row["allowed"]);
        self.estimated += count(&row["estimated"]);
        self.estimated_cost += amount(&row["estimated_cost"]);
        self.unsettled += count(&row["unsettled"]);
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether these are the figures of a single request with this mark.
    pub fn has_mark(&self, mark: Mark) -> bool {
        let is_estimate = self.estimated == 1 && self.estimated_cost == self.cost;
        match mark {
            Mark::Exact => self.estimated == 0 && self.estimated_cost == 0 && self.unsettled == 0,
            Mark::Estimated => is_estimate && self.unsettled == 0,
            Mark::Unsettled => is_estimate && self.unsettled == 1,
            Mark::Either => self.has_mark(Mark::Exact) || self.has_mark(Mark::Estimated),
        }
    }
}

impl fmt::Debug for Sums {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(
            out,
            "cost {}, allowed {}, estimated {} for {}, unsettled {}",
            decimal(self.cost),
            self.allowed,
            self.estimated,
            decimal(self.estimated_cost),
            self.unsettled,
        )
    }
}

/// A field that is left out is 0, so that a release without it can be audited for its charges.
fn amount(field: &Json) -> i64 {
    field.as_str().map_or(0, millionths)
}

/// Protobuf's JSON has a 64-bit number as a string.
fn count(field: &Json) -> i64 {
    match field {
        Json::String(text) => text.parse().unwrap(),
        _ => field.as_i64().unwrap_or(0),
    }
}

/// The ledger's figures, by subject.
#[derive(Default, PartialEq)]
pub struct Ledger(BTreeMap<String, Sums>);

impl Ledger {
    pub fn from_report(weir: &Weir, plan: &Plan) -> Self {
        let mut ledger = Self::default();
        let command = format!("report {} --from 2020-01 --format jsonl", plan.domain);
        for row in weir.lines(&command) {
            ledger.add(&row["subject"], &row);
        }
        ledger
    }

    pub fn from_records(weir: &Weir, plan: &Plan) -> Self {
        let mut ledger = Self::default();
        for record in weir.lines(&format!("records {}", plan.domain)) {
            if let Some(usage) = record.get("usage") {
                ledger.add(&record["subject"], usage);
            }
        }
        ledger
    }

    fn add(&mut self, subject: &Json, row: &Json) {
        let subject = subject.as_str().unwrap_or_default();
        self.0.entry(subject.into()).or_default().add(row);
    }

    pub fn of(&self, key: &str) -> Sums {
        let digest = hex::encode(Sha256::digest(key));
        let subject = format!("api_key=sha256:{}", &digest[..32]);
        self.0.get(&subject).copied().unwrap_or_default()
    }

    pub fn total_cost(&self) -> i64 {
        self.0.values().map(|sums| sums.cost).sum()
    }
}

/// The use of the limit that takes the plan's cost, by the usage look-up.
pub fn counter(weir: &Weir, plan: &Plan, key: &str) -> i64 {
    let path = format!("/v1/usage?domain={}&api_key={key}", plan.domain);
    let usage = weir.get(&path).json();
    let mut limits = usage["limits"].as_array().into_iter().flatten();
    let found = limits.find(|limit| limit["name"] == plan.limit);
    amount(&found.unwrap_or_else(|| panic!("no {} in {usage}", plan.limit))["used"])
}
