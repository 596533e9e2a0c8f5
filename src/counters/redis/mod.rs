//! Counters on Redis, which any number of replicas share.
//!
//! Each file uses only those after it:
//!
//! - `fallback.rs` answers a batch when Redis does not, from what is in `last_seen.rs`.
//! - `catch_up.rs` sends Redis the backlog when it is back.
//! - `run.rs` applies one batch, in several steps if its subjects are on several nodes.
//! - `backlog/` remembers what Redis is owed.
//! - `calls/` gathers batches into script calls, and learns what became of each.
//!
//! `docs/redis-recovery.md` explains how these fit together, and the invariants that they keep.

mod backlog;
mod calls;
mod catch_up;
mod export;
mod fallback;
mod last_seen;
mod lengthen;
mod run;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::charge::{Charge, Purpose};
use super::interface::{Applied, CounterStore, Properties, Status, Terms};
use super::key::Key;
use super::memory::Caps;
use super::periods::NamedPeriod;
use crate::clock::Clock;
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, Millis, State};
use crate::store::StoreError;
use crate::store::connection::{Connection, LONGEST_SILENCE};
use backlog::{Answered, Entry, Unfinished};
use calls::Intent;
use fallback::LocalFallback;
use lengthen::Lengthener;
use run::{Run, Runner};

/// The least time that is left for a fallback's answer to reach the caller.
const SMALLEST_MARGIN: Duration = Duration::from_millis(3);

/// One replica's way to the shared counters, with what it needs to go on while they are away.
pub struct RedisCounters {
    connection: Arc<Connection>,
    /// `--redis-timeout`, if the operator has chosen one.
    timeout: Option<Duration>,
    runner: Runner,
    fallback: LocalFallback,
    lengthener: Lengthener,
}

impl RedisCounters {
    /// `caps` bound what this replica counts by itself while Redis is away.
    pub fn new(
        connection: Arc<Connection>,
        timeout: Option<Duration>,
        caps: Caps,
    ) -> io::Result<Self> {
        Ok(Self {
            timeout,
            runner: Runner::new(connection.clone()),
            fallback: LocalFallback::new(caps)?,
            lengthener: Lengthener::new(connection.clone()),
            connection,
        })
    }

    /// Sends Redis what it is owed, whenever there is any. Never returns; run it once.
    pub async fn keep_catching_up(&self, clock: &Clock) {
        catch_up::forever(&self.runner, clock).await;
    }

    /// Has Redis apply the batch. After a failure, the caller must put it in the backlog.
    async fn ask(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
        deadline: Option<Duration>,
    ) -> Result<bool, Unfinished> {
        self.connection.check_format()?;
        let timeout = self.timeout_for(purpose, deadline);
        let intent = match purpose {
            Purpose::DryRun => Intent::DryRun,
            Purpose::Replay => Intent::Replay,
            Purpose::Decision | Purpose::Settlement | Purpose::Auxiliary => Intent::Commit,
        };
        catch_up::wait_for_backlog(&self.runner, charges, timeout).await?;
        let admitted = self
            .runner
            .run(
                charges,
                Run {
                    now,
                    intent,
                    timeout,
                },
            )
            .await?;
        // A dry run's readings never came true, a replay's are from the past, and the fallback never
        // counts what is auxiliary.
        if matches!(purpose, Purpose::Decision | Purpose::Settlement) {
            self.fallback.learn(charges, now, &self.runner.backlog);
        }
        Ok(admitted)
    }

    /// How long to wait for Redis, when the caller waits for Weir until `deadline`.
    fn timeout_for(&self, purpose: Purpose, deadline: Option<Duration>) -> Duration {
        match (self.timeout, deadline) {
            // The operator's timeout is for decisions, and may be too short for a look-up.
            (Some(chosen), _) if purpose != Purpose::Auxiliary => chosen,
            (_, Some(deadline)) => {
                let margin = (deadline / 10).max(SMALLEST_MARGIN);
                deadline
                    .saturating_sub(margin)
                    .max(deadline / 2)
                    .min(LONGEST_SILENCE)
            }
            (_, None) => LONGEST_SILENCE,
        }
    }
}

impl CounterStore for RedisCounters {
    fn properties(&self) -> Properties {
        Properties {
            largest_fractional: LARGEST_FRACTIONAL_ON_REDIS,
            answers_at_once: false,
            caps_keys: false,
        }
    }

    async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        // The script takes no empty batch, and one needs no Redis.
        if charges.is_empty() {
            return Ok(true);
        }
        let unfinished = match self.ask(charges, now, purpose, None).await {
            Ok(admitted) => return Ok(admitted),
            Err(unfinished) => unfinished,
        };
        let error = unfinished.error.clone();
        // The caller is told that it failed, so whatever part of it ran has to be undone.
        if purpose != Purpose::DryRun {
            let entry = Entry::new(charges.to_vec(), now, unfinished, Answered::Refused);
            self.runner.backlog.lock().add(entry);
        }
        Err(error)
    }

    async fn apply_or_fall_back(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
    ) -> Applied {
        if charges.is_empty() {
            return Applied::exactly(true);
        }
        // Boxed, or every decision's future would be this large, even with counters in memory.
        match Box::pin(self.ask(charges, now, terms.purpose, terms.deadline)).await {
            Ok(admitted) => Applied::exactly(admitted),
            Err(unfinished) => {
                self.connection.trouble.record_fallback(&unfinished.error);
                self.fallback
                    .answer(charges, now, terms, unfinished, &self.runner.backlog)
            }
        }
    }

    fn has_room_for_marks(&self) -> bool {
        self.fallback.counters.has_room_for_marks()
    }

    fn set_periods(&self, periods: &[NamedPeriod], now: Millis) {
        self.fallback.counters.set_periods(periods, now);
        self.lengthener.set_periods(periods);
    }

    async fn finish_setting_periods(&self, now: Millis) -> Result<(), StoreError> {
        self.lengthener.lengthen(now).await
    }

    fn sweep(&self, shard: usize, now: Millis) {
        // Redis expires its own keys.
        self.fallback.counters.sweep(shard, now);
    }

    fn status(&self) -> Status {
        let backlog = self.runner.backlog.lock();
        Status {
            backlog: backlog.len(),
            backlog_dropped: backlog.dropped,
            ..self.fallback.counters.status()
        }
    }

    fn export<E: From<StoreError>>(
        &self,
        now: Millis,
        each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E> {
        export::export(&self.connection, now, each)
    }

    fn import(&self, counters: Vec<(Key, State)>, now: Millis) -> Result<(), StoreError> {
        export::import(&self.connection, counters, now)
    }
}
