//! Issues an admitted request's receipt, confirmation token and usage token.

use super::pending::Pending;
use super::retries::Origin;
use crate::counters::{Applied, Charge, Key};
use crate::engine::ledger;
use crate::engine::pricing::{Doubt, Pricer};
use crate::engine::reply::decision::{Decision, OwnReceipt};
use crate::engine::request::binding::Binding;
use crate::engine::tokens::{
    Attempt, Booking, Confirmation, Context, Deferred, HolderAttribute, Receipt, ReplayMark,
    Reserved, Sealed, id_of,
};
use crate::limit::{Ceiling, MINUTE, Millis, Rule, State};
use crate::policy::{Action, Confirm, Limit, Route};

/// The status of a request that is let through to be parked until it is confirmed.
const AWAITS_CONFIRMATION: u16 = 202;
/// A usage token only has to last while Envoy passes the same request on to Weir.
const USAGE_TOKEN_LIFE: Millis = MINUTE;

impl Pending<'_, '_> {
    /// Gives the decision whichever of the three its route calls for.
    pub(super) fn issue_tokens(
        &mut self,
        decision: &mut Decision,
        route: &Route,
        applied: &Applied,
    ) {
        let mut deferred = self.plan.deferred.take();
        let deferred_limits: &[usize] = match &route.confirm {
            Some(confirm) if deferred.is_some() => &confirm.defer,
            _ => &[],
        };
        // Shadow mode must not hold a request up, so it asks for no confirmation.
        if self.is_shadow() {
            deferred = None;
        }
        if deferred.is_some() {
            decision.status = AWAITS_CONFIRMATION;
        }
        // A dry run has been charged nothing, so a receipt would refund what was never taken.
        if self.request.dry_run {
            return;
        }
        let settles = route.settles && !self.binding.is_refund && !self.request.is_never_settled;
        if !settles && deferred.is_none() && route.usage.is_none() {
            return;
        }

        let origin = self.origin();
        // A repeat of an id that has earned is charged nothing, and has no reservation to settle.
        if settles && (origin.is_claimed || !decision.is_retry) {
            let charged = Charged {
                first_attempt_at: decision.is_retry.then_some(origin.at),
                is_degraded: applied.is_degraded,
            };
            let reserved = self.reserved(route, deferred_limits, charged);
            let booking = self.booking(origin, decision.is_retry);
            let receipt = self.receipt(route, origin, reserved, booking, applied);
            if self.request.is_settled_here {
                decision.own_receipt = Some(OwnReceipt(receipt.into()));
            } else {
                decision.receipt = self.engine.keyring.seal(&receipt);
            }
        }
        if let Some(deferred) = deferred
            && let Some(confirm) = &route.confirm
        {
            decision.confirmation_token = self.seal_confirmation(confirm, origin, deferred);
        }
        if route.usage.is_some() {
            decision.usage_token = self.seal_usage_token(route, origin);
        }
    }

    /// Lists the counters that the settlement may adjust, with what each was charged.
    fn reserved(
        &mut self,
        route: &Route,
        deferred_limits: &[usize],
        charged: Charged,
    ) -> Vec<Reserved> {
        let mut reserved = Vec::new();
        for (step, charge) in route.steps.iter().zip(&self.plan.charges) {
            if !matches!(step.action, Action::Charge(_) | Action::Redeem(_)) {
                continue;
            }
            // A deferred amount is charged by its confirmation. A charge that did not fit belongs
            // to a limit in shadow mode, and was left out of the batch.
            if deferred_limits.contains(&step.limit) || !charge.fits() {
                continue;
            }
            // A place in flight has no price to adjust. The settlement frees it by the request's id.
            let limit = &self.binding.policy.limits[step.limit];
            if limit.is_in_flight() {
                continue;
            }
            reserved.push(Reserved {
                key: charge.key,
                amount: charge.op.taken(),
                refund_tag: charged.refund_tag(self.pricer, &mut self.binding, limit, charge),
            });
        }
        reserved
    }

    /// Lists the counters that the settlement is to grant or free something on, if there are any.
    fn awaited(&self, route: &Route) -> Option<Vec<Key>> {
        let mut keys = Vec::new();
        for (step, charge) in route.steps.iter().zip(&self.plan.charges) {
            if step.action.awaits_reward(&route.cost) {
                keys.push(charge.key);
            }
        }
        (!keys.is_empty()).then_some(keys)
    }

