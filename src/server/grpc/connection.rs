//! Serves one HTTP/2 connection: accepts its calls, and sends each to what answers it.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{Builder, Connection};
use tokio::time::{sleep, sleep_until, timeout};
use tonic::service::Routes;

use super::batched::{self, Batched};
use super::call::Call;
use super::link::Link;
use super::{aside, bridge, ext_proc, unary};
use crate::net::io::{Io, READ_TIMEOUT};
use crate::server::shared::Shared;

const MOST_CALLS: u32 = 1024;
/// How many calls a client may cancel before they are accepted, without losing its connection.
/// After a pause, Envoy cancels every call that timed out meanwhile, all at once.
const MOST_CANCELLED_CALLS: usize = 16 * MOST_CALLS as usize;
/// How many bytes a client may send on one call ahead of their reading.
const CALL_WINDOW: u32 = 128 << 10;
/// This has room for every call's window, so that those which wait their turn with a large message
/// never keep another call's message from being sent.
const CONNECTION_WINDOW: u32 = MOST_CALLS * CALL_WINDOW;
/// The most bytes in the headers of a call.
const LARGEST_HEADERS: u32 = 64 << 10;
/// How long a handshake may go on once the shutdown has begun.
const HANDSHAKE_GRACE: Duration = Duration::from_secs(1);

/// Answers calls until the connection ends.
pub async fn serve(io: Box<dyn Io>, routes: Routes, shared: &Arc<Shared>) {
    let link = Arc::new(Link::new());
    batched::run(io, link.clone(), |io| {
        answer_calls(io, link, routes, shared)
    })
    .await;
}

async fn answer_calls(io: Batched, link: Arc<Link>, routes: Routes, shared: &Arc<Shared>) {
    let Some(mut connection) = handshake(io, shared).await else {
        return;
    };
    let mut retirement = pin!(until_retirement(shared));
    let mut is_retired = false;
    let mut calls = Vec::new();
    poll_fn(|context| {
        if !is_retired && retirement.as_mut().poll(context).is_ready() {
            is_retired = true;
            // This asks the client to make no more calls. Those that it has made are answered.
            connection.graceful_shutdown();
        }
        loop {
            // Accepting also reads and encodes, which costs less for all waiting calls together.
            while let Poll::Ready(accepted) = connection.poll_accept(context) {
                let Some(Ok((request, respond))) = accepted else {
                    return Poll::Ready(());
                };
                calls.push(Call {
                    request,
                    respond,
                    link: link.clone(),
                });
            }
            if calls.is_empty() {
                return Poll::Pending;
            }
            for call in calls.drain(..) {
                dispatch(call, &routes, shared);
            }
        }
    })
    .await;
}

/// Opens the HTTP/2 connection. Returns `None` if the client fails to, or takes too long.
async fn handshake(io: Batched, shared: &Shared) -> Option<Connection<Batched, Bytes>> {
    let handshake = Builder::new()
        .initial_window_size(CALL_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(MOST_CALLS)
        .max_pending_accept_reset_streams(MOST_CANCELLED_CALLS)
        .max_header_list_size(LARGEST_HEADERS)
        .handshake(io);
    // A client that connected just before the shutdown may already have sent calls.
    let given_up = async {
        shared.draining.cancelled().await;
        sleep(HANDSHAKE_GRACE).await;
    };
    tokio::select! {
        in_time = timeout(READ_TIMEOUT, handshake) => in_time.ok()?.ok(),
        () = given_up => None,
    }
}

/// Waits until the connection reaches `--max-connection-age`, or the server starts to stop.
async fn until_retirement(shared: &Shared) {
    let old_age = async {
        match shared.retirement() {
            Some(time) => sleep_until(time).await,
            None => pending().await,
        }
    };
    shared.dismissal().run_until_cancelled(old_age).await;
}

fn dispatch(call: Call, routes: &Routes, shared: &Arc<Shared>) {
    match call.request.uri().path() {
        unary::SHOULD_RATE_LIMIT => answer_at_once(call, shared),
        ext_proc::PROCESS => {
            let exchange = Box::pin(ext_proc::process(call, shared.clone()));
            shared.exchanges.spawn(aside::run(exchange));
        }
        _ => {
            let forwarded = Box::pin(bridge::forward(call, routes.clone(), shared.clone()));
            tokio::spawn(aside::run(forwarded));
        }
    }
}

fn answer_at_once(call: Call, shared: &Arc<Shared>) {
    // On a busy connection most calls arrive whole and need no Redis, so they finish here without
    // a task of their own.
    let mut answer = Box::pin(unary::should_rate_limit(call, shared.clone()));
    // No waker is needed, because a new task polls its future again with its own.
    let mut context = Context::from_waker(Waker::noop());
    if answer.as_mut().poll(&mut context).is_pending() {
        tokio::spawn(answer);
    }
}
