//! What the calls of one connection share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::yield_now;

/// A message of more bytes than this takes long enough to hold up other calls.
const LARGE_MESSAGE: usize = 64 << 10;
/// How many large messages a connection works on at once. This bounds its memory and its threads.
const MOST_LARGE_MESSAGES: usize = 4;
/// For this long after the socket was read, what it said is taken to hold still.
const FRESH: Duration = Duration::from_millis(10);
/// How many turns a call gives its connection to catch up, since a peer may never stop sending.
const MOST_TURNS: usize = 256;

/// A connection, as its calls see it.
pub struct Link {
    /// When the socket last gave bytes.
    last_read: Mutex<Instant>,
    /// A read has ended a silence, and no call has caught up since. If the silence was a pause of
    /// the process, the runtime may not know yet that the peer has closed the socket.
    is_after_silence: AtomicBool,
    /// The connection has broken off its reading to let other tasks run, and more may be waiting.
    is_behind: AtomicBool,
    /// The peer has closed the connection.
    is_closed: AtomicBool,
    large_messages: Arc<Semaphore>,
}

impl Link {
    pub fn new() -> Self {
        Self {
            last_read: Mutex::new(Instant::now()),
            is_after_silence: AtomicBool::new(false),
            is_behind: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            large_messages: Semaphore::new(MOST_LARGE_MESSAGES).into(),
        }
    }

    /// Notes a read of the socket that began `at` a time.
    pub fn note_read(&self, at: Instant) {
        let mut last_read = self.last_read.lock();
        if at.duration_since(*last_read) >= FRESH {
            self.is_after_silence.store(true, Relaxed);
        }
        *last_read = at;
    }

    /// Notes that the connection has stopped reading, and whether the socket may hold more.
    pub fn note_pause(&self, is_behind: bool) {
        self.is_behind.store(is_behind, Relaxed);
    }

    /// Notes that the peer has closed the connection, or that it has broken.
    pub fn note_closed(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// Whether the connection has read to its end.
    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Whether the peer has closed the connection. By the time that this returns, each call that the
    /// peer has cancelled shows that too.
    pub async fn has_closed(&self) -> bool {
        self.catch_up().await;
        self.is_closed()
    }

    /// Returns once the connection has read what its peer has sent so far. After a pause of the
    /// process, a call's cancellation may be far behind the call in the socket.
    async fn catch_up(&self) {
        let is_fresh = self.last_read.lock().elapsed() < FRESH;
        if is_fresh && !self.is_after_silence.load(Relaxed) && !self.is_behind.load(Relaxed) {
            return;
        }
        // A call that is moving to another task or thread is polled again at once, so one turn is
        // not enough to be sure that the runtime has looked at its sockets.
        yield_now().await;
        for _ in 0..MOST_TURNS {
            yield_now().await;
            if self.is_closed() || !self.is_behind.load(Relaxed) {
                break;
            }
        }
        self.is_after_silence.store(false, Relaxed);
    }

    /// For a large message, waits its turn and returns a permit to keep until it is answered.
    /// A small one never waits, and gets `None`.
    pub async fn admit(&self, length: usize) -> Option<OwnedSemaphorePermit> {
        if length <= LARGE_MESSAGE {
            return None;
        }
        // This fails only on a semaphore that has been closed.
        self.large_messages.clone().acquire_owned().await.ok()
    }
}
