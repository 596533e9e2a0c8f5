//! Counters that threads add to without sharing a cache line.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::stripes::Stripes;

/// Unused cells at the end of a stripe, which keep the next allocation off its cache line.
const PADDING: usize = 16;

pub struct Counters {
    stripes: Stripes<Box<[AtomicU64]>>,
    len: usize,
}

impl Counters {
    pub fn new(len: usize) -> Self {
        Self { stripes: Stripes::default(), len }
    }

    pub fn add(&self, index: usize, amount: u64) {
        self.own()[index].fetch_add(amount, Relaxed);
    }

    /// The cells that this thread adds to.
    #[inline(always)]
    pub fn own(&self) -> &[AtomicU64] {
        self.stripes.own(|| (0..self.len + PADDING).map(|_| AtomicU64::new(0)).collect())
    }

    /// What was added since the last call.
    pub fn take(&self, index: usize) -> u64 {
        let cells = self.stripes.iter().map(|stripe| &stripe[index]);
        cells
            .filter(|cell| cell.load(Relaxed) != 0)
            .fold(0, |sum, cell| sum.saturating_add(cell.swap(0, Relaxed)))
    }
}
