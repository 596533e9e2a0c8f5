//! Bans, and limits that count Weir's own refusals.

use super::Pending;
use crate::counters::{Charge, Mode, Purpose};
use crate::engine::pricing;
use crate::engine::pricing::outcomes;
use crate::limit::{Op, UNIT};
use crate::policy::Action;
use crate::policy::expr::inputs::Answer;

impl Pending<'_, '_> {
    /// A banned caller is told so, whatever else is wrong with its request.
    pub(super) fn check_bans(&mut self) {
        for charge in &mut self.plan.charges {
            let limit = charge
                .label
                .map(|at| &self.binding.policy.limits[usize::from(at)]);
            if let Some(ban) = limit.filter(|limit| limit.is_ban()) {
                charge.op = outcomes::gate(ban);
            }
        }
    }

    /// The position of a charge to a ban that is in force.
    pub(super) fn refusing_ban(&self) -> Option<usize> {
        let is_ban = |at: u16| self.binding.policy.limits[usize::from(at)].is_ban();
        self.plan
            .charges
            .iter()
            .position(|charge| charge.refuses() && charge.label.is_some_and(is_ban))
    }

    /// Lands before the reply leaves, so that a ban holds from the next request on.
    pub(super) async fn count_refusal(&mut self) {
        let (Some(route), Some(refused)) = (self.route(), &self.refused) else {
            return;
        };
        let status = refused.refusal.status;
        let code = &*refused.refusal.code;
        let answer = Answer {
            status,
            code,
            ..Answer::default()
        };
        // The refusal is the response that the client gets.
        self.binding.inputs.response = vec![Some(i64::from(status).into())];
        let policy = self.binding.policy;
        let env = self.binding.env();
        let strike = |charge: &Charge| {
            let position = usize::from(charge.label?);
            let when = policy.limits[position].count_when.as_ref()?;
            let step = route.steps.iter().find(|step| step.limit == position)?;
            let Action::Charge(draw) = &step.action else {
                return None;
            };
            // What a limit refuses itself does not count, or it might never free up.
            let counts = charge.fits()
                && (when.uses.refusal || when.uses.response)
                && when.tree.eval(env.without_estimates().with_answer(&answer)) == Ok(true);
            let op = Op::Take {
                amount: pricing::drawn(draw, env).unwrap_or(UNIT),
                need: 0,
            };
            counts.then(|| Charge {
                op,
                mode: Mode::Force,
                ..charge.clone()
            })
        };
        let mut strikes: Vec<_> = self.plan.charges.iter().filter_map(strike).collect();
        self.binding.inputs.response.clear();
        let metrics = self.metrics;
        if self
            .engine
            .apply_settling(&mut strikes, self.pricer.now, Purpose::Decision, metrics)
            .await
        {
            super::record::landed(metrics, &strikes);
        }
    }
}
