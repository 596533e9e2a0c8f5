//! Overrides that only this process changes.

use std::sync::Arc;

use async_trait::async_trait;

use super::entry::Change;
use super::interface::OverrideStore;
use super::table::OverrideTable;
use crate::store::StoreError;

/// The table itself is the store. A data folder, if there is one, saves it in the background.
pub struct LocalOverrides(pub Arc<OverrideTable>);

#[async_trait]
impl OverrideStore for LocalOverrides {
    async fn commit(&self, changes: Vec<Change>, most: usize) -> Result<(), StoreError> {
        self.0.change(changes, most)
    }

    async fn refresh(&self) -> Result<(), StoreError> {
        Ok(())
    }
}
