//! Overrides that an operator sets at run time: a subject's tier or limit, or a route's kill switch.
//!
//! Every replica has them all in an [`OverrideTable`], so a decision never waits for one. An
//! [`OverrideStore`] is where they are kept, and where changes go.

mod entry;
mod interface;
mod local;
mod redis;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::store::StoreError;
pub use entry::{Change, Override};
pub use interface::OverrideStore;
pub use local::LocalOverrides;
pub use redis::RedisOverrides;
pub use table::{Loading, OverrideTable};

/// This replica's table, with the store that is behind it.
pub struct Overrides {
    pub table: Arc<OverrideTable>,
    pub store: Arc<dyn OverrideStore>,
    /// The value of `--max-overrides`.
    pub max: usize,
}

impl Overrides {
    /// Makes all the changes or none. They are in the table when this returns.
    pub async fn change(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let sets_switch = |change: &Change| change.entry.as_ref().is_some_and(Override::is_switch);
        // A kill switch must work on the worst day, and there are only as many as routes.
        let most = if changes.iter().all(sets_switch) {
            usize::MAX
        } else {
            self.max
        };
        self.store.commit(changes, most).await?;
        self.store.refresh().await
    }
}
