//! Looks up a subject's limits, for an operator or for the subject itself.

use super::reports::history;
use super::subject::bind_subject;
use crate::counters::{CounterStore, Purpose};
use crate::engine::refusals::{self, RefusalCounts};
use crate::engine::reply::status;
use crate::engine::request::binding::Binding;
use crate::engine::tokens::Context;
use crate::engine::{Engine, EngineError, Request, Usage};
use crate::ledger::Query;
use crate::limit::{DAY, Op};
use crate::limiter::{Limiter, Rules};
use crate::policy::expr::inputs::Answer;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{Action, Policy, Step, UsageReply};

/// So that no one batch holds many locks, or makes a long script.
const LIMITS_AT_ONCE: usize = 32;

/// What a plan's own usage endpoint answers.
pub enum OwnUsage {
    Standard {
        usage: Usage,
        /// The question to the ledger, if the plan shows callers their history.
        history: Option<Box<Query>>,
    },
    /// The body that the plan has a template for.
    Json(String),
}

/// The usage of whichever subject an operator names.
pub async fn look_up(limiter: &Limiter, subject: &Request<'_>) -> Result<Usage, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let policy = match &loaded.domain.rules {
        Rules::Policy(policy) => policy,
        Rules::Ratelimit(rules) => {
            return limiter
                .ratelimit
                .apply_to_descriptor(rules, subject, Op::Read)
                .await;
        }
    };
    let mut binding = bind_subject(limiter, policy, subject)?;
    let usage = read_usage(&limiter.engine, &mut binding).await?;
    let kept_by: AttributeSet = policy
        .limits
        .iter()
        .flat_map(|limit| &limit.by)
        .copied()
        .collect();
    if usage.limits.is_empty() && !kept_by.is_empty() {
        let names: Vec<_> = kept_by
            .iter()
            .map(|index| policy.scope.attributes[index].name.as_str())
            .collect();
        let names = names.join(", ");
        return Err(EngineError::Invalid(format!(
            "name a subject; the limits are kept by: {names}"
        )));
    }
    Ok(usage)
}

/// The usage of the caller that a decision gave `token` to, and of nobody else.
pub async fn own_usage(limiter: &Limiter, token: &[u8]) -> Result<OwnUsage, EngineError> {
    let engine = &limiter.engine;
    let now = engine.clock.now();
    let sealed = engine
        .keyring
        .open::<Context>(token, None, now)
        .map_err(|_| EngineError::Forbidden)?;
    let loaded = limiter.catalog.get(sealed.domain.as_bytes())?;
    let policy = loaded.policy()?;
    let mut binding = Binding::new(policy, &sealed.contents.request(), &engine.overrides, now);
    binding.compute_defaults(policy.scope.computed);
    let route = binding.route_once_called(&sealed.contents.route, &engine.overrides);
    let mut usage = read_usage(engine, &mut binding).await?;

    let reply = route.and_then(|position| policy.routes[position].usage.as_ref());
    if let Some(UsageReply::Custom(template)) = reply {
        let answer = Answer {
            now,
            limit: status::shown(&usage.limits, policy).map(|index| &usage.limits[index]),
            limits: &usage.limits,
            status: 200,
            refusals: usage.refusals,
            rate_limited: usage.rate_limited,
            ..Answer::default()
        };
        return Ok(OwnUsage::Json(
            template.render(binding.env().with_answer(&answer)),
        ));
    }
    // A limit in shadow mode is the operator's trial, and no part of the caller's plan.
    usage.limits.retain(|limit| !limit.shadow);
    let history = own_history(limiter, policy, &mut binding).map(Box::new);
    Ok(OwnUsage::Standard { usage, history })
}

fn own_history(limiter: &Limiter, policy: &Policy, binding: &mut Binding<'_>) -> Option<Query> {
    let terms = policy.ledger.as_ref()?;
    if terms.history <= 0 || !limiter.engine.keeps_ledger_for(policy) {
        return None;
    }
    // Asking for days that are no longer kept would be an error.
    let days = terms.history.min(terms.retention.days / DAY);
    let subject = binding.subject_by(&terms.subject).into();
    Some(history(&policy.domain, subject, days, limiter.clock.now()))
}

/// Every limit that is kept by attributes which the binding has. A limit shared by all callers
/// shows only when the binding names no one.
async fn read_usage(engine: &Engine, binding: &mut Binding<'_>) -> Result<Usage, EngineError> {
    let policy = binding.policy;
    let pricer = engine.pricer();
    let is_anonymous = !policy.identities.iter().any(|index| binding.has(index));
    let mut steps = Vec::new();
    for (position, limit) in policy.limits.iter().enumerate() {
        let is_own = if limit.by.is_empty() {
            is_anonymous
        } else {
            limit.by.iter().any(|index| binding.has(*index))
        };
        if is_own {
            steps.push(Step {
                limit: position,
                action: Action::Renew,
            });
        }
    }
    let mut plan = pricer.look_at(binding, &steps);
    for charges in plan.charges.chunks_mut(LIMITS_AT_ONCE) {
        engine
            .counters
            .apply(charges, pricer.now, Purpose::Auxiliary)
            .await?;
    }
    let refusals = match refusals::key_of(binding) {
        Some(key) => engine.refusals.recent(key, pricer.now).await?,
        None => RefusalCounts::default(),
    };
    Ok(Usage {
        domain: policy.domain.clone(),
        subject: binding.subject(),
        limits: status::of_charges(&plan.charges, policy),
        refusals: refusals.total(),
        rate_limited: refusals.rate_limited,
    })
}
