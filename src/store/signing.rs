//! The keys that sign receipts when the settings give none.

use arc_swap::ArcSwap;

pub type Secret = [u8; 32];

/// The one in use, the one before it, and the one that this process began with, which may have
/// signed before Redis first answered.
pub struct SigningKeys(ArcSwap<[Secret; 3]>);

impl SigningKeys {
    pub fn new(key: Secret) -> Self {
        Self(ArcSwap::from_pointee([key; 3]))
    }

    pub fn current(&self) -> Secret {
        self.0.load()[0]
    }

    pub fn accepted(&self) -> [Secret; 3] {
        **self.0.load()
    }

    pub fn adopt(&self, key: Secret) {
        let [current, _, first] = self.accepted();
        if key != current {
            self.0.store([key, current, first].into());
        }
    }
}
