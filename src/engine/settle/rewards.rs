//! Lands the `earn` and `release` steps that have waited for the response.
//!
//! They have a batch of their own, because an id that has earned before must refuse them and not the
//! request's price. That batch comes before the price's, so a settlement that fails between the two
//! can be sent again, and then loses nothing.

use super::settling::Settling;
use crate::counters::{Charge, Mode, Purpose};
use crate::digest::Digest;
use crate::engine::pricing;
use crate::engine::tokens::retry::RETRY_WINDOW;
use crate::engine::tokens::{MARK_MARGIN, grant_mark};
use crate::limit::{Micros, Op};
use crate::policy::Action;
use crate::policy::expr::{Formula, Num};

impl Settling<'_> {
    /// Grants and frees what the response calls for, unless the receipt has been used.
    pub(super) async fn land_rewards(&mut self) {
        let mut charges = self.rewards();
        if charges.is_empty() {
            return;
        }
        let receipt = &self.receipt.contents;
        let until = self.receipt.expires + MARK_MARGIN;
        let mark = |of: Digest, until| {
            let id = Digest::of_parts([b"rewards", &of.0[..]]);
            Charge::mark(id, until, receipt.home)
        };
        charges.push(mark(self.receipt.id, until));
        let mut use_of_receipt = self.receipt.id;
        if let Some(attempt) = receipt.attempt {
            use_of_receipt = attempt.id;
            // Attempts that follow a failure have another reservation, and so another receipt's id.
            let reservation = attempt.reservation;
            let request = reservation.request.digest();
            charges.push(mark(request, reservation.at + RETRY_WINDOW));
        }
        // This sets nothing, but refuses if the receipt has come before with another response.
        charges.push(Charge {
            op: Op::Take { amount: 0, need: 0 },
            ..Charge::mark(use_of_receipt, 0, receipt.home)
        });
        self.apply(&mut charges, self.pricer.now, Purpose::Settlement)
            .await;
    }

    /// The charges of the steps that have waited, and the marks of the ids that they earn for.
    fn rewards(&mut self) -> Vec<Charge> {
        let mut rewards = Vec::new();
        let Some(awaited) = &self.receipt.contents.awaited else {
            return rewards;
        };
        let mut marks = Vec::new();
        for charge in &self.plan.charges {
            if !awaited.contains(&charge.key) {
                continue;
            }
            let limit = charge.label.map(usize::from);
            let mut steps = self.matched.route.steps.iter();
            let Some(step) = steps.find(|step| Some(step.limit) == limit) else {
                continue;
            };
            let Some(amount) = step.action.reward().and_then(|own| self.reward_of(own)) else {
                continue;
            };
            let mut op = Op::Release(amount);
            if let Action::Earn(_, id) = step.action {
                op = Op::Grant(amount);
                if let Some(id) = id.and_then(|id| self.binding.digest(id)) {
                    marks.push(grant_mark(charge.key, id, self.pricer.now));
                }
            }
            rewards.push(Charge {
                op,
                mode: Mode::Force,
                ..charge.clone()
            });
        }
        rewards.append(&mut marks);
        rewards
    }

    /// What a step's formula comes to. `None` if that is nothing, which uses up no id.
    fn reward_of(&self, formula: &Formula<Num>) -> Option<Micros> {
        // Nothing is given on the strength of an estimate.
        let env = self.binding.env().without_estimates();
        let reads_estimate = formula.uses.cost && self.matched.route.cost.tree.eval(env).is_err();
        if self.price.is_refunded || reads_estimate {
            return None;
        }
        let amount = formula.tree.eval(env).and_then(pricing::amount).ok()?;
        (amount > 0).then_some(amount)
    }
}
