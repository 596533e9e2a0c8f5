//! What this replica has decided and not yet stored. A decision only appends to it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::rows::{Merged, write_row};
use super::{Alert, Line, Sums};
use crate::digest::Digest;
use crate::store::{Outbox, UsageBatch};

const SHARDS: usize = 16;
/// Lines that are kept apart while the store takes none.
const MOST_ROWS: usize = 1_000_000;
/// A shard is added up on the spot when it has grown by this much, as it can only if saving hangs.
const MOST_UNMERGED: usize = 64 << 20;
const MOST_WAITING_ALERTS: usize = 100_000;
const MOST_REMEMBERED_ALERTS: usize = 1 << 16;

/// Aligned so that threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard {
    rows: Vec<u8>,
    /// How much of that has been added up.
    merged: usize,
}

/// What has been cut off, and waits to be taken.
#[derive(Default)]
struct Closed {
    buffers: Vec<Vec<u8>>,
    merged: usize,
}

#[derive(Default)]
pub struct Journal {
    shards: [Mutex<Shard>; SHARDS],
    closed: Mutex<Closed>,
    alerts: Mutex<Vec<Alert>>,
    /// Saves sending an alert with every request past its threshold. Sealing drops any repeats.
    alerted: [Mutex<HashSet<Digest>>; SHARDS],
}

fn merged(buffers: &[Vec<u8>]) -> Vec<Vec<u8>> {
    // This process wrote them, so they can be read.
    Merged::of(buffers, MOST_ROWS)
        .map(Merged::into_batches)
        .unwrap_or_default()
}

fn size(buffers: &[Vec<u8>]) -> usize {
    buffers.iter().map(Vec::len).sum()
}

impl Journal {
    pub fn add(&self, line: &Line<'_>, is_listed: bool, sums: &Sums) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let shard = &mut *self.shards[OWN.with(|own| *own)].lock();
        write_row(line, is_listed, sums, &mut shard.rows);
        if shard.rows.len() > shard.merged + MOST_UNMERGED {
            shard.rows = merged(std::slice::from_ref(&shard.rows)).concat();
            shard.merged = shard.rows.len();
        }
    }

    /// One that there is no room for is raised again by the subject's next request.
    pub fn alert(&self, id: Digest, describe: impl FnOnce() -> Alert) {
        let mut alerted = self.alerted[usize::from(id.0[0]) % SHARDS].lock();
        if alerted.contains(&id) {
            return;
        }
        let mut alerts = self.alerts.lock();
        if alerts.len() < MOST_WAITING_ALERTS {
            alerts.push(describe());
            if alerted.len() == MOST_REMEMBERED_ALERTS {
                alerted.clear();
            }
            alerted.insert(id);
        }
    }
}

impl Outbox for Journal {
    fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().rows.is_empty())
            && self.closed.lock().buffers.is_empty()
            && self.alerts.lock().is_empty()
    }

    fn cut(&self) {
        let mut closed = self.closed.lock();
        for shard in &self.shards {
            let mut shard = shard.lock();
            if !shard.rows.is_empty() {
                let rows = Vec::with_capacity(shard.rows.len() + shard.rows.len() / 4);
                closed
                    .buffers
                    .push(std::mem::replace(&mut *shard, Shard { rows, merged: 0 }).rows);
            }
        }
    }

    fn take(&self) -> Vec<UsageBatch> {
        let buffers = std::mem::take(&mut *self.closed.lock()).buffers;
        let alerts = std::mem::take(&mut *self.alerts.lock());
        let rows = merged(&buffers).into_iter().map(|bytes| UsageBatch {
            is_urgent: false,
            bytes,
        });
        let alerts = alerts
            .chunks(1000)
            .filter_map(|some| postcard::to_stdvec(some).ok());
        rows.chain(alerts.map(|bytes| UsageBatch {
            is_urgent: true,
            bytes,
        }))
        .collect()
    }

    fn give_back(&self, batches: Vec<UsageBatch>) {
        self.cut();
        let (alerts, rows): (Vec<_>, Vec<_>) =
            batches.into_iter().partition(|batch| batch.is_urgent);
        for batch in alerts {
            let alerts: Vec<Alert> = postcard::from_bytes(&batch.bytes).unwrap_or_default();
            self.alerts.lock().extend(alerts);
        }
        let mut closed = self.closed.lock();
        // The older rows go first, so that they keep their room.
        closed
            .buffers
            .splice(..0, rows.into_iter().map(|batch| batch.bytes));
        if size(&closed.buffers) > 2 * closed.merged {
            closed.buffers = merged(&closed.buffers);
            closed.merged = size(&closed.buffers);
        }
    }
}
