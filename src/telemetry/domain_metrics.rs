//! One domain's metrics. A decision adds to cells found by position; names and labels, all from
//! the policy, are attached only when the figures are published.

use super::cells::{AmountCells, Cell};
use super::estimate::{EstimateCause, EstimateWarnings};
use super::event::Outcome;
use super::metrics::Metrics;
use super::rates::Sample;
use crate::limit::{Micros, Millis};
use crate::policy::Name;

/// In a domain with more series than about this, a series appears only once it is above zero.
const MOST_IDLE_SERIES: usize = 2000;
/// What each limit counts for against [`MOST_IDLE_SERIES`].
const IDLE_SERIES_PER_LIMIT: usize = 3;
/// A table with more rows than this is not a list of tiers, and its rows do not become labels.
const MOST_TIERS: usize = 32;

/// Something that is counted for one limit.
#[derive(Clone, Copy)]
pub enum LimitEvent {
    Refused,
    /// A request was admitted, and left the limit nearly used up.
    Near,
    /// The limit would have refused a request, but for shadow mode.
    ShadowRefused,
    /// A ban began.
    Banned,
}

impl LimitEvent {
    const ALL: [Self; 4] = [Self::Refused, Self::Near, Self::ShadowRefused, Self::Banned];

    fn metric(self) -> &'static str {
        match self {
            Self::Refused => "weir_limit_refusals_total",
            Self::Near => "weir_near_limit_total",
            Self::ShadowRefused => "weir_shadow_refusals_total",
            Self::Banned => "weir_bans_total",
        }
    }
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
    const ALL: [Self; 5] = [
        Self::Accepted,
        Self::Replayed,
        Self::Invalid,
        Self::Expired,
        Self::WrongDomain,
    ];

    /// The word for it in metrics and replies.
    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Replayed => "replayed",
            Self::Invalid => "invalid",
            Self::Expired => "expired",
            Self::WrongDomain => "wrong_domain",
        }
    }
}

/// Something that is counted for the whole domain.
#[derive(Clone, Copy)]
pub enum Incident {
    /// A request matched no route or rule.
    Unmatched,
    /// A request had an attribute that the policy does not declare.
    Undeclared,
    /// A request repeated the id of an earlier one, and was not charged again.
    Retry,
    StoreFull,
    StoreUnavailable,
    Receipt(TokenResult),
    Confirmation(TokenResult),
}

/// A domain's requests since its policy was loaded.
pub struct RequestTotals {
    pub allowed: u64,
    pub refused: u64,
    /// Those that matched no route or rule.
    pub unmatched: u64,
}

/// The cells of one route on one tier.
#[derive(Default)]
struct RouteCells {
    outcomes: [Cell; Outcome::ALL.len()],
    cost: AmountCells,
}

impl RouteCells {
    /// How many series these become: one for each outcome, and two for the cost.
    const SERIES: usize = Outcome::ALL.len() + 2;
}

/// The cells of one limit.
#[derive(Default)]
struct LimitCells {
    events: [Cell; LimitEvent::ALL.len()],
    overage: AmountCells,
}

/// A cell for each [`Incident`].
#[derive(Default)]
struct IncidentCells {
    unmatched: Cell,
    undeclared: Cell,
    retries: Cell,
    store_full: Cell,
    store_unavailable: Cell,
    receipts: [Cell; TokenResult::ALL.len()],
    confirmations: [Cell; TokenResult::ALL.len()],
}

/// Numbers of requests over all routes, for the status page.
#[derive(Default)]
struct RequestCells {
    allowed: Cell,
    refused: Cell,
}

/// The metrics of one domain, for as long as one version of its policy is loaded.
pub struct DomainMetrics {
    metrics: Metrics,
    domain: Name,
    /// The last route and the last tier have an empty name, and count requests that have none.
    routes: Vec<Name>,
    tiers: Vec<Name>,
    limits: Vec<Name>,
    /// Every tier of the first route, then every tier of the second, and so on.
    by_route: Box<[RouteCells]>,
    by_limit: Box<[LimitCells]>,
    incidents: Box<IncidentCells>,
    estimates: [Cell; EstimateCause::ALL.len()],
    estimate_warnings: EstimateWarnings,
    /// The requests that have been published, and so are no longer in the cells above.
    published: RequestCells,
    published_unmatched: Cell,
    /// The requests so far, as [`Self::sample`] last saw them.
    sampled: RequestCells,
}

