//! The atomic counts that decisions add to, until they are published.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::limit::{Micros, UNIT};

/// A count that threads add to without a lock. No other data depends on it, so it needs no ordering.
#[derive(Default)]
pub struct Cell(AtomicU64);

impl Cell {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Takes what was added since the last call.
    pub fn take(&self) -> u64 {
        self.0.swap(0, Relaxed)
    }

    /// As [`Self::take`], for an amount in millionths. The exporter's counters are whole numbers, so
    /// the fraction waits for the next time.
    pub fn take_units(&self) -> u64 {
        let amount = self.take();
        self.add(amount % UNIT as u64);
        amount / UNIT as u64
    }

    /// Raises the cell to `count`, and returns by how much it rose.
    pub fn raise_to(&self, count: u64) -> u64 {
        count.saturating_sub(self.0.fetch_max(count, Relaxed))
    }
}

/// An amount in millionths. A published counter can only rise, so refunds are counted apart.
#[derive(Default)]
pub struct AmountCells {
    pub charged: Cell,
    pub refunded: Cell,
}

impl AmountCells {
    pub fn add(&self, change: Micros) {
        if change > 0 {
            self.charged.add(change.unsigned_abs());
        } else if change < 0 {
            self.refunded.add(change.unsigned_abs());
        }
    }
}
