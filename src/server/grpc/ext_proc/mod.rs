//! Envoy's external processing service, the front door for policies that need a body.
//!
//! This file runs a call, whose messages `stream` reads and writes. `exchange` answers them up to the
//! decision, for which `head` makes the request, and `admitted` answers those after it.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

mod admitted;
mod exchange;
mod head;
mod stream;

use std::sync::Arc;

use tonic::Status;

use super::call::{Call, duration};
use super::framing;
use crate::engine::{DOMAIN_HEADER, TIMEOUT_HEADER};
use crate::server::shared::Shared;
use exchange::Exchange;
use stream::Stream;

/// The method's path. Without its first slash, this is also the name of its span.
pub const PROCESS: &str = "/envoy.service.ext_proc.v3.ExternalProcessor/Process";
/// The bytes that are set aside for an answer at first.
const ANSWER_CAPACITY: usize = 500;

/// Serves one call, which is a stream about one HTTP request. However that ends, the request is
/// settled.
pub async fn process(call: Call, shared: Arc<Shared>) {
    let Call {
        request,
        mut respond,
        link,
    } = call;
    let (head, incoming) = request.into_parts();
    let Some(domain) = head.headers.get(DOMAIN_HEADER).cloned() else {
        let status = Status::invalid_argument(format!("the call needs `{DOMAIN_HEADER}`"));
        let _ = respond.send_response(status.into_http(), true);
        return;
    };
    let span = shared.trace(&PROCESS[1..], &head.headers);
    let deadline = head.headers.get(TIMEOUT_HEADER).and_then(duration);
    let Ok(outgoing) = respond.send_response(framing::response_head(head.headers), false) else {
        shared.count_abandoned_call();
        return;
    };
    let mut stream = Stream::new(incoming, outgoing, link);
    let mut exchange = Exchange::new(&shared, domain.as_bytes(), deadline, span);
    let mut status = converse(&mut exchange, &mut stream, &shared).await;
    if !exchange.is_decided() {
        shared.count_abandoned_call();
        // When a stream ends without an error, Envoy lets the request go on by itself.
        status = status.and(Err(Status::unavailable("the request was not decided")));
    }
    exchange.finish().await;
    stream.end(status);
}

/// Answers messages until the exchange is over, Envoy leaves or the server closes.
async fn converse(
    exchange: &mut Exchange<'_>,
    stream: &mut Stream,
    shared: &Shared,
) -> Result<(), Status> {
    // An answer is never broken off, since it may be in the middle of a charge.
    let mut closing = std::pin::pin!(shared.closing.cancelled());
    // While this is set, a shutdown waits for the exchange.
    let mut open_stream = None;
    while !exchange.is_over() {
        // A WebSocket may last for days, and goes on without Weir at a price that is known.
        let is_upgraded = exchange.is_upgraded();
        if is_upgraded {
            open_stream = None;
        }
        let received = tokio::select! {
            biased;
            received = stream.receive() => received?,
            () = &mut closing => None,
            () = shared.draining.cancelled(), if is_upgraded => None,
        };
        let Some(message) = received else { break };
        open_stream.get_or_insert_with(|| shared.streams.open());
        let mut answer = framing::blank_frame(ANSWER_CAPACITY);
        exchange.answer(message, stream, &mut answer).await?;
        let is_sent = tokio::select! {
            biased;
            sent = stream.send(answer) => sent.is_ok(),
            () = &mut closing => false,
        };
        if !is_sent {
            break;
        }
    }
    Ok(())
}
