//! Why a back end is failing, for the health check, the metrics and the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::StoreError;

/// Long enough for a probe to see even one fallback.
const SHOWN_FOR: Duration = Duration::from_secs(3);
/// In an outage every call falls back, and a line for each would flood the log.
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Remembers one back end's failures, and logs when they start and stop.
#[derive(Default)]
pub struct Trouble(Mutex<State>);

/// What is known of the failures, under one lock.
#[derive(Default)]
struct State {
    /// Why saving or the heartbeat fails, while it does.
    lasting: Option<String>,
    latest_fallback: Option<Fallback>,
    logged_at: Option<Instant>,
    /// Fallbacks since the last line in the log.
    unlogged: u64,
}

/// A call that was answered without Redis.
struct Fallback {
    at: Instant,
    error: StoreError,
}

impl Trouble {
    /// What is wrong now, or was a moment ago.
    pub fn current(&self) -> Option<String> {
        let state = self.0.lock();
        if state.lasting.is_some() {
            return state.lasting.clone();
        }
        let fallback = state.latest_fallback.as_ref()?;
        (fallback.at.elapsed() < SHOWN_FOR).then(|| fallback.error.to_string())
    }

    /// Notes how a save or a heartbeat went.
    pub fn record(&self, store: &str, error: Option<impl ToString>) {
        let error = error.map(|error| error.to_string());
        let before = std::mem::replace(&mut self.0.lock().lasting, error.clone());
        match (before, error) {
            (None, Some(error)) => tracing::error!(store, error, "the store is failing"),
            (Some(_), None) => tracing::info!(store, "the store has recovered"),
            _ => {}
        }
    }

    /// Notes that one call was answered without Redis.
    pub fn record_fallback(&self, error: &StoreError) {
        let mut state = self.0.lock();
        let now = Instant::now();
        state.latest_fallback = Some(Fallback {
            at: now,
            error: error.clone(),
        });
        state.unlogged += 1;
        if state.logged_at.is_none_or(|at| now - at >= LOG_PAUSE) {
            let calls = std::mem::take(&mut state.unlogged);
            state.logged_at = Some(now);
            // Writing the log may block, and other calls need the lock.
            drop(state);
            tracing::warn!(%error, calls, "answering without Redis");
        }
    }
}
