//! What links one request to another: request ids, confirmation tokens, receipts and usage tokens.

use super::Pending;
use crate::counters::Charge;
use crate::digest::Digest;
use crate::engine::pricing::{Pricer, Refused};
use crate::engine::tokens::retry::{RETRY_WINDOW, RequestId, Reservation};
use crate::engine::tokens::{Attempt, Confirmation, Context, Receipt, ReplayMark, Sealed};
use crate::engine::{Decision, tokens};
use crate::limit::{Ceiling, MINUTE, Millis, Op, Rule, State};
use crate::policy::{Action, Cause, Name, Route};
use crate::telemetry::{Incident, TokenResult};

/// The charge that a decision's receipt and tokens are about. A retry has its first attempt's, so
/// that only one of each can be used.
struct Origin {
    id: Digest,
    at: Millis,
    reservation: Option<Reservation>,
}

impl<'a> Pending<'_, 'a> {
    pub(super) fn price_with_token(
        &mut self,
        route: &Route,
        attribute: usize,
    ) -> Result<(), Refused<'a>> {
        let token = self
            .open_token(route, attribute)
            .map_err(|why| self.reject_token(why))?;
        self.pricer.price(
            &mut self.plan,
            &mut self.binding,
            route,
            &token.contents.deferred,
        )?;
        self.token_mark = Some(self.plan.charges.len());
        self.plan.charges.push(token.mark(None));
        Ok(())
    }

    pub(super) fn add_earning_marks(&mut self, route: &Route) {
        let start = self.plan.charges.len();
        for (index, step) in route.steps.iter().enumerate() {
            if let Action::Earn(_, Some(attribute)) = step.action
                && let Some(id) = self.binding.digest(attribute)
            {
                self.plan.charges.push(tokens::grant_mark(
                    self.plan.charges[index].key,
                    id,
                    self.pricer.now,
                ));
            }
        }
        self.earning_marks = start..self.plan.charges.len();
    }

    pub(super) fn add_retry_marks(&mut self, route: &Route) {
        let id = RequestId::of(self.request);
        let marks = [
            id.claim(self.pricer.now),
            self.mark_of_release_0_1(route),
            id.last_failure(),
        ];
        self.retry_marks = Some((id, self.plan.charges.len()));
        self.plan.charges.extend(marks);
    }

    /// Refuses where 0.1, which marked an id by its route and bound attributes, has charged it. Sets nothing.
    fn mark_of_release_0_1(&self, route: &Route) -> Charge {
        let context =
            postcard::to_stdvec(&Context::of(&self.binding, &route.name)).unwrap_or_default();
        let domain = self.binding.policy.domain.as_bytes();
        let id = Digest::of_parts([b"request", domain, self.request.id, &context]);
        let home = self.plan.charges.first().map(|charge| charge.key);
        Charge {
            op: Op::Take { amount: 0, need: 0 },
            ..Charge::mark(id, 0, home)
        }
    }

    fn origin(&self) -> Origin {
        // A mark with no reading was set nowhere, because the store was full.
        let is_set = |(_, at): &(_, usize)| {
            self.plan.charges[*at..]
                .iter()
                .take(2)
                .any(|mark| mark.result.reading.used > 0)
        };
        let marks = self.retry_marks.filter(is_set);
        let Some((id, [claim, old, last_failure])) =
            marks.map(|(id, at)| (id, &self.plan.charges[at..]))
        else {
            return Origin {
                id: self.engine.keyring.unique(),
                at: self.pricer.now,
                reservation: None,
            };
        };
        match claim.result.reading.reset {
            0 => Origin {
                id: old.key.0,
                at: old.result.reading.reset - RETRY_WINDOW,
                reservation: None,
            },
            until => {
                let reservation = id.reservation(until - RETRY_WINDOW, last_failure);
                Origin {
                    id: reservation.origin(),
                    at: reservation.at,
                    reservation: Some(reservation),
                }
            }
        }
    }

    fn open_token(
        &mut self,
        route: &Route,
        attribute: usize,
    ) -> Result<Sealed<Confirmation>, TokenResult> {
        let policy = self.binding.policy;
        let text = self.binding.spell(attribute);
        let token: Sealed<Confirmation> =
            self.engine
                .keyring
                .open(&text, Some(&policy.domain), self.pricer.now)?;
        let is_same = |(name, digest): &(Name, _)| {
            policy
                .attribute(name)
                .is_some_and(|index| self.binding.digest(index) == *digest)
        };
        // A reload may have renamed the route. It must then still charge all that was deferred.
        let redeems = |(name, _): &(Name, _)| {
            route.steps.iter().any(|step| {
                matches!(step.action, Action::Redeem(_)) && policy.limits[step.limit].name == *name
            })
        };
        let is_its_route = match policy.routes_by_name.get(&token.contents.route) {
            Some(named) if policy.routes[*named].token.is_some() => {
                token.contents.route == route.name
            }
            _ => token.contents.deferred.iter().all(redeems),
        };
        if is_its_route && token.contents.holder.iter().all(is_same) {
            Ok(token)
        } else {
            Err(TokenResult::Invalid)
        }
    }

    pub(super) fn reject_token(&self, why: TokenResult) -> Refused<'a> {
        self.count(Incident::Confirmation(why), 1);
        let message = "the confirmation token is missing, used, expired or someone else's";
        Refused::because(self.binding.policy, Cause::InvalidConfirmation, message)
    }

    /// The receipt, the confirmation token and the usage token, as far as the route has them.
    pub(super) fn issue_tokens(
        &mut self,
        decision: &mut Decision,
        route: &Route,
        replay_mark: Option<Digest>,
    ) {
        let Decision {
            is_retry,
            is_degraded,
            ..
        } = *decision;
        let put_off = route
            .confirm
            .as_ref()
            .filter(|_| self.plan.deferred.is_some())
            .map_or(&[][..], |confirm| &confirm.defer);
        let deferred = self.plan.deferred.take().filter(|_| !self.is_shadow());
        decision.status = if deferred.is_some() { 202 } else { 200 };
        let settles = route.settles && !self.binding.is_refund && !self.request.is_never_settled;
        if self.request.dry_run || !(settles || deferred.is_some() || route.usage.is_some()) {
            return;
        }

        let Origin {
            id: origin,
            at,
            reservation,
        } = self.origin();
        let id = |kind: &[u8]| tokens::id_of(kind, origin, at);
        let policy = self.binding.policy;
        let domain = || policy.domain.clone();
        if settles {
            let attempt = reservation.map(|reservation| Attempt {
                reservation,
                id: self.engine.keyring.unique(),
            });
            let replay_mark = replay_mark.map(|id| ReplayMark { id, at });
            let contents = Receipt {
                attempt,
                replay_mark,
                ..self.receipt(route, put_off, is_retry.then_some(at), is_degraded)
            };
            let id = *self.receipt.insert(id(b"receipt"));
            decision.receipt = self.engine.keyring.seal(&Sealed {
                domain: domain(),
                id,
                expires: at + policy.settle_within,
                contents,
            });
        }
        if let (Some(deferred), Some(confirm)) = (deferred, &route.confirm) {
            let part = |index: &usize| {
                (
                    policy.scope.attributes[*index].name.clone(),
                    self.binding.digest(*index),
                )
            };
            let contents = Confirmation {
                route: confirm.route.clone(),
                holder: confirm.by.iter().map(part).collect(),
                deferred,
            };
            let sealed = Sealed {
                domain: domain(),
                id: id(b"confirmation"),
                expires: at + confirm.within,
                contents,
            };
            decision.confirmation_token = self.engine.keyring.seal(&sealed);
        }
        if route.usage.is_some() {
            let contents = Context::of(&self.binding, &route.name);
            let sealed = Sealed {
                domain: domain(),
                id: id(b"usage"),
                expires: self.pricer.now + MINUTE,
                contents,
            };
            decision.usage_token = self.engine.keyring.seal(&sealed);
        }
    }

    /// `put_off` are the limits that wait for a confirmation, and `first_attempt` is when a retried
    /// request was charged.
    fn receipt(
        &mut self,
        route: &Route,
        put_off: &[usize],
        first_attempt: Option<Millis>,
        is_degraded: bool,
    ) -> Receipt {
        let mut reserved = Vec::new();
        for (step, charge) in route.steps.iter().zip(&self.plan.charges) {
            let is_drawn = matches!(step.action, Action::Charge(_) | Action::Redeem(_));
            if !is_drawn || put_off.contains(&step.limit) || !charge.fits() {
                continue;
            }
            let limit = &self.binding.policy.limits[step.limit];
            if limit.is_in_flight() {
                continue;
            }
            let refund_tag = first_attempt.and_then(|now| {
                let pricer = Pricer { now, ..self.pricer };
                let rule = pricer
                    .rule(&mut self.binding, limit, Ceiling::THE_LIMIT)
                    .ok()?;
                Some(rule.apply(&mut State::Empty, now, charge.op))
            });
            // Only the store that made a draw on a balance knows its place, and zero says so.
            let is_unknown =
                matches!(charge.rule, Rule::Balance(_)) && (is_degraded || refund_tag.is_some());
            let refund_tag = if is_unknown {
                0
            } else {
                refund_tag.unwrap_or(charge.result.refund_tag)
            };
            reserved.push((charge.key, charge.op.taken(), refund_tag));
        }
        Receipt {
            context: Context::of(&self.binding, &route.name),
            cost: self.plan.cost,
            reserved,
            home: self.plan.charges.first().map(|charge| charge.key),
            attempt: None,
            replay_mark: None,
            flight: self.binding.flight,
        }
    }
}
