//! Who waits for a decision, and what becomes of one that nobody waits for any more.

use super::pending::Pending;
use crate::counters::{Applied, Purpose};
use crate::engine::charging::apply_owed;
use crate::limit::{Op, Rule};

/// Whoever asked for a decision. One that has left never gets it, and so must not be charged.
pub trait Caller {
    /// Whether it has stopped waiting. This may let the thread's other tasks run.
    fn has_left(&mut self) -> impl Future<Output = bool> + Send;
}

/// A caller that waits however long the decision takes.
pub struct Patient;

impl Caller for Patient {
    async fn has_left(&mut self) -> bool {
        false
    }
}

/// Why a request got no decision. It has not been charged or recorded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Undecided {
    CallerLeft,
    /// The decision depends on the body that the request offers, which may have `most` bytes.
    NeedsBody {
        most: usize,
    },
}

impl Pending<'_, '_> {
    /// Whether the batch can be taken back once it has landed. One with an id cannot: a retry may
    /// have found its mark already, and passed because this attempt had paid.
    pub(super) fn can_be_undone(&self) -> bool {
        self.retry_marks.is_none() && self.earning_marks.is_empty()
    }

    /// Gives back all that the batch took, which makes a confirmation token usable again too.
    pub(super) async fn undo(&self, applied: &Applied) {
        if !applied.admitted || self.request.dry_run {
            return;
        }
        let mut refunds = Vec::new();
        for charge in &self.plan.charges {
            if !charge.lands() || !matches!(charge.op, Op::Take { .. }) {
                continue;
            }
            let mut taken = charge.clone();
            // Only the store that made a draw on a balance knows its tag. Zero says that it is unknown.
            if applied.is_degraded && matches!(taken.rule, Rule::Balance(_)) {
                taken.result.refund_tag = 0;
            }
            refunds.push(taken.undone());
        }
        let counters = &self.engine.counters;
        let now = self.engine.clock.now();
        apply_owed(
            counters,
            self.metrics,
            &mut refunds,
            now,
            Purpose::Settlement,
        )
        .await;
    }
}
