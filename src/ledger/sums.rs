//! What the ledger adds up for each line. `stored.rs` has the format in which it is kept.

use crate::limit::Micros;
use crate::telemetry::Measured;

/// What some requests came to. Amounts are in millionths, net of refunds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sums {
    pub cost: i128,
    pub allowed: u64,
    pub refused: u64,
    pub overage: i128,
    pub measures: Vec<Measured>,
    pub estimates: Estimates,
}

/// The part of some sums that rests on estimates. A settlement takes its decision's part back, so
/// the figures of one record may be below zero.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimates {
    /// Allowed requests whose price rests on an estimate.
    pub requests: i64,
    /// The whole cost of those requests, in millionths.
    pub cost: i128,
    /// Those of them that have not been settled.
    pub unsettled: i64,
}

impl Sums {
    pub fn add(&mut self, more: &Self) {
        self.cost = self.cost.saturating_add(more.cost);
        self.overage = self.overage.saturating_add(more.overage);
        self.allowed = self.allowed.saturating_add(more.allowed);
        self.refused = self.refused.saturating_add(more.refused);
        for measured in &more.measures {
            self.add_measure(measured);
        }
        self.estimates.add(more.estimates);
    }

    pub(super) fn add_measure(&mut self, more: &Measured) {
        match self.measures.iter_mut().find(|own| own.name == more.name) {
            Some(own) => {
                own.millionths = own.millionths.saturating_add(more.millionths);
                own.is_decimal |= more.is_decimal;
            }
            None => self.measures.push(more.clone()),
        }
    }
}

impl Estimates {
    /// One request that stands at its reservation, which has this cost.
    pub fn reservation(cost: Micros) -> Self {
        Self {
            requests: 1,
            cost: cost.into(),
            unsettled: 1,
        }
    }

    fn add(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.cost = self.cost.saturating_add(more.cost);
        self.unsettled = self.unsettled.saturating_add(more.unsettled);
    }
}
