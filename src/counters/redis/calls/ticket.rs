//! One batch on its way to Redis, and what has become of it. Each step of a split batch is one of its own.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::script::{Batch, Ran};
use crate::store::StoreError;

/// Every ticket ends as `Ran` or `NotRun`, though perhaps long after its caller has been answered.
#[derive(Clone)]
pub enum Progress {
    Queued,
    Sent(Instant),
    /// The reply was lost, and Redis cannot yet be asked whether the batch ran.
    InDoubt(StoreError),
    Ran(Ran),
    /// It has not run, and never will.
    NotRun(StoreError),
}

/// Shared by the queue and whoever submitted the batch, and later by the backlog.
pub struct Ticket {
    pub batch: Batch,
    /// Names its queue.
    pub(super) home: Option<u32>,
    /// How long its caller waits for an answer; `None` once nobody does.
    pub(super) timeout: Mutex<Option<Duration>>,
    /// It has been sent before, and is known not to have run.
    is_resent: AtomicBool,
    progress: watch::Sender<Progress>,
}

impl Ticket {
    pub(super) fn new(batch: Batch, home: Option<u32>, timeout: Duration) -> Self {
        Self {
            batch,
            home,
            timeout: Some(timeout).into(),
            is_resent: false.into(),
            progress: watch::Sender::new(Progress::Queued),
        }
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub(super) fn set(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }

    /// Resolves when the batch is neither waiting in the queue nor waiting for its reply.
    pub(super) async fn answered(&self) {
        let is_over =
            |progress: &Progress| !matches!(progress, Progress::Queued | Progress::Sent(_));
        // It cannot fail, since the ticket itself holds the sender.
        let _ = self.progress.subscribe().wait_for(is_over).await;
    }

    pub(super) fn is_resent(&self) -> bool {
        self.is_resent.load(Relaxed)
    }

    /// After a call that did not run the batch, because the call was lost or Redis found it late:
    /// whether to send it again. That is done once, and only for a caller that still waits.
    pub(super) fn take_second_chance(&self) -> bool {
        self.timeout.lock().is_some() && !self.is_resent.swap(true, Relaxed)
    }
}
