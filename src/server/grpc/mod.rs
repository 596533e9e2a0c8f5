//! gRPC on the `h2` crate. Envoy's two methods are answered directly, because a general stack costs
//! more than the decision does; tonic serves every other method on the same connection.
//!
//! ```text
//! batched -> connection -> unary                    ShouldRateLimit
//!                      |-> ext_proc                 ExternalProcessor
//!                      '-> bridge -> tonic -> api       Weir, with watch and records
//!                                         '-> admin     Admin, with backup
//! ```
//!
//! A call shares a `link` with the others of its connection, and steps `aside` for long work.

mod admin;
mod api;
mod aside;
mod backup;
mod batched;
mod bridge;
mod call;
mod connection;
mod ext_proc;
mod framing;
mod link;
mod records;
mod unary;
mod watch;

use std::sync::Arc;

use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;
use tonic_reflection::server::{Builder as Reflection, Error as ReflectionError};

use super::messages::bounds::LARGEST_MESSAGE;
use super::shared::Shared;
use crate::proto::DESCRIPTORS;
use crate::proto::served::weir_server::WeirServer;
use crate::proto::v1::admin_server::AdminServer;
use admin::AdminApi;
use api::Api;
pub use connection::serve;

/// The services that reflection lists, for tools such as grpcurl.
const LISTED_SERVICES: [&str; 4] = [
    "envoy.service.ratelimit.v3.RateLimitService",
    "weir.v1.Weir",
    "weir.v1.Admin",
    "grpc.health.v1.Health",
];

/// The services that tonic serves, which are all but Envoy's.
pub fn routes(shared: &Arc<Shared>) -> Result<Routes, ReflectionError> {
    let weir = WeirServer::new(Api::new(shared.clone())).max_decoding_message_size(LARGEST_MESSAGE);
    let admin =
        AdminServer::new(AdminApi::new(shared.clone())).max_decoding_message_size(LARGEST_MESSAGE);
    let health = HealthService::from_health_reporter(shared.health.reporter.clone());
    let routes = Routes::new(weir)
        .add_service(admin)
        .add_service(HealthServer::new(health))
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    Ok(routes.prepare())
}

fn reflection() -> Reflection<'static> {
    let mut builder = Reflection::configure()
        .register_encoded_file_descriptor_set(DESCRIPTORS)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
    for name in LISTED_SERVICES {
        builder = builder.with_service_name(name);
    }
    builder
}
