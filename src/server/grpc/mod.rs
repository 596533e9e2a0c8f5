//! gRPC on the `h2` crate. `ShouldRateLimit` is answered directly, because a general stack costs
//! more than the decision does; tonic serves every other method on the same connection.

mod admin;
mod api;
mod backup;
mod batched;
mod bridge;
mod ext_proc;
mod records;
mod unary;
mod watch;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;

use super::messages::LARGEST_MESSAGE;
use super::shared::Shared;
use crate::net::io::{Io, READ_TIMEOUT};
use crate::policy::LARGEST_BODY;
use crate::proto::ext_proc::external_processor_server::ExternalProcessorServer;
use crate::proto::served::weir_server::WeirServer;
use crate::proto::v1::admin_server::AdminServer;

const MOST_CALLS_ON_A_CONNECTION: u32 = 1024;
const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

type Call = (http::Request<RecvStream>, SendResponse<Bytes>);

pub fn routes(shared: &Arc<Shared>) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = || {
        let served = [
            "envoy.service.ratelimit.v3.RateLimitService",
            "weir.v1.Weir",
            "weir.v1.Admin",
            "grpc.health.v1.Health",
        ];
        served.into_iter().fold(
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(crate::proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET),
            |builder, name| builder.with_service_name(name),
        )
    };
    let routes = Routes::new(
        WeirServer::new(api::Api(shared.clone())).max_decoding_message_size(LARGEST_MESSAGE),
    )
    .add_service(
        AdminServer::new(admin::AdminApi(shared.clone()))
            .max_decoding_message_size(LARGEST_MESSAGE),
    )
    .add_service(
        ExternalProcessorServer::new(ext_proc::Processor(shared.clone()))
            .max_decoding_message_size(LARGEST_BODY + LARGEST_MESSAGE),
    )
    .add_service(HealthServer::new(HealthService::from_health_reporter(
        shared.health.reporter.clone(),
    )))
    .add_service(reflection().build_v1()?)
    .add_service(reflection().build_v1alpha()?);
    Ok(routes.prepare())
}

pub async fn serve(io: Box<dyn Io>, routes: Routes, shared: &Arc<Shared>) {
    batched::run(io, |io| answer_calls(io, routes, shared)).await;
}

async fn answer_calls(io: batched::Batched, routes: Routes, shared: &Arc<Shared>) {
    let handshake = h2::server::Builder::new()
        .initial_window_size(1 << 20)
        .initial_connection_window_size(4 << 20)
        .max_concurrent_streams(MOST_CALLS_ON_A_CONNECTION)
        // After a pause, Envoy cancels every call that timed out meanwhile, all at once.
        .max_pending_accept_reset_streams(16 * MOST_CALLS_ON_A_CONNECTION as usize)
        .max_header_list_size(64 << 10)
        .handshake(io);
    // A client that connected just before the shutdown may already have sent calls.
    let given_up = async {
        shared.draining.cancelled().await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    };
    let handshake = tokio::select! {
        handshake = tokio::time::timeout(READ_TIMEOUT, handshake) => handshake,
        () = given_up => return,
    };
    let Ok(Ok(mut connection)) = handshake else {
        return;
    };
    let mut retirement = std::pin::pin!(shared.draining.run_until_cancelled(async {
        match shared.retirement() {
            Some(time) => tokio::time::sleep_until(time).await,
            None => std::future::pending().await,
        }
    }));
    let mut is_retired = false;
    let mut calls = Vec::<Call>::new();
    poll_fn(|cx| {
        if !is_retired && retirement.as_mut().poll(cx).is_ready() {
            is_retired = true;
            connection.graceful_shutdown();
        }
        loop {
            // Accepting also reads and encodes, which costs less for all waiting calls together.
            while let Poll::Ready(accepted) = connection.poll_accept(cx) {
                let Some(Ok(call)) = accepted else {
                    return Poll::Ready(());
                };
                calls.push(call);
            }
            if calls.is_empty() {
                return Poll::Pending;
            }
            calls
                .drain(..)
                .for_each(|call| dispatch(call, &routes, shared));
        }
    })
    .await;
}

fn dispatch(call: Call, routes: &Routes, shared: &Arc<Shared>) {
    if call.0.uri().path() != SHOULD_RATE_LIMIT {
        tokio::spawn(bridge::forward(call, routes.clone(), shared.clone()));
        return;
    }
    // Most calls arrive whole and need no Redis, so they finish here without a task of their own.
    let mut answer = Box::pin(unary::should_rate_limit(call, shared.clone()));
    if answer
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
        .is_pending()
    {
        tokio::spawn(answer);
    }
}