    /// Says how the decision is recorded or, for a retry, how its first attempt was.
    fn booking(&mut self, origin: Origin, is_retry: bool) -> Booking {
        // A retry is not recorded. Unless it shares a reservation, it has no estimate to take back.
        let is_recorded = !is_retry || origin.reservation.is_some();
        Booking {
            decided: origin.at,
            is_estimate: self.plan.doubt != Doubt::Nothing && is_recorded,
            estimated_cost: self.plan.doubt.part_of(self.plan.cost),
            is_own: self.request.is_settled_here,
            line: ledger::line_of(&mut self.binding),
        }
    }

    fn receipt(
        &mut self,
        route: &Route,
        origin: Origin,
        reserved: Vec<Reserved>,
        booking: Booking,
        applied: &Applied,
    ) -> Sealed<Receipt> {
        let policy = self.binding.policy;
        let keyring = &self.engine.keyring;
        let attempt = origin.reservation.map(|reservation| Attempt {
            reservation,
            id: keyring.unique(),
        });
        let replay_mark = applied
            .replay_mark
            .map(|id| ReplayMark { id, at: origin.at });
        let id = id_of::<Receipt>(origin.id, origin.at);
        self.receipt_id = Some(id);
        Sealed {
            domain: policy.domain.clone(),
            id,
            // This counts from the charge, so that all attempts' receipts expire before their
            // shared mark does.
            expires: origin.at + policy.settle_within,
            contents: Receipt {
                context: Context::of(&self.binding, &route.name),
                cost: self.plan.cost,
                reserved,
                home: self.plan.charges.first().map(|charge| charge.key),
                attempt,
                replay_mark,
                flight: self.binding.flight,
                booking: Some(booking),
                awaited: self.awaited(route),
            },
        }
    }

    fn seal_confirmation(
        &mut self,
        confirm: &Confirm,
        origin: Origin,
        deferred: Vec<Deferred>,
    ) -> String {
        let policy = self.binding.policy;
        let mut holder = Vec::with_capacity(confirm.by.len());
        for &index in &confirm.by {
            holder.push(HolderAttribute {
                name: policy.scope.attributes[index].name.clone(),
                digest: self.binding.digest(index),
            });
        }
        self.engine.keyring.seal(&Sealed {
            domain: policy.domain.clone(),
            id: id_of::<Confirmation>(origin.id, origin.at),
            expires: origin.at + confirm.within,
            contents: Confirmation {
                route: confirm.route.clone(),
                holder,
                deferred,
            },
        })
    }

    fn seal_usage_token(&self, route: &Route, origin: Origin) -> String {
        self.engine.keyring.seal(&Sealed {
            domain: self.binding.policy.domain.clone(),
            id: id_of::<Context>(origin.id, origin.at),
            // It changes nothing and sets no mark, so a retry can have a fresh one.
            expires: self.pricer.now + USAGE_TOKEN_LIFE,
            contents: Context::of(&self.binding, &route.name),
        })
    }
}

/// How a request came to be charged, which decides whether the store's refund tags can be used.
#[derive(Clone, Copy)]
struct Charged {
    /// When the first attempt was charged, if this request is a retry.
    first_attempt_at: Option<Millis>,
    /// This replica counted the charge by itself, and Redis has yet to.
    is_degraded: bool,
}

impl Charged {
    /// What a refund of `charge` must bring.
    fn refund_tag(
        self,
        pricer: Pricer,
        binding: &mut Binding<'_>,
        limit: &Limit,
        charge: &Charge,
    ) -> Millis {
        // A retry's batch did not land, so the store gave it no tag. For most limits the tag follows
        // from the time alone, and repeating the first attempt on an empty counter gives it again.
        let mut first_attempts_tag = None;
        if let Some(then) = self.first_attempt_at {
            let pricer = Pricer {
                now: then,
                ..pricer
            };
            if let Ok(rule) = pricer.rule(binding, limit, Ceiling::THE_LIMIT) {
                first_attempts_tag = Some(rule.apply(&mut State::Empty, then, charge.op));
            }
        }
        // A balance's tag is the draw's place among all its draws. Only the store that made the draw
        // knows that, and zero says that it is not known.
        let is_from_store = !self.is_degraded && first_attempts_tag.is_none();
        if matches!(charge.rule, Rule::Balance(_)) && !is_from_store {
            return 0;
        }
        first_attempts_tag.unwrap_or(charge.result.refund_tag)
    }
}
