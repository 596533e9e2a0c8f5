//! One batch on which Redis and the caller's answer may disagree, and what would make them agree.

use std::sync::Arc;

use crate::counters::charge::Charge;
use crate::counters::redis::calls::{Progress, Ticket};
use crate::limit::{Millis, Op, Rule, SECOND};
use crate::store::StoreError;

/// A batch that got no whole answer, and how far it came.
pub struct Unfinished {
    pub error: StoreError,
    /// The positions of the charges that are known to have been applied. They have their results.
    pub applied: Vec<usize>,
    pub doubt: Option<Doubt>,
}

/// A step of a batch that may have run, or may yet.
pub struct Doubt {
    /// Tells in the end which it was.
    pub ticket: Arc<Ticket>,
    /// The positions of its charges in the batch.
    pub places: Vec<usize>,
}

/// Nothing of the batch was sent.
impl From<StoreError> for Unfinished {
    fn from(error: StoreError) -> Self {
        Self {
            error,
            applied: Vec::new(),
            doubt: None,
        }
    }
}

/// What the caller of an unfinished batch was told.
pub enum Answered {
    /// So all of it must land, once. See [`crate::counters::Applied::replay_mark`] for the mark.
    Served { replay_mark: Option<Box<Charge>> },
    /// So it must leave nothing behind.
    Refused,
}

/// An unfinished batch, with the answer that its caller got.
pub struct Entry {
    pub charges: Vec<Charge>,
    /// When it was decided.
    pub at: Millis,
    answered: Answered,
    /// As in [`Unfinished`].
    applied: Vec<usize>,
    doubt: Option<Doubt>,
}

/// The two batches that make an entry good, in the order in which they are sent.
pub struct Remedy {
    /// They take back what should not have landed.
    pub refunds: Vec<Charge>,
    /// The charges that have yet to land.
    pub due: Vec<Charge>,
}

/// Whether the charge only reads or takes, so that it adds up with others in any order.
pub fn only_takes(charge: &Charge) -> bool {
    matches!(charge.op, Op::Read | Op::Take { .. })
}

impl Entry {
    /// `charges` are as they were sent to Redis, or as the fallback let them land.
    pub fn new(
        charges: Vec<Charge>,
        at: Millis,
        unfinished: Unfinished,
        answered: Answered,
    ) -> Self {
        // With no doubt left, the entry can be merged with others, or dropped if it was refused.
        let is_open = |doubt: &Doubt| !matches!(doubt.ticket.progress(), Progress::NotRun(_));
        Self {
            charges,
            at,
            answered,
            applied: unfinished.applied,
            doubt: unfinished.doubt.filter(is_open),
        }
    }

    fn is_served(&self) -> bool {
        matches!(self.answered, Answered::Served { .. })
    }

    fn replay_mark(&self) -> Option<&Charge> {
        match &self.answered {
            Answered::Served { replay_mark } => replay_mark.as_deref(),
            Answered::Refused => None,
        }
    }

    /// Whether it is certain that Redis has applied none of it.
    fn is_untried(&self) -> bool {
        self.applied.is_empty() && self.doubt.is_none()
    }

    /// Whether Redis already agrees with the answer.
    pub(super) fn needs_nothing(&self) -> bool {
        let only_reads = self.charges.iter().all(|charge| charge.op == Op::Read);
        only_reads || (!self.is_served() && self.is_untried())
    }

    /// Adds the amounts of `later`, if they could as well have come in one batch. Says whether it did.
    pub(super) fn absorb(&mut self, later: &Self) -> bool {
        if !self.can_absorb(later) {
            return false;
        }
        for (own, other) in self.charges.iter_mut().zip(&later.charges) {
            own.op = Op::take(own.op.taken().saturating_add(other.op.taken()));
        }
        true
    }

    fn can_absorb(&self, later: &Self) -> bool {
        let is_plain =
            |entry: &Self| entry.is_served() && entry.is_untried() && entry.replay_mark().is_none();
        let adds_up = |(own, other): (&Charge, &Charge)| {
            let is_timely = match own.rule {
                // The rule names the period, and within one the time makes no difference.
                Rule::Window(_) | Rule::Allowance(_) | Rule::Balance(_) => true,
                // These forget use as it ages, and the merged use all has the earlier time.
                Rule::Bucket(_) | Rule::Sliding(_) | Rule::Ban(_) => later.at - self.at < SECOND,
                Rule::Hold(_) | Rule::Once(_) => false,
            };
            is_timely
                && own.key == other.key
                && own.rule == other.rule
                && only_takes(own)
                && only_takes(other)
        };
        is_plain(self)
            && is_plain(later)
            && self.charges.len() == later.charges.len()
            && self.charges.iter().zip(&later.charges).all(adds_up)
    }

    /// Takes in what became of the step that was in doubt. False while that is not known.
    pub fn resolve_doubt(&mut self) -> bool {
        let Some(Doubt { ticket, places }) = &self.doubt else {
            return true;
        };
        match ticket.progress() {
            Progress::Queued | Progress::Sent(_) | Progress::InDoubt(_) => return false,
            Progress::Ran(ran) if ran.admitted => {
                // The fallback may have changed the entry's copies, but a refund must match what ran.
                let sent = &ticket.batch.charges;
                for ((place, sent), result) in places.iter().zip(sent).zip(ran.results) {
                    self.charges[*place] = Charge {
                        result,
                        ..sent.clone()
                    };
                }
                self.applied.extend(places);
            }
            Progress::Ran(_) | Progress::NotRun(_) => {}
        }
        self.doubt = None;
        true
    }

    /// What to send `now`, once no doubt is left.
    pub fn remedy(&self, now: Millis) -> Remedy {
        let keeps_applied = self.keeps_applied();
        // A release or an earning cannot be taken back, so the mark that says it is done stays too.
        let keeps_marks = self
            .applied
            .iter()
            .any(|place| !only_takes(&self.charges[*place]));
        let mut remedy = Remedy {
            refunds: Vec::new(),
            due: Vec::new(),
        };
        for (place, charge) in self.charges.iter().enumerate() {
            let is_applied = self.applied.contains(&place);
            let was_taken = is_applied && matches!(charge.op, Op::Take { .. }) && charge.lands();
            let is_kept = keeps_applied || (keeps_marks && charge.is_mark());
            let is_undone = was_taken && !is_kept;
            if is_undone {
                remedy.refunds.push(charge.undone());
            }
            if self.is_served() && (!is_applied || is_undone) {
                remedy.due.extend(charge.replayed(self.at, now));
            }
        }
        if let Some(mark) = self.replay_mark() {
            remedy.due.extend(mark.replayed(self.at, now));
        }
        remedy
    }

    /// Whether the part that Redis has applied can stay, with the rest added to it.
    ///
    /// A step that is still to come may hold a mark, and the mark may show that the batch has landed
    /// by another way. So if such a step is left, or there is a replay mark, the applied part is
    /// undone, and the whole batch is sent again to land or be refused as one.
    fn keeps_applied(&self) -> bool {
        let is_past = |(place, charge): (usize, &Charge)| {
            self.applied.contains(&place) || !charge.can_refuse()
        };
        self.is_served()
            && self.replay_mark().is_none()
            && self.charges.iter().enumerate().all(is_past)
    }
}
