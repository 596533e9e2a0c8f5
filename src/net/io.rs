//! A connection of any kind.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

/// How long a peer may take over a TLS or HTTP/2 handshake, or over the rest of a message once it
/// has begun.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// A stream of bytes, whether it runs over TCP, a Unix socket or TLS.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}
