//! Shutting down, in an order that loses no accepted call and no usage.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::export::otlp;
use super::shared::{Shared, run_blocking};
use super::streams::OpenStreams;
use crate::counters::CounterStore;
use crate::net::workers::Workers;

/// How long decisions on a subscriber's connection get before its stream is ended.
const SUBSCRIBER_GRACE: Duration = Duration::from_millis(200);
/// After `closing`, exchanges get this long to settle, and then connections as long to end.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(2);
/// Streams that all end within this time are short enough to finish after the listeners close.
const SHORT_STREAM: Duration = Duration::from_secs(1);
/// So many generations of short streams in a row show that the next will be short too. One alone
/// may just be a long stream's last moment.
const ENOUGH_SHORT_GENERATIONS: u32 = 3;
/// How often the log says that streams are still being waited for.
const REMINDER_PAUSE: Duration = Duration::from_secs(30);
const CONNECTIONS_POLL_PAUSE: Duration = Duration::from_millis(10);
const BACKLOG_POLL_PAUSE: Duration = Duration::from_millis(20);
const DEPOSIT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Stops serving, and hands the stores all that is still only in memory. It is an error if they
/// did not get it all. Once `told_again` resolves, clients are no longer waited for.
pub async fn run(
    shared: &Arc<Shared>,
    workers: &Workers,
    told_again: impl Future<Output = ()>,
) -> Result<(), Box<dyn Error>> {
    tracing::info!("shutting down");
    shared.health.stop().await;
    let calls_ended = tokio::select! {
        calls_ended = drain(shared) => calls_ended,
        () = told_again => {
            let streams = shared.streams.count();
            tracing::warn!(streams, "told to stop again; settling what is open");
            false
        }
    };
    close(shared, calls_ended).await;
    let charges_arrived = await_backlog(shared).await;
    let usage_arrived = await_ledger(shared).await;
    otlp::finish(shared).await;
    // Before the workers stop, since one of them may be running the connection to Redis.
    shared.limiter.engine.refusals.flush().await;
    let now = shared.limiter.clock.now();
    shared.limiter.engine.open_receipts.flush(now).await;
    workers.stop();
    shared.limiter.stores.backend.save()?;
    if charges_arrived && usage_arrived {
        Ok(())
    } else {
        Err("Redis did not get all that it was owed, and the rest is lost".into())
    }
}

/// Lets open streams and accepted calls finish. Returns whether they did so in time.
async fn drain(shared: &Shared) -> bool {
    let config = &shared.config;
    // Load balancers need a while to notice, and send calls until they have.
    sleep(config.drain_delay).await;
    shared.stopping.cancel();

    let longest = config.stream_drain_timeout.max(config.shutdown_timeout);
    let mut wait = StreamWait::new(shared, longest);
    // There may be no other replica, and none can take over the data folder or the port while this
    // one runs. So it goes on deciding, and leaves only the time that the last calls need.
    let _ = timeout(longest - config.shutdown_timeout, wait.for_a_lull()).await;
    shared.draining.cancel();
    // A listener may still hold connections that nothing counts, with calls in them already.
    shared.listeners.close();
    shared.listeners.wait().await;

    let calls_ended = await_calls(shared, Instant::now() + config.shutdown_timeout).await;
    // A stream that began at the last moment may still be long. Without other replicas, waiting
    // for it would leave every new request undecided.
    if shared.streams.count() == 0 || !shared.limiter.stores.backend.is_shared() {
        return calls_ended;
    }
    let _ = timeout_at(wait.end, wait.until_none(OpenStreams::count)).await;
    // After the last stream, its connection needs a moment to close.
    await_calls(shared, wait.end.min(Instant::now() + CLOSING_TIMEOUT)).await
}

/// Waits for the connections to close, and returns whether they did so by `end`.
async fn await_calls(shared: &Shared, end: Instant) -> bool {
    // A subscriber keeps its connection open until `closing`, so those are not waited for yet.
    let hub = &shared.limiter.engine.observers.hub;
    let only_subscribers_left = connections_fall_to(shared, || hub.subscribers());
    timeout_at(end, only_subscribers_left).await.is_ok()
}

