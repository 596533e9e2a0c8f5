//! Turns the results of charges into the figures that a caller sees.

use crate::counters::Charge;
use crate::limit::{Millis, NEVER, Rule, UNIT, UNLIMITED};
use crate::policy::Policy;
use crate::policy::expr::inputs::LimitStatus;

/// Where one charge left its limit. What only the policy knows is not filled in: the limit's name,
/// position, window and shadow mode. `is_whole` says that the limit counts whole numbers.
pub fn of_charge(charge: &Charge, is_whole: bool) -> LimitStatus {
    let reading = &charge.result.reading;
    // The cap leaves room to round up.
    let mut used = reading.used.min(UNLIMITED - UNIT);
    let mut remaining = reading.remaining();
    // A bucket refills by fractions. Rounding against the caller never promises what would not fit.
    if is_whole {
        used = (used + (UNIT - 1)) / UNIT * UNIT;
        if remaining != UNLIMITED {
            remaining = remaining / UNIT * UNIT;
        }
    }
    LimitStatus {
        size: charge.rule.size(),
        capacity: reading.capacity,
        used,
        remaining,
        overage: reading.overage,
        is_banned: matches!(charge.rule, Rule::Ban(_)) && reading.remaining() == 0,
        reset: unless_never(reading.reset),
        next: unless_never(reading.next),
        amount: charge.op.taken(),
        exceeded: !charge.fits(),
        ..LimitStatus::default()
    }
}

fn unless_never(time: Millis) -> Option<Millis> {
    (time < NEVER).then_some(time)
}

/// The status of each limit in a batch, at the same position as its charge.
pub fn of_charges(charges: &[Charge], policy: &Policy) -> Vec<LimitStatus> {
    let mut statuses = Vec::new();
    for charge in charges {
        // The marks come after all limits.
        let Some(label) = charge.label else { break };
        let position = usize::from(label);
        let limit = &policy.limits[position];
        statuses.push(LimitStatus {
            name: limit.name.clone(),
            position,
            window: limit.window,
            shadow: limit.shadow,
            ..of_charge(charge, limit.whole)
        });
    }
    statuses
}

/// Which of `limits` the headers describe. One in shadow mode is never shown to clients.
pub fn shown(limits: &[LimitStatus], policy: &Policy) -> Option<usize> {
    if policy.reply.about.is_empty() {
        return tightest(limits, policy);
    }
    policy.reply.about.iter().find_map(|wanted| {
        limits
            .iter()
            .position(|limit| !limit.shadow && limit.position == *wanted)
    })
}

/// The limit to show if the policy names none.
fn tightest(limits: &[LimitStatus], policy: &Policy) -> Option<usize> {
    let visible = (0..limits.len()).filter(|index| !limits[*index].shadow);
    visible.min_by_key(|index| {
        let limit = &limits[*index];
        let counts_outcomes = policy.limits[limit.position].counts_outcomes();
        // A limit that refused comes first, then one that counts ordinary use, and among equals
        // the one with least left.
        (!limit.exceeded, counts_outcomes, limit.remaining)
    })
}
