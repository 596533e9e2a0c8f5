//! What every back end of the overrides does. `tests.rs` holds them all to it.

use async_trait::async_trait;

use super::entry::Change;
use crate::store::StoreError;

/// Where overrides are kept. Each is made with the [`super::OverrideTable`] that it keeps current.
///
/// In a database they are rows, keyed by owner and name, with a version that lets a replica read
/// only what it has missed. No decision calls this, so it may be slow.
#[async_trait]
pub trait OverrideStore: Send + Sync {
    /// Stores all the changes or none. Fails with [`StoreError::TooManyOverrides`] if they add any
    /// and there would then be more than `most`.
    async fn commit(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError>;

    /// Brings the table up to every commit that had returned, on any replica, when this was called.
    async fn refresh(&self) -> Result<(), StoreError>;

    /// Called at start-up and with every heartbeat. It is how this replica first gets the
    /// overrides, and how the changes of others reach it.
    async fn follow(&self) -> Result<(), StoreError> {
        self.refresh().await
    }
}