impl DomainMetrics {
    /// The other methods name a route, a tier or a limit by its position in these lists.
    pub fn new(
        metrics: &Metrics,
        domain: &Name,
        mut routes: Vec<Name>,
        mut tiers: Vec<Name>,
        limits: Vec<Name>,
    ) -> Self {
        if tiers.len() > MOST_TIERS {
            tiers.clear();
        }
        routes.push(Name::default());
        tiers.push(Name::default());
        let pairs = routes.len() * tiers.len();
        Self {
            by_route: (0..pairs).map(|_| RouteCells::default()).collect(),
            by_limit: limits.iter().map(|_| LimitCells::default()).collect(),
            incidents: Box::default(),
            estimates: Default::default(),
            estimate_warnings: EstimateWarnings::default(),
            published: RequestCells::default(),
            published_unmatched: Cell::default(),
            sampled: RequestCells::default(),
            metrics: metrics.clone(),
            domain: domain.clone(),
            routes,
            tiers,
            limits,
        }
    }

    fn route_cells(&self, route: usize, tier: usize) -> &RouteCells {
        &self.by_route[route * self.tiers.len() + tier]
    }

    /// Counts a decision, or with no `outcome` only what a settlement changed.
    pub fn record(
        &self,
        route: Option<usize>,
        tier: Option<usize>,
        outcome: Option<Outcome>,
        cost: Micros,
    ) {
        let no_route = self.routes.len() - 1;
        let no_tier = self.tiers.len() - 1;
        // A tier is past the end if the policy had too many for them to be kept.
        let tier = tier.unwrap_or(no_tier).min(no_tier);
        let cells = self.route_cells(route.unwrap_or(no_route), tier);
        if let Some(outcome) = outcome {
            cells.outcomes[outcome as usize].add(1);
        }
        cells.cost.add(cost);
    }

    pub fn record_limit(&self, limit: usize, event: LimitEvent) {
        self.by_limit[limit].events[event as usize].add(1);
    }

    /// Counts overage that a balance has run up or, below zero, has been given back.
    pub fn record_overage(&self, limit: usize, change: Micros) {
        self.by_limit[limit].overage.add(change);
    }

    pub fn record_incident(&self, incident: Incident, count: u64) {
        let cells = &self.incidents;
        let cell = match incident {
            Incident::Unmatched => &cells.unmatched,
            Incident::Undeclared => &cells.undeclared,
            Incident::Retry => &cells.retries,
            Incident::StoreFull => &cells.store_full,
            Incident::StoreUnavailable => &cells.store_unavailable,
            Incident::Receipt(result) => &cells.receipts[result as usize],
            Incident::Confirmation(result) => &cells.confirmations[result as usize],
        };
        cell.add(count);
    }

    /// Counts charges that rest on an estimate, and warns of them now and then.
    pub fn record_estimates(&self, route: &str, cause: EstimateCause, count: u64, now: Millis) {
        self.estimates[cause as usize].add(count);
        self.estimate_warnings.warn(&self.domain, route, cause, now);
    }

    /// Publishes, and returns the requests since this policy was loaded.
    pub fn totals(&self) -> RequestTotals {
        self.publish();
        RequestTotals {
            allowed: self.published.allowed.get(),
            refused: self.published.refused.get(),
            unmatched: self.published_unmatched.get(),
        }
    }

    /// The allowed and refused requests since the last call. This is far cheaper than publishing.
    pub fn sample(&self) -> Sample {
        let mut allowed = self.published.allowed.get();
        let mut refused = self.published.refused.get();
        for cells in &self.by_route {
            for outcome in Outcome::ALL {
                let count = cells.outcomes[outcome as usize].get();
                if outcome.is_refusal() {
                    refused += count;
                } else {
                    allowed += count;
                }
            }
        }
        // What another thread is publishing is in neither sum. It is counted next time.
        Sample {
            allowed: self.sampled.allowed.raise_to(allowed),
            refused: self.sampled.refused.raise_to(refused),
        }
    }

