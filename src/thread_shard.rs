//! Keeps each thread to one shard of what all threads write to, so that its lock is seldom contended.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Which of so many shards is this thread's.
pub fn own(shards: usize) -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| number % shards)
}
