//! Envoy's external processing service, the front door for policies that need a body.
//!
//! This file runs the stream. `exchange` answers its messages up to the decision, for which `head`
//! makes the request, and `admitted` answers those after it. All three use `messages`.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

mod admitted;
mod exchange;
mod head;
mod messages;

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::engine::DOMAIN_HEADER;
use crate::proto::ext_proc::external_processor_server::ExternalProcessor;
use crate::proto::ext_proc::{ProcessingRequest, ProcessingResponse};
use crate::server::shared::Shared;
use crate::telemetry::Span;
use exchange::Exchange;

type Answer = Result<ProcessingResponse, Status>;

/// The gRPC service. Each call is a stream about one HTTP request.
pub struct Processor(pub Arc<Shared>);

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = ReceiverStream<Answer>;

    async fn process(
        &self,
        call: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Self::ProcessStream>, Status> {
        let Some(domain) = call.metadata().get(DOMAIN_HEADER) else {
            let message = format!("the call needs `{DOMAIN_HEADER}`");
            return Err(Status::invalid_argument(message));
        };
        let domain = domain.as_bytes().to_vec();
        let span = self.0.trace(
            "envoy.service.ext_proc.v3.ExternalProcessor/Process",
            call.metadata().as_ref(),
        );
        let (answers, stream) = mpsc::channel(1);
        // It runs in a task of its own, so that it settles even if Envoy cancels the call.
        let task = converse(self.0.clone(), domain, span, call.into_inner(), answers);
        self.0.exchanges.spawn(task);
        Ok(Response::new(stream.into()))
    }
}

/// Answers a stream's messages until the exchange is over, Envoy leaves or the server closes.
async fn converse(
    shared: Arc<Shared>,
    domain: Vec<u8>,
    span: Option<Span>,
    mut messages: Streaming<ProcessingRequest>,
    answers: mpsc::Sender<Answer>,
) {
    let mut exchange = Exchange::new(&shared, &domain, span);
    let closing = &shared.closing;
    let mut awaited = None;
    while !exchange.is_over() {
        let mut cutoff = closing;
        // A WebSocket may last for days, and goes on without Weir at a price that is known.
        if exchange.is_upgraded() {
            awaited = None;
            cutoff = &shared.draining;
        }
        let received = cutoff.run_until_cancelled(messages.message()).await;
        let Some(Ok(Some(message))) = received else {
            break;
        };
        awaited.get_or_insert_with(|| shared.streams.open());
        let answer = exchange.answer(message).await;
        let sent = closing.run_until_cancelled(answers.send(answer)).await;
        if !matches!(sent, Some(Ok(()))) {
            break;
        }
    }
    // When a stream ends without an error, Envoy lets the request go on by itself.
    if !exchange.is_decided() {
        let _ = answers.try_send(Err(Status::unavailable("the request was not decided")));
    }
    exchange.finish().await;
}