/// The wait for open streams, which the log is kept informed of.
struct StreamWait<'s> {
    streams: &'s OpenStreams,
    end: Instant,
    next_reminder: Instant,
}

impl<'s> StreamWait<'s> {
    fn new(shared: &'s Shared, longest: Duration) -> Self {
        let now = Instant::now();
        Self {
            streams: &shared.streams,
            end: now + longest,
            next_reminder: now,
        }
    }

    /// Waits for a moment at which no stream is open, or until only short ones keep coming.
    async fn for_a_lull(&mut self) {
        let mut short_generations = 0;
        while self.streams.count() > 0 && short_generations < ENOUGH_SHORT_GENERATIONS {
            let started = Instant::now();
            self.streams.age();
            self.until_none(OpenStreams::count_older).await;
            if started.elapsed() < SHORT_STREAM {
                short_generations += 1;
            } else {
                short_generations = 0;
            }
        }
    }

    async fn until_none(&mut self, count: fn(&OpenStreams) -> usize) {
        while count(self.streams) > 0 {
            let now = Instant::now();
            if now >= self.next_reminder {
                self.next_reminder = now + REMINDER_PAUSE;
                tracing::info!(
                    streams = self.streams.count(),
                    seconds_left = (self.end - now).as_secs_f64().round() as u64,
                    "waiting for open streams to finish; a second signal ends the wait"
                );
            }
            sleep(CONNECTIONS_POLL_PAUSE).await;
        }
    }
}

/// Settles what is still open, and ends the usage streams last, so that they include all calls.
async fn close(shared: &Shared, calls_ended: bool) {
    // A second signal may have come before either step.
    shared.stopping.cancel();
    shared.draining.cancel();
    if shared.limiter.engine.observers.hub.subscribers() > 0 {
        // A subscriber's own connection may still be carrying decisions.
        sleep(SUBSCRIBER_GRACE).await;
    }

    let streams = shared.streams.count();
    shared.closing.cancel();
    shared.exchanges.close();
    let _ = timeout(CLOSING_TIMEOUT, shared.exchanges.wait()).await;
    let _ = timeout(CLOSING_TIMEOUT, connections_fall_to(shared, || 0)).await;
    let connections = open_connections(shared);
    if streams > 0 || connections > 0 || !calls_ended {
        tracing::warn!(streams, connections, "some calls did not end in time");
    }
}

fn open_connections(shared: &Shared) -> usize {
    shared.grpc_connections.len() + shared.http_connections.len()
}

/// Waits until at most `most()` connections are open. That number may change meanwhile.
async fn connections_fall_to(shared: &Shared, most: impl Fn() -> usize) {
    while open_connections(shared) > most() {
        sleep(CONNECTIONS_POLL_PAUSE).await;
    }
}

/// Gives Redis until the shutdown's timeout to take what it is owed. Returns whether it has.
async fn await_backlog(shared: &Shared) -> bool {
    let counters = &shared.limiter.stores.counters;
    let end = Instant::now() + shared.config.shutdown_timeout;
    while counters.status().backlog > 0 && Instant::now() < end {
        sleep(BACKLOG_POLL_PAUSE).await;
    }
    let calls = counters.status().backlog;
    if calls > 0 {
        tracing::error!(calls, "stopping with calls that have not reached Redis");
    }
    calls == 0
}

/// Lets the ledger's upkeep give up its leases, and gives Redis the last of the usage. Returns
/// `false` if some of it is lost.
async fn await_ledger(shared: &Arc<Shared>) -> bool {
    let end = Instant::now() + shared.config.shutdown_timeout;
    shared.background_tasks.close();
    let _ = timeout_at(end, shared.background_tasks.wait()).await;
    // Such a journal goes with the last save.
    if shared.limiter.stores.journal.is_saved_with_counters() {
        return true;
    }
    loop {
        let owner = shared.clone();
        let deposited = run_blocking(move || owner.limiter.stores.ledger.deposit()).await;
        if matches!(deposited, Ok(Ok(()))) {
            return true;
        }
        if Instant::now() >= end {
            tracing::error!("stopping with usage that has not reached the ledger");
            return false;
        }
        sleep(DEPOSIT_RETRY_PAUSE).await;
    }
}
