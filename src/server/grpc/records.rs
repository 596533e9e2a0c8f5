//! `ReadLedger`. It reads on only when the client is ready for more.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;
use tonic::Status;

use crate::ledger::LedgerError;
use crate::limiter::Limiter;
use crate::proto::v1;
use crate::server::messages::ledger::record_messages;
use crate::server::shared::{Shared, run_blocking};

/// How long a client that has every record waits before the ledger is asked for new ones.
const POLL_PAUSE: Duration = Duration::from_millis(200);

/// Starts a client's stream of records.
pub async fn read(
    shared: &Arc<Shared>,
    mut request: v1::ReadLedgerRequest,
) -> Result<BoxStream<'static, Result<v1::LedgerUpdate, Status>>, Status> {
    let limiter = &shared.limiter;
    let Ok(place) = shared.ledger_streams.clone().try_acquire_owned() else {
        limiter
            .metrics
            .count_refused_request("too_many_subscribers");
        return Err(Status::resource_exhausted(
            "there are as many readers as --max-subscribers allows",
        ));
    };
    // An unknown domain is an error, since it would otherwise look like one with no records.
    if !request.domain.is_empty() {
        limiter.catalog.get(request.domain.as_bytes())?;
    }
    let starts_at_end = request.from_now && request.cursor.is_empty();
    // A client that starts or stops at the end needs the usage so far to be before that end. Any
    // other gets everything in time, and need not wait for the lease that publishing takes.
    if starts_at_end || !request.follow {
        let shared = shared.clone();
        let end = run_blocking(move || publish_and_find_end(&shared.limiter)).await??;
        if starts_at_end {
            request.cursor = end;
        }
    }
    let reader = Reader {
        shared: shared.clone(),
        request,
        is_first: true,
        is_caught_up: false,
        _place: place,
    };
    let updates = stream::try_unfold(reader, async |mut reader: Reader| {
        let update = reader.next().await?;
        Ok(update.map(|update| (update, reader)))
    });
    Ok(updates.boxed())
}

/// Puts the usage so far on the ledger's stream, and returns the cursor after it. This blocks.
fn publish_and_find_end(limiter: &Limiter) -> Result<String, LedgerError> {
    limiter.stores.ledger.publish_now()?;
    limiter.stores.ledger.end()
}

/// How far one client has read.
struct Reader {
    shared: Arc<Shared>,
    /// Its `cursor` moves on with each reading.
    request: v1::ReadLedgerRequest,
    /// No update has been sent yet.
    is_first: bool,
    /// The latest reading reached the end of the ledger's stream.
    is_caught_up: bool,
    /// Counts against `--max-subscribers` until the reader is dropped.
    _place: OwnedSemaphorePermit,
}

impl Reader {
    /// The next update, or `None` once a client that does not follow has every record.
    async fn next(&mut self) -> Result<Option<v1::LedgerUpdate>, Status> {
        while self.request.follow || !self.is_caught_up {
            self.pause().await?;
            let shared = self.shared.clone();
            let cursor = self.request.cursor.clone();
            // The messages are made there too, away from the threads that decide.
            let read = move || {
                let reading = shared.limiter.stores.ledger.read(&cursor)?;
                let records: Vec<_> = reading.chunks.iter().flat_map(record_messages).collect();
                Ok::<_, Status>((reading, records))
            };
            let (reading, mut records) = run_blocking(read).await??;
            self.request.cursor = reading.cursor.clone();
            self.is_caught_up = reading.is_caught_up;
            // The first update is sent even if it is empty, so that the client has a cursor.
            if reading.chunks.is_empty() && !self.is_first {
                continue;
            }
            self.is_first = false;
            if !self.request.domain.is_empty() {
                records.retain(|record| record.domain == self.request.domain);
            }
            return Ok(Some(v1::LedgerUpdate {
                records,
                cursor: reading.cursor,
            }));
        }
        Ok(None)
    }

    /// Waits until it is time to read again. Fails once the server drains.
    async fn pause(&self) -> Result<(), Status> {
        let pause = if self.is_caught_up {
            POLL_PAUSE
        } else {
            Duration::ZERO
        };
        let draining = &self.shared.draining;
        draining
            .run_until_cancelled(sleep(pause))
            .await
            .ok_or_else(|| Status::unavailable("shutting down; read on from another replica"))
    }
}
