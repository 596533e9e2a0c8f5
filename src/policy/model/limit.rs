//! A compiled limit.

use std::sync::Arc;

use super::reply::Refusal;
use crate::digest::Digest;
use crate::limit::{Ladder, Millis, Period};
use crate::policy::Name;
use crate::policy::expr::{Cond, Formula, Num, Text};
use crate::policy::value::attribute::AttributeSet;

/// An entry of a policy's `limits`.
#[derive(Debug)]
pub struct Limit {
    pub name: Name,
    /// The digest that its counters are stored under. It covers all that gives them their meaning.
    pub id: Digest,
    pub kind: LimitKind,
    /// The kind's [window](LimitKind::window), worked out once.
    pub window: Option<Millis>,
    /// Each combination of these attributes' values has a counter. They are sorted by name.
    pub by: Vec<usize>,
    /// How much it allows, which a policy writes as `limit`.
    pub size: Formula<Num>,
    /// The attributes that its sizes, anchor and time zone depend on.
    pub sized_by: AttributeSet,
    /// Whether its size and all that is charged to it are whole numbers.
    pub whole: bool,
    /// Whether it only counts what it would have refused.
    pub shadow: bool,
    /// Whether it admits a request while anything is left, even if that overdraws it.
    pub overdraft: bool,
    /// A request's charge is given back if this holds when it is settled.
    pub refund_when: Option<Formula<Cond>>,
    /// Only requests for which this holds count, though all are refused once the limit is used up.
    pub count_when: Option<Formula<Cond>>,
    /// What it counts, such as `tokens`, if the policy says.
    pub unit: Option<Name>,
    /// The percentages of it at which a subject's use raises an alert.
    pub thresholds: Vec<u16>,
    pub refusal: Arc<Refusal>,
}

impl Limit {
    pub fn is_ban(&self) -> bool {
        matches!(self.kind, LimitKind::Ban { .. })
    }

    /// Whether it counts how requests turned out, rather than what callers have used.
    pub fn counts_outcomes(&self) -> bool {
        self.count_when.is_some() || self.is_ban()
    }

    /// Whether Redis may count it in whole units, and so count further.
    pub fn can_use_whole_units(&self) -> bool {
        self.whole && !matches!(self.kind, LimitKind::Balance(_) | LimitKind::Ban { .. })
    }

    pub fn is_in_flight(&self) -> bool {
        matches!(self.kind, LimitKind::InFlight { .. })
    }
}

/// How a limit counts, with the terms that only this kind has.
#[derive(Debug)]
pub enum LimitKind {
    /// A token bucket, which refills continuously.
    Bucket {
        /// The milliseconds in which it refills by the limit's size.
        period: u32,
        /// The most that it holds, if that is not the limit's size.
        burst: Option<Num>,
    },
    /// A fixed window, which starts again at each of the calendar's boundaries.
    Window(Calendar),
    /// An allocation for each period, with rollover, top-ups and overage.
    Balance(Box<BalanceTerms>),
    /// Refuses everything for a while, once the count within `window` reaches the limit's size.
    Ban {
        window: Millis,
        /// The ladder starts again this long after a ban has ended.
        memory: Millis,
        ladder: Ladder,
    },
    /// Never admits more than the limit's size within any `window` of time.
    Sliding { window: Millis },
    /// A total that never resets.
    Allowance {
        /// Once it is used up, one unit still passes this often. 0 means never.
        trickle: Millis,
    },
    /// Counts what is held until it is released.
    Hold {
        /// The attribute that says who holds.
        holder: Option<usize>,
        /// The attribute whose different values are counted, in place of amounts.
        distinct: Option<usize>,
        /// A holder's holdings end this long after it last used or renewed the limit.
        lapse: Millis,
    },
    /// A hold in which each request is its own holder, until its response ends.
    InFlight {
        /// A request that is never settled stops counting after this long.
        lapse: Millis,
    },
}

/// Where a limit's periods start.
#[derive(Debug)]
pub struct Calendar {
    pub period: Period,
    /// The month, day and hour at which a period starts, each if the policy gives it.
    pub anchor: Option<Box<[Option<Num>; 3]>>,
    /// The name of a time zone. Without it, the periods follow UTC.
    pub timezone: Option<Text>,
}

/// The terms of a [balance](LimitKind::Balance).
#[derive(Debug)]
pub struct BalanceTerms {
    pub calendar: Calendar,
    /// The most that carries into the next period.
    pub rollover: Option<Num>,
    /// How much a period may draw beyond its allocation and the top-ups.
    pub overage: Option<Num>,
    /// How long a top-up lasts.
    pub top_up_life: Millis,
}

impl LimitKind {
    pub fn calendar(&self) -> Option<&Calendar> {
        match self {
            Self::Window(calendar) => Some(calendar),
            Self::Balance(terms) => Some(&terms.calendar),
            _ => None,
        }
    }

    /// The length of its `per`, for the kinds that have one.
    pub fn window(&self) -> Option<Millis> {
        match self {
            Self::Bucket { period, .. } => Some((*period).into()),
            Self::Window(calendar) => Some(calendar.period.length()),
            Self::Balance(terms) => Some(terms.calendar.period.length()),
            Self::Sliding { window } | Self::Ban { window, .. } => Some(*window),
            Self::Allowance { .. } | Self::Hold { .. } | Self::InFlight { .. } => None,
        }
    }

    /// The attribute that says who holds, if this is a hold that has one.
    pub fn holder(&self) -> Option<usize> {
        match self {
            Self::Hold { holder, .. } => *holder,
            _ => None,
        }
    }
}
