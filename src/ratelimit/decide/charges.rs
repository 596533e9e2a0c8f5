//! Charges each matched descriptor to a fixed window.
//!
//! A refused request counts in one of three ways: toward every limit by default, toward none with
//! `all_or_nothing`, and only toward those that it exceeds with `stop_increment`.

use std::time::Instant;

use super::matching::{Matched, counted};
use crate::counters::{Applied, Charge, ChargeResult, CounterStore, Key, Mode, Terms};
use crate::engine::{Engine, Request};
use crate::limit::{Anchor, Millis, Op, Period, Rule, UNIT};
use crate::ratelimit::file::Descriptors;
use crate::ratelimit::options::RatelimitOptions;
use crate::ratelimit::rate::{Rate, Unit};

/// The charge that applies `op` to one descriptor's counter.
pub fn for_descriptor(
    options: &RatelimitOptions,
    rules: &Descriptors,
    matched: &Matched<'_>,
    rate: Rate,
    op: Op,
    now: Millis,
) -> Charge {
    let is_calendar = options.calendar_months && rate.unit == Unit::Month && rate.multiplier == 1;
    let period = if is_calendar {
        Period::Month
    } else {
        Period::Every(rate.window())
    };
    let rule = Rule::Window(period.window(rate.requests * UNIT, now, Anchor::default()));
    let id = rules.counter_id(rate.unit, rate.window(), is_calendar);
    let key = Key::new(id, matched.identity());
    Charge {
        is_whole: true,
        ..Charge::new(key, rule, op, mode(options, matched))
    }
}

/// What is to happen if the descriptor's charge does not fit.
fn mode(options: &RatelimitOptions, matched: &Matched<'_>) -> Mode {
    if options.all_or_nothing {
        // Neither kind of rule refuses a request by itself, so neither may refuse the batch.
        if matched.is_shadow() || matched.is_quota(options) {
            Mode::Shadow
        } else {
            Mode::Enforce
        }
    } else if options.stops_increment() {
        Mode::Enforce
    } else {
        Mode::Force
    }
}

/// One charge for each counted descriptor.
pub fn for_request(
    options: &RatelimitOptions,
    rules: &Descriptors,
    matches: &[Matched<'_>],
    request: &Request<'_>,
    now: Millis,
) -> Vec<Charge> {
    let mut charges = Vec::with_capacity(matches.len());
    for (matched, rate) in counted(matches) {
        let amount = matched.amount(request);
        let op = if matched.descriptor.is_refund {
            Op::Release(amount)
        } else {
            Op::take(amount)
        };
        let mut charge = for_descriptor(options, rules, matched, rate, op, now);
        join_if_repeated(options, &mut charges, &mut charge);
        charges.push(charge);
    }
    charges
}

/// Only one charge for a key may refuse a batch. So when a descriptor comes twice, its first charge
/// asks for the room that both need, and the repeat lands without a check.
fn join_if_repeated(options: &RatelimitOptions, earlier: &mut [Charge], charge: &mut Charge) {
    let Op::Take { amount, .. } = charge.op else {
        return;
    };
    for first in earlier {
        if first.mode == Mode::Enforce
            && first.key == charge.key
            && let Op::Take { need, .. } = &mut first.op
        {
            *need = if options.stops_increment() {
                // Each must fit alone, under its own limit.
                let difference = first.rule.size() - charge.rule.size();
                amount.saturating_add(difference).max(*need)
            } else {
                need.saturating_add(amount)
            };
            charge.mode = Mode::Force;
            return;
        }
    }
}

/// Applies `charges`, and leaves in them the results that the reply is to be made from.
pub async fn apply(
    engine: &Engine,
    options: &RatelimitOptions,
    charges: &mut Vec<Charge>,
    request: &Request<'_>,
    now: Millis,
) -> Applied {
    let counters = &engine.counters;
    // The clock is read only if a second batch may need to know how much time is left.
    let started = options.stops_increment().then(Instant::now);
    let first = counters
        .apply_or_fall_back(charges, now, engine.terms(request, None))
        .await;
    let Some(started) = started else {
        return first;
    };
    if first.admitted || !first.has_readings {
        return first;
    }

    // The refused batch counted nothing, but it has shown which limits the request exceeds.
    let mut again: Vec<_> = charges.iter().map(only_if_over).collect();
    let deadline = request
        .deadline
        .map(|deadline| deadline.saturating_sub(started.elapsed()));
    let terms = Terms {
        deadline,
        ..engine.terms(request, None)
    };
    // Boxed, so that this rare path does not add to the size of every decision's future.
    let second = Box::pin(counters.apply_or_fall_back(&mut again, now, terms)).await;
    if !second.has_readings {
        return first;
    }
    *charges = again;
    Applied {
        is_degraded: first.is_degraded || second.is_degraded,
        ..second
    }
}

/// What follows a charge of a refused batch: its hits count only if they exceed its limit.
fn only_if_over(charge: &Charge) -> Charge {
    let reading = &charge.result.reading;
    let op = match charge.op {
        Op::Take { amount, .. } if reading.used > reading.capacity - amount => Op::take(amount),
        Op::Take { .. } => Op::take(0),
        other => other,
    };
    Charge {
        op,
        mode: Mode::Force,
        result: ChargeResult::default(),
        ..charge.clone()
    }
}
