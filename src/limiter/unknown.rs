//! Requests for a domain that is not loaded. They are allowed, so a misspelt one must be made known.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crate::limit::{Millis, SECOND};
use crate::text::excerpt;

const WARNING_INTERVAL: Millis = 10 * SECOND;

/// Counts such requests, and warns of them now and then.
#[derive(Default)]
pub struct UnknownDomains {
    requests: AtomicU64,
    next_warning: AtomicI64,
}

impl UnknownDomains {
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    pub fn record(&self, domain: &[u8], now: Millis) {
        self.requests.fetch_add(1, Relaxed);
        // Of all the threads that find a warning due, only one moves the time on.
        let move_on = |next| (now >= next).then_some(now + WARNING_INTERVAL);
        if self
            .next_warning
            .fetch_update(Relaxed, Relaxed, move_on)
            .is_ok()
        {
            tracing::warn!(
                domain = excerpt(domain),
                "no policy has this domain, so its requests are allowed"
            );
        }
    }
}
