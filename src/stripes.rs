//! A value for each thread, so that threads write to it without sharing a cache line.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Further threads share the values of earlier ones.
const STRIPES: usize = 32;

thread_local! {
    static STRIPE: usize = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        THREADS.fetch_add(1, Relaxed)
    };
}

/// On a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
pub struct Padded<T>(pub T);

pub struct Stripes<T>([OnceLock<T>; STRIPES]);

impl<T> Default for Stripes<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T> Stripes<T> {
    /// This thread's value, which it makes when it first asks.
    #[inline(always)]
    pub fn own(&self, make: impl FnOnce() -> T) -> &T {
        self.0[STRIPE.with(|stripe| *stripe) % STRIPES].get_or_init(make)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(OnceLock::get)
    }
}
