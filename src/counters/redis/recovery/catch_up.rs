//! Sends the backlog to Redis, many entries at once, to the same effect as one after another.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::HashSet;
use tokio::time::{Instant, sleep};

use super::backlog::Entry;
use crate::counters::redis::RedisStore;
use crate::counters::redis::script::Intent;
use crate::counters::redis::slots::Run;
use crate::limit::{Millis, Op, Rule};
use crate::store::connection::link::{LONGEST_SILENCE, unavailable};
use crate::store::{Charge, Key, StoreError};

const AT_ONCE: usize = 512;

/// Entries that are sent together: first those that only take, so that no refund finds nothing to lower.
#[derive(Default)]
struct Wave {
    taking: Vec<Entry>,
    lowering: Vec<Entry>,
    keys: HashSet<Key>,
    /// Keys on which any other change of order would show.
    ordered: HashSet<Key>,
}

/// Entries that cannot be sent yet. Later ones for the same counters wait behind them.
#[derive(Default)]
struct Held {
    entries: VecDeque<Entry>,
    keys: HashSet<Key>,
}

fn is_ordered(charge: &Charge) -> bool {
    matches!(charge.rule, Rule::Once(_))
        || matches!(
            (charge.rule, charge.op),
            (Rule::Balance(_), Op::Refund { .. })
        )
        || !matches!(charge.op, Op::Read | Op::Take { .. } | Op::Refund { .. })
}

impl Wave {
    fn has_room_for(&self, entry: &Entry, most: usize) -> bool {
        let clashes = |charge: &Charge| {
            if is_ordered(charge) {
                &self.keys
            } else {
                &self.ordered
            }
            .contains(&charge.key)
        };
        self.taking.len() + self.lowering.len() < most && !entry.charges.iter().any(clashes)
    }

    fn add(&mut self, entry: Entry) {
        let only_takes = entry
            .charges
            .iter()
            .all(|charge| matches!(charge.op, Op::Read | Op::Take { .. }));
        for charge in &entry.charges {
            self.keys.insert(charge.key);
            let comes_late = !only_takes && matches!(charge.op, Op::Take { .. });
            if is_ordered(charge) || comes_late {
                self.ordered.insert(charge.key);
            }
        }
        if only_takes {
            &mut self.taking
        } else {
            &mut self.lowering
        }
        .push(entry);
    }
}

impl RedisStore {
    fn check_home(&self, key: Key) -> Result<(), StoreError> {
        self.queues
            .link
            .check(self.queues.tag(key.home()).as_bytes())
    }

    /// Applies charges that must land, now or else later.
    pub async fn run_or_owe(&self, mut charges: Vec<Charge>, run: Run) {
        if charges.is_empty() {
            return;
        }
        // Nothing overtakes an entry that has failed.
        let stalled = self.backlog.lock().stalled.clone();
        let ran = match stalled {
            Some(error) => Err(error.into()),
            None => self.run(&mut charges, run).await,
        };
        if let Err(unfinished) = ran {
            self.backlog.lock().add_again(charges, run.now, unfinished);
        }
    }

    /// Waits until Redis has what it is owed for these charges' subjects, since it would otherwise
    /// admit them again what they have had.
    pub async fn await_backlog(
        &self,
        charges: &[Charge],
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let mut end = None;
        loop {
            let is_stuck = {
                let backlog = self.backlog.lock();
                let Some(owed) = charges.iter().find(|charge| backlog.is_owed(charge.key)) else {
                    return Ok(());
                };
                self.check_home(owed.key)?;
                backlog.stalled.clone().map_or(Ok(()), Err)?;
                backlog.stuck.contains(&owed.key.home())
            };
            if is_stuck || Instant::now() >= *end.get_or_insert_with(|| Instant::now() + timeout) {
                return Err(unavailable("earlier charges have yet to reach it"));
            }
            self.has_backlog.notify_one();
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// Sends what can be sent, oldest first. Not to be called twice at once.
    pub async fn catch_up(&self, now: Millis) {
        if self.queues.link.is_down() {
            return;
        }
        let mut entries = self.backlog.lock().take_all();
        let mut held = Held::default();
        let mut stuck = HashSet::new();
        // One comes first by itself, since Redis may still be refusing writes.
        let mut most = 1;
        while !entries.is_empty() && self.backlog.lock().stalled.is_none() {
            let mut wave = Wave::default();
            while let Some(mut entry) = entries.pop_front_if(|next| wave.has_room_for(next, most)) {
                let keys = Vec::from_iter(entry.charges.iter().map(|charge| charge.key));
                if keys
                    .iter()
                    .any(|key| stuck.contains(&key.home()) || self.check_home(*key).is_err())
                {
                    stuck.extend(keys.iter().map(|key| key.home()));
                } else if !keys.iter().any(|key| held.keys.contains(key)) && entry.resolve_doubt() {
                    wave.add(entry);
                    continue;
                }
                held.keys.extend(keys);
                held.entries.push_back(entry);
            }
            for part in [wave.taking, wave.lowering] {
                join_all(part.iter().map(|entry| self.make_good(entry, now))).await;
                let mut backlog = self.backlog.lock();
                part.iter().for_each(|entry| backlog.release(entry));
            }
            most = AT_ONCE;
        }
        held.entries.extend(entries);
        let mut backlog = self.backlog.lock();
        backlog.put_back(held.entries);
        backlog.stuck = stuck;
    }

    async fn make_good(&self, entry: &Entry, now: Millis) {
        let run = Run {
            now: entry.at,
            intent: Intent::Replay,
            timeout: LONGEST_SILENCE,
        };
        for charges in entry.remedy(now) {
            self.run_or_owe(charges, run).await;
        }
    }
}
