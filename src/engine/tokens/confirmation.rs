//! What a request that must be confirmed tells the request that confirms it.

use serde::{Deserialize, Serialize};

use super::sealed::Sealable;
use crate::digest::Digest;
use crate::limit::Micros;
use crate::policy::Name;

/// The contents of a confirmation token.
#[derive(Serialize, Deserialize)]
pub struct Confirmation {
    /// The route that takes the token.
    pub route: Name,
    /// The token works only for a request that has the same values for these attributes.
    pub holder: Vec<HolderAttribute>,
    /// What is charged when the token comes back.
    pub deferred: Vec<Deferred>,
}

/// One of the attributes that say whose a token is.
#[derive(Serialize, Deserialize)]
pub struct HolderAttribute {
    pub name: Name,
    /// The digest of its value, or `None` if it had no value.
    pub digest: Option<Digest>,
}

/// A charge that waits for a confirmation.
#[derive(Serialize, Deserialize)]
pub struct Deferred {
    pub limit: Name,
    pub amount: Micros,
}

impl Sealable for Confirmation {
    const KIND: &[u8] = b"confirmation";
}
