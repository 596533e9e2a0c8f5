//! Posts the ledger's stream to the webhook: a chunk at a time, in order, until each is accepted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::webhook::{Batch, Webhook};
use crate::ledger::{DeliveryLease, LedgerError};
use crate::limit::SECOND;
use crate::server::shared::Shared;

const POLL_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const RENEWAL_PAUSE: Duration = Duration::from_secs(1);

struct Delivery {
    shared: Arc<Shared>,
    webhook: Webhook,
    runtime: Handle,
}

pub fn start(shared: &Arc<Shared>) -> std::io::Result<()> {
    if let Some(options) = &shared.config.webhook {
        let webhook = Webhook::new(options.clone())?;
        let runtime = Handle::current();
        let delivery = Delivery {
            shared: shared.clone(),
            webhook,
            runtime,
        };
        shared
            .background_tasks
            .spawn_blocking(move || delivery.run());
    }
    Ok(())
}

impl Delivery {
    fn run(&self) {
        while self.wait(sleep(POLL_PAUSE)).is_some() {
            match self.take_turn() {
                // The ledger's upkeep reports a failing store.
                Err(LedgerError::Store(_)) | Ok(()) => {}
                Err(error) => self
                    .shared
                    .health
                    .record("delivery", Some(error.to_string())),
            }
        }
    }

    /// `None` once the server is closing.
    fn wait<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.runtime
            .block_on(self.shared.closing.run_until_cancelled(work))
    }

    /// As [`Self::wait`], and keeps the lease.
    fn wait_with<T>(
        &self,
        lease: &dyn DeliveryLease,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>, LedgerError> {
        let mut work = std::pin::pin!(work);
        loop {
            match self.wait(timeout(RENEWAL_PAUSE, &mut work)).transpose() {
                Ok(done) => return Ok(done),
                Err(_) => lease.renew()?,
            }
        }
    }

    /// The time of the oldest chunk that awaits delivery.
    fn show_lag(&self, oldest: Option<i64>) {
        let limiter = &self.shared.limiter;
        let lag = oldest.map_or(0, |time| (limiter.clock.now() - time).max(0) / SECOND);
        limiter
            .metrics
            .set("weir_delivery_lag_seconds", &[], lag as usize);
    }

    /// The lease is kept through the back-off, or the other replicas would try in its place.
    fn take_turn(&self) -> Result<(), LedgerError> {
        let limiter = &self.shared.limiter;
        let health = &self.shared.health;
        let oldest = limiter.stores.ledger.undelivered()?;
        self.show_lag(oldest.as_ref().map(|oldest| oldest.chunk.time));
        if oldest.is_none() {
            health.record("delivery", None);
            return Ok(());
        }
        let lease = limiter.stores.ledger.lease_delivery()?;
        let mut pause = POLL_PAUSE;
        while let Some(next) = limiter.stores.ledger.undelivered()? {
            let batch = Batch::of(&next.chunk);
            self.show_lag(Some(batch.time));
            let started = Instant::now();
            let post = self.webhook.post(batch, limiter.clock.now());
            let Some(answer) = self.wait_with(&*lease, timeout(ANSWER_TIMEOUT, post))? else {
                break;
            };
            let silent = |_| {
                Err(format!(
                    "no answer within {} s",
                    started.elapsed().as_secs()
                ))
            };
            let error = answer.unwrap_or_else(silent).err();
            let result = if error.is_none() {
                "success"
            } else {
                "failure"
            };
            limiter
                .metrics
                .count("weir_deliveries_total", &[("result", result)]);
            health.record("delivery", error.clone());
            if error.is_none() {
                lease.mark_delivered(next.position)?;
                pause = POLL_PAUSE;
            } else if self.wait_with(&*lease, sleep(pause))?.is_some() {
                pause = (2 * pause).min(LONGEST_PAUSE);
            } else {
                break;
            }
        }
        Ok(())
    }
}
