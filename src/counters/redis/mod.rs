//! The store that replicas share: Redis or Valkey, alone, behind Sentinel or a proxy, or as a Cluster.

pub mod export;
mod lengthen;
mod queue;
pub mod recovery;
mod script;
mod slots;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::limit::Millis;
use crate::store::connection::link::{LONGEST_SILENCE, Link};
pub use crate::store::connection::target::RedisOptions;
use crate::store::connection::target::Target;
use crate::store::{Charge, Purpose, StoreError};
use queue::Queues;
use recovery::backlog::Entry;
pub use recovery::backlog::{Answered, Backlog};
use script::Intent;
use slots::Run;
pub use slots::Unfinished;

pub struct RedisStore {
    pub(crate) queues: Arc<Queues>,
    /// Set if the operator has chosen one.
    timeout: Option<Duration>,
    pub(crate) seen: Mutex<crate::backend::redis::Seen>,
    /// That of the settings which this replica has. Locked from reading changes to applying them,
    /// so that an older value never replaces a newer one.
    pub(crate) settings_version: tokio::sync::Mutex<Option<String>>,
    pub(crate) deposits: Mutex<crate::ledger::paged::values::redis::Deposits>,
    lengthening: Mutex<lengthen::Pending>,
    pub backlog: Mutex<Backlog>,
    pub has_backlog: Notify,
}

impl RedisStore {
    pub fn new(options: RedisOptions) -> std::io::Result<Self> {
        if options.prefix.contains(['{', '}']) {
            return Err(std::io::Error::other(
                "--redis-prefix cannot have { or }: every key would land in one slot",
            ));
        }
        let link = Link::new(Target::new(&options)?, options.timeout.unwrap_or_default());
        let queues = Queues::new(
            link,
            options.prefix,
            hex::encode(crate::store::random::<8>()?),
        )
        .into();
        let (seen, settings_version, deposits, lengthening, backlog, has_backlog) =
            Default::default();
        Ok(Self {
            queues,
            timeout: options.timeout,
            seen,
            settings_version,
            deposits,
            lengthening,
            backlog,
            has_backlog,
        })
    }

    /// For a thread that may block. The work runs on the runtime, which owns the connections.
    pub fn wait_for<
        T: Send + 'static,
        F: Future<Output = Result<T, StoreError>> + Send + 'static,
    >(
        &self,
        work: impl FnOnce(Arc<Queues>) -> F,
    ) -> Result<T, StoreError> {
        self.seen.lock().check_format()?;
        let runtime = tokio::runtime::Handle::try_current()
            .map_err(crate::store::connection::link::unavailable)?;
        runtime
            .block_on(runtime.spawn(work(self.queues.clone())))
            .map_err(crate::store::connection::link::unavailable)?
    }

    pub fn is_down(&self) -> bool {
        self.queues.link.is_down()
    }

    pub async fn wants_heartbeat(&self) {
        self.queues.link.needs_refresh.notified().await;
    }

    /// `deadline` is how long the caller waits for Weir. After a failure, call [`Self::abandon`].
    pub async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
        deadline: Option<Duration>,
    ) -> Result<bool, Unfinished> {
        self.seen.lock().check_format()?;
        let timeout = match (self.timeout, deadline) {
            (Some(chosen), _) if purpose != Purpose::Statistics => chosen,
            // What is left over is for the fallback's answer to reach the caller.
            (_, Some(deadline)) => {
                let margin = (deadline / 10).max(Duration::from_millis(3));
                deadline
                    .saturating_sub(margin)
                    .max(deadline / 2)
                    .min(LONGEST_SILENCE)
            }
            (_, None) => LONGEST_SILENCE,
        };
        let intent = match purpose {
            Purpose::DryRun => Intent::DryRun,
            Purpose::Replay => Intent::Replay,
            _ => Intent::Commit,
        };
        self.await_backlog(charges, timeout).await?;
        self.run(
            charges,
            Run {
                now,
                intent,
                timeout,
            },
        )
        .await
    }

    /// Sees to it that Redis ends up with the batch if it was served anyway, and otherwise without it.
    pub fn abandon(
        &self,
        charges: Vec<Charge>,
        now: Millis,
        unfinished: Unfinished,
        answer: Answered,
    ) {
        self.backlog
            .lock()
            .add(Entry::new(charges, now, unfinished, answer));
    }
}
