//! The commonest kind of route, compiled further: guards, and one cost taken from a few buckets or
//! windows of one subject, whose sizes stand in the policy.
//!
//! Like the quick form of an expression, a tariff gives the exact answer or none at all.

use super::expr::{Env, Listed, Quick};
use super::facts::Facts;
use super::{Action, Limit, LimitKind, Route, Step};
use crate::digest::Digest;
use crate::limit::{Anchor, Bucket, Micros, Millis, Period, Rule, Sliding, UNLIMITED};

#[derive(Debug)]
pub struct Tariff {
    /// The attributes that all its limits are kept by.
    pub by: Vec<usize>,
    guards: Vec<Quick<bool>>,
    cost: Quick<Micros>,
    /// One for each of the route's steps.
    pub meters: Vec<Meter>,
}

/// One limit of a tariff.
#[derive(Debug)]
pub struct Meter {
    /// The limit's position in the policy, and its id.
    pub limit: usize,
    pub id: Digest,
    size: Listed,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    Bucket { period: u32, burst: Listed },
    Window(Period),
    Sliding(Millis),
}

impl Tariff {
    pub const MOST_METERS: usize = 4;

    /// `None` for a route that does anything else.
    pub fn of(route: &Route, limits: &[Limit]) -> Option<Self> {
        let has_notes = route.settles
            || route.confirm.is_some()
            || route.token.is_some()
            || route.usage.is_some();
        if has_notes || route.steps.len() > Self::MOST_METERS || route.guards().nth(8).is_some() {
            return None;
        }
        let by = limits[route.steps.first()?.limit].by.clone();
        let meter = |step: &Step| {
            Meter::of(step, Some(&limits[step.limit]).filter(|limit| limit.by == by)?)
        };
        Some(Self {
            meters: route.steps.iter().map(meter).collect::<Option<_>>()?,
            guards: route.guards().map(|guard| guard.require.tree.to_quick()).collect(),
            cost: route.cost.tree.micros_up(),
            by,
        })
    }

    /// The cost of a request that passes every guard and is not free.
    #[inline(always)]
    pub fn price(&self, facts: &Facts<'_>) -> Option<Micros> {
        let env = Env::from(facts);
        for guard in &self.guards {
            guard.get(env).filter(|passes| *passes)?;
        }
        self.cost.get(env).filter(|cost| (1..UNLIMITED).contains(cost))
    }
}

impl Meter {
    fn of(step: &Step, limit: &Limit) -> Option<Self> {
        let Action::Charge(draw) = &step.action else { return None };
        if draw.when.is_some() || !draw.amount.tree.is_cost() || limit.overdraft || limit.shadow {
            return None;
        }
        let size = &limit.size.tree;
        let kind = match &limit.kind {
            LimitKind::Bucket { period, burst } => {
                Kind::Bucket { period: *period, burst: burst.as_ref().unwrap_or(size).listed()? }
            }
            LimitKind::Window { period, anchor: None } => Kind::Window(*period),
            LimitKind::Sliding { window } => Kind::Sliding(*window),
            _ => return None,
        };
        Some(Self { limit: step.limit, id: limit.id, size: size.listed()?, kind })
    }

    /// The limit as it stands for this request. Its sizes were held to the largest at load.
    #[inline(always)]
    pub fn rule(&self, facts: &Facts<'_>, now: Millis) -> Option<Rule> {
        let size = self.size.get(facts)?;
        Some(match self.kind {
            Kind::Bucket { period, ref burst } => {
                Rule::Bucket(Bucket { size: burst.get(facts)?, rate: size, period })
            }
            Kind::Window(period) => Rule::Window(period.window(size, now, Anchor::default())),
            Kind::Sliding(window) => Rule::Sliding(Sliding { limit: size, window }),
        })
    }
}
