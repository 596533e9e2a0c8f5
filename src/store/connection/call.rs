//! A script to run, how that can fail, and how long to wait for it.

use std::pin::pin;
use std::time::Duration;

use redis::{Cmd, RedisResult};
use tokio::time::{Instant, timeout_at};

use crate::store::error::StoreError;

/// A node that owes an answer for this long is taken to be down.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(1);
/// A timer that fires later than this shows that the process was held up.
const USUAL_TIMER_DELAY: Duration = Duration::from_millis(5);
/// So that a process which is always held up still gives up in the end.
const MOST_WAITS: usize = 4;

/// One run of a script.
pub struct Call<'c> {
    pub source: &'c str,
    /// Sent in place of the source while Redis knows it.
    pub hash: Option<&'c str>,
    /// The first decides the node.
    pub keys: Vec<Vec<u8>>,
    pub arguments: Vec<Vec<u8>>,
}

/// Why a call has no answer.
pub struct Failure {
    pub error: StoreError,
    /// The script may have run, or may yet.
    pub is_in_doubt: bool,
}

pub fn unavailable(reason: impl ToString) -> StoreError {
    StoreError::Unavailable(reason.to_string())
}

impl Failure {
    pub(super) fn not_run(reason: impl ToString) -> Self {
        Self {
            error: unavailable(reason),
            is_in_doubt: false,
        }
    }

    pub(super) fn in_doubt(reason: impl ToString) -> Self {
        Self {
            error: unavailable(reason),
            is_in_doubt: true,
        }
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

impl Call<'_> {
    pub(super) fn command(&self, with_source: bool) -> Cmd {
        let all = || self.keys.iter().chain(&self.arguments);
        let size: usize = all().map(Vec::len).sum();
        // The command's name, the script and the number of keys come first.
        let mut command = Cmd::with_capacity(3 + all().count(), 64 + size);
        match self.hash {
            Some(hash) if !with_source => command.arg("EVALSHA").arg(hash),
            _ => command.arg("EVAL").arg(self.source),
        };
        command.arg(self.keys.len());
        for bytes in all() {
            command.arg(&bytes[..]);
        }
        command
    }
}

/// A timeout that leaves out time in which this process was held up, and so could not have read an answer.
pub async fn until<T>(mut end: Instant, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    for _ in 0..MOST_WAITS {
        if let Ok(done) = timeout_at(end, &mut work).await {
            return Some(done);
        }
        let held_up = end.elapsed();
        if held_up <= USUAL_TIMER_DELAY {
            break;
        }
        end = Instant::now() + held_up.min(LONGEST_SILENCE);
    }
    None
}

/// Gives a plain command [`LONGEST_SILENCE`] to answer.
pub async fn answered<T>(work: impl Future<Output = RedisResult<T>>) -> Result<T, String> {
    let answer = until(Instant::now() + LONGEST_SILENCE, work)
        .await
        .ok_or("no answer")?;
    answer.map_err(|error| error.to_string())
}
