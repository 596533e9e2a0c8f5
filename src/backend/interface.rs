//! What the back end of the counters does for the process as a whole, apart from being a store.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use tokio_util::sync::CancellationToken;

use crate::clock::{Clock, wall_time};
use crate::store::{Secret, StoreError};

/// The defaults suit a back end that is inside this process, and cannot fail.
#[async_trait]
pub trait Backend: Send + Sync {
    /// As the log and the status page show it.
    fn name(&self) -> &'static str;

    /// Whether the counters outlast this process.
    fn is_durable(&self) -> bool;

    /// Whether other replicas may be using the same state.
    fn is_shared(&self) -> bool {
        false
    }

    /// Starts the work that it does in the background, until `closing` or the end of the process.
    fn start(self: Arc<Self>, _clock: Clock, _closing: CancellationToken) -> io::Result<()> {
        Ok(())
    }

    /// Its part of [`super::Stores::heartbeat`].
    async fn heartbeat(&self, clock: &Clock) -> Result<(), StoreError> {
        clock.follow(wall_time());
        Ok(())
    }

    /// Resolves when a call has found that a heartbeat is needed sooner.
    async fn wants_heartbeat(&self) {
        std::future::pending().await
    }

    /// Why it is failing, if it is.
    fn trouble(&self) -> Option<String> {
        None
    }

    /// Whether it has servers, and none of them answers.
    fn is_unreachable(&self) -> bool {
        false
    }

    /// Makes durable at once whatever would otherwise wait for a later save. Blocks.
    fn save(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Tells the other replicas to seal with `key`, before this one adopts it. Blocks.
    fn share_signing_key(&self, _key: Secret) -> Result<(), StoreError> {
        Ok(())
    }

    /// Shares this replica's `list` of its heaviest subjects, and returns those of the others.
    async fn exchange_heaviest(&self, _list: &[u8]) -> Result<Vec<Vec<u8>>, StoreError> {
        Ok(Vec::new())
    }
}
