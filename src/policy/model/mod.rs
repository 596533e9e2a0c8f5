//! A compiled policy. Attributes, limits and routes refer to each other by position.

use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::expr::{Cond, Formula, Num, Scope, Text};
use super::pattern::{Candidate, Pattern, Tree};
use super::template::{JsonTemplate, Template};
use super::value::attribute::AttributeSet;
use super::{Name, NameMap};
use crate::digest::Digest;
pub use crate::limit::Fallback;
use crate::limit::{Ceiling, DAY, Ladder, Millis, Period};

/// The most that `max_body` can be.
pub const LARGEST_BODY: usize = 64 << 20;

#[derive(Debug)]
pub struct Policy {
    pub domain: Name,
    pub scope: Scope,
    pub attribute_index: NameMap<usize>,
    /// The attribute that routes' paths match.
    pub path: Option<usize>,
    /// The attribute that labels metrics as `tier`.
    pub tier: Option<usize>,
    /// Whom usage and refusals are counted for.
    pub subject: Vec<usize>,
    /// What subjects' refusals are counted under.
    pub refusals_id: Digest,
    /// The attributes that overrides can be set for.
    pub identities: AttributeSet,
    /// Those that the file has overrides for.
    pub overridden: AttributeSet,
    /// Those that must have an override.
    pub known_only: AttributeSet,
    pub limits: Vec<Limit>,
    pub routes: Vec<Route>,
    pub routes_by_name: HashMap<Name, usize>,
    pub routes_by_path: Tree,
    pub routes_without_path: Vec<Candidate>,
    pub reply: Reply,
    pub shadow: bool,
    /// Paths match only as the routes spell them.
    pub exact_paths: bool,
    /// In bytes, of a request's body that a route needs.
    pub max_body: usize,
    /// Paths that begin like one of these have a secret in its last segment.
    pub secret_prefixes: Vec<Pattern>,
    pub on_store_failure: Option<Fallback>,
    /// What Envoy is to do when Weir does not answer.
    pub denies_when_unreachable: bool,
    pub settle_within: Millis,
    pub ledger: Option<LedgerTerms>,
}

#[derive(Debug)]
pub struct LedgerTerms {
    /// The policy's own, without the dimensions.
    pub subject: Vec<usize>,
    pub dimensions: Vec<usize>,
    pub retention: Retention,
    /// How many days the plan's own usage endpoint shows.
    pub history: i64,
}

/// How much of a domain's usage the ledger keeps. It is stored with the ledger.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Retention {
    /// For how long the sums of an hour and of a day are kept.
    pub hours: Millis,
    pub days: Millis,
    /// Of those that are not listed.
    pub max_subjects: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            hours: 7 * DAY,
            days: 400 * DAY,
            max_subjects: 200_000,
        }
    }
}

/// Under which a route's run-time kill switch is kept.
pub fn route_id(domain: &str, route: &str) -> Digest {
    Digest::of_parts(["route", domain, route])
}

impl Policy {
    /// The position of the attribute called `name`.
    pub fn attribute(&self, name: &str) -> Option<usize> {
        self.attribute_index.get(name.as_bytes()).copied()
    }

    pub fn refusals(&self) -> impl Iterator<Item = &Arc<Refusal>> {
        let of_guards = self
            .routes
            .iter()
            .flat_map(Route::guards)
            .map(|guard| &guard.refusal);
        let of_limits = self.limits.iter().map(|limit| &limit.refusal);
        self.reply.refusals.iter().chain(of_limits).chain(of_guards)
    }

    pub fn reads_request_body(&self, route: &Route) -> bool {
        let read = self
            .scope
            .with_inputs(route.reads.with(route.matches_on), AttributeSet::default());
        route.rewrite.is_some() || !read.shared_with(self.scope.from_body).is_empty()
    }

    pub fn reads_response_body(&self, route: &Route) -> bool {
        let mut sources = self
            .scope
            .measures
            .iter()
            .flat_map(|measure| &measure.sources);
        route.reads_measures && sources.any(|source| source.needs_body())
    }
}

