//! One domain's counters. A decision adds to cells found by position; names and labels, all from
//! the policy, are attached only when the figures are published.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Metrics;
use super::event::Outcome;
use crate::limit::{Micros, UNIT};
use crate::policy::Name;

/// With more cells than this, a series appears only once it is above zero.
const MOST_IDLE_SERIES: usize = 2000;
/// More rows than this are not a list of tiers.
const MOST_TIERS: usize = 32;

/// Cells for each route and tier: the four outcomes, then cost charged and refunded.
const ROUTE_CELLS: usize = 6;
/// One for each [`LimitEvent`], and then the overage added and given back.
const LIMIT_METRICS: [&str; 6] = [
    "weir_limit_refusals_total",
    "weir_near_limit_total",
    "weir_shadow_refusals_total",
    "weir_bans_total",
    "weir_overage_total",
    "weir_overage_refunded_total",
];
const OVERAGE: usize = 4;

#[derive(Clone, Copy)]
pub enum LimitEvent {
    Refused,
    Near,
    ShadowRefused,
    Banned,
}

/// What became of a receipt or a confirmation token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenResult {
    Accepted,
    Replayed,
    Invalid,
    Expired,
    WrongDomain,
}

impl TokenResult {
    const NAMES: [&str; 5] = ["accepted", "replayed", "invalid", "expired", "wrong_domain"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone, Copy)]
pub enum Incident {
    Unmatched,
    Undeclared,
    Retry,
    StoreFull,
    StoreUnavailable,
    Receipt(TokenResult),
    Confirmation(TokenResult),
}

const INCIDENT_CELLS: usize = 5 + 2 * TokenResult::NAMES.len();

impl Incident {
    fn cell(self) -> usize {
        match self {
            Self::Unmatched => 0,
            Self::Undeclared => 1,
            Self::Retry => 2,
            Self::StoreFull => 3,
            Self::StoreUnavailable => 4,
            Self::Receipt(result) => 5 + result as usize,
            Self::Confirmation(result) => 10 + result as usize,
        }
    }

    fn series(cell: usize) -> (&'static str, Option<(&'static str, &'static str)>) {
        match cell {
            0 => ("weir_unmatched_requests_total", None),
            1 => ("weir_undeclared_attributes_total", None),
            2 => ("weir_retries_total", None),
            3 => ("weir_store_failures_total", Some(("reason", "full"))),
            4 => ("weir_store_failures_total", Some(("reason", "unavailable"))),
            5..10 => (
                "weir_receipts_total",
                Some(("result", TokenResult::NAMES[cell - 5])),
            ),
            _ => (
                "weir_confirmations_total",
                Some(("result", TokenResult::NAMES[cell - 10])),
            ),
        }
    }
}

struct Counters(Box<[AtomicU64]>);

impl Counters {
    fn new(len: usize) -> Self {
        Self((0..len).map(|_| AtomicU64::new(0)).collect())
    }

    fn add(&self, index: usize, amount: u64) {
        self.0[index].fetch_add(amount, Relaxed);
    }

    /// As [`Self::take`], for an amount. The exporter's counters are whole numbers, so the fraction
    /// waits for the next time.
    fn take_units(&self, index: usize) -> u64 {
        let amount = self.take(index);
        self.add(index, amount % UNIT as u64);
        amount / UNIT as u64
    }

    /// What was added since the last call.
    fn take(&self, index: usize) -> u64 {
        self.0[index].swap(0, Relaxed)
    }
}

pub struct DomainMetrics {
    metrics: Metrics,
    domain: Name,
    /// Each ends with an empty name, for requests that have none.
    routes: Vec<Name>,
    tiers: Vec<Name>,
    limits: Vec<Name>,
    by_route: Counters,
    by_limit: Counters,
    incidents: Counters,
    /// Allowed, refused and unmatched, as far as they have been published.
    totals: [AtomicU64; 3],
    /// The first two, as [`Self::sample`] last saw them.
    sampled: [AtomicU64; 2],
}

impl DomainMetrics {
    pub fn new(
        metrics: &Metrics,
        domain: &Name,
        mut routes: Vec<Name>,
        mut tiers: Vec<Name>,
        limits: Vec<Name>,
    ) -> Self {
        routes.push(Name::default());
        tiers.truncate(if tiers.len() > MOST_TIERS {
            0
        } else {
            MOST_TIERS
        });
        tiers.push(Name::default());
        Self {
            by_route: Counters::new(routes.len() * tiers.len() * ROUTE_CELLS),
            by_limit: Counters::new(limits.len() * LIMIT_METRICS.len()),
            incidents: Counters::new(INCIDENT_CELLS),
            totals: Default::default(),
            sampled: Default::default(),
            metrics: metrics.clone(),
            domain: domain.clone(),
            routes,
            tiers,
            limits,
        }
    }

