//! A connection of any kind.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

/// For a TLS or HTTP/2 handshake, and for the rest of a message once it has begun.
pub const READ_TIMEOUT: Duration = Duration::from_secs(10);

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}