#[derive(Debug)]
pub struct Limit {
    pub name: Name,
    /// Digest of everything that makes its counters mean what they do.
    pub id: Digest,
    pub kind: LimitKind,
    /// The kind's [window](LimitKind::window).
    pub window: Option<Millis>,
    pub by: Vec<usize>,
    pub size: Formula<Num>,
    /// The attributes that its size and anchor depend on.
    pub sized_by: AttributeSet,
    /// Whether its size and all that is charged to it are whole numbers.
    pub whole: bool,
    pub shadow: bool,
    pub overdraft: bool,
    pub refund_when: Option<Formula<Cond>>,
    /// Only requests with such an outcome count, though all are refused once it is used up.
    pub count_when: Option<Formula<Cond>>,
    /// What it counts, if the policy says.
    pub unit: Option<Name>,
    /// The percentages of it at which a subject's use raises an alert.
    pub thresholds: Vec<u16>,
    pub refusal: Arc<Refusal>,
}

impl Limit {
    pub fn is_ban(&self) -> bool {
        matches!(self.kind, LimitKind::Ban { .. })
    }

    /// Whether it counts something other than what callers have used.
    pub fn counts_outcomes(&self) -> bool {
        self.count_when.is_some() || self.is_ban()
    }

    /// Whether Redis may count it in whole units, and so count further.
    pub fn can_use_whole_units(&self) -> bool {
        self.whole && !matches!(self.kind, LimitKind::Balance(_) | LimitKind::Ban { .. })
    }

    pub fn is_in_flight(&self) -> bool {
        matches!(self.kind, LimitKind::InFlight { .. })
    }
}

#[derive(Debug)]
pub enum LimitKind {
    Bucket {
        period: u32,
        burst: Option<Num>,
    },
    Window(Calendar),
    Balance(Box<BalanceTerms>),
    Ban {
        window: Millis,
        memory: Millis,
        ladder: Ladder,
    },
    Sliding {
        window: Millis,
    },
    Allowance {
        trickle: Millis,
    },
    Hold {
        holder: Option<usize>,
        distinct: Option<usize>,
        lapse: Millis,
    },
    /// A hold in which each request is its own holder, until its response ends.
    InFlight {
        lapse: Millis,
    },
}

/// Where a limit's periods start.
#[derive(Debug)]
pub struct Calendar {
    pub period: Period,
    /// Month, day and hour.
    pub anchor: Option<Box<[Option<Num>; 3]>>,
    /// The name of a time zone; UTC without it.
    pub timezone: Option<Text>,
}

#[derive(Debug)]
pub struct BalanceTerms {
    pub calendar: Calendar,
    pub rollover: Option<Num>,
    pub overage: Option<Num>,
    pub top_up_life: Millis,
}

impl LimitKind {
    pub fn calendar(&self) -> Option<&Calendar> {
        match self {
            Self::Window(calendar) => Some(calendar),
            Self::Balance(terms) => Some(&terms.calendar),
            _ => None,
        }
    }

    pub fn window(&self) -> Option<Millis> {
        match self {
            Self::Bucket { period, .. } => Some((*period).into()),
            Self::Window(_) | Self::Balance(_) => Some(self.calendar()?.period.length()),
            Self::Sliding { window } | Self::Ban { window, .. } => Some(*window),
            Self::Allowance { .. } | Self::Hold { .. } | Self::InFlight { .. } => None,
        }
    }

    pub fn holder(&self) -> Option<usize> {
        match self {
            Self::Hold { holder, .. } => *holder,
            _ => None,
        }
    }
}

#[derive(Debug)]
pub struct Route {
    pub name: Name,
    /// See [`route_id`].
    pub id: Digest,
    pub patterns: Vec<Pattern>,
    pub when: Option<Cond>,
    /// The attributes that `when` reads.
    pub matches_on: AttributeSet,
    pub disabled: bool,
    /// A request without one of these is a 400.
    pub required: AttributeSet,
    /// The attributes that its price, guards and limits read.
    pub reads: AttributeSet,
    /// Shared between the routes that take them from `defaults`.
    pub guards: Arc<[Guard]>,
    /// The last guard, which nothing passes.
    pub refuse: Option<Guard>,
    pub cost: Formula<Num>,
    pub refund_when: Option<Formula<Cond>>,
    /// In the order of the limits, at most one for each.
    pub steps: Vec<Step>,
    /// Whether an admitted request gets a receipt.
    pub settles: bool,
    pub reads_measures: bool,
    pub counts_in_flight: bool,
    /// Whether one of its limits [does](Limit::counts_outcomes).
    pub counts_outcomes: bool,
    pub rewrite: Option<Box<Rewrite>>,
    pub confirm: Option<Confirm>,
    /// The attribute that must bring a confirmation token.
    pub token: Option<usize>,
    pub usage: Option<UsageReply>,
}

