//! The one source of time for decisions.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::limit::{CLOCK_TOLERANCE, Millis, SECOND};

/// How far one call of [`Clock::follow`] may move time backwards.
const LARGEST_STEP_BACK: Millis = 25;
/// A jump of the reference is believed once it has lasted this long.
const JUMP_DOUBT: Millis = 10 * SECOND;
/// Gaps to the reference that are left alone. Most are below zero, because a reading of the
/// reference is itself a few milliseconds old.
const NEGLIGIBLE_GAP: RangeInclusive<Millis> = -5..=1;

/// Unix time in milliseconds. Clones share one time.
#[derive(Clone, Debug)]
pub struct Clock {
    /// A clock that is not running moves only when it is set.
    is_running: bool,
    /// What to add to [`Self::elapsed`] to get the time.
    offset: Arc<AtomicI64>,
    /// When the reference was first seen to have jumped, while it is doubted.
    jumped_at: Arc<Mutex<Option<Millis>>>,
}

impl Clock {
    /// Starts at the wall time and then runs on the monotonic clock.
    pub fn system() -> Self {
        Self {
            is_running: true,
            ..Self::manual(wall_time() - monotonic_time())
        }
    }

    /// Stands still at `now` until it is set.
    pub fn manual(now: Millis) -> Self {
        Self {
            is_running: false,
            offset: Arc::new(AtomicI64::new(now)),
            jumped_at: Arc::default(),
        }
    }

    /// Returns the time in Unix milliseconds.
    pub fn now(&self) -> Millis {
        self.offset.load(Relaxed).saturating_add(self.elapsed())
    }

    /// Sets the time of this clock and of all its clones.
    pub fn set(&self, now: Millis) {
        self.offset
            .store(now.saturating_sub(self.elapsed()), Relaxed);
    }

    /// Moves toward `reference`: forward at once, backward in steps too small to reopen a
    /// window whose state has been reclaimed. A jump is followed only if it lasts, and then at once.
    /// A manual clock stays where it is.
    pub(crate) fn follow(&self, reference: Millis) {
        let step = step_toward(self.now(), reference, &mut self.jumped_at.lock());
        if self.is_running {
            self.offset.fetch_add(step, Relaxed);
        }
    }

    /// Takes `reference` as the time, however far off. A manual clock stays where it is.
    pub(crate) fn adopt(&self, reference: Millis) {
        if self.is_running {
            self.set(reference);
        }
    }

    fn elapsed(&self) -> Millis {
        if self.is_running { monotonic_time() } else { 0 }
    }
}

/// Returns the time since the first call in this process.
fn monotonic_time() -> Millis {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as Millis
}

/// Returns how far to move a clock that reads `now`, and keeps `jumped_at` up to date.
fn step_toward(now: Millis, reference: Millis, jumped_at: &mut Option<Millis>) -> Millis {
    // The doubt is put back only if the jump is still there, so one good reading ends it.
    let doubted_since = jumped_at.take().unwrap_or(now);
    let gap = reference - now;
    if gap.abs() > CLOCK_TOLERANCE {
        if now - doubted_since >= JUMP_DOUBT {
            return gap;
        }
        *jumped_at = Some(doubted_since);
        return 0;
    }
    if NEGLIGIBLE_GAP.contains(&gap) {
        return 0;
    }
    gap.max(-LARGEST_STEP_BACK)
}

/// Reads the system's clock, which can jump. Decisions take their time from a [`Clock`] instead.
#[allow(clippy::disallowed_methods, reason = "this is the clock")]
pub(crate) fn wall_time() -> Millis {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as Millis)
}

/// Writes RFC 3339 in UTC, such as `2026-04-01T00:00:00Z`, or nothing for a time past the year
/// 9999.
pub(crate) fn rfc3339(time: Millis) -> String {
    jiff::Timestamp::from_millisecond(time)
        .map(|time| time.to_string())
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_forward_at_once_and_backward_slowly() {
        assert_eq!(step_toward(10_000, 50_000, &mut None), 40_000);
        assert_eq!(step_toward(50_000, 0, &mut None), -LARGEST_STEP_BACK);
        assert_eq!(step_toward(50_000, 49_998, &mut None), 0);
    }

    #[test]
    fn follows_a_jump_only_if_it_lasts() {
        for jump in [3_600_000, -3_600_000] {
            let mut jumped_at = None;
            let readings = [
                (0, jump),
                (9_000, jump),
                (9_500, 0),
                (11_000, jump),
                (21_000, jump),
            ];
            let steps = readings.map(|(now, gap)| step_toward(now, now + gap, &mut jumped_at));
            assert_eq!(steps, [0, 0, 0, 0, jump]);
        }
    }
}