    /// Counts a decision, or with no `outcome` only what a settlement changed.
    pub fn record(
        &self,
        route: Option<usize>,
        tier: Option<usize>,
        outcome: Option<Outcome>,
        cost: Micros,
    ) {
        let tier = tier.unwrap_or(usize::MAX).min(self.tiers.len() - 1);
        let first =
            (route.unwrap_or(self.routes.len() - 1) * self.tiers.len() + tier) * ROUTE_CELLS;
        if let Some(outcome) = outcome {
            self.by_route.add(first + outcome as usize, 1);
        }
        if cost != 0 {
            self.by_route
                .add(first + if cost > 0 { 4 } else { 5 }, cost.unsigned_abs());
        }
    }

    pub fn record_limit(&self, limit: usize, event: LimitEvent) {
        self.by_limit
            .add(limit * LIMIT_METRICS.len() + event as usize, 1);
    }

    pub fn record_overage(&self, limit: usize, change: Micros) {
        let cell = limit * LIMIT_METRICS.len() + OVERAGE + usize::from(change < 0);
        self.by_limit.add(cell, change.unsigned_abs());
    }

    pub fn record_incident(&self, incident: Incident, count: u64) {
        self.incidents.add(incident.cell(), count);
    }

    /// Allowed, refused and unmatched requests since this policy was loaded.
    pub fn totals(&self) -> [u64; 3] {
        self.publish();
        self.totals.each_ref().map(|total| total.load(Relaxed))
    }

    /// Allowed and refused requests since the last call. Far cheaper than publishing.
    pub fn sample(&self) -> [u64; 2] {
        let mut counts = [0, 1].map(|index| self.totals[index].load(Relaxed));
        for cells in self.by_route.0.chunks(ROUTE_CELLS) {
            for (outcome, cell) in Outcome::ALL.iter().zip(cells) {
                counts[usize::from(outcome.is_refusal())] += cell.load(Relaxed);
            }
        }
        // What is being published is missed now, and counted next time.
        [0, 1].map(|at| counts[at].saturating_sub(self.sampled[at].fetch_max(counts[at], Relaxed)))
    }

    /// Moves what has been counted into the registry.
    pub fn publish(&self) {
        let route_cells = self.routes.len() * self.tiers.len() * ROUTE_CELLS;
        let is_small = route_cells + 3 * self.limits.len() <= MOST_IDLE_SERIES;
        let add = |name, labels: &[(&'static str, &str)], count, show_zero: bool| {
            if count > 0 || (is_small && show_zero) {
                self.metrics
                    .counter(name, &[&[("domain", &*self.domain)], labels].concat())
                    .increment(count);
            }
        };
        for cell in 0..route_cells {
            let place = cell / ROUTE_CELLS;
            let route = &self.routes[place / self.tiers.len()];
            let tier = &self.tiers[place % self.tiers.len()];
            let labels = [("route", &**route), ("tier", &**tier)];
            let is_usual = !route.is_empty() && (!tier.is_empty() || self.tiers.len() == 1);
            if let Some(outcome) = Outcome::ALL.get(cell % ROUTE_CELLS) {
                let count = self.by_route.take(cell);
                self.totals[usize::from(outcome.is_refusal())].fetch_add(count, Relaxed);
                add(
                    "weir_decisions_total",
                    &[labels[0], labels[1], ("result", outcome.name())],
                    count,
                    is_usual,
                );
            } else {
                let count = self.by_route.take_units(cell);
                let name = if cell % ROUTE_CELLS == 4 {
                    "weir_cost_charged_total"
                } else {
                    "weir_cost_refunded_total"
                };
                add(name, &labels, count, is_usual);
            }
        }
        for (index, limit) in self.limits.iter().enumerate() {
            for (offset, name) in LIMIT_METRICS.into_iter().enumerate() {
                let cell = index * LIMIT_METRICS.len() + offset;
                let count = if offset < OVERAGE {
                    self.by_limit.take(cell)
                } else {
                    self.by_limit.take_units(cell)
                };
                add(name, &[("limit", limit)], count, true);
            }
        }
        for cell in 0..INCIDENT_CELLS {
            let (name, label) = Incident::series(cell);
            let count = self.incidents.take(cell);
            self.totals[2].fetch_add(
                if cell == Incident::Unmatched.cell() {
                    count
                } else {
                    0
                },
                Relaxed,
            );
            add(name, label.as_slice(), count, true);
        }
    }
}

/// A reload loses no counts.
impl Drop for DomainMetrics {
    fn drop(&mut self) {
        self.publish();
    }
}
