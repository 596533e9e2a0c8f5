//! The keys that seal receipts and tokens when `--signing-key` gives none.

use arc_swap::ArcSwap;

pub type Secret = [u8; 32];

/// Generated keys. A back end keeps the current one, so that receipts outlast a restart and can be
/// settled on any replica.
pub struct SigningKeys {
    /// The key that this process began with, which may have sealed before Redis first answered.
    first: Secret,
    latest: ArcSwap<Latest>,
}

/// The two keys that change together.
struct Latest {
    current: Secret,
    /// Receipts that it sealed may still be open.
    previous: Secret,
}

impl SigningKeys {
    pub fn new(key: Secret) -> Self {
        let latest = Latest {
            current: key,
            previous: key,
        };
        Self {
            first: key,
            latest: ArcSwap::from_pointee(latest),
        }
    }

    /// The key that seals.
    pub fn current(&self) -> Secret {
        self.latest.load().current
    }

    /// The keys that open, the likeliest first.
    pub fn accepted(&self) -> [Secret; 3] {
        let latest = self.latest.load();
        [latest.current, latest.previous, self.first]
    }

    /// Seals with `key` from now on.
    pub fn adopt(&self, key: Secret) {
        let previous = self.current();
        if key != previous {
            self.latest.store(
                Latest {
                    current: key,
                    previous,
                }
                .into(),
            );
        }
    }
}
