//! The mark that keeps a grant with an id from landing twice.

use crate::counters::{Charge, Key};
use crate::digest::Digest;
use crate::limit::{DAY, Millis};

/// How long a grant's id is remembered: far longer than any payment provider goes on retrying.
const GRANT_MEMORY: Millis = 90 * DAY;

/// Lets the counter at `key` be granted once for `id`, whether by an event or by an operator.
pub fn grant_mark(key: Key, id: Digest, now: Millis) -> Charge {
    let mark_id = Digest::of_parts([b"grant", &key.0.0[..], &id.0]);
    Charge::mark(mark_id, now + GRANT_MEMORY, Some(key))
}
