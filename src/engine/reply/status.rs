//! What the store's answer to a charge says about its limit.

use crate::counters::Charge;
use crate::limit::{Micros, NEVER, Rule, UNIT, UNLIMITED};
use crate::policy::Policy;
use crate::policy::expr::inputs::LimitStatus;

/// Without what only the policy knows: the limit's name, position, window and shadow mode.
pub fn of_charge(charge: &Charge, is_whole: bool) -> LimitStatus {
    let reading = &charge.result.reading;
    let time = |time| (time < NEVER).then_some(time);
    let round_down = |amount: Micros| {
        if is_whole && amount != UNLIMITED {
            amount / UNIT * UNIT
        } else {
            amount
        }
    };
    let used = reading.used.min(UNLIMITED - UNIT);
    LimitStatus {
        size: charge.rule.size(),
        capacity: reading.capacity,
        used: round_down(used + if is_whole { UNIT - 1 } else { 0 }),
        remaining: round_down(reading.remaining()),
        overage: reading.overage,
        is_banned: matches!(charge.rule, Rule::Ban(_)) && reading.remaining() == 0,
        reset: time(reading.reset),
        next: time(reading.next),
        amount: charge.op.taken(),
        exceeded: !charge.fits(),
        ..LimitStatus::default()
    }
}

/// Of the leading charges, which are labelled with their limits' positions.
pub fn of_charges(charges: &[Charge], policy: &Policy) -> Vec<LimitStatus> {
    let status = |charge: &Charge| {
        let position = usize::from(charge.label?);
        let limit = &policy.limits[position];
        let name = limit.name.clone();
        let window = limit.window;
        let shadow = limit.shadow;
        Some(LimitStatus {
            name,
            position,
            window,
            shadow,
            ..of_charge(charge, limit.whole)
        })
    };
    charges.iter().map_while(status).collect()
}

/// Which of `limits` the headers describe. One in shadow mode is never shown to clients.
pub fn shown(limits: &[LimitStatus], policy: &Policy) -> Option<usize> {
    let visible = || (0..limits.len()).filter(|index| !limits[*index].shadow);
    match &policy.reply.about[..] {
        [] => visible().min_by_key(|index| {
            let limit = &limits[*index];
            (
                !limit.exceeded,
                policy.limits[limit.position].counts_outcomes(),
                limit.remaining,
            )
        }),
        about => about
            .iter()
            .find_map(|wanted| visible().find(|index| limits[*index].position == *wanted)),
    }
}