impl Route {
    /// In the order in which they are checked.
    pub fn guards(&self) -> impl Iterator<Item = &Guard> {
        self.guards.iter().chain(&self.refuse)
    }

    pub fn refuses_all(&self) -> bool {
        self.guards()
            .any(|guard| matches!(guard.require.tree, Cond::Constant(false)))
    }
}

/// Changes to the JSON body that the back end gets.
#[derive(Debug)]
pub struct Rewrite {
    pub when: Option<Formula<Cond>>,
    /// The keys down to a field, and its value.
    pub fields: Vec<(Vec<String>, JsonTemplate)>,
}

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

#[derive(Clone, Debug)]
pub enum Action {
    Charge(Arc<Draw>),
    /// Charges the amount that the confirmation token carries.
    Redeem(Ceiling),
    Release(Arc<Formula<Num>>),
    /// With the attribute whose value earns only once.
    Earn(Arc<Formula<Num>>, Option<usize>),
    ReleaseAll,
    Renew,
}

impl Action {
    pub fn ceiling(&self) -> Ceiling {
        match self {
            Self::Charge(draw) => draw.ceiling,
            Self::Redeem(ceiling) => *ceiling,
            _ => Ceiling::THE_LIMIT,
        }
    }
}

#[derive(Debug)]
pub struct Draw {
    pub amount: Formula<Num>,
    pub when: Option<Formula<Cond>>,
    pub ceiling: Ceiling,
}

impl Draw {
    /// Whether the amount can differ once the response is known.
    pub fn awaits_response(&self, cost: &Formula<Num>) -> bool {
        let mut uses = self
            .when
            .iter()
            .map(|when| when.uses)
            .chain([self.amount.uses]);
        uses.any(|uses| uses.response || (uses.cost && cost.uses.response))
    }
}

#[derive(Debug)]
pub struct Confirm {
    pub when: Formula<Cond>,
    /// The route that takes the token.
    pub route: Name,
    /// Limits that are charged only when the token comes back.
    pub defer: Vec<usize>,
    /// The token works only for the same values of these attributes.
    pub by: Vec<usize>,
    pub within: Millis,
}

#[derive(Debug)]
pub enum UsageReply {
    Standard,
    Custom(JsonTemplate),
}

#[derive(Debug)]
pub struct Reply {
    /// Headers describe the first of these limits that the route uses; if empty, the tightest.
    pub about: Vec<usize>,
    pub headers: Vec<(Name, Template)>,
    pub ietf: bool,
    /// Whether Envoy should hold the response until the request is settled.
    pub after_settling: bool,
    /// One for each [`Cause`].
    pub refusals: Vec<Arc<Refusal>>,
}

impl Reply {
    pub fn refusal(&self, cause: Cause) -> &Arc<Refusal> {
        &self.refusals[cause as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: u16,
    pub code: Name,
    /// Replaces the engine's own message.
    pub message: Option<Template>,
    pub body: JsonTemplate,
    pub content_type: Name,
    pub sends_retry_after: bool,
    /// For when no limit gives a wait.
    pub retry_after: Option<Millis>,
}

/// The refusals that every policy has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    InvalidAttribute,
    MissingAttribute,
    UnknownKey,
    RouteDisabled,
    Forbidden,
    CostExceedsCapacity,
    RateLimited,
    InvalidConfirmation,
    StoreFull,
    StoreUnavailable,
    BodyTooLarge,
}

impl Cause {
    /// Code and status, in the order of the variants.
    pub const DEFAULTS: [(&str, u16); 11] = [
        ("invalid_attribute", 400),
        ("missing_attribute", 400),
        ("unknown_key", 401),
        ("route_disabled", 503),
        ("forbidden", 403),
        ("cost_exceeds_capacity", 400),
        ("rate_limited", 429),
        ("invalid_confirmation", 403),
        ("store_full", 503),
        ("store_unavailable", 503),
        ("body_too_large", 413),
    ];
}
