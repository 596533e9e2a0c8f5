//! Accepts TCP and Unix connections, and takes each through TLS to its protocol.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio::time::{Instant, sleep, timeout};

use super::shared::Shared;
use super::{grpc, http};
use crate::net::address::Address;
use crate::net::io::{Io, READ_TIMEOUT};
use crate::net::workers::Workers;

#[derive(Clone)]
pub enum Protocol {
    Grpc(tonic::service::Routes),
    Http(axum::Router),
}

impl Protocol {
    pub fn name(&self) -> &'static str {
        if matches!(self, Self::Grpc(_)) {
            "grpc"
        } else {
            "http"
        }
    }
}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

/// Tied to no runtime yet.
enum Socket {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

/// On IPv4, and on IPv6 too if the machine has it.
async fn bind_everywhere(port: u16) -> io::Result<TcpListener> {
    let both = || {
        let socket = TcpSocket::new_v6()?;
        socket2::SockRef::from(&socket).set_only_v6(false)?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
        socket.listen(1024)
    };
    match both() {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
    }
}

impl Listener {
    pub async fn bind(address: &Address) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => match address.strip_prefix("*:") {
                Some(port) => bind_everywhere(port.parse().map_err(io::Error::other)?).await,
                None => TcpListener::bind(address).await,
            }
            .map(Self::Tcp),
            Address::Unix(path) => {
                let is_socket = path
                    .metadata()
                    .is_ok_and(|file| file.file_type().is_socket());
                if is_socket
                    && UnixStream::connect(path)
                        .await
                        .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
                {
                    // Left by a process that was killed.
                    std::fs::remove_file(path)?;
                }
                Ok(Self::Unix(UnixListener::bind(path)?, path.clone()))
            }
        }
    }

    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => Ok(Address::Tcp(listener.local_addr()?.to_string())),
            Self::Unix(_, path) => Ok(Address::Unix(path.clone())),
        }
    }

    async fn accept(&self) -> io::Result<Socket> {
        match self {
            Self::Tcp(listener) => listener.accept().await?.0.into_std().map(Socket::Tcp),
            Self::Unix(listener, _) => listener.accept().await?.0.into_std().map(Socket::Unix),
        }
    }

    pub(super) async fn accept_all(
        self,
        protocol: Protocol,
        shared: Arc<Shared>,
        workers: Arc<Workers>,
    ) {
        // Counted apart, so that a flood of gRPC connections leaves health checks answered.
        let open = if matches!(protocol, Protocol::Grpc(_)) {
            &shared.grpc_connections
        } else {
            &shared.http_connections
        };
        let mut next_warning = Instant::now();
        while let Some(accepted) = shared.draining.run_until_cancelled(self.accept()).await {
            let trouble = match accepted {
                Ok(socket) if open.len() < shared.config.max_connections => {
                    workers.spawn(open.track_future(serve(
                        socket,
                        protocol.clone(),
                        shared.clone(),
                    )));
                    continue;
                }
                Ok(_) => {
                    shared
                        .limiter
                        .metrics
                        .count_refused_request("too_many_connections");
                    "--max-connections are open".into()
                }
                Err(error) => {
                    // Usually the process is out of file descriptors, which takes time to change.
                    sleep(Duration::from_millis(50)).await;
                    error.to_string()
                }
            };
            if Instant::now() >= next_warning {
                next_warning = Instant::now() + READ_TIMEOUT;
                tracing::warn!(
                    protocol = protocol.name(),
                    reason = trouble,
                    "refusing connections"
                );
            }
        }
        for socket in self.close() {
            workers.spawn(open.track_future(serve(socket, protocol.clone(), shared.clone())));
        }
    }

    /// Returns the connections that were waiting. Closing would reset them, and a client cannot
    /// tell that from a call that was read and lost.
    fn close(self) -> Vec<Socket> {
        fn waiting<S>(accept: impl FnMut() -> Option<S>) -> impl Iterator<Item = S> {
            std::iter::from_fn(accept).take(1024)
        }
        match self {
            Self::Tcp(listener) => {
                let Ok(listener) = listener.into_std() else {
                    return Vec::new();
                };
                let streams = waiting(|| Some(listener.accept().ok()?.0));
                streams
                    .filter(|stream| stream.set_nonblocking(true).is_ok())
                    .map(Socket::Tcp)
                    .collect()
            }
            Self::Unix(listener, path) => {
                let _ = std::fs::remove_file(path);
                let Ok(listener) = listener.into_std() else {
                    return Vec::new();
                };
                let streams = waiting(|| Some(listener.accept().ok()?.0));
                streams
                    .filter(|stream| stream.set_nonblocking(true).is_ok())
                    .map(Socket::Unix)
                    .collect()
            }
        }
    }
}

async fn serve(socket: Socket, protocol: Protocol, shared: Arc<Shared>) {
    let secured = async {
        let io: Box<dyn Io> = match socket {
            Socket::Unix(stream) => Box::new(UnixStream::from_std(stream)?),
            Socket::Tcp(stream) => {
                stream.set_nodelay(true)?;
                // Without this, a peer that vanishes would keep its place for ever.
                let keepalive = socket2::TcpKeepalive::new().with_time(Duration::from_secs(60));
                socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
                Box::new(TcpStream::from_std(stream)?)
            }
        };
        let is_grpc = matches!(protocol, Protocol::Grpc(_));
        match shared
            .tls
            .as_ref()
            .filter(|_| is_grpc || shared.config.http_tls)
        {
            Some(tls) => timeout(READ_TIMEOUT, tls.accept(io, is_grpc)).await?,
            None => Ok(io),
        }
    };
    match (secured.await, protocol) {
        (Ok(io), Protocol::Grpc(routes)) => grpc::serve(io, routes, &shared).await,
        (Ok(io), Protocol::Http(routes)) => http::serve(io, routes, &shared).await,
        (Err(error), _) => {
            shared.limiter.metrics.count_refused_request("handshake");
            tracing::debug!(%error, "a handshake failed");
        }
    }
}
