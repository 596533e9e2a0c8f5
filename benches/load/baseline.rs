//! The server that all others are measured against.

use weir::internal::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer,
};
use weir::internal::envoy::service::ratelimit::v3::{
    RateLimitRequest, RateLimitResponse, rate_limit_response::Code,
};

use crate::common::Fallible;

/// What the tables call this server.
pub const NAME: &str = "empty tonic handler";

/// A service that answers OK and does nothing else.
struct Empty;

#[tonic::async_trait]
impl RateLimitService for Empty {
    async fn should_rate_limit(
        &self,
        _: tonic::Request<RateLimitRequest>,
    ) -> Result<tonic::Response<RateLimitResponse>, tonic::Status> {
        Ok(RateLimitResponse {
            overall_code: Code::Ok.into(),
            ..Default::default()
        }
        .into())
    }
}

/// Serves the empty handler with tonic as it comes.
#[tokio::main]
pub async fn serve(address: std::net::SocketAddr) -> Fallible<()> {
    let server =
        tonic::transport::Server::builder().add_service(RateLimitServiceServer::new(Empty));
    Ok(tokio::spawn(server.serve(address)).await??)
}
