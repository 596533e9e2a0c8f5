//! What the store's answers to a request's charges say about each of its limits.

use crate::limit::{Micros, Millis, NEVER, Reading, Rule, UNIT, UNLIMITED};
use crate::policy::facts::LimitStatus;
use crate::policy::{Limit, Name, Policy};
use crate::store::Charge;

/// One limit of a request.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// Of the limit in its policy.
    pub position: usize,
    pub limit: &'a Limit,
    pub tally: Tally<'a>,
}

/// What a request asked of one counter, and how the store left it.
#[derive(Clone, Copy)]
pub struct Tally<'a> {
    pub rule: &'a Rule,
    pub amount: Micros,
    pub fits: bool,
    pub reading: &'a Reading,
}

impl<'a> From<&'a Charge> for Tally<'a> {
    fn from(charge: &'a Charge) -> Self {
        let Charge { rule, op, outcome, .. } = charge;
        Self { rule, amount: op.taken(), fits: charge.fits(), reading: &outcome.reading }
    }
}

/// A request's lines, in the order of the policy's limits.
pub trait Lines<'a>: Iterator<Item = Line<'a>> + Clone {
    #[inline(never)]
    fn statuses(self) -> Vec<LimitStatus> {
        self.map(Line::status).collect()
    }

    /// The limit that the headers describe. One in shadow mode is never shown to clients.
    #[inline(always)]
    fn reported(self, policy: &Policy) -> Option<Line<'a>> {
        let mut visible = self.filter(|line| !line.limit.shadow);
        match &policy.reply.about[..] {
            [] => {
                visible.min_by_key(|line| (line.tally.fits, line.tally.remaining(line.limit.whole)))
            }
            [only] => visible.find(|line| line.position == *only),
            about => {
                about.iter().find_map(|limit| visible.clone().find(|line| line.position == *limit))
            }
        }
    }
}

impl<'a, I: Iterator<Item = Line<'a>> + Clone> Lines<'a> for I {}

impl Line<'_> {
    #[inline(always)]
    pub fn status(self) -> LimitStatus {
        let Limit { name, window, whole, shadow, .. } = self.limit;
        LimitStatus { shadow: *shadow, ..self.tally.status(name, *window, *whole) }
    }

    /// Whether the request took something, and left more than `ratio` of the limit in use.
    #[inline(always)]
    pub fn is_near(self, ratio: f64) -> bool {
        let capacity = self.tally.reading.capacity;
        let is_near = |used: Micros| used as f64 > capacity as f64 * ratio;
        // Rounding adds less than one, so most limits need none.
        capacity != UNLIMITED
            && is_near(self.tally.used(false) + UNIT)
            && self.tally.amount > 0
            && is_near(self.tally.used(self.limit.whole))
    }
}

impl Tally<'_> {
    fn used(self, whole: bool) -> Micros {
        let used = self.reading.used.min(UNLIMITED - UNIT);
        if whole { whole_part(used + UNIT - 1) } else { used }
    }

    fn remaining(self, whole: bool) -> Micros {
        let remaining = self.reading.remaining();
        if whole && remaining != UNLIMITED { whole_part(remaining) } else { remaining }
    }

    #[inline(always)]
    pub fn status(self, name: &Name, window: Option<Millis>, whole: bool) -> LimitStatus {
        let time = |time| (time < NEVER).then_some(time);
        LimitStatus {
            name: name.clone(),
            size: self.rule.size(),
            capacity: self.reading.capacity,
            used: self.used(whole),
            remaining: self.remaining(whole),
            reset: time(self.reading.reset),
            next: time(self.reading.next),
            window,
            amount: self.amount,
            exceeded: !self.fits,
            shadow: false,
        }
    }
}

/// Of an amount that is not below zero.
fn whole_part(amount: Micros) -> Micros {
    (amount as u64 / UNIT as u64 * UNIT as u64) as Micros
}
