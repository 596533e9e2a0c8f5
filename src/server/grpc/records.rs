//! `ReadLedger`. It reads on only when the client is ready for more.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;

use crate::proto::v1;
use crate::server::messages::ledger::record_messages;
use crate::server::shared::{Shared, run_blocking};

const POLL_PAUSE: Duration = Duration::from_millis(200);

struct Reader {
    shared: Arc<Shared>,
    request: v1::ReadLedgerRequest,
    is_first: bool,
    is_caught_up: bool,
    _place: OwnedSemaphorePermit,
}

pub async fn read(
    shared: &Arc<Shared>,
    mut request: v1::ReadLedgerRequest,
) -> Result<BoxStream<'static, Result<v1::LedgerUpdate, Status>>, Status> {
    let place = shared
        .ledger_streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| {
            shared
                .limiter
                .metrics
                .count_refused_request("too_many_subscribers");
            Status::resource_exhausted("there are as many readers as --max-subscribers allows")
        })?;
    if !request.domain.is_empty() {
        shared.limiter.catalog.get(request.domain.as_bytes())?;
    }
    let starts_at_end = request.from_now && request.cursor.is_empty();
    // One that follows gets everything in time, and need not wait for the lease.
    if starts_at_end || !request.follow {
        let owner = shared.clone();
        let end = move || {
            owner
                .limiter
                .stores
                .ledger
                .publish_now()
                .and_then(|()| owner.limiter.stores.ledger.end())
        };
        let end = run_blocking(end).await??;
        request.cursor = if starts_at_end { end } else { request.cursor };
    }
    let reader = Reader {
        shared: shared.clone(),
        request,
        is_first: true,
        is_caught_up: false,
        _place: place,
    };
    let next = async |mut reader: Reader| Ok(reader.next().await?.map(|update| (update, reader)));
    Ok(stream::try_unfold(reader, next).boxed())
}

impl Reader {
    async fn next(&mut self) -> Result<Option<v1::LedgerUpdate>, Status> {
        while self.request.follow || !self.is_caught_up {
            let pause = tokio::time::sleep(if self.is_caught_up {
                POLL_PAUSE
            } else {
                Duration::ZERO
            });
            let stopping = || Status::unavailable("shutting down; read on from another replica");
            self.shared
                .draining
                .run_until_cancelled(pause)
                .await
                .ok_or_else(stopping)?;
            let shared = self.shared.clone();
            let from = self.request.cursor.clone();
            // The messages are made there too, away from the threads that decide.
            let read = move || {
                let reading = shared.limiter.stores.ledger.read(&from)?;
                let records: Vec<_> = reading.chunks.iter().flat_map(record_messages).collect();
                Ok::<_, Status>((reading, records))
            };
            let (reading, mut records) = run_blocking(read).await??;
            self.request.cursor = reading.cursor.clone();
            self.is_caught_up = reading.is_caught_up;
            if std::mem::take(&mut self.is_first) || !reading.chunks.is_empty() {
                let domain = &self.request.domain;
                records.retain(|record| domain.is_empty() || record.domain == *domain);
                return Ok(Some(v1::LedgerUpdate {
                    records,
                    cursor: reading.cursor,
                }));
            }
        }
        Ok(None)
    }
}
