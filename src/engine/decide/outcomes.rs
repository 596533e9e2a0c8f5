//! Bans, and limits that count Weir's own refusals.

use super::pending::Pending;
use crate::counters::{Charge, Mode, Purpose};
use crate::engine::charging::{apply_owed, count_bans_and_overage};
use crate::engine::pricing::{self, limit_of, outcomes};
use crate::limit::{Micros, Op, UNIT};
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Answer;
use crate::policy::{Limit, Policy, Route};

impl Pending<'_, '_> {
    /// Makes a plan that only reads check its bans too. A banned caller is told so, whatever else is
    /// wrong with its request.
    pub(super) fn check_bans(&mut self) {
        for charge in &mut self.plan.charges {
            if let Some(limit) = limit_of(self.binding.policy, charge)
                && limit.is_ban()
            {
                charge.op = outcomes::gate(limit);
            }
        }
    }

    /// The position among the plan's charges of a ban that is in force.
    pub(super) fn refusing_ban(&self) -> Option<usize> {
        let policy = self.binding.policy;
        self.plan.charges.iter().position(|charge| {
            charge.refuses() && limit_of(policy, charge).is_some_and(Limit::is_ban)
        })
    }

    /// Charges a refusal to the limits that count it. This needs a batch of its own, since only the
    /// first one showed whether and how the request is refused. It lands before the reply leaves, so
    /// that a ban holds from the next request on.
    pub(super) async fn count_refusal(&mut self) {
        let Some(route) = self.route() else { return };
        let Some(refused) = &self.refused else { return };
        let refusal = refused.refusal;
        let answer = Answer {
            status: refusal.status,
            code: &refusal.code,
            ..Answer::default()
        };
        // The refusal is the response that the client gets, so `response.status` reads it too.
        self.binding.inputs.response.status = Some(refusal.status);
        let policy = self.binding.policy;
        let env = self.binding.env();
        let mut charges = Vec::new();
        for charge in &self.plan.charges {
            if let Some(amount) = counted_amount(policy, route, charge, env, &answer) {
                charges.push(Charge {
                    op: Op::Take { amount, need: 0 },
                    mode: Mode::Force,
                    ..charge.clone()
                });
            }
        }
        self.binding.inputs.response.status = None;

        let counters = &self.engine.counters;
        let now = self.pricer.now;
        if apply_owed(counters, self.metrics, &mut charges, now, Purpose::Decision).await {
            count_bans_and_overage(self.metrics, &charges);
        }
    }
}

/// What the refusal in `answer` adds to the limit of `charge`. `None` if it does not count there.
fn counted_amount(
    policy: &Policy,
    route: &Route,
    charge: &Charge,
    env: Env<'_>,
    answer: &Answer<'_>,
) -> Option<Micros> {
    let position = usize::from(charge.label?);
    let when = policy.limits[position].count_when.as_ref()?;
    let draw = route.draw_on(position)?;
    // What a limit refuses itself does not count, or it might never free up.
    if !charge.fits() {
        return None;
    }
    // A condition that reads only the request is about requests that are admitted.
    if !when.uses.refusal && !when.uses.response {
        return None;
    }
    if when.tree.eval(env.without_estimates().with_answer(answer)) != Ok(true) {
        return None;
    }
    // The request may have been refused for lacking what the amount reads. It still counts once.
    Some(pricing::drawn(draw, env).unwrap_or(UNIT))
}
