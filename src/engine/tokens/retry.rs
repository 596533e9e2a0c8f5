//! Request ids: the marks that make a retried request cost what one attempt does.
//!
//! The first attempt sets the id's mark and is charged; a retry finds the mark, and shares that
//! reservation. An attempt that fails and gets something back clears the mark, so that the next is
//! charged afresh, and leaves a second mark that says when it failed.

use serde::{Deserialize, Serialize};

use crate::counters::{Charge, Key, Mode};
use crate::digest::Digest;
use crate::engine::Request;
use crate::limit::{MINUTE, Millis, Op};

/// A request id is remembered for this long.
pub const RETRY_WINDOW: Millis = 10 * MINUTE;
/// A failure is remembered for longer than any id that was set at the same time.
const FAILURE_WINDOW: Millis = RETRY_WINDOW + 6 * MINUTE;

/// A digest of a request's id and all else that its caller sent, so that an old id does not make a
/// different request free, and no change on the server makes a retry a different request.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RequestId(Digest);

/// The one charge that all attempts share until one of them fails.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Reservation {
    pub request: RequestId,
    pub at: Millis,
    /// The mark of a failure in that same millisecond, or else zero. It tells the reservation from
    /// the one that failed.
    after_failure: Millis,
}

impl RequestId {
    pub fn of(request: &Request<'_>) -> Self {
        let mut entries = request.entries.to_vec();
        entries.sort_unstable();
        let own_hits = request
            .descriptors
            .iter()
            .find_map(|descriptor| descriptor.hits);
        let hits = own_hits.or(request.hits).unwrap_or(1).to_le_bytes();
        let parts = [b"sent", request.domain, request.id, &hits];
        let entries = entries.into_iter().flat_map(<[_; 2]>::from);
        let http = request.http.iter().flat_map(|http| http.parts());
        Self(Digest::of_parts(
            parts.into_iter().chain(entries).chain(http),
        ))
    }

    pub fn digest(self) -> Digest {
        self.0
    }

    /// Fits unless the request has been charged.
    pub fn claim(self, now: Millis) -> Charge {
        Charge::mark(self.0, now + RETRY_WINDOW, None)
    }

    /// Reads the mark of the latest failure.
    pub fn last_failure(self) -> Charge {
        Charge {
            op: Op::Read,
            ..self.failure(0)
        }
    }

    fn failure(self, until: Millis) -> Charge {
        Charge::mark(
            Digest::of_parts([b"failure", &self.0.0[..]]),
            until,
            Some(Key(self.0)),
        )
    }

    /// The reservation made `at` a time, given what the store answered to [`Self::last_failure`].
    pub fn reservation(self, at: Millis, last_failure: &Charge) -> Reservation {
        let failure = last_failure.result.reading.reset;
        let after_failure = if failure >= at + FAILURE_WINDOW {
            failure
        } else {
            0
        };
        Reservation {
            request: self,
            at,
            after_failure,
        }
    }
}

impl Reservation {
    /// What its receipts' and tokens' ids are made from.
    pub fn origin(self) -> Digest {
        Digest::of_parts([&self.request.0.0[..], &self.after_failure.to_le_bytes()])
    }

    /// Ends it, so that the next attempt makes another.
    pub fn fail(self, now: Millis) -> [Charge; 2] {
        let until = (now.max(self.at) + FAILURE_WINDOW).max(self.after_failure + 1);
        let cleared = Charge {
            op: Op::Release(0),
            ..self.request.claim(now)
        };
        [cleared, self.request.failure(until)].map(|charge| Charge {
            mode: Mode::Force,
            ..charge
        })
    }

    pub fn has_failed(self, last_failure: &Charge) -> bool {
        self.request
            .reservation(self.at, last_failure)
            .after_failure
            > self.after_failure
    }
}
