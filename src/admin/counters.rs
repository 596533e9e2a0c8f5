//! Grants and resets.

use super::audit::log_change;
use crate::counters::{Charge, CounterStore, Mode, Purpose};
use crate::digest::Digest;
use crate::engine::reply::status;
use crate::engine::{EngineError, Request, pricing, tokens};
use crate::limit::{Micros, Millis, NEVER, Op, Rule, UNIT, decimal};
use crate::limiter::{Limiter, Rules};
use crate::policy::expr::inputs::LimitStatus;
use crate::policy::{Action, Limit, Policy, Ratio, Step};
use crate::text::{excerpt, suggest};
use crate::usage::bind_subject;

/// Further room on one subject's limit.
#[derive(Default)]
pub struct Grant<'g> {
    pub limit: &'g str,
    pub amount: &'g str,
    /// With the same id, a counter is granted once. Empty for none.
    pub id: &'g str,
    /// How long a top-up lasts, in place of what the policy says.
    pub lasts: Option<Millis>,
}

/// What came of a grant.
pub struct Granted {
    pub limit: LimitStatus,
    /// The id had been seen, so nothing was granted.
    pub is_repeat: bool,
}

/// One subject's counter of one limit.
struct Counter<'p> {
    /// It only reads, until its `op` is replaced.
    charge: Charge,
    limit: &'p Limit,
    /// As the log shows it.
    subject: String,
}

fn invalid<T>(message: impl Into<String>) -> Result<T, EngineError> {
    Err(EngineError::Invalid(message.into()))
}

pub async fn grant(
    limiter: &Limiter,
    subject: &Request<'_>,
    grant: &Grant<'_>,
) -> Result<Granted, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    let policy = loaded.policy()?;
    let pricer = limiter.engine.pricer();
    let Counter {
        mut charge,
        limit,
        subject,
    } = find_counter(limiter, policy, subject, grant.limit)?;
    let amount = read_amount(grant.amount, pricer.largest(limit) / UNIT)?;
    charge.op = Op::Grant(amount);
    match (&mut charge.rule, grant.lasts) {
        (Rule::Hold(_), _) => {
            return invalid("a hold cannot be granted; override its size, or reset it");
        }
        (Rule::Ban(_), _) => return invalid("a ban cannot be granted; reset it"),
        (Rule::Balance(balance), Some(lasts)) => {
            balance.top_up_until = pricer.now.saturating_add(lasts).min(NEVER);
        }
        (_, Some(_)) => return invalid("only a balance has top-ups that expire"),
        (_, None) => {}
    }

    let key = charge.key;
    let mut charges = vec![charge];
    if !grant.id.is_empty() {
        charges.push(tokens::grant_mark(
            key,
            Digest::of(grant.id.as_bytes()),
            pricer.now,
        ));
    }
    // As a settlement, since what has been paid for must land however full the store is.
    let is_new = limiter
        .stores
        .counters
        .apply(&mut charges, pricer.now, Purpose::Settlement)
        .await?;
    if is_new {
        let change = format!("{}: {}", grant.limit, decimal(amount));
        log_change(limiter, "grant", &policy.domain, &subject, &change);
    }
    Ok(Granted {
        limit: status::of_charges(&charges, policy).remove(0),
        is_repeat: !is_new,
    })
}

/// `largest` is in whole units.
fn read_amount(text: &str, largest: i64) -> Result<Micros, EngineError> {
    if let Some(number) = Ratio::parse_literal(text)
        && number > Ratio::ZERO
        && number <= largest.into()
        && number.is_decimal()
        && let Ok(amount) = pricing::amount(number)
    {
        return Ok(amount);
    }
    invalid(format!(
        "the amount must be above 0 and at most {largest}, with at most 6 decimals"
    ))
}

/// Empties one counter. In a `descriptors` file the subject alone says which.
pub async fn reset(
    limiter: &Limiter,
    subject: &Request<'_>,
    limit: &str,
) -> Result<LimitStatus, EngineError> {
    let loaded = limiter.catalog.get(subject.domain)?;
    match &loaded.domain.rules {
        Rules::Policy(policy) => {
            let counter = find_counter(limiter, policy, subject, limit)?;
            let mut charges = [Charge {
                op: Op::Reset,
                ..counter.charge
            }];
            limiter
                .stores
                .counters
                .apply(&mut charges, limiter.clock.now(), Purpose::Settlement)
                .await?;
            log_change(limiter, "reset", &policy.domain, &counter.subject, limit);
            Ok(status::of_charges(&charges, policy).remove(0))
        }
        Rules::Ratelimit(rules) => {
            let mut usage = limiter
                .ratelimit
                .apply_to_descriptor(rules, subject, Op::Reset)
                .await?;
            let limit = usage.limits.remove(0);
            log_change(
                limiter,
                "reset",
                &usage.domain,
                usage.subject.as_str(),
                &limit.name,
            );
            Ok(limit)
        }
    }
}

fn find_counter<'p>(
    limiter: &Limiter,
    policy: &'p Policy,
    subject: &Request<'_>,
    name: &str,
) -> Result<Counter<'p>, EngineError> {
    let Some(position) = policy.limits.iter().position(|limit| limit.name == name) else {
        let hint = suggest(name, policy.limits.iter().map(|limit| &*limit.name));
        return invalid(format!(
            "unknown limit `{}`; {hint}",
            excerpt(name.as_bytes())
        ));
    };
    let limit = &policy.limits[position];
    let mut binding = bind_subject(limiter, policy, subject)?;
    let step = Step {
        limit: position,
        action: Action::Renew,
    };
    let Some(charge) = limiter
        .engine
        .pricer()
        .look_at(&mut binding, &[step])
        .charges
        .pop()
    else {
        let needed = limit.by.iter().copied().chain(limit.sized_by.iter());
        let missing = needed.filter(|index| !binding.has(*index));
        let names: Vec<_> = missing
            .map(|index| &*policy.scope.attributes[index].name)
            .collect();
        return invalid(format!("`{name}` needs: {}", names.join(", ")));
    };
    Ok(Counter {
        charge: Charge {
            mode: Mode::Force,
            ..charge
        },
        limit,
        subject: binding.subject_by(&limit.by).into(),
    })
}
