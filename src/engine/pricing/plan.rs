//! The batch of charges that one request sends to the counters.

use super::doubt::Doubt;
use crate::counters::Charge;
use crate::engine::tokens::Deferred;
use crate::limit::{Micros, Op, Verdict};
use crate::policy::expr::Fault;
use crate::policy::{Limit, Policy};

/// What a request costs, and the charges that take it.
#[derive(Default)]
pub struct Plan {
    pub cost: Micros,
    /// How much of the price the response may yet change.
    pub doubt: Doubt,
    /// First a charge for each limit, labelled with its position in the policy, and then any marks.
    /// They are one list because the store applies all of a batch or none.
    ///
    /// Once a plan has been priced, it has exactly one charge for each of the route's steps, in the
    /// same order. Before that, a limit may be missing.
    pub charges: Vec<Charge>,
    /// Why a limit is missing from `charges`. If several are, this is about the first.
    pub(super) gap: Option<Fault>,
    /// This is set if the request must be confirmed, and holds the amounts that wait until then.
    pub deferred: Option<Vec<Deferred>>,
}

/// Where a mark is in its plan, so that its result can be read once the store has answered.
#[derive(Clone, Copy)]
pub struct MarkPosition(usize);

impl Plan {
    /// Adds a mark to the batch.
    pub fn add_mark(&mut self, mark: Charge) -> MarkPosition {
        let position = MarkPosition(self.charges.len());
        self.charges.push(mark);
        position
    }

    pub fn mark(&self, position: MarkPosition) -> &Charge {
        &self.charges[position.0]
    }

    /// Leaves only the charges to limits. No [`MarkPosition`] from before may be used again.
    pub fn remove_marks(&mut self) {
        self.charges.retain(|charge| !charge.is_mark());
    }

    /// Makes every charge count as having fitted, so that the reply shows no limit as exceeded.
    pub fn clear_verdicts(&mut self) {
        for charge in &mut self.charges {
            charge.result.verdict = Verdict::Fits;
        }
    }

    /// Moves what the plan takes from `limits` to `deferred`, and only reads those limits for now.
    pub(super) fn defer(&mut self, policy: &Policy, limits: &[usize]) {
        let mut deferred = Vec::new();
        for charge in &mut self.charges {
            if let Some(position) = charge.label.map(usize::from)
                && limits.contains(&position)
                && let Op::Take { amount, .. } = charge.op
            {
                let limit = policy.limits[position].name.clone();
                deferred.push(Deferred { limit, amount });
                charge.op = Op::Read;
            }
        }
        self.deferred = Some(deferred);
    }
}

/// The limit that a charge is for, or `None` for a mark.
pub fn limit_of<'p>(policy: &'p Policy, charge: &Charge) -> Option<&'p Limit> {
    Some(&policy.limits[usize::from(charge.label?)])
}
