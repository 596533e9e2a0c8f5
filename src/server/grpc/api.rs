//! The `weir.v1.Weir` service.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::task::yield_now;
use tonic::{Request, Response, Status, Streaming};

use super::aside::step_aside;
use super::bridge::BridgedCaller;
use super::call::{Answer, deadline};
use super::link::Link;
use super::{records, watch};
use crate::counters::CounterStore;
use crate::limiter::Limiter;
use crate::proto::served::weir_server::Weir;
use crate::proto::{Encoded, v1};
use crate::server::messages::decide::{
    decode_batch, decode_decide_request, encode_decision, encode_in_batch,
};
use crate::server::messages::v1::{settle, subject_of, usage_message};
use crate::server::shared::Shared;
use crate::usage;

/// A batch is decided this many requests at a time. That is how often it lets other calls in, and
/// how many calls to Redis it has in flight.
const BATCH_SLICE: usize = 128;
/// The bytes that are set aside for a `Decision` at first.
const DECISION_CAPACITY: usize = 256;

/// The service. The messages of a decision pass through tonic as [`Encoded`] bytes, so that they
/// can be read in place.
pub struct Api {
    shared: Arc<Shared>,
}

impl Api {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }
}

#[tonic::async_trait]
impl Weir for Api {
    type DecideStreamStream = BoxStream<'static, Result<Encoded, Status>>;
    type WatchUsageStream = BoxStream<'static, Result<v1::UsageUpdate, Status>>;
    type ReadLedgerStream = BoxStream<'static, Result<v1::LedgerUpdate, Status>>;

    async fn decide(&self, mut call: Request<Encoded>) -> Answer<Encoded> {
        let mut caller = caller_of(&mut call)?;
        let permit = caller.link.admit(call.get_ref().0.len()).await;
        if permit.is_some() {
            step_aside().await;
        }
        let span = self
            .shared
            .trace("weir.v1.Weir/Decide", call.metadata().as_ref());
        let mut out = Vec::with_capacity(DECISION_CAPACITY);
        let mut request = decode_decide_request(&call.get_ref().0)?;
        request.deadline = deadline(call.metadata().as_ref());
        let decided = self.shared.decide_for(&request, span.as_ref(), &mut caller);
        let Ok(decision) = decided.await else {
            self.shared.count_abandoned_call();
            return Err(Status::cancelled("the caller has left"));
        };
        encode_decision(&decision, request.lists_limits(), &mut out);
        Ok(Response::new(Encoded(out.into())))
    }

    async fn decide_stream(
        &self,
        mut call: Request<Streaming<Encoded>>,
    ) -> Answer<Self::DecideStreamStream> {
        let batches = Batches {
            link: caller_of(&mut call)?.link,
            incoming: call.into_inner(),
            shared: self.shared.clone(),
        };
        let answers = stream::try_unfold(batches, async |mut batches: Batches| {
            let answer = batches.answer_next().await?;
            Ok(answer.map(|answer| (answer, batches)))
        });
        Ok(Response::new(answers.boxed()))
    }

    async fn settle(&self, call: Request<v1::SettleRequest>) -> Answer<v1::SettleResponse> {
        // The span lasts until it is dropped.
        let _span = self
            .shared
            .trace("weir.v1.Weir/Settle", call.metadata().as_ref());
        let settled = settle(&self.shared.limiter, call.get_ref()).await?;
        Ok(Response::new(settled))
    }

    async fn get_usage(&self, call: Request<v1::GetUsageRequest>) -> Answer<v1::Usage> {
        let subject = subject_of(&call.get_ref().subject)?;
        let usage = usage::look_up(&self.shared.limiter, &subject).await?;
        Ok(Response::new(usage_message(usage)))
    }

    async fn watch_usage(
        &self,
        call: Request<v1::WatchUsageRequest>,
    ) -> Answer<Self::WatchUsageStream> {
        let updates = watch::subscribe(&self.shared, call.into_inner())?;
        Ok(Response::new(updates))
    }

    async fn read_ledger(
        &self,
        call: Request<v1::ReadLedgerRequest>,
    ) -> Answer<Self::ReadLedgerStream> {
        self.shared.authorize(call.metadata().as_ref())?;
        let updates = records::read(&self.shared, call.into_inner()).await?;
        Ok(Response::new(updates))
    }
}

fn caller_of<T>(call: &mut Request<T>) -> Result<BridgedCaller, Status> {
    let caller = call.extensions_mut().remove();
    caller.ok_or_else(|| Status::internal("the call has no caller"))
}

/// The batches of one `DecideStream` call.
struct Batches {
    link: Arc<Link>,
    incoming: Streaming<Encoded>,
    shared: Arc<Shared>,
}

impl Batches {
    /// Waits for the next batch and decides it. Returns `None` when the caller has sent its last.
    async fn answer_next(&mut self) -> Result<Option<Encoded>, Status> {
        let stopping =
            || Status::unavailable("shutting down; batches that have no answer were not charged");
        let draining = &self.shared.draining;
        let Some(received) = draining.run_until_cancelled(self.incoming.message()).await else {
            return Err(stopping());
        };
        let Some(batch) = received? else {
            return Ok(None);
        };
        // If the caller has only cancelled the call, `bridge::send_body` ends it during this wait.
        if self.link.has_closed().await {
            return Err(Status::cancelled("the caller has left"));
        }
        // The batch gets its own task, so that it finishes even if the caller leaves.
        let shared = self.shared.clone();
        let task = tokio::spawn(async move { decide_batch(&shared.limiter, &batch.0).await });
        let decisions = task.await.map_err(|_| stopping())??;
        Ok(Some(decisions))
    }
}

/// Answers a `DecideBatch`. It charges nothing unless every request in the batch is well-formed.
async fn decide_batch(limiter: &Limiter, batch: &[u8]) -> Result<Encoded, Status> {
    let requests = decode_batch(batch)?;
    let mut out = Vec::with_capacity(batch.len());
    for slice in requests.chunks(BATCH_SLICE) {
        if limiter.stores.counters.properties().answers_at_once {
            for request in slice {
                let decision = limiter.decide(request).await;
                encode_in_batch(&decision, request.lists_limits(), &mut out);
            }
            // None of those decisions had to wait, so the thread's other calls have had no turn.
            yield_now().await;
        } else {
            // Each decision waits for Redis, so they wait together.
            let decisions = join_all(slice.iter().map(|request| limiter.decide(request))).await;
            for (decision, request) in decisions.iter().zip(slice) {
                encode_in_batch(decision, request.lists_limits(), &mut out);
            }
        }
    }
    Ok(Encoded(out.into()))
}
