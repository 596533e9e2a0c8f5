//! All that wants an event for each decision.

use std::sync::Arc;

use metrics::Counter;

use super::event::Event;
use super::heaviest::Heaviest;
use super::hub::{Hub, Observed};
use super::metrics::Metrics;

/// Passes each event to the subscribers and to the list of the heaviest subjects.
pub struct Observers {
    /// The subscribers to usage.
    pub hub: Arc<Hub>,
    /// Kept only where an administrator can ask for it.
    pub heaviest: Option<Heaviest>,
    dropped: Counter,
}

impl Observers {
    pub fn new(tracks_heaviest: bool, metrics: &Metrics) -> Self {
        Self {
            hub: Arc::default(),
            heaviest: tracks_heaviest.then(Heaviest::default),
            dropped: metrics.counter("weir_usage_events_dropped_total", &[]),
        }
    }

    /// If not, callers need not even build the event.
    pub fn want_events(&self) -> bool {
        self.heaviest.is_some() || self.hub.subscribers() > 0
    }

    pub fn observe(&self, event: &Event, request: &mut dyn Observed) {
        if let Some(heaviest) = &self.heaviest {
            heaviest.add(event);
        }
        let dropped = self.hub.publish(event, request);
        if dropped > 0 {
            self.dropped.increment(dropped);
        }
    }
}
