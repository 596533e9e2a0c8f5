//! Settles a request that has an id, and so may have been tried more than once.
//!
//! Only the first attempt was charged, and the others share its reservation (see
//! [`crate::engine::tokens::retry`]). Each has a receipt, and these may come back in any order.
//! Together they must pay for the request once: a failure that is refunded must not make a later
//! success free, and two successes must not both be charged.
//!
//! Two marks see to that. An attempt's **own mark** lets its receipt be used once. The **shared
//! mark** is the same in all the attempts' receipts, and lets the reservation be settled once.
//!
//! | this attempt | the reservation | what happens |
//! |---|---|---|
//! | succeeded | is open | It is settled at this attempt's price. |
//! | failed, at the reserved price | is in any state | Nothing changes. An open one is left for a retry to settle. |
//! | failed, at another price | is open | It is settled at that price and ended, so the next attempt is charged afresh. |
//! | failed, at another price | was settled or ended | Nothing changes, and the receipt counts as replayed. |
//! | succeeded | was settled by a success | Nothing changes, and the receipt counts as replayed. |
//! | succeeded | was ended by a failure | Nothing is reserved any more, so the whole price is charged. |
//!
//! The state of the reservation is not read beforehand, since another replica could change it in
//! between. The batch is sent as if it were open, and if that is refused, its marks say why.
//!
//! Any number of attempts may fail at the reserved price, but the ledger must take the decision's
//! estimate back only once. So such an attempt leaves [`Notes`] for those that are settled after it.

use super::estimates::Before;
use super::settling::Settling;
use crate::counters::{Charge, Mode};
use crate::digest::Digest;
use crate::engine::pricing::MarkPosition;
use crate::engine::tokens::retry::Reservation;
use crate::engine::tokens::{Attempt, MARK_MARGIN, Receipt, id_of, receipt_marks_until};
use crate::limit::Op;

/// Marks that say what other attempts have told the ledger. They never refuse a batch.
struct Notes {
    /// A receipt has come back, so the request no longer counts as unsettled.
    returned: MarkPosition,
    /// A response has borne out the reserved price, so that no longer counts as an estimate.
    confirmed: MarkPosition,
    /// Reads the shared mark, if the batch does not set it.
    settled: Option<MarkPosition>,
}

impl Settling<'_> {
    /// As [`Self::land`], for one of several attempts. The plan must already hold the difference
    /// from the reservation, and no marks.
    pub(super) async fn land_attempt(&mut self, attempt: Attempt) -> Option<Before> {
        let reservation = attempt.reservation;
        let reserved_cost = self.receipt.contents.cost;
        let is_failure = self.price.is_failure;
        let changes_price = self.price.cost != reserved_cost
            || self.plan.charges.iter().any(|charge| charge.op != Op::Read);

        let own_mark = self.plan.add_mark(self.own_mark(attempt));
        let last_failure = self.plan.add_mark(reservation.request.last_failure());
        // A failure that changes nothing leaves the reservation open for a retry to settle.
        let stays_open = is_failure && !changes_price;
        let notes = self.add_notes(stays_open);
        if !stays_open {
            let shared_mark = self.receipt.mark(self.receipt.contents.home);
            self.plan.add_mark(shared_mark);
        }
        if changes_price && is_failure {
            self.plan.charges.extend(reservation.fail(self.pricer.now));
        }
        if self.apply_plan().await {
            return Some(self.read_notes(&notes));
        }

        // A mark refused the batch. Something is still owed only if this attempt succeeded, has not
        // been settled before, and lost its reservation to another's failure.
        let was_settled_before = !self.plan.mark(own_mark).fits();
        let last_failure = self.plan.mark(last_failure);
        if is_failure || was_settled_before || !reservation.has_failed(last_failure) {
            return None;
        }
        let next = reservation
            .request
            .reservation(self.pricer.now, last_failure);
        if self.charge_afresh(attempt, next).await {
            // The failure's settlement has accounted for the reservation, so none of it stands.
            Some(Before::NOTHING)
        } else {
            None
        }
    }

    /// Adds the notes to the batch. An attempt that settles the reservation only reads them, since
    /// the shared mark then tells the others all that they need.
    fn add_notes(&mut self, stays_open: bool) -> Notes {
        let is_confirmed = stays_open && self.price.estimate.is_none();
        let mut notes = Notes {
            returned: self.plan.add_mark(self.note(b"returned", stays_open)),
            confirmed: self.plan.add_mark(self.note(b"confirmed", is_confirmed)),
            settled: None,
        };
        if stays_open {
            let shared_mark = self.receipt.mark(self.receipt.contents.home);
            notes.settled = Some(self.plan.add_mark(Charge {
                op: Op::Read,
                ..shared_mark
            }));
        }
        notes
    }

    /// The charge that reads one note, and also sets it if `sets` is true.
    fn note(&self, name: &[u8], sets: bool) -> Charge {
        let id = Digest::of_parts([name, &self.receipt.id.0]);
        let until = self.receipt.expires + MARK_MARGIN;
        let mark = Charge::mark(id, until, self.receipt.contents.home);
        Charge {
            op: if sets { mark.op } else { Op::Read },
            mode: Mode::Shadow,
            ..mark
        }
    }

    /// What stood before the batch, which has landed.
    fn read_notes(&self, notes: &Notes) -> Before {
        let was_set = |position| {
            let mark = self.plan.mark(position);
            if mark.op == Op::Read {
                mark.result.reading.used > 0
            } else {
                !mark.fits()
            }
        };
        let was_settled = notes.settled.is_some_and(was_set);
        let was_known = was_settled || was_set(notes.confirmed);
        let stays_open = notes.settled.is_some();
        let decided = self.as_decided();
        Before {
            cost: decided.cost,
            was_estimate: decided.was_estimate && !was_known,
            was_unsettled: decided.was_unsettled && !was_settled && !was_set(notes.returned),
            // An attempt that leaves the reservation open does not change the price, so it cannot
            // turn a certain one into an estimate.
            was_priced: stays_open && (was_known || !decided.was_estimate),
        }
    }

    /// Makes the `next` reservation and settles it, in one batch. Says whether that landed.
    async fn charge_afresh(&mut self, attempt: Attempt, next: Reservation) -> bool {
        let now = self.pricer.now;
        self.plan.remove_marks();
        self.price.charge_whole(&mut self.plan.charges);
        self.plan.add_mark(self.own_mark(attempt));
        // The claim makes later retries free again. It refuses if a newer attempt has been charged
        // since the failure, and then that attempt pays for the request.
        self.plan.add_mark(next.request.claim(now));
        // Those later retries get receipts for `next`. This is their shared mark, so that they find
        // it settled.
        let id = id_of::<Receipt>(next.origin(), now);
        let until = receipt_marks_until(self.binding.policy, now);
        self.plan
            .add_mark(Charge::mark(id, until, self.receipt.contents.home));
        self.apply_plan().await
    }

    /// The mark that uses up this attempt's receipt, and no other's.
    fn own_mark(&self, attempt: Attempt) -> Charge {
        let until = self.receipt.expires + MARK_MARGIN;
        Charge::mark(attempt.id, until, self.receipt.contents.home)
    }
}
