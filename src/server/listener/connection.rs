//! Takes an accepted connection through TLS to its protocol.

use std::io;
use std::sync::Arc;

use tokio::time::timeout;

use super::socket::Socket;
use crate::net::io::{Io, READ_TIMEOUT};
use crate::server::shared::Shared;
use crate::server::{grpc, http};

/// What a port speaks, with the routes that answer on it.
#[derive(Clone)]
pub enum Protocol {
    Grpc(tonic::service::Routes),
    Http(axum::Router),
}

impl Protocol {
    /// The word for it in the log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Grpc(_) => "grpc",
            Self::Http(_) => "http",
        }
    }
}

/// Serves a connection until it ends. This runs on a worker thread.
pub async fn serve(socket: Socket, protocol: Protocol, shared: Arc<Shared>) {
    let is_grpc = matches!(protocol, Protocol::Grpc(_));
    let io = match open(socket, is_grpc, &shared).await {
        Ok(io) => io,
        Err(error) => {
            shared.limiter.metrics.count_refused_request("handshake");
            tracing::debug!(%error, "a handshake failed");
            return;
        }
    };
    match protocol {
        Protocol::Grpc(routes) => grpc::serve(io, routes, &shared).await,
        Protocol::Http(routes) => http::serve(io, routes, &shared).await,
    }
}

/// Makes a socket ready for its protocol, with a TLS handshake if its port has TLS.
async fn open(socket: Socket, is_grpc: bool, shared: &Shared) -> io::Result<Box<dyn Io>> {
    let io = socket.into_io()?;
    if let Some(tls) = &shared.tls
        && (is_grpc || shared.config.http_tls)
    {
        return timeout(READ_TIMEOUT, tls.accept(io, is_grpc)).await?;
    }
    Ok(io)
}
