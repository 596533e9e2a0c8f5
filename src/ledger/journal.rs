//! What this replica has decided and not yet stored. A decision only appends to it.

use hashbrown::HashSet;
use parking_lot::{Mutex, RwLock};

use super::batch::{BatchKind, UsageBatch};
use super::record::{Alert, Line};
use super::rows::{Merged, write_row};
use super::sums::Sums;
use crate::digest::Digest;
use crate::thread_shard;

const SHARDS: usize = 16;
/// Lines that are kept apart while the store takes none.
const MOST_ROWS: usize = 1_000_000;
/// A shard is added up on the spot when it has grown by this much, as it can only if saving hangs.
const MOST_UNMERGED: usize = 64 << 20;
const MOST_WAITING_ALERTS: usize = 100_000;
const MOST_REMEMBERED_ALERTS: usize = 1 << 16;
const ALERTS_IN_A_BATCH: usize = 1000;

/// The rows that one thread appends to. Aligned so that threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard {
    rows: Vec<u8>,
    /// How long `rows` was when it had last been added up.
    merged_size: usize,
}

/// Rows that have been cut off from the shards, and wait to be taken.
#[derive(Default)]
struct SetAside {
    buffers: Vec<Vec<u8>>,
    /// How large the buffers were when they had last been added up.
    merged_size: usize,
}

/// Usage and alerts in memory. A back end empties it in two steps, [`Self::cut`] and [`Self::take`].
#[derive(Default)]
pub struct Journal {
    shards: [Mutex<Shard>; SHARDS],
    set_aside: Mutex<SetAside>,
    alerts: Mutex<Vec<Alert>>,
    /// Saves sending an alert with every request past its threshold. Publishing drops any repeats.
    alerted: [Mutex<HashSet<Digest>>; SHARDS],
    /// Read-locked by each [`super::SharedTransaction`], if the journal is saved with the counters.
    pub(super) save_lock: Option<RwLock<()>>,
}

/// Adds up the rows of each line, and past [`MOST_ROWS`] those of all further unlisted subjects.
fn merge(buffers: &[Vec<u8>]) -> Vec<Vec<u8>> {
    // This process wrote them, so they can be read.
    Merged::of(buffers, MOST_ROWS)
        .map(Merged::into_batches)
        .unwrap_or_default()
}

fn size(buffers: &[Vec<u8>]) -> usize {
    buffers.iter().map(Vec::len).sum()
}

impl Journal {
    /// One that a data folder saves in the same transaction as the counters.
    pub fn saved_with_counters() -> Self {
        Self {
            save_lock: Some(RwLock::default()),
            ..Self::default()
        }
    }

    /// If so, every save deposits it, and nothing else need.
    pub fn is_saved_with_counters(&self) -> bool {
        self.save_lock.is_some()
    }

    /// Runs `work` while no [`super::SharedTransaction`] is open. Decisions wait meanwhile.
    pub fn between_transactions<T>(&self, work: impl FnOnce() -> T) -> T {
        let _closed = self.save_lock.as_ref().map(|lock| lock.write());
        work()
    }

    pub(super) fn add(&self, line: &Line<&str>, is_listed: bool, sums: &Sums) {
        let shard = &mut *self.shards[thread_shard::own(SHARDS)].lock();
        write_row(line, is_listed, sums, &mut shard.rows);
        if shard.rows.len() > shard.merged_size + MOST_UNMERGED {
            shard.rows = merge(std::slice::from_ref(&shard.rows)).concat();
            shard.merged_size = shard.rows.len();
        }
    }

    pub(super) fn alert(&self, id: Digest, describe: impl FnOnce() -> Alert) {
        let mut alerted = self.alerted[usize::from(id.0[0]) % SHARDS].lock();
        if alerted.contains(&id) {
            return;
        }
        let mut alerts = self.alerts.lock();
        if alerts.len() >= MOST_WAITING_ALERTS {
            // It is not remembered either, so the subject's next request raises it again.
            return;
        }
        alerts.push(describe());
        if alerted.len() == MOST_REMEMBERED_ALERTS {
            alerted.clear();
        }
        alerted.insert(id);
    }

    pub fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().rows.is_empty())
            && self.set_aside.lock().buffers.is_empty()
            && self.alerts.lock().is_empty()
    }

    /// Sets aside all the rows that there are now. Decisions may be waiting, so this only swaps buffers.
    pub fn cut(&self) {
        let mut set_aside = self.set_aside.lock();
        for shard in &self.shards {
            let mut shard = shard.lock();
            if shard.rows.is_empty() {
                continue;
            }
            // With room for as much again, so that no decision has to grow it.
            let fresh = Vec::with_capacity(shard.rows.len() + shard.rows.len() / 4);
            set_aside
                .buffers
                .push(std::mem::replace(&mut shard.rows, fresh));
            shard.merged_size = 0;
        }
    }

    /// The rows that have been set aside, added up, and all alerts.
    pub fn take(&self) -> Vec<UsageBatch> {
        let rows = std::mem::take(&mut *self.set_aside.lock()).buffers;
        let alerts = std::mem::take(&mut *self.alerts.lock());
        let mut batches = Vec::new();
        for bytes in merge(&rows) {
            batches.push(UsageBatch {
                kind: BatchKind::Rows,
                bytes,
            });
        }
        for some in alerts.chunks(ALERTS_IN_A_BATCH) {
            if let Ok(bytes) = postcard::to_stdvec(some) {
                batches.push(UsageBatch {
                    kind: BatchKind::Alerts,
                    bytes,
                });
            }
        }
        batches
    }

    /// Keeps the journal within its bounds while the store takes nothing.
    pub fn compact(&self) {
        self.give_back(Vec::new());
    }

    /// Takes back what could not be stored, and keeps it and all else within the journal's bounds.
    pub fn give_back(&self, batches: Vec<UsageBatch>) {
        self.cut();
        let mut rows = Vec::new();
        for batch in batches {
            match batch.kind {
                BatchKind::Rows => rows.push(batch.bytes),
                BatchKind::Alerts => {
                    let alerts: Vec<Alert> = postcard::from_bytes(&batch.bytes).unwrap_or_default();
                    self.alerts.lock().extend(alerts);
                }
            }
        }
        let mut set_aside = self.set_aside.lock();
        // The older rows go first, so that they keep their room.
        set_aside.buffers.splice(..0, rows);
        // Only when they have doubled, or a long outage would add up the same rows again and again.
        if size(&set_aside.buffers) > 2 * set_aside.merged_size {
            set_aside.buffers = merge(&set_aside.buffers);
            set_aside.merged_size = size(&set_aside.buffers);
        }
    }
}
