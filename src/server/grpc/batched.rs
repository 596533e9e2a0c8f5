//! Lets all the replies of one turn of a connection share a write.
//!
//! `h2` writes and flushes each DATA frame of over 256 bytes by itself, which for refusals and
//! receipts more than doubled a call's processor time.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt as _, BufWriter, ReadBuf};
use tokio::task::coop::has_budget_remaining;
use tokio::time::timeout;

use super::link::Link;
use crate::net::io::Io;

/// How many bytes may wait for the end of a turn before they are written anyway.
const BUFFER: usize = 64 << 10;
/// How long the peer gets to close a connection that this side has finished with.
const LINGER: Duration = Duration::from_secs(1);

/// A connection on which flushing does nothing. Clones are the same connection: `h2` writes to one,
/// and [`run`] flushes through another.
#[derive(Clone)]
pub struct Batched {
    socket: Arc<Mutex<BufWriter<Box<dyn Io>>>>,
    /// It is told how far the reading has come.
    link: Arc<Link>,
}

/// Runs `serve` on `io`, and flushes after each of its turns. A turn ends when `serve` has nothing
/// more to do, so no reply is held back for a call that has yet to come.
pub async fn run<F: Future<Output = ()>>(
    io: Box<dyn Io>,
    link: Arc<Link>,
    serve: impl FnOnce(Batched) -> F,
) {
    let buffered = BufWriter::with_capacity(BUFFER, io);
    let io = Batched {
        socket: Arc::new(Mutex::new(buffered)),
        link,
    };
    let mut serving = pin!(serve(io.clone()));
    poll_fn(|context| {
        let served = serving.as_mut().poll(context);
        match Pin::new(&mut *io.socket.lock()).poll_flush(context) {
            // `h2` never sees this error, so the connection is ended here.
            Poll::Ready(Err(_)) => {
                io.link.note_closed();
                Poll::Ready(())
            }
            _ if io.link.is_closed() => Poll::Ready(()),
            _ => served,
        }
    })
    .await;
    if !io.link.is_closed() {
        let _ = timeout(LINGER, io.linger()).await;
    }
}

impl Batched {
    /// Ends this side, and reads on until the peer ends its own. A closed socket would answer what
    /// the peer still writes with a reset, and Envoy then drops the replies that it has yet to read.
    async fn linger(mut self) -> io::Result<()> {
        self.shutdown().await?;
        let mut ignored = vec![0; 4096];
        while self.read_socket(&mut ignored).await? > 0 {}
        Ok(())
    }

    /// Unlike the reads that `h2` makes, this shows the end of the input.
    async fn read_socket(&self, into: &mut [u8]) -> io::Result<usize> {
        let mut into = ReadBuf::new(into);
        poll_fn(|context| Pin::new(&mut *self.socket.lock()).poll_read(context, &mut into)).await?;
        Ok(into.filled().len())
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let started = Instant::now();
        let room = into.remaining();
        let read = Pin::new(&mut *self.socket.lock()).poll_read(context, into);
        match read {
            Poll::Ready(Ok(())) if room == 0 || into.remaining() < room => {
                self.link.note_read(started);
                return read;
            }
            // At the end of its input, `h2` drops the calls that it has not handed over, and some may
            // be settlements. So it is not told, and `run` ends the connection after this turn.
            Poll::Ready(_) => self.link.note_closed(),
            // Tokio ends a turn that has used up its budget, whatever the socket still holds.
            Poll::Pending => self.link.note_pause(!has_budget_remaining()),
        }
        Poll::Pending
    }
}

impl AsyncWrite for Batched {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.socket.lock()).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket.lock()).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;
    use tokio::io::AsyncReadExt as _;

    use super::*;

    #[tokio::test]
    async fn nothing_is_sent_during_a_turn_and_everything_at_its_end() {
        let (near, mut far) = tokio::io::duplex(BUFFER);
        let mut received = [0; 8000];
        let turn = async move |mut io: Batched| {
            for _ in 0..2 {
                io.write_all(&[7; 2000]).await.unwrap();
                io.flush().await.unwrap();
            }
            assert!(far.read(&mut received).now_or_never().is_none());
            tokio::task::yield_now().await;
            assert_eq!(
                far.read(&mut received).now_or_never().unwrap().unwrap(),
                4000
            );
        };
        run(Box::new(near), Link::new().into(), turn).await;
    }

    #[tokio::test]
    async fn the_socket_stays_open_until_the_peer_has_closed_it() {
        let (near, mut far) = tokio::io::duplex(BUFFER);
        let reply = async |mut io: Batched| io.write_all(b"last").await.unwrap();
        let serving = tokio::spawn(run(Box::new(near), Link::new().into(), reply));
        let mut received = Vec::new();
        far.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, b"last");
        far.write_all(b"still writing").await.unwrap();
        drop(far);
        serving.await.unwrap();
    }
}
