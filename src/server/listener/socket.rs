//! TCP and Unix sockets behind one type.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};

use crate::net::address::Address;
use crate::net::io::Io;

/// How many connections may wait to be accepted.
const BACKLOG: u32 = 1024;
/// How long a TCP connection is idle before the system asks whether its peer is still there.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

/// A socket that waits for connections.
pub enum Listener {
    Tcp(TcpListener),
    Unix {
        listener: UnixListener,
        path: PathBuf,
    },
}

/// An accepted connection. It is tied to no runtime yet, so that any worker thread can take it.
pub enum Socket {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Listener {
    /// Listens on an address. The host `*` stands for every address of the machine.
    pub async fn bind(address: &Address) -> io::Result<Self> {
        match address {
            Address::Tcp(address) => {
                let listener = match address.strip_prefix("*:") {
                    Some(port) => bind_everywhere(port.parse().map_err(io::Error::other)?).await?,
                    None => TcpListener::bind(address).await?,
                };
                Ok(Self::Tcp(listener))
            }
            Address::Unix(path) => {
                if is_abandoned_socket(path).await {
                    std::fs::remove_file(path)?;
                }
                Ok(Self::Unix {
                    listener: UnixListener::bind(path)?,
                    path: path.clone(),
                })
            }
        }
    }

    /// Where it listens. If it was bound to port 0, this has the port that the system chose.
    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => Ok(Address::Tcp(listener.local_addr()?.to_string())),
            Self::Unix { path, .. } => Ok(Address::Unix(path.clone())),
        }
    }

    pub(super) async fn accept(&self) -> io::Result<Socket> {
        match self {
            Self::Tcp(listener) => {
                let (stream, _peer) = listener.accept().await?;
                Ok(Socket::Tcp(stream.into_std()?))
            }
            Self::Unix { listener, .. } => {
                let (stream, _peer) = listener.accept().await?;
                Ok(Socket::Unix(stream.into_std()?))
            }
        }
    }

    /// Stops listening, and returns the connections that were waiting. Closing would reset them,
    /// and a client cannot tell that from a call that was read and lost.
    pub(super) fn close(self) -> Vec<Socket> {
        // The standard library's listeners ask the system at once, and fail if nothing is waiting.
        match self {
            Self::Tcp(listener) => {
                let Ok(listener) = listener.into_std() else {
                    return Vec::new();
                };
                accept_waiting(|| listener.accept().map(|(stream, _)| Socket::Tcp(stream)))
            }
            Self::Unix { listener, path } => {
                let _ = std::fs::remove_file(path);
                let Ok(listener) = listener.into_std() else {
                    return Vec::new();
                };
                accept_waiting(|| listener.accept().map(|(stream, _)| Socket::Unix(stream)))
            }
        }
    }
}

impl Socket {
    /// Ties the connection to the runtime of this thread.
    pub fn into_io(self) -> io::Result<Box<dyn Io>> {
        match self {
            Self::Tcp(stream) => {
                stream.set_nodelay(true)?;
                // Without this, a peer that vanishes would keep its place for ever.
                let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_AFTER);
                SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
                Ok(Box::new(TcpStream::from_std(stream)?))
            }
            Self::Unix(stream) => Ok(Box::new(UnixStream::from_std(stream)?)),
        }
    }

    fn set_nonblocking(&self) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.set_nonblocking(true),
            Self::Unix(stream) => stream.set_nonblocking(true),
        }
    }
}

/// Listens on IPv4, and on IPv6 too if the machine has it.
async fn bind_everywhere(port: u16) -> io::Result<TcpListener> {
    match bind_both_families(port) {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await,
    }
}

fn bind_both_families(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(BACKLOG)
}

/// Whether `path` is a socket that nothing listens on, such as a killed process leaves behind.
async fn is_abandoned_socket(path: &Path) -> bool {
    let is_socket = path
        .metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    if !is_socket {
        return false;
    }
    let connected = UnixStream::connect(path).await;
    connected.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Calls `accept` until it fails, but for no more than one backlog, since clients may keep coming.
fn accept_waiting(accept: impl Fn() -> io::Result<Socket>) -> Vec<Socket> {
    let mut sockets = Vec::new();
    for _ in 0..BACKLOG {
        let Ok(socket) = accept() else {
            break;
        };
        // Tokio needs this, and the standard library's `accept` does not see to it.
        if socket.set_nonblocking().is_ok() {
            sockets.push(socket);
        }
    }
    sockets
}
