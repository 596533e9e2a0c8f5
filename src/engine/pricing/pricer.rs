//! Finds a request's counters, and works out each limit's sizes and boundaries for that request.

use std::ops::RangeInclusive;

use super::plan::Plan;
use crate::counters::{Charge, Key, Mode};
use crate::digest::Digest;
use crate::engine::request::binding::Binding;
use crate::limit::{
    self, Anchor, Ceiling, LARGEST_LIMIT, Micros, Millis, NEVER, Op, Period, Rule, UNIT, UNLIMITED,
    Window,
};
use crate::policy::expr::{Env, Fault, Num};
use crate::policy::{Calendar, Limit, LimitKind, Step};

/// Prices requests at one instant.
#[derive(Clone, Copy)]
pub struct Pricer {
    pub now: Millis,
    /// The largest size with fractions that the store counts exactly.
    pub largest_fractional: Micros,
}

impl Pricer {
    /// A plan that reads the limits of `steps`, and changes nothing. It leaves out any limit that
    /// the request does not say enough about.
    pub fn look_at(self, binding: &mut Binding<'_>, steps: &[Step]) -> Plan {
        let mut plan = Plan {
            charges: Vec::with_capacity(steps.len()),
            ..Plan::default()
        };
        for step in steps {
            match self.reading(binding, step) {
                Ok(charge) => plan.charges.push(charge),
                Err(fault) if plan.gap.is_none() => plan.gap = Some(fault),
                Err(_) => {}
            }
        }
        plan
    }

    /// The charge that reads this caller's counter for one step.
    fn reading(self, binding: &mut Binding<'_>, step: &Step) -> Result<Charge, Fault> {
        let limit = &binding.policy.limits[step.limit];
        let rule = match self.rule(binding, limit, step.action.ceiling()) {
            Ok(rule) => rule,
            // The refusal can then name the attributes that may be at fault.
            Err(Fault::Arithmetic) => return Err(Fault::OutOfRange(limit.sized_by)),
            Err(other) => return Err(other),
        };
        let subject = binding.identity(&limit.by).map_err(Fault::Missing)?;
        let mode = if limit.shadow {
            Mode::Shadow
        } else {
            Mode::Enforce
        };
        Ok(Charge {
            label: u16::try_from(step.limit).ok(),
            is_whole: limit.can_use_whole_units(),
            room: binding.room_for(&limit.by),
            ..Charge::new(Key::new(limit.id, subject), rule, Op::Read, mode)
        })
    }

    /// The limit as it stands for this request.
    pub fn rule(
        self,
        binding: &mut Binding<'_>,
        limit: &Limit,
        ceiling: Ceiling,
    ) -> Result<Rule, Fault> {
        let env = binding.env();
        let size = self.size(limit, &limit.size.tree, env)?;
        let size_or = |number: &Option<Num>, otherwise| match number {
            Some(number) => self.size(limit, number, env),
            None => Ok(otherwise),
        };
        Ok(match &limit.kind {
            LimitKind::Bucket { period, burst } => Rule::Bucket(limit::Bucket {
                size: size_or(burst, size)?,
                rate: size,
                period: *period,
            }),
            LimitKind::Window(calendar) => Rule::Window(self.window(calendar, size, env)?),
            LimitKind::Balance(terms) => Rule::Balance(limit::Balance {
                limit: size,
                end: self.window(&terms.calendar, size, env)?.end,
                length: terms.calendar.period.mean_length(),
                // What rolls over is stored, so even `unlimited` must be an amount that can be counted.
                rollover: size_or(&terms.rollover, 0)?.min(self.largest(limit)),
                overage: size_or(&terms.overage, 0)?,
                top_up_until: (self.now + terms.top_up_life).min(NEVER),
            }),
            &LimitKind::Ban {
                window,
                memory,
                ladder,
            } => Rule::Ban(limit::Ban {
                // Only a ban that is in force may have nothing left, so the size is at least one.
                limit: size.max(UNIT),
                window,
                memory,
                ladder,
            }),
            LimitKind::Sliding { window } => Rule::Sliding(limit::Sliding {
                limit: size,
                window: *window,
            }),
            LimitKind::Allowance { trickle } => Rule::Allowance(limit::Allowance {
                base: size,
                whole: limit.whole,
                ceiling,
                trickle: *trickle,
            }),
            LimitKind::InFlight { lapse } => Rule::Hold(limit::Hold {
                limit: size,
                lapse: *lapse,
                distinct: false,
                holder: binding.flight.unwrap_or_default().0,
                member: Digest::default().0,
            }),
            &LimitKind::Hold {
                holder,
                distinct,
                lapse,
            } => Rule::Hold(limit::Hold {
                limit: size,
                lapse,
                distinct: distinct.is_some(),
                holder: digest_or_zero(binding, holder).0,
                member: digest_or_zero(binding, distinct).0,
            }),
        })
    }

    /// The largest size that the store counts exactly for this limit.
    pub fn largest(self, limit: &Limit) -> Micros {
        if limit.can_use_whole_units() {
            LARGEST_LIMIT * UNIT
        } else {
            self.largest_fractional
        }
    }

    /// Evaluates one of a limit's sizes. One that is too large to count is cut to the largest.
    fn size(self, limit: &Limit, number: &Num, env: Env<'_>) -> Result<Micros, Fault> {
        let size = number.eval(env)?.to_size();
        if size == UNLIMITED {
            return Ok(UNLIMITED);
        }
        Ok(size.min(self.largest(limit)))
    }

    /// The period of `calendar` that this instant is in.
    fn window(self, calendar: &Calendar, size: Micros, env: Env<'_>) -> Result<Window, Fault> {
        let period = calendar.period;
        let anchor = match &calendar.anchor {
            Some(parts) => anchor_of(period, parts, env)?,
            None => Anchor::default(),
        };
        let Some(name) = &calendar.timezone else {
            return Ok(period.window(size, self.now, anchor));
        };
        let zone = limit::time_zone(&name.eval(env)?).ok_or(Fault::Arithmetic)?;
        Ok(period.window_in(&zone, size, self.now, anchor))
    }
}

/// The digest of an attribute's value. It is all zeros if there is no such attribute, or no value.
fn digest_or_zero(binding: &mut Binding<'_>, attribute: Option<usize>) -> Digest {
    attribute
        .and_then(|index| binding.digest(index))
        .unwrap_or_default()
}

/// Evaluates the month, day and hour at which a period starts.
fn anchor_of(period: Period, parts: &[Option<Num>; 3], env: Env<'_>) -> Result<Anchor, Fault> {
    let [month, day, hour] = parts;
    let [months, days, hours] = period.anchor_ranges();
    let mut anchor = Anchor::default();
    if let Some(month) = month {
        anchor.month = whole_within(month, months, env)?;
    }
    if let Some(day) = day {
        anchor.day = whole_within(day, days, env)?;
    }
    if let Some(hour) = hour {
        anchor.hour = whole_within(hour, hours, env)?;
    }
    Ok(anchor)
}

/// Evaluates one part of an anchor, which must be a whole number in `range`.
fn whole_within(number: &Num, range: RangeInclusive<i64>, env: Env<'_>) -> Result<i8, Fault> {
    match number.eval(env)?.to_whole() {
        Some(value) if range.contains(&value) => Ok(value as i8),
        _ => Err(Fault::Arithmetic),
    }
}
