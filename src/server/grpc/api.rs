//! The `weir.v1.Weir` service.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Response, Status, Streaming};

use super::watch;
use crate::counters::CounterStore;
use crate::proto::{Encoded, served, v1};
use crate::server::messages::decide::{
    decode_batch, decode_question, encode_decision, encode_in_batch,
};
use crate::server::messages::v1::{Answer, settle, subject_of, usage_message};
use crate::server::shared::Shared;

/// A batch lets other calls in this often, and has this many calls to Redis in flight.
const BATCH_SLICE: usize = 128;

pub struct Api(pub(crate) Arc<Shared>);

impl Shared {
    /// Charges nothing unless every request in the batch is well-formed.
    async fn decide_batch(&self, batch: &[u8]) -> Result<Encoded, Status> {
        let questions = decode_batch(batch)?;
        let mut out = Vec::with_capacity(batch.len());
        for slice in questions.chunks(BATCH_SLICE) {
            if !self.limiter.stores.counters.properties().answers_at_once {
                let all = slice.iter().map(|question| self.limiter.decide(question));
                for (decision, question) in join_all(all).await.iter().zip(slice) {
                    encode_in_batch(decision, question.lists_limits(), &mut out);
                }
            } else {
                for request in slice {
                    encode_in_batch(
                        &self.limiter.decide(request).await,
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

    type ReadLedgerStream = BoxStream<'static, Result<v1::LedgerUpdate, Status>>;

    async fn read_ledger(
        &self,
        call: tonic::Request<v1::ReadLedgerRequest>,
    ) -> Answer<Self::ReadLedgerStream> {
        self.0.authorize(
            call.metadata()
                .get("authorization")
                .map(|value| value.as_bytes()),
        )?;
        super::records::read(&self.0, call.into_inner())
            .await
            .map(Response::new)
    }

    async fn decide(&self, call: tonic::Request<Encoded>) -> Answer<Encoded> {
        let span = self
            .0
            .trace("weir.v1.Weir/Decide", call.metadata().as_ref());
        let mut out = Vec::with_capacity(256);
        let deadline = super::unary::deadline(call.metadata().as_ref());
        let request = crate::Request {
            deadline,
            ..decode_question(&call.get_ref().0)?
        };
        let decision = self.0.decide(&request, span.as_ref()).await;
        encode_decision(&decision, request.lists_limits(), &mut out);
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
        Ok(Response::new(
            stream::try_unfold((call.into_inner(), self.0.clone()), next).boxed(),
        ))
    }

    async fn settle(&self, call: tonic::Request<v1::SettleRequest>) -> Answer<v1::SettleResponse> {
        let _span = self
            .0
            .trace("weir.v1.Weir/Settle", call.metadata().as_ref());
        settle(&self.0.limiter, call.get_ref())
            .await
            .map(Response::new)
    }

    async fn get_usage(&self, call: tonic::Request<v1::GetUsageRequest>) -> Answer<v1::Usage> {
        Ok(Response::new(usage_message(
            crate::usage::look_up(&self.0.limiter, &subject_of(&call.get_ref().subject)?).await?,
        )))
    }

    async fn watch_usage(
        &self,
        call: tonic::Request<v1::WatchUsageRequest>,
    ) -> Answer<Self::WatchUsageStream> {
        watch::subscribe(&self.0, call.into_inner()).map(Response::new)
    }
}
