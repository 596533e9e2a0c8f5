//! What every receipt and token has, whatever its contents.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::counters::{Charge, Key};
use crate::digest::Digest;
use crate::limit::{MINUTE, Millis};
use crate::policy::{Name, Policy};

/// How long a mark outlives its receipt or token. A replica whose clock is behind accepts one for
/// a little longer, and must still find that it has been used.
pub const MARK_MARGIN: Millis = MINUTE;

/// When the marks of a receipt that was issued `at` a time expire.
pub fn receipt_marks_until(policy: &Policy, at: Millis) -> Millis {
    at + policy.settle_within + MARK_MARGIN
}

/// The contents of one kind of receipt or token.
pub trait Sealable: Serialize + DeserializeOwned {
    /// It is authenticated along with the contents, so that one kind never passes for another.
    const KIND: &[u8];
}

/// A receipt or a token, as it is before sealing and after opening.
#[derive(Serialize, Deserialize)]
pub struct Sealed<T> {
    pub domain: Name,
    /// The id of the mark that uses it up. See [`id_of`].
    pub id: Digest,
    pub expires: Millis,
    pub contents: T,
}

impl<T> Sealed<T> {
    /// The charge that uses this up. `home` must come from the contents, so that no reload or other
    /// request can move the mark to where it is not yet set.
    pub fn mark(&self, home: Option<Key>) -> Charge {
        Charge::mark(self.id, self.expires + MARK_MARGIN, home)
    }
}

/// The id of the receipt or token that is issued for the charge `origin`, made `at` a time. It is
/// derived and not random, so that a retry gets the id of its first attempt on any replica.
pub fn id_of<T: Sealable>(origin: Digest, at: Millis) -> Digest {
    Digest::of_parts([T::KIND, &origin.0, &at.to_le_bytes()])
}