    /// Moves what has been counted into the registry.
    pub fn publish(&self) {
        let series =
            self.by_route.len() * RouteCells::SERIES + self.limits.len() * IDLE_SERIES_PER_LIMIT;
        let publisher = Publisher {
            metrics: &self.metrics,
            domain: &self.domain,
            shows_zeros: series <= MOST_IDLE_SERIES,
        };
        for route in 0..self.routes.len() {
            for tier in 0..self.tiers.len() {
                self.publish_route(publisher, route, tier);
            }
        }
        self.publish_limits(publisher);
        self.publish_incidents(publisher);
        self.publish_estimates(Publisher {
            shows_zeros: false,
            ..publisher
        });
    }

    /// Adds the series of the estimates at zero, so that their first rise shows.
    pub fn expect_estimates(&self) {
        self.publish_estimates(Publisher {
            metrics: &self.metrics,
            domain: &self.domain,
            shows_zeros: true,
        });
    }

    fn publish_estimates(&self, publisher: Publisher<'_>) {
        for cause in EstimateCause::ALL {
            let count = self.estimates[cause as usize].take();
            publisher.add("weir_estimates_total", &[("cause", cause.name())], count);
        }
    }

    fn publish_route(&self, mut publisher: Publisher<'_>, route: usize, tier: usize) {
        let cells = self.route_cells(route, tier);
        let route = self.routes[route].as_str();
        let tier = self.tiers[tier].as_str();
        // The series for requests with no route, or with none of the tiers, appear only once used.
        let has_tiers = self.tiers.len() > 1;
        if route.is_empty() || (has_tiers && tier.is_empty()) {
            publisher.shows_zeros = false;
        }
        for outcome in Outcome::ALL {
            let count = cells.outcomes[outcome as usize].take();
            if outcome.is_refusal() {
                self.published.refused.add(count);
            } else {
                self.published.allowed.add(count);
            }
            let labels = [("route", route), ("tier", tier), ("result", outcome.name())];
            publisher.add("weir_decisions_total", &labels, count);
        }
        let labels = [("route", route), ("tier", tier)];
        let AmountCells { charged, refunded } = &cells.cost;
        publisher.add("weir_cost_charged_total", &labels, charged.take_units());
        publisher.add("weir_cost_refunded_total", &labels, refunded.take_units());
    }

    fn publish_limits(&self, publisher: Publisher<'_>) {
        for (limit, cells) in self.limits.iter().zip(&self.by_limit) {
            let labels = [("limit", limit.as_str())];
            for event in LimitEvent::ALL {
                publisher.add(event.metric(), &labels, cells.events[event as usize].take());
            }
            let AmountCells { charged, refunded } = &cells.overage;
            publisher.add("weir_overage_total", &labels, charged.take_units());
            publisher.add(
                "weir_overage_refunded_total",
                &labels,
                refunded.take_units(),
            );
        }
    }

    fn publish_incidents(&self, publisher: Publisher<'_>) {
        let cells = &self.incidents;
        let unmatched = cells.unmatched.take();
        self.published_unmatched.add(unmatched);
        publisher.add("weir_unmatched_requests_total", &[], unmatched);
        publisher.add(
            "weir_undeclared_attributes_total",
            &[],
            cells.undeclared.take(),
        );
        publisher.add("weir_retries_total", &[], cells.retries.take());
        for (reason, cell) in [
            ("full", &cells.store_full),
            ("unavailable", &cells.store_unavailable),
        ] {
            publisher.add(
                "weir_store_failures_total",
                &[("reason", reason)],
                cell.take(),
            );
        }
        for (metric, by_result) in [
            ("weir_receipts_total", &cells.receipts),
            ("weir_confirmations_total", &cells.confirmations),
        ] {
            for result in TokenResult::ALL {
                let count = by_result[result as usize].take();
                publisher.add(metric, &[("result", result.name())], count);
            }
        }
    }
}

impl Drop for DomainMetrics {
    fn drop(&mut self) {
        // A reload replaces these cells, and must lose none of their counts.
        self.publish();
    }
}

/// Adds counts to the registry, under a domain's label.
#[derive(Clone, Copy)]
struct Publisher<'a> {
    metrics: &'a Metrics,
    domain: &'a str,
    /// Whether a series is created before it has anything to count.
    shows_zeros: bool,
}

impl Publisher<'_> {
    fn add(self, metric: &'static str, labels: &[(&'static str, &str)], count: u64) {
        if count > 0 || self.shows_zeros {
            let labels = [&[("domain", self.domain)], labels].concat();
            self.metrics.counter(metric, &labels).increment(count);
        }
    }
}
