//! Why the store is failing, for the health check, the metrics and the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::StoreError;

/// Long enough for a probe to see even one fallback.
const SHOWN_FOR: Duration = Duration::from_secs(3);
const LOG_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Trouble(Mutex<State>);

#[derive(Default)]
struct State {
    /// Why saving or the heartbeat fails, while it does.
    lasting: Option<String>,
    fallback: Option<(Instant, StoreError)>,
    logged: Option<Instant>,
    unlogged: u64,
}

impl Trouble {
    pub fn current(&self) -> Option<String> {
        let state = self.0.lock();
        let recent = state
            .fallback
            .as_ref()
            .filter(|(at, _)| at.elapsed() < SHOWN_FOR);
        state
            .lasting
            .clone()
            .or_else(|| Some(recent?.1.to_string()))
    }

    /// The result of a save or a heartbeat.
    pub fn record(&self, store: &str, error: Option<impl ToString>) {
        let now = error.map(|error| error.to_string());
        match (
            std::mem::replace(&mut self.0.lock().lasting, now.clone()),
            now,
        ) {
            (None, Some(error)) => tracing::error!(store, error, "the store is failing"),
            (Some(_), None) => tracing::info!(store, "the store has recovered"),
            _ => {}
        }
    }

    pub fn record_fallback(&self, error: &StoreError) {
        let mut state = self.0.lock();
        let now = Instant::now();
        state.fallback = Some((now, error.clone()));
        state.unlogged = state.unlogged + 1;
        if state.logged.is_none_or(|logged| now - logged >= LOG_PAUSE) {
            let calls = std::mem::take(&mut state.unlogged);
            state.logged = Some(now);
            drop(state);
            tracing::warn!(%error, calls, "answering without Redis");
        }
    }
}
