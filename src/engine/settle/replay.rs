//! Brings Redis a reservation that was made without it.
//!
//! While Redis is away, a replica decides by itself and keeps the batch in its backlog. The
//! settlement may go to another replica, and reach Redis before that backlog does. Its refund would
//! find nothing to give back, and the reservation would then land in full.
//!
//! So the settlement first brings the reservation itself, rebuilt from the receipt. Both it and the
//! backlog send the same replay mark along. Whichever comes first lands, and the mark refuses the
//! other.

use super::settling::Settling;
use crate::counters::{Charge, Purpose};
use crate::engine::pricing::Pricer;
use crate::engine::tokens::receipt_marks_until;
use crate::limit::Op;

impl Settling<'_> {
    /// Makes sure that the store has the receipt's reservation.
    pub(super) async fn replay_reservation(&mut self) {
        let receipt = &self.receipt.contents;
        let Some(replay_mark) = receipt.replay_mark else {
            return;
        };
        let reserved_at = replay_mark.at;
        let present = self.engine.pricer();
        // The limits are taken as they stood then, so that each amount goes to the window it was for.
        let past = Pricer {
            now: reserved_at,
            ..present
        };
        let plan = past.look_at(&mut self.binding, &self.matched.route.steps);

        let mut charges = Vec::new();
        for mut charge in plan.charges {
            let Some(reserved) = receipt.reserved_on(charge.key) else {
                continue;
            };
            charge.op = Op::take(reserved.amount);
            if let Some(replayed) = charge.replayed(reserved_at, present.now) {
                charges.push(replayed);
            }
        }
        let until = receipt_marks_until(self.binding.policy, reserved_at);
        charges.push(Charge::mark(replay_mark.id, until, receipt.home));
        // The decision's batch also had the claim of its request id. If another attempt has set that
        // in Redis meanwhile, the request has been charged, and this batch must not land either.
        if let Some(attempt) = receipt.attempt {
            charges.push(attempt.reservation.request.claim(reserved_at));
        }
        // A refusal means that the reservation is there already, which is just as good.
        self.apply(&mut charges, reserved_at, Purpose::Replay).await;
    }
}
