//! What the store's answers to a request's charges say about each of its limits.

use crate::limit::{Micros, Millis, NEVER, Reading, UNIT, UNLIMITED};
use crate::policy::facts::LimitStatus;
use crate::policy::{Limit, Name, Policy};
use crate::store::Charge;

#[derive(Clone, Copy)]
pub struct Lines<'a> {
    pub policy: &'a Policy,
    /// One for each limit, labelled with its position. Single-use marks may follow.
    pub charges: &'a [Charge],
}

/// One limit of a request.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// Of the limit in its policy.
    pub position: usize,
    pub limit: &'a Limit,
    pub charge: &'a Charge,
}

impl<'a> Lines<'a> {
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Line<'a>> + Clone {
        self.charges.iter().map_while(|charge| {
            let position = usize::from(charge.label?);
            Some(Line { position, limit: self.policy.limits.get(position)?, charge })
        })
    }

    #[inline(never)]
    pub fn statuses(self) -> Vec<LimitStatus> {
        self.iter().map(Line::status).collect()
    }

    /// The limit that the headers describe. One in shadow mode is never shown to clients.
    #[inline(always)]
    pub fn reported(self) -> Option<Line<'a>> {
        let mut visible = self.iter().filter(|line| !line.limit.shadow);
        match &self.policy.reply.about[..] {
            [] => visible.min_by_key(|line| {
                (
                    line.charge.fits(),
                    shown_remaining(&line.charge.outcome.reading, line.limit.whole),
                )
            }),
            [only] => visible.find(|line| line.position == *only),
            about => {
                about.iter().find_map(|limit| visible.clone().find(|line| line.position == *limit))
            }
        }
    }
}

impl Line<'_> {
    #[inline(always)]
    pub fn status(self) -> LimitStatus {
        let Limit { name, window, whole, shadow, .. } = self.limit;
        LimitStatus { shadow: *shadow, ..status(name, *window, *whole, self.charge) }
    }

    /// Whether the request took something, and left more than `ratio` of the limit in use.
    pub fn is_near(self, ratio: f64) -> bool {
        let reading = &self.charge.outcome.reading;
        let is_near = |used: Micros| used as f64 > reading.capacity as f64 * ratio;
        // Rounding adds less than one, so most limits need none.
        reading.capacity != UNLIMITED
            && is_near(reading.used.min(UNLIMITED - UNIT) + UNIT)
            && self.charge.op.taken() > 0
            && is_near(shown_use(reading, self.limit.whole))
    }
}

/// Of an amount that is not below zero.
fn whole_part(amount: Micros) -> Micros {
    (amount as u64 / UNIT as u64 * UNIT as u64) as Micros
}

fn shown_use(reading: &Reading, whole: bool) -> Micros {
    let used = reading.used.min(UNLIMITED - UNIT);
    if whole { whole_part(used + UNIT - 1) } else { used }
}

fn shown_remaining(reading: &Reading, whole: bool) -> Micros {
    let remaining = reading.remaining();
    if whole && remaining != UNLIMITED { whole_part(remaining) } else { remaining }
}

#[inline(always)]
pub fn status(name: &Name, window: Option<Millis>, whole: bool, charge: &Charge) -> LimitStatus {
    let reading = &charge.outcome.reading;
    let time = |time| (time < NEVER).then_some(time);
    LimitStatus {
        name: name.clone(),
        size: charge.rule.size(),
        capacity: reading.capacity,
        used: shown_use(reading, whole),
        remaining: shown_remaining(reading, whole),
        reset: time(reading.reset),
        next: time(reading.next),
        window,
        amount: charge.op.taken(),
        exceeded: !charge.fits(),
        shadow: false,
    }
}
