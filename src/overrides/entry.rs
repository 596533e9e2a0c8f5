//! One override, and a change to one.

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// One value that is set for a subject or a route. Its fields are the stored format: JSON on disk
/// and in Redis, and postcard in exports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Override {
    pub domain: String,
    /// Whom or what it is for, as it may be shown: `api_key=sha256:...` or `route=trade`.
    pub target: String,
    /// An attribute, a table's cell such as `tier.credits`, or [`Self::SWITCH`].
    pub name: String,
    pub value: String,
}

impl Override {
    /// The name of a route's kill switch.
    pub const SWITCH: &str = "disabled";

    pub fn is_switch(&self) -> bool {
        self.name == Self::SWITCH && self.target.starts_with("route=")
    }
}

/// Sets or clears one override. The owner and the name are its key.
#[derive(Clone, Debug)]
pub struct Change {
    /// A digest of the subject or the route, by which a decision looks its overrides up.
    pub owner: Digest,
    pub name: String,
    /// `None` clears it.
    pub entry: Option<Override>,
}

impl Change {
    pub fn set(owner: Digest, entry: Override) -> Self {
        Self {
            owner,
            name: entry.name.clone(),
            entry: Some(entry),
        }
    }

    pub fn clear(owner: Digest, name: &str) -> Self {
        Self {
            owner,
            name: name.into(),
            entry: None,
        }
    }
}
