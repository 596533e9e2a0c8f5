//! Counters that threads add to without sharing a cache line.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const STRIPES: usize = 32;
/// Unused cells at the end of a stripe, which keep the next allocation off its cache line.
const PADDING: usize = 16;

thread_local! {
    static STRIPE: usize = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        THREADS.fetch_add(1, Relaxed) % STRIPES
    };
}

pub struct Counters {
    stripes: [OnceLock<Box<[AtomicU64]>>; STRIPES],
    len: usize,
}

impl Counters {
    pub fn new(len: usize) -> Self {
        Self { stripes: Default::default(), len }
    }

    pub fn add(&self, index: usize, amount: u64) {
        let stripe = &self.stripes[STRIPE.with(|stripe| *stripe)];
        let cells =
            stripe.get_or_init(|| (0..self.len + PADDING).map(|_| AtomicU64::new(0)).collect());
        cells[index].fetch_add(amount, Relaxed);
    }

    /// What was added since the last call.
    pub fn take(&self, index: usize) -> u64 {
        let cells = self.stripes.iter().filter_map(OnceLock::get).map(|stripe| &stripe[index]);
        cells
            .filter(|cell| cell.load(Relaxed) != 0)
            .fold(0, |sum, cell| sum.saturating_add(cell.swap(0, Relaxed)))
    }
}
