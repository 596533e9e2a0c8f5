//! A limit's sizes and boundaries, worked out for one request.

use super::Pricer;
use crate::engine::request::binding::Binding;
use crate::limit::{
    self, Anchor, Ceiling, LARGEST_LIMIT, Micros, NEVER, Period, Rule, UNIT, UNLIMITED, Window,
};
use crate::policy::expr::{Env, Fault, Num};
use crate::policy::{Calendar, Limit, LimitKind};

impl Pricer {
    pub fn largest(self, limit: &Limit) -> Micros {
        if limit.can_use_whole_units() {
            LARGEST_LIMIT * UNIT
        } else {
            self.largest_fractional
        }
    }

    fn size(self, limit: &Limit, number: &Num, env: Env<'_>) -> Result<Micros, Fault> {
        let size = number.eval(env)?.to_size();
        Ok(if size == UNLIMITED {
            size
        } else {
            size.min(self.largest(limit))
        })
    }

    fn window(self, calendar: &Calendar, size: Micros, env: Env<'_>) -> Result<Window, Fault> {
        let Calendar {
            period,
            anchor,
            timezone,
        } = calendar;
        let anchor = match anchor {
            Some(parts) => anchor_of(*period, parts, env)?,
            None => Anchor::default(),
        };
        let Some(name) = timezone else {
            return Ok(period.window(size, self.now, anchor));
        };
        let zone = limit::time_zone(&name.eval(env)?).ok_or(Fault::Arithmetic)?;
        Ok(period.window_in(&zone, size, self.now, anchor))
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
        let size_or = |number: &Option<Num>, otherwise| {
            number
                .as_ref()
                .map_or(Ok(otherwise), |number| self.size(limit, number, env))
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
                rollover: size_or(&terms.rollover, 0)?.min(self.largest(limit)),
                overage: size_or(&terms.overage, 0)?,
                top_up_until: (self.now + terms.top_up_life).min(NEVER),
            }),
            &LimitKind::Ban {
                window,
                memory,
                ladder,
            } => Rule::Ban(limit::Ban {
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
                member: Default::default(),
            }),
            LimitKind::Hold {
                holder,
                distinct,
                lapse,
            } => {
                let mut identity = |index: &Option<usize>| {
                    index
                        .and_then(|index| binding.digest(index))
                        .unwrap_or_default()
                        .0
                };
                let holder = identity(holder);
                let member = identity(distinct);
                Rule::Hold(limit::Hold {
                    limit: size,
                    lapse: *lapse,
                    distinct: distinct.is_some(),
                    holder,
                    member,
                })
            }
        })
    }
}

fn anchor_of(period: Period, parts: &[Option<Num>; 3], env: Env<'_>) -> Result<Anchor, Fault> {
    let part = |index: usize, otherwise: i8| {
        let Some(number) = &parts[index] else {
            return Ok(otherwise);
        };
        let value = number
            .eval(env)?
            .to_whole()
            .filter(|value| period.anchor_ranges()[index].contains(value));
        value.map(|value| value as i8).ok_or(Fault::Arithmetic)
    };
    let Anchor { month, day, hour } = Anchor::default();
    Ok(Anchor {
        month: part(0, month)?,
        day: part(1, day)?,
        hour: part(2, hour)?,
    })
}
