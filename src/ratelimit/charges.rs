//! Charges each matched descriptor to a fixed window, in one of three ways of counting a refusal.

use std::time::Instant;

use super::file::Descriptors;
use super::matching::Matched;
use super::rate::{Rate, Unit};
use super::{Ratelimit, counted};
use crate::counters::CounterStore;
use crate::counters::{Applied, Charge, Key, Mode, Terms};
use crate::engine::Request;
use crate::limit::{Anchor, Millis, Op, Period, Rule, UNIT};

impl Ratelimit {
    fn stops_increment(&self) -> bool {
        self.options.stop_increment && !self.options.all_or_nothing
    }

    pub(super) fn ratelimit_charge(
        &self,
        rules: &Descriptors,
        matched: &Matched<'_>,
        rate: Rate,
        op: Op,
        now: Millis,
    ) -> Charge {
        let is_calendar =
            self.options.calendar_months && rate.unit == Unit::Month && rate.multiplier == 1;
        let period = if is_calendar {
            Period::Month
        } else {
            Period::Every(rate.window())
        };
        let rule = Rule::Window(period.window(rate.requests * UNIT, now, Anchor::default()));
        let id = rules.counter_id(rate.unit, rate.window(), is_calendar);
        let mode = match self.options.all_or_nothing {
            true if matched.is_shadow() || self.is_quota(matched) => Mode::Shadow,
            true => Mode::Enforce,
            false if self.stops_increment() => Mode::Enforce,
            false => Mode::Force,
        };
        Charge {
            is_whole: true,
            ..Charge::new(Key::new(id, matched.identity()), rule, op, mode)
        }
    }

    fn ratelimit_charges(
        &self,
        rules: &Descriptors,
        matches: &[Matched<'_>],
        request: &Request<'_>,
        now: Millis,
    ) -> Vec<Charge> {
        let mut charges = Vec::<Charge>::with_capacity(matches.len());
        for (matched, rate) in counted(matches) {
            let amount = matched.amount(request);
            let op = if matched.descriptor.is_refund {
                Op::Release(amount)
            } else {
                Op::take(amount)
            };
            let mut charge = self.ratelimit_charge(rules, matched, rate, op, now);
            // When a descriptor comes twice, the first stands for both.
            let is_twin = |other: &&mut Charge| {
                other.mode == Mode::Enforce
                    && other.key == charge.key
                    && matches!(other.op, Op::Take { .. })
            };
            if let (
                Some(Charge {
                    op: Op::Take { need, .. },
                    rule,
                    ..
                }),
                Op::Take { .. },
            ) = (charges.iter_mut().find(is_twin), op)
            {
                *need = match self.stops_increment() {
                    // Each must fit alone, under its own limit.
                    true => amount
                        .saturating_add(rule.size() - charge.rule.size())
                        .max(*need),
                    false => need.saturating_add(amount),
                };
                charge.mode = Mode::Force;
            }
            charges.push(charge);
        }
        charges
    }

    /// One charge for each counted descriptor, with its outcome.
    pub(super) async fn charge_matches(
        &self,
        rules: &Descriptors,
        matches: &[Matched<'_>],
        request: &Request<'_>,
        now: Millis,
    ) -> (Vec<Charge>, Applied) {
        let mut charges = self.ratelimit_charges(rules, matches, request, now);
        let started = self.stops_increment().then(Instant::now);
        let applied = self
            .engine
            .counters
            .apply_or_fall_back(&mut charges, now, self.engine.terms(request, None))
            .await;
        let Some(started) = started.filter(|_| !applied.admitted && applied.has_readings) else {
            return (charges, applied);
        };

        let mut again: Vec<_> = charges.iter().map(only_if_over).collect();
        let deadline = request
            .deadline
            .map(|deadline| deadline.saturating_sub(started.elapsed()));
        let terms = Terms {
            deadline,
            ..self.engine.terms(request, None)
        };
        let second = Box::pin(
            self.engine
                .counters
                .apply_or_fall_back(&mut again, now, terms),
        )
        .await;
        match second.has_readings {
            true => (
                again,
                Applied {
                    is_degraded: applied.is_degraded || second.is_degraded,
                    ..second
                },
            ),
            false => (charges, applied),
        }
    }
}

/// Of a refused batch, the hits that pass their limit still count, and the others do not.
fn only_if_over(charge: &Charge) -> Charge {
    let op = match charge.op {
        Op::Take { amount, .. } => {
            let reading = &charge.result.reading;
            Op::take(if reading.used > reading.capacity - amount {
                amount
            } else {
                0
            })
        }
        other => other,
    };
    Charge {
        op,
        mode: Mode::Force,
        result: Default::default(),
        ..charge.clone()
    }
}
