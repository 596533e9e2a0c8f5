//! Request ids: the marks that make a retried request cost what one attempt does.
//!
//! An id has two marks:
//!
//! - The **claim**. The first attempt sets it and is charged. A retry finds it set, is charged
//!   nothing, and shares the first attempt's [`Reservation`].
//! - The **failure mark**. An attempt that fails, and whose settlement changes the charge, ends the
//!   reservation. It clears the claim, so that the next attempt is charged afresh, and sets this
//!   mark, so that an attempt that is still running can learn that its reservation is gone.
//!
//! A mark holds nothing but the time at which it expires. Each of these lasts a fixed time, so its
//! expiry also says when it was set. `settle/attempts.rs` describes how the attempts are settled.

use serde::{Deserialize, Serialize};

use crate::counters::{Charge, Key, Mode};
use crate::digest::Digest;
use crate::engine::request::Request;
use crate::limit::{MINUTE, Millis, Op};

/// How long a claim lasts, and so how long a request id is remembered.
pub const RETRY_WINDOW: Millis = 10 * MINUTE;
/// How long a failure mark lasts, which is longer than any claim that was set at the same time.
const FAILURE_WINDOW: Millis = RETRY_WINDOW + 6 * MINUTE;

/// A digest of a request's id and all else that its caller sent, so that an old id does not make a
/// different request free, and no change on the server makes a retry a different request.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RequestId(Digest);

/// The one charge that all attempts share until one of them fails.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Reservation {
    pub request: RequestId,
    /// When it was made.
    pub at: Millis,
    /// One reservation can fail and the next be made in the same millisecond, and then `at` does
    /// not tell them apart. In that case this is when the failure mark expires. Otherwise it is zero.
    after_failure: Millis,
}

impl RequestId {
    pub fn of(request: &Request<'_>) -> Self {
        // A retry may send its attributes in another order.
        let mut entries = request.entries.to_vec();
        entries.sort_unstable();
        let descriptor_hits = request
            .descriptors
            .iter()
            .find_map(|descriptor| descriptor.hits);
        let hits = descriptor_hits.or(request.hits).unwrap_or(1).to_le_bytes();

        let head = [b"sent", request.domain, request.id, &hits];
        let entries = entries.into_iter().flat_map(|(key, value)| [key, value]);
        let http = request.http.iter().flat_map(|http| http.parts());
        Self(Digest::of_parts(
            head.into_iter().chain(entries).chain(http),
        ))
    }

    pub fn digest(self) -> Digest {
        self.0
    }

    /// The charge that sets the claim. It fits unless the request has been charged.
    pub fn claim(self, now: Millis) -> Charge {
        Charge::mark(self.0, now + RETRY_WINDOW, None)
    }

    /// The charge that reads the failure mark, and changes nothing.
    pub fn last_failure(self) -> Charge {
        Charge {
            op: Op::Read,
            ..self.failure_mark(0)
        }
    }

    /// The charge that sets the failure mark, which is kept beside the claim.
    fn failure_mark(self, until: Millis) -> Charge {
        let id = Digest::of_parts([b"failure", &self.0.0[..]]);
        Charge::mark(id, until, Some(Key(self.0)))
    }

    /// The reservation made `at` a time, given what the store answered to [`Self::last_failure`].
    pub fn reservation(self, at: Millis, last_failure: &Charge) -> Reservation {
        let failure_expires = last_failure.result.reading.reset;
        // An earlier failure is ignored. Its mark may expire between two attempts, and they must
        // still arrive at the same reservation.
        let failed_since = failure_expires >= at + FAILURE_WINDOW;
        Reservation {
            request: self,
            at,
            after_failure: if failed_since { failure_expires } else { 0 },
        }
    }
}

impl Reservation {
    /// What the ids of its receipts and tokens are made from, along with `at`.
    pub fn origin(self) -> Digest {
        Digest::of_parts([&self.request.0.0[..], &self.after_failure.to_le_bytes()])
    }

    /// The charges that end it, so that the next attempt makes another.
    pub fn fail(self, now: Millis) -> [Charge; 2] {
        // For `has_failed` to see it, the failure must be dated no earlier than the reservation,
        // even if this replica's clock is behind, and later than the failure before it.
        let until = (now.max(self.at) + FAILURE_WINDOW).max(self.after_failure + 1);
        let clear_claim = Charge {
            op: Op::Release(0),
            mode: Mode::Force,
            ..self.request.claim(now)
        };
        // It is forced, because the mark of an earlier failure may still be set.
        let mark_failure = Charge {
            mode: Mode::Force,
            ..self.request.failure_mark(until)
        };
        [clear_claim, mark_failure]
    }

    /// Whether a failure has ended it, given what the store answered to [`RequestId::last_failure`].
    pub fn has_failed(self, last_failure: &Charge) -> bool {
        let as_it_stands = self.request.reservation(self.at, last_failure);
        as_it_stands.after_failure > self.after_failure
    }
}
