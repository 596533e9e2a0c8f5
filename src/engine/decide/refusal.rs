//! Chooses which refusal a request gets, and how long its caller is told to wait.

use super::pending::Pending;
use crate::counters::Charge;
use crate::engine::pricing::{Refused, limit_of};
use crate::engine::reply::decision::Decision;
use crate::limit::{Millis, Verdict};
use crate::policy::Cause;
use crate::telemetry::{Outcome, TokenResult};

impl<'a> Pending<'_, 'a> {
    /// Sets `refused` for a batch that was not admitted and is no retry. `failure` is set if the
    /// store's own failure was the reason.
    pub(super) fn find_refusal(&mut self, failure: Option<Cause>) {
        // A ban replaces even a refusal that was found before the store was asked.
        if let Some(index) = self.refusing_ban() {
            self.refused = self.refused_by(index);
        } else if failure.is_none() && self.was_token_used() {
            self.refused = Some(self.reject_token(TokenResult::Replayed));
        } else if self.refused.is_none() {
            self.refused = match failure {
                Some(cause) => {
                    let message = "the limits cannot be checked right now";
                    Some(Refused::because(self.binding.policy, cause, message))
                }
                None => self.refused_by_limit(),
            };
        }
    }

    /// The refusal of the first limit that refused. One that can never hold the request comes before
    /// any that is merely used up, or the caller would wait in vain.
    fn refused_by_limit(&self) -> Option<Refused<'a>> {
        let charges = &self.plan.charges;
        let index = charges
            .iter()
            .position(|charge| charge.refuses() && is_too_large(charge))
            .or_else(|| charges.iter().position(Charge::refuses))?;
        self.refused_by(index)
    }

    /// The refusal of the limit whose charge is at `index` in the plan. `None` if that is a mark.
    fn refused_by(&self, index: usize) -> Option<Refused<'a>> {
        let policy = self.binding.policy;
        let charge = &self.plan.charges[index];
        let limit = limit_of(policy, charge)?;
        let mut refusal = &*limit.refusal;
        let reason = if is_too_large(charge) {
            refusal = policy.reply.refusal(Cause::CostExceedsCapacity);
            "can never hold a request this large"
        } else if limit.is_ban() {
            "has led to a ban"
        } else {
            "has been reached"
        };
        Some(Refused {
            refusal,
            message: format!("the limit `{}` {reason}", limit.name).into(),
            limit: Some(index),
        })
    }

    /// Fills in the decision for a refused request.
    pub(super) fn refuse(&self, decision: &mut Decision, refused: &Refused<'_>) {
        let refusal = refused.refusal;
        if let Some(index) = refused.limit {
            decision.limit = decision.limits[index].name.clone();
        }
        decision.code = refusal.code.clone();
        if self.is_shadow() {
            decision.outcome = Outcome::Shadow;
            return;
        }

        // A request that can never fit is wrong in itself, so it counts as rejected.
        let is_limited = refused
            .limit
            .is_some_and(|index| !is_too_large(&self.plan.charges[index]));
        decision.outcome = if is_limited {
            Outcome::Limited
        } else {
            Outcome::Rejected
        };
        decision.status = refusal.status;
        if refusal.sends_retry_after {
            decision.retry_after = self.wait(is_limited).or(refusal.retry_after);
        }
    }

    /// How long the limits say that the caller should wait, if they say.
    fn wait(&self, is_limited: bool) -> Option<Millis> {
        if is_limited && let Some(wait) = self.longest_wait() {
            return Some(wait);
        }
        // A ban's end is worth knowing even if the request would be refused after it.
        let ban = &self.plan.charges[self.refusing_ban()?];
        wait_of(ban)
    }

    /// How long until the request fits all its limits. `None` if waiting does not help with one.
    fn longest_wait(&self) -> Option<Millis> {
        let mut longest = 0;
        for charge in &self.plan.charges {
            if charge.refuses() {
                longest = longest.max(wait_of(charge)?);
            }
        }
        Some(longest)
    }
}

/// Whether a charge would not fit even if its limit were unused.
fn is_too_large(charge: &Charge) -> bool {
    charge.result.verdict == Verdict::TooLarge
}

/// How long until a refused charge fits. `None` if waiting does not help.
fn wait_of(charge: &Charge) -> Option<Millis> {
    match charge.result.verdict {
        Verdict::Wait(wait) => Some(wait.max(0)),
        Verdict::Fits | Verdict::Full | Verdict::TooLarge => None,
    }
}
