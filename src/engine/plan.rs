//! A request's charges, and what the store's answers to them say about each limit.

use smallvec::SmallVec;

use crate::limit::{Micros, Millis, NEVER, Op, Reading, UNIT, UNLIMITED};
use crate::policy::expr::Fault;
use crate::policy::facts::LimitStatus;
use crate::policy::{Limit, Name, Policy};
use crate::store::Charge;

#[derive(Default)]
pub struct Plan {
    pub cost: Micros,
    /// The *lines*, one for each limit and labelled with its position; then any single-use marks.
    pub charges: SmallVec<[Charge; 4]>,
    /// Why the first limit that has no line was left out.
    pub gap: Option<Fault>,
    /// Set if the request must be confirmed: the amounts that wait until then.
    pub deferred: Option<Vec<(Name, Micros)>>,
}

/// One limit of a request.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// Of the limit in its policy.
    pub position: usize,
    pub limit: &'a Limit,
    pub charge: &'a Charge,
}

impl Plan {
    #[inline(always)]
    pub fn lines<'a>(&'a self, policy: &'a Policy) -> impl Iterator<Item = Line<'a>> + Clone {
        self.charges.iter().map_while(|charge| {
            let position = usize::from(charge.label?);
            Some(Line { position, limit: policy.limits.get(position)?, charge })
        })
    }

    /// Puts off what the plan takes from `limits`.
    pub fn defer(&mut self, policy: &Policy, limits: &[usize]) {
        let deferred = self.deferred.insert(Vec::new());
        for charge in &mut self.charges {
            if let Some(limit) =
                charge.label.map(usize::from).filter(|limit| limits.contains(limit))
                && let Op::Take { amount, .. } = charge.op
            {
                deferred.push((policy.limits[limit].name.clone(), amount));
                charge.op = Op::Read;
            }
        }
    }

    /// For when the store gave no readings, so that nothing can be said about any limit.
    pub fn forget_lines(&mut self) {
        self.charges.iter_mut().for_each(|charge| charge.label = None);
    }

    /// Each limit as the store left it.
    #[inline(never)]
    pub fn statuses(&self, policy: &Policy) -> Vec<LimitStatus> {
        self.lines(policy).map(Line::status).collect()
    }

    /// The limit that the headers describe. One in shadow mode is never shown to clients.
    #[inline(always)]
    pub fn reported<'a>(&'a self, policy: &'a Policy) -> Option<Line<'a>> {
        let visible = self.lines(policy).filter(|line| !line.limit.shadow);
        match &policy.reply.about[..] {
            [] => visible.min_by_key(|line| {
                (
                    line.charge.fits(),
                    shown_remaining(&line.charge.outcome.reading, line.limit.whole),
                )
            }),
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
        reading.capacity != UNLIMITED
            && self.charge.op.taken() > 0
            && shown_use(reading, self.limit.whole) as f64 > reading.capacity as f64 * ratio
    }
}

fn shown_use(reading: &Reading, whole: bool) -> Micros {
    let used = reading.used.min(UNLIMITED - UNIT);
    if whole { (used + UNIT - 1) / UNIT * UNIT } else { used }
}

fn shown_remaining(reading: &Reading, whole: bool) -> Micros {
    let remaining = reading.remaining();
    if whole && remaining != UNLIMITED { remaining / UNIT * UNIT } else { remaining }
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
