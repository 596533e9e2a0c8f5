//! Counts the ext_proc streams that a shutdown should let finish.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

/// The streams whose bill would be a guess if they were cut. They are counted in two generations,
/// since on a busy server some stream is always open, even if each one is short.
#[derive(Default)]
pub struct OpenStreams {
    newer: ArcSwap<TaskTracker>,
    older: Mutex<Arc<TaskTracker>>,
}

impl OpenStreams {
    /// Counts a stream until the token is dropped.
    pub fn open(&self) -> TaskTrackerToken {
        self.newer.load().token()
    }

    pub fn count(&self) -> usize {
        self.newer.load().len() + self.count_older()
    }

    /// How many of the streams that were open at the last [`Self::age`] still are.
    pub fn count_older(&self) -> usize {
        self.older.lock().len()
    }

    /// Makes all that are open the older generation. The one before it must have ended.
    pub fn age(&self) {
        *self.older.lock() = self.newer.swap(Arc::default());
    }
}
