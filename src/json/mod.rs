//! Reads JSON without building it.
//!
//! `raw` looks into a whole document strictly, which a request's body calls for. A [`Scan`] answers
//! a [`Query`] about JSON that streams past, and is as lenient as the clients that read responses.

mod amount;
mod answers;
mod keys;
mod query;
mod raw;
mod scan;
mod skip;
#[cfg(test)]
mod tests;
mod text;

pub use amount::Amount;
pub use answers::Answer;
pub use keys::is_alike;
pub use query::{Operation, Query, Question};
pub use raw::{Fields, MOST_FIELDS, fields, parse, scalar};
pub use scan::Scan;

/// Some writers put this before their UTF-8, though JSON does not allow it.
pub const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
