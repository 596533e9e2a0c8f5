//! Posts the ledger's stream to the webhook: a chunk at a time, in order, until each is accepted.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::webhook::{Payload, Webhook};
use crate::ledger::{DeliveryLease, LedgerError};
use crate::limit::{Millis, SECOND};
use crate::server::shared::Shared;

/// How often the ledger is asked for new records. It is also the pause after a first failure.
const POLL_PAUSE: Duration = Duration::from_millis(250);
/// The pause doubles with each failure, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the lease is renewed during a wait.
const RENEWAL_PAUSE: Duration = Duration::from_secs(1);
/// What this work is called in the log and the health check.
const WORK: &str = "delivery";

/// The job that delivers. It has a thread of its own, because calls to the ledger block.
struct Delivery {
    shared: Arc<Shared>,
    webhook: Webhook,
    /// Runs the posts and the timers for that thread.
    runtime: Handle,
}

/// Starts delivering, if there is a webhook.
pub fn start(shared: &Arc<Shared>) -> std::io::Result<()> {
    let Some(options) = &shared.config.webhook else {
        return Ok(());
    };
    let delivery = Delivery {
        shared: shared.clone(),
        webhook: Webhook::new(options.clone())?,
        runtime: Handle::current(),
    };
    shared
        .background_tasks
        .spawn_blocking(move || delivery.run());
    Ok(())
}

impl Delivery {
    fn run(&self) {
        while self.wait(sleep(POLL_PAUSE)).is_some() {
            match self.take_turn() {
                Ok(()) => {}
                // Either another replica has the lease, or the store is failing, which the
                // ledger's upkeep shows already.
                Err(LedgerError::Store(_)) => {}
                Err(error) => self.shared.health.record(WORK, Some(error.to_string())),
            }
        }
    }

    /// Delivers all that is waiting, unless another replica is doing so.
    fn take_turn(&self) -> Result<(), LedgerError> {
        let ledger = &self.shared.limiter.stores.ledger;
        // This comes before the lease, so that every replica shows the lag.
        let Some(oldest) = ledger.undelivered()? else {
            self.show_lag(None);
            self.shared.health.record(WORK, None);
            return Ok(());
        };
        self.show_lag(Some(oldest.chunk.time));

        let lease = ledger.lease_delivery()?;
        let mut pause = POLL_PAUSE;
        while let Some(next) = ledger.undelivered()? {
            let payload = Payload::of(&next.chunk);
            self.show_lag(Some(next.chunk.time));
            let Some(answer) = self.wait_with_lease(&*lease, self.post(payload))? else {
                break;
            };
            let is_accepted = answer.is_ok();
            self.record_attempt(answer);
            if is_accepted {
                lease.mark_delivered(next.position)?;
                pause = POLL_PAUSE;
                continue;
            }
            // The lease is kept through the pause, or the other replicas would try in its place.
            if self.wait_with_lease(&*lease, sleep(pause))?.is_none() {
                break;
            }
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
        Ok(())
    }

    /// Posts a payload once. The error says why it was not accepted.
    async fn post(&self, payload: Payload) -> Result<(), String> {
        let started = Instant::now();
        let post = self.webhook.post(payload, self.shared.limiter.clock.now());
        match timeout(ANSWER_TIMEOUT, post).await {
            Ok(answer) => answer,
            Err(_) => Err(format!(
                "no answer within {} s",
                started.elapsed().as_secs()
            )),
        }
    }

    /// Shows how a post went, in the metrics and the health check.
    fn record_attempt(&self, answer: Result<(), String>) {
        let result = if answer.is_ok() { "success" } else { "failure" };
        let metrics = &self.shared.limiter.metrics;
        metrics.count("weir_deliveries_total", &[("result", result)]);
        self.shared.health.record(WORK, answer.err());
    }

    /// Sets the gauge of the lag, given the time of the oldest chunk that awaits delivery.
    fn show_lag(&self, oldest: Option<Millis>) {
        let limiter = &self.shared.limiter;
        let lag = oldest.map_or(0, |time| (limiter.clock.now() - time).max(0) / SECOND);
        limiter
            .metrics
            .set("weir_delivery_lag_seconds", &[], lag as usize);
    }

    /// Blocks until `work` is done. Returns `None` instead once the server is closing.
    fn wait<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.runtime
            .block_on(self.shared.closing.run_until_cancelled(work))
    }

    /// As [`Self::wait`], and renews the lease meanwhile. Fails if the lease is lost.
    fn wait_with_lease<T>(
        &self,
        lease: &dyn DeliveryLease,
        work: impl Future<Output = T>,
    ) -> Result<Option<T>, LedgerError> {
        let mut work = pin!(work);
        loop {
            match self.wait(timeout(RENEWAL_PAUSE, &mut work)) {
                Some(Ok(done)) => return Ok(Some(done)),
                Some(Err(_still_waiting)) => lease.renew()?,
                None => return Ok(None),
            }
        }
    }
}
