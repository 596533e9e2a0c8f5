//! What every back end of the counters does. `tests.rs` holds them all to it.

use std::time::Duration;

use super::charge::{Charge, Purpose};
use super::key::Key;
use super::periods::NamedPeriod;
use crate::digest::Digest;
use crate::limit::{Fallback, Millis, State};
use crate::store::StoreError;

/// Keeps the counters and the marks.
pub trait CounterStore {
    fn properties(&self) -> Properties;

    /// Applies all the charges or none, fills in their results, and says whether they applied.
    /// After a failure they end up not applied, as far as they can be taken back.
    async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError>;

    /// As [`Self::apply`], for a caller that needs an answer whatever happens. If the store gives
    /// none, the fallback does, and what that admits reaches the store later.
    async fn apply_or_fall_back(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
    ) -> Applied;

    /// Whether this process holds fewer marks than `--max-marks`.
    fn has_room_for_marks(&self) -> bool;

    /// Notes the periods of the policies that are coming into force. Where one has grown, what was
    /// used under the shorter one is kept for longer.
    fn set_periods(&self, periods: &[NamedPeriod], now: Millis);

    /// Does the part of [`Self::set_periods`] that has to wait for a server. Call it now and then.
    async fn finish_setting_periods(&self, now: Millis) -> Result<(), StoreError>;

    /// Frees what has expired in one of this process's [`super::SHARDS`].
    fn sweep(&self, shard: usize, now: Millis);

    fn status(&self) -> Status;

    /// Gives `each` every live counter and mark, some at a time. Blocks.
    fn export<E: From<StoreError>>(
        &self,
        now: Millis,
        each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E>;

    /// Each state that is still live replaces what the store has for its key. Blocks.
    fn import(&self, counters: Vec<(Key, State)>, now: Millis) -> Result<(), StoreError>;
}

/// The ways in which back ends differ that their callers have to allow for.
#[derive(Clone, Copy)]
pub struct Properties {
    /// The largest limit with fractions that is counted exactly, in whole units.
    pub largest_fractional: i64,
    /// Its futures are ready when first polled, so running several together gains nothing.
    pub answers_at_once: bool,
    /// It refuses new counters past `--max-keys`. Otherwise callers must bound what they add.
    pub caps_keys: bool,
}

/// Figures for the metrics and the status page.
#[derive(Clone, Copy, Default)]
pub struct Status {
    /// Counters in this process's memory.
    pub live_keys: usize,
    /// Marks in this process's memory.
    pub live_marks: usize,
    /// Batches that a fallback answered, and that have yet to reach the store.
    pub backlog: usize,
    /// Batches that the backlog had no room for, since the process started.
    pub backlog_dropped: u64,
}

/// How to apply a batch whose caller needs an answer whatever happens.
#[derive(Clone, Copy)]
pub struct Terms {
    pub purpose: Purpose,
    /// How long the caller waits, if it has said.
    pub deadline: Option<Duration>,
    pub fallback: Fallback,
    /// For a batch that will be settled: when its replay mark expires, should it need one.
    pub replay_mark_until: Option<Millis>,
}

/// What came of a batch, once any fallback has had its say.
pub struct Applied {
    pub admitted: bool,
    /// Whether the results say anything of the limits.
    pub has_readings: bool,
    /// Why the store itself did not answer.
    pub failure: Option<StoreError>,
    /// The store did not answer, and the fallback did.
    pub is_degraded: bool,
    /// The id of a mark that will land with the batch, beside its first charge, when the backlog
    /// replays it. The batch's settlement may reach the store sooner, through another replica. It
    /// then brings the batch and this mark itself, and the mark keeps the second from landing.
    pub replay_mark: Option<Digest>,
}

impl Applied {
    /// Refused, with nothing known of the limits.
    pub fn failed(error: StoreError) -> Self {
        Self {
            admitted: false,
            has_readings: false,
            is_degraded: error != StoreError::Full,
            failure: Some(error),
            replay_mark: None,
        }
    }

    /// Answered by the store itself.
    pub(super) fn exactly(admitted: bool) -> Self {
        Self {
            admitted,
            has_readings: true,
            failure: None,
            is_degraded: false,
            replay_mark: None,
        }
    }
}
