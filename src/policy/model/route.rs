//! A compiled route.

use std::sync::Arc;

use super::metering::HiddenEvents;
use super::reply::Refusal;
use crate::digest::Digest;
use crate::limit::{Ceiling, Millis};
use crate::policy::Name;
use crate::policy::expr::{Cond, Formula, Num, Uses};
use crate::policy::pattern::Pattern;
use crate::policy::template::JsonTemplate;
use crate::policy::value::attribute::AttributeSet;

/// The digest that a route's run-time kill switch is stored under.
pub fn route_id(domain: &str, route: &str) -> Digest {
    Digest::of_parts(["route", domain, route])
}

/// An entry of a policy's `routes`: which requests it takes, and what they must meet and pay.
#[derive(Debug)]
pub struct Route {
    pub name: Name,
    /// See [`route_id`].
    pub id: Digest,
    /// The paths that it takes. With none, it takes any path.
    pub patterns: Vec<Pattern>,
    /// Its `match` and `when` as one condition.
    pub when: Option<Cond>,
    /// The attributes that `when` reads.
    pub matches_on: AttributeSet,
    /// The kill switch as the file sets it. An override at run time wins over this.
    pub disabled: bool,
    /// A request without one of these attributes gets a 400.
    pub required: AttributeSet,
    /// The attributes that its price, guards and limits read.
    pub reads: AttributeSet,
    /// Routes that take their guards from `defaults` share one list.
    pub guards: Arc<[Guard]>,
    /// Its `refuse`, as a last guard that nothing passes.
    pub refuse: Option<Guard>,
    pub cost: Formula<Num>,
    /// A request's charges are given back if this holds when it is settled.
    pub refund_when: Option<Formula<Cond>>,
    /// The steps are in the order of the limits, with at most one for each.
    pub steps: Vec<Step>,
    /// Whether an admitted request gets a receipt.
    pub settles: bool,
    pub reads_measures: bool,
    /// Whether one of the measures that it reads may come from Envoy's metadata.
    pub reads_metadata: bool,
    /// Whether it charges a limit on requests in flight.
    pub counts_in_flight: bool,
    /// Whether it charges a limit that [counts outcomes](super::Limit::counts_outcomes).
    pub counts_outcomes: bool,
    pub rewrite: Option<Box<Rewrite>>,
    pub confirm: Option<Confirm>,
    /// The attribute that must bring a confirmation token.
    pub token: Option<usize>,
    /// If this is set, Weir itself answers the request with the caller's usage.
    pub usage: Option<UsageReply>,
}

impl Route {
    /// Its guards and its `refuse`, in the order in which they are checked.
    pub fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.guards.iter().chain(&self.refuse)
    }

    /// Whether it has a guard that no request can pass.
    pub fn refuses_all(&self) -> bool {
        self.guards()
            .any(|guard| matches!(guard.require.tree, Cond::Constant(false)))
    }

    /// What it charges to the limit at this position, if it charges that limit.
    pub fn draw_on(&self, limit: usize) -> Option<&Draw> {
        let step = self.steps.iter().find(|step| step.limit == limit)?;
        match &step.action {
            Action::Charge(draw) => Some(draw),
            _ => None,
        }
    }
}

/// Changes to the JSON body that the back end gets.
#[derive(Debug)]
pub struct Rewrite {
    pub when: Option<Formula<Cond>>,
    /// Each entry has the keys down to a field, and the value to put there.
    pub fields: Vec<(Vec<String>, JsonTemplate)>,
    /// The events that the change brings about, and that the client did not ask for.
    pub hidden_events: Option<Arc<HiddenEvents>>,
}

/// A condition that a request must meet, and the refusal for one that does not.
#[derive(Debug)]
pub struct Guard {
    pub require: Formula<Cond>,
    pub refusal: Arc<Refusal>,
}

/// What a route does to one limit.
#[derive(Clone, Debug)]
pub struct Step {
    pub limit: usize,
    pub action: Action,
}

/// The things that a route can do to a limit.
#[derive(Clone, Debug)]
pub enum Action {
    Charge(Arc<Draw>),
    /// Charges the amount that the confirmation token carries.
    Redeem(Ceiling),
    /// Gives this amount back.
    Release(Arc<Formula<Num>>),
    /// Adds this amount to the limit. If an attribute is given, each of its values earns only once.
    Earn(Arc<Formula<Num>>, Option<usize>),
    /// Frees all that the request's holder holds.
    ReleaseAll,
    /// Keeps what the request's holder holds from lapsing.
    Renew,
}

impl Action {
    /// How far this action may take the counter.
    pub fn ceiling(&self) -> Ceiling {
        match self {
            Self::Charge(draw) => draw.ceiling,
            Self::Redeem(ceiling) => *ceiling,
            _ => Ceiling::THE_LIMIT,
        }
    }

    /// The amount that it earns or releases, if it does either.
    pub fn reward(&self) -> Option<&Formula<Num>> {
        match self {
            Self::Earn(amount, _) | Self::Release(amount) => Some(amount),
            Self::Charge(_) | Self::Redeem(_) | Self::ReleaseAll | Self::Renew => None,
        }
    }

    /// Whether it earns or releases an amount that only the response tells. `cost` is the route's.
    pub fn awaits_reward(&self, cost: &Formula<Num>) -> bool {
        self.reward()
            .is_some_and(|amount| reads_response(amount.uses, cost))
    }
}

/// What a route charges to one limit.
#[derive(Debug)]
pub struct Draw {
    pub amount: Formula<Num>,
    /// The amount is charged only if this holds.
    pub when: Option<Formula<Cond>>,
    pub ceiling: Ceiling,
}

impl Draw {
    /// Whether the amount can differ once the response is known. `cost` is the route's.
    pub fn awaits_response(&self, cost: &Formula<Num>) -> bool {
        let awaits = |uses| reads_response(uses, cost);
        awaits(self.amount.uses) || self.when.as_ref().is_some_and(|when| awaits(when.uses))
    }
}

/// Whether a formula that `uses` these things reads the response, itself or through its route's `cost`.
fn reads_response(uses: Uses, cost: &Formula<Num>) -> bool {
    uses.response || (uses.cost && cost.uses.response)
}

/// Says which of a route's requests get a token, and wait for a second request that brings it.
#[derive(Debug)]
pub struct Confirm {
    pub when: Formula<Cond>,
    /// The route that takes the token.
    pub route: Name,
    /// The limits that are charged only when the token comes back.
    pub defer: Vec<usize>,
    /// The token works only for the same values of these attributes.
    pub by: Vec<usize>,
    /// How long the token stays valid.
    pub within: Millis,
}

/// The body that a plan's own usage endpoint answers with.
#[derive(Debug)]
pub enum UsageReply {
    Standard,
    Custom(JsonTemplate),
}
