//! What links one request to a later one.
//!
//! Receipts and tokens are messages that Weir seals and sends to itself by way of its caller. They
//! carry all that is needed, so one that never comes back costs no memory. One that may be used
//! only once sets a [mark](crate::counters::Charge::mark) in the same batch as its charges.
//!
//! What is sealed is encoded with postcard, which writes fields in order and without names. Other
//! replicas and releases open it, so **the order of the fields in this folder is a stored format**.

mod confirmation;
mod context;
mod grant;
mod keyring;
mod receipt;
pub mod retry;
mod sealed;

pub use confirmation::{Confirmation, Deferred, HolderAttribute};
pub use context::Context;
pub use grant::grant_mark;
pub use keyring::Keyring;
pub use receipt::{Attempt, Booking, LedgerLine, Receipt, ReplayMark, Reserved};
pub use sealed::{MARK_MARGIN, Sealed, id_of, receipt_marks_until};
