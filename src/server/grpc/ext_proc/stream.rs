//! The gRPC stream of one exchange: Envoy's messages, and Weir's answers.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::yield_now;
use tonic::Status;

use crate::engine::Caller;
use crate::policy::LARGEST_BODY;
use crate::server::grpc::aside::step_aside;
use crate::server::grpc::call::send_when_ready;
use crate::server::grpc::framing::{self, PREFIX};
use crate::server::grpc::link::Link;
use crate::server::messages::bounds::LARGEST_MESSAGE;
use crate::server::messages::ext_proc::Message;

/// One message may carry a whole HTTP body.
const LARGEST_PART: usize = LARGEST_BODY + LARGEST_MESSAGE;
/// After this many bytes of small messages, the stream lets the thread's other calls have a turn.
const BYTES_IN_A_TURN: usize = 16 << 10;

/// Both directions of the stream.
pub struct Stream {
    incoming: RecvStream,
    outgoing: SendStream<Bytes>,
    link: Arc<Link>,
    /// What has been taken from `incoming`, and belongs to no message yet.
    unread: Bytes,
    bytes_in_this_turn: usize,
    /// Held from the start of a large message until it has been answered.
    permit: Option<OwnedSemaphorePermit>,
}

impl Stream {
    pub fn new(incoming: RecvStream, outgoing: SendStream<Bytes>, link: Arc<Link>) -> Self {
        Self {
            incoming,
            outgoing,
            link,
            unread: Bytes::new(),
            bytes_in_this_turn: 0,
            permit: None,
        }
    }

    /// Envoy's next message, or `None` if it has ended the stream. After a large one, the exchange
    /// goes on away from the connection's thread.
    pub async fn receive(&mut self) -> Result<Option<Message>, Status> {
        if self.bytes_in_this_turn >= BYTES_IN_A_TURN {
            self.bytes_in_this_turn = 0;
            yield_now().await;
        }
        let Some(prefix) = self.take(PREFIX).await else {
            return Ok(None);
        };
        let length = framing::declared_length(&prefix, LARGEST_PART)?.unwrap_or_default();
        // While this waits nothing is read, so the rest of the message stays in Envoy.
        self.permit = self.link.admit(length).await;
        let Some(message) = self.take(length).await else {
            return Ok(None);
        };
        if self.permit.is_some() {
            step_aside().await;
        } else {
            self.bytes_in_this_turn += length;
        }
        let malformed = || Status::invalid_argument("the message cannot be read");
        Message::decode(message).map(Some).ok_or_else(malformed)
    }

    /// The next `length` bytes, or `None` if the stream ends before them.
    async fn take(&mut self, length: usize) -> Option<Bytes> {
        while self.unread.is_empty() && length > 0 {
            self.read_more().await?;
        }
        // A small message usually lies in one piece, and then needs no copy.
        if self.unread.len() >= length {
            return Some(self.unread.split_to(length));
        }
        let mut joined = BytesMut::with_capacity(length);
        loop {
            let wanted = self.unread.len().min(length - joined.len());
            joined.extend_from_slice(&self.unread.split_to(wanted));
            if joined.len() == length {
                return Some(joined.freeze());
            }
            self.read_more().await?;
        }
    }

    /// Waits for the next piece. `None` if the stream has ended.
    async fn read_more(&mut self) -> Option<()> {
        let piece = self.incoming.data().await?.ok()?;
        self.keep(piece);
        Some(())
    }

    /// Makes `piece` the unread bytes, and lets Envoy send as much again.
    fn keep(&mut self, piece: Bytes) {
        // This fails only for more than has been received.
        let _ = self.incoming.flow_control().release_capacity(piece.len());
        self.unread = piece;
    }

    /// Answers the last message with a frame whose prefix is still blank. Fails if Envoy has
    /// cancelled the stream.
    pub async fn send(&mut self, mut frame: Vec<u8>) -> Result<(), h2::Error> {
        framing::finish_frame(&mut frame);
        let sent = send_when_ready(&mut self.outgoing, frame.into()).await;
        self.permit = None;
        sent
    }

    /// Ends the stream with this status.
    pub fn end(mut self, status: Result<(), Status>) {
        let trailers = status.map_or_else(framing::failure, |()| framing::success());
        // This fails only if Envoy has gone.
        let _ = self.outgoing.send_trailers(trailers);
    }
}

impl Caller for Stream {
    /// Envoy cancels the stream or ends its own side, and either way takes no more answers.
    async fn has_left(&mut self) -> bool {
        if self.link.has_closed().await {
            return true;
        }
        let mut context = Context::from_waker(Waker::noop());
        // The stream's end shows only once all that came before it has been taken.
        while self.unread.is_empty() {
            match self.incoming.poll_data(&mut context) {
                Poll::Ready(Some(Ok(piece))) => self.keep(piece),
                Poll::Ready(_) => return true,
                Poll::Pending => break,
            }
        }
        self.outgoing.poll_reset(&mut context).is_ready()
    }
}
