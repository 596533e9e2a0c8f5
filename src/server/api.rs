//! The `weir.v1.Weir` service.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Response, Status, Streaming};

use super::grpc::decide::{decode_batch, decode_question, encode_decision, encode_in_batch};
use super::grpc::rls;
use super::{Shared, watch};
use crate::engine::{EngineError, Report, Request, Usage};
use crate::limit::{ceil_seconds, decimal};
use crate::policy::facts::LimitStatus;
use crate::proto::{Encoded, served, timestamp, v1};
use crate::store::StoreError;
use crate::telemetry::Presented;

/// A batch lets other calls in this often, and has this many calls to Redis in flight.
const BATCH_SLICE: usize = 128;

pub struct Api(pub(super) Arc<Shared>);

pub type Answer<T> = Result<Response<T>, Status>;

impl From<EngineError> for Status {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::UnknownDomain(_) => tonic::Code::NotFound,
            EngineError::Invalid(_) => tonic::Code::InvalidArgument,
            EngineError::Forbidden => tonic::Code::PermissionDenied,
            EngineError::Store(StoreError::Full | StoreError::TooManySettings) => {
                tonic::Code::ResourceExhausted
            }
            EngineError::Store(_) => tonic::Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

fn pairs(entries: &[v1::Entry]) -> impl Iterator<Item = (&str, &str)> {
    entries.iter().map(|entry| (&*entry.key, &*entry.value))
}

pub fn subject_of(subject: &Option<v1::Subject>) -> Result<Request<'_>, Status> {
    let subject =
        subject.as_ref().ok_or_else(|| Status::invalid_argument("the subject is missing"))?;
    let request = Request::new(&subject.domain, pairs(&subject.attributes));
    rls::check(&request).map(|()| request)
}

pub fn limit_message(limit: &LimitStatus) -> v1::LimitStatus {
    v1::LimitStatus {
        name: limit.name.to_string(),
        limit: decimal(limit.size),
        capacity: decimal(limit.capacity),
        used: decimal(limit.used),
        remaining: decimal(limit.remaining),
        // A Timestamp ends with the year 9999.
        reset_time: limit.reset.filter(|reset| *reset < 253_402_300_800_000).map(timestamp),
        window_seconds: limit.window.map_or(0, ceil_seconds),
        exceeded: limit.exceeded,
        shadow: limit.shadow,
    }
}

pub fn usage_message(usage: Usage) -> v1::Usage {
    v1::Usage {
        domain: usage.domain.into(),
        subject: usage.subject.into(),
        limits: usage.limits.iter().map(limit_message).collect(),
        refusals_24h: usage.refusals,
        rate_limited_24h: usage.rate_limited,
    }
}

impl Shared {
    pub(super) async fn settle(
        &self,
        message: &v1::SettleRequest,
    ) -> Result<v1::SettleResponse, Status> {
        let status = u16::try_from(message.status)
            .map_err(|_| Status::invalid_argument("the status is not an HTTP status"))?;
        let report = Report {
            domain: message.domain.as_bytes(),
            receipt: message.receipt.as_bytes(),
            status: (status != 0).then_some(status),
            measures: message
                .measures
                .iter()
                .map(|(name, amount)| (name.as_bytes(), *amount))
                .collect(),
        };
        let settlement = self.engine.settle(&report).await?;
        let result = match settlement.result {
            Presented::Accepted => v1::SettleResult::Accepted,
            Presented::Replayed => v1::SettleResult::Replayed,
            Presented::Invalid => v1::SettleResult::Invalid,
            Presented::Expired => v1::SettleResult::Expired,
            Presented::WrongDomain => v1::SettleResult::WrongDomain,
        };
        let decision = settlement.decision;
        let cost = if result == v1::SettleResult::Accepted {
            decimal(decision.cost)
        } else {
            String::new()
        };
        let limits = decision.limits.iter().map(limit_message).collect();
        Ok(v1::SettleResponse {
            result: result.into(),
            cost,
            headers: decision.headers().into_iter().collect(),
            limits,
        })
    }

    /// Charges nothing unless every request in the batch is well-formed.
    async fn decide_batch(&self, batch: &[u8]) -> Result<Encoded, Status> {
        let questions = decode_batch(batch)?;
        let mut out = Vec::with_capacity(batch.len());
        for slice in questions.chunks(BATCH_SLICE) {
            if self.engine.store.can_wait() {
                let all = slice.iter().map(|question| self.engine.decide(question));
                for (decision, question) in join_all(all).await.iter().zip(slice) {
                    encode_in_batch(decision, question.lists_limits(), &mut out);
                }
            } else {
                for request in slice {
                    encode_in_batch(
                        &self.engine.decide(request).await,
                        request.lists_limits(),
                        &mut out,
                    );
                }
                tokio::task::yield_now().await;
            }
        }
        Ok(Encoded(out.into()))
    }
}

#[tonic::async_trait]
impl served::weir_server::Weir for Api {
    type DecideStreamStream = BoxStream<'static, Result<Encoded, Status>>;
    type WatchUsageStream = BoxStream<'static, Result<v1::UsageUpdate, Status>>;

    async fn decide(&self, call: tonic::Request<Encoded>) -> Answer<Encoded> {
        let (started, mut out) = (Instant::now(), Vec::with_capacity(256));
        let request = decode_question(&call.get_ref().0)?;
        encode_decision(&self.0.engine.decide(&request).await, request.lists_limits(), &mut out);
        self.0.engine.metrics.record_decision(started.elapsed());
        Ok(Response::new(Encoded(out.into())))
    }

    async fn decide_stream(
        &self,
        call: tonic::Request<Streaming<Encoded>>,
    ) -> Answer<Self::DecideStreamStream> {
        let next = async |(mut batches, shared): (Streaming<Encoded>, Arc<Shared>)| {
            let stopping = || {
                Status::unavailable("shutting down; batches that have no answer were not charged")
            };
            let next = shared
                .draining
                .run_until_cancelled(batches.message())
                .await
                .ok_or_else(stopping)?;
            let Some(batch) = next? else { return Ok(None) };
            // Its own task, so that it finishes even if the caller leaves.
            let owner = shared.clone();
            let decided = tokio::spawn(async move { owner.decide_batch(&batch.0).await }).await;
            Ok(Some((decided.map_err(|_| stopping())??, (batches, shared))))
        };
        Ok(Response::new(stream::try_unfold((call.into_inner(), self.0.clone()), next).boxed()))
    }

    async fn settle(&self, call: tonic::Request<v1::SettleRequest>) -> Answer<v1::SettleResponse> {
        self.0.settle(call.get_ref()).await.map(Response::new)
    }

    async fn get_usage(&self, call: tonic::Request<v1::GetUsageRequest>) -> Answer<v1::Usage> {
        Ok(Response::new(usage_message(
            self.0.engine.usage(&subject_of(&call.get_ref().subject)?).await?,
        )))
    }

    async fn watch_usage(
        &self,
        call: tonic::Request<v1::WatchUsageRequest>,
    ) -> Answer<Self::WatchUsageStream> {
        watch::subscribe(&self.0, call.into_inner()).map(Response::new)
    }
}
