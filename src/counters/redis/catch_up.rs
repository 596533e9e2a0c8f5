//! Sends the backlog to Redis, many entries at once, to the same effect as one after another.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::HashSet;
use tokio::time::{Instant, sleep, timeout};

use super::backlog::{Entry, only_takes};
use super::calls::Intent;
use super::run::{Run, Runner};
use crate::clock::Clock;
use crate::counters::charge::Charge;
use crate::counters::key::Key;
use crate::limit::{Millis, Op, Rule};
use crate::store::StoreError;
use crate::store::connection::{LONGEST_SILENCE, unavailable};

const LARGEST_WAVE: usize = 512;
/// Between attempts, unless a call is waiting.
const PAUSE: Duration = Duration::from_millis(50);
/// Between two lines in the log about a full backlog.
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Entries that can be sent together, because no order among them would give another result.
#[derive(Default)]
struct Wave {
    /// Those that only take. They go first, so that no refund finds nothing to lower.
    taking: Vec<Entry>,
    lowering: Vec<Entry>,
    /// Every key in the wave.
    keys: HashSet<Key>,
    /// Keys on which any other change of order would show.
    ordered: HashSet<Key>,
}

/// Entries that cannot be sent yet. Later ones for the same counters wait behind them.
#[derive(Default)]
struct Postponed {
    entries: VecDeque<Entry>,
    keys: HashSet<Key>,
    /// Homes that have an entry for a node that is down.
    stuck: HashSet<u32>,
}

/// Whether the charge must keep its place among all others to its counter. Takes and refunds add up
/// in any order, except on a mark, and on a balance, whose refunds go back to what was drawn last.
fn is_ordered(charge: &Charge) -> bool {
    match charge.op {
        _ if charge.is_mark() => true,
        Op::Read | Op::Take { .. } => false,
        Op::Refund { .. } => matches!(charge.rule, Rule::Balance(_)),
        _ => true,
    }
}

impl Wave {
    fn len(&self) -> usize {
        self.taking.len() + self.lowering.len()
    }

    fn clashes_with(&self, entry: &Entry) -> bool {
        entry.charges.iter().any(|charge| {
            if is_ordered(charge) {
                self.keys.contains(&charge.key)
            } else {
                self.ordered.contains(&charge.key)
            }
        })
    }

    fn add(&mut self, entry: Entry) {
        let is_taking = entry.charges.iter().all(only_takes);
        for charge in &entry.charges {
            self.keys.insert(charge.key);
            // A take that goes with the second half might be overtaken by its own refund.
            let comes_late = !is_taking && matches!(charge.op, Op::Take { .. });
            if is_ordered(charge) || comes_late {
                self.ordered.insert(charge.key);
            }
        }
        if is_taking {
            self.taking.push(entry);
        } else {
            self.lowering.push(entry);
        }
    }
}

impl Postponed {
    /// Keeps the entry if it has to wait, and otherwise gives it back, with no doubt left.
    fn sift(&mut self, mut entry: Entry, runner: &Runner) -> Option<Entry> {
        let keys: Vec<Key> = entry.charges.iter().map(|charge| charge.key).collect();
        let is_stuck =
            |key: &Key| self.stuck.contains(&key.home()) || check_node(runner, *key).is_err();
        if keys.iter().any(is_stuck) {
            // Its other subjects are stuck with it, even those whose nodes are up.
            self.stuck.extend(keys.iter().map(|key| key.home()));
        } else if !keys.iter().any(|key| self.keys.contains(key)) && entry.resolve_doubt() {
            return Some(entry);
        }
        self.keys.extend(keys);
        self.entries.push_back(entry);
        None
    }
}

/// Fails if the node that has `key` is down.
fn check_node(runner: &Runner, key: Key) -> Result<(), StoreError> {
    let connection = &runner.connection;
    connection
        .link
        .check(connection.home_tag(key.home()).as_bytes())
}

/// Waits until the backlog has nothing left for these charges' subjects. Until then Redis does not
/// know what they used during the outage, and would let them use it a second time.
pub async fn wait_for_backlog(
    runner: &Runner,
    charges: &[Charge],
    longest: Duration,
) -> Result<(), StoreError> {
    // Set only when there is a wait, which spares most calls a reading of the clock.
    let mut end = None;
    loop {
        let is_stuck = {
            let backlog = runner.backlog.lock();
            let Some(owed) = charges.iter().find(|charge| backlog.is_owed(charge.key)) else {
                return Ok(());
            };
            // Where waiting is known to be useless, the fallback answers at once.
            check_node(runner, owed.key)?;
            if let Some(error) = &backlog.stalled {
                return Err(error.clone());
            }
            backlog.stuck.contains(&owed.key.home())
        };
        if is_stuck || Instant::now() >= *end.get_or_insert_with(|| Instant::now() + longest) {
            return Err(unavailable("earlier charges have yet to reach it"));
        }
        runner.backlog_awaited.notify_one();
        sleep(Duration::from_millis(1)).await;
    }
}

/// Sends the backlog whenever there is one, and logs what it had no room for.
pub async fn forever(runner: &Runner, clock: &Clock) {
    let mut logged = 0;
    let mut next_log = Instant::now();
    loop {
        let _ = timeout(PAUSE, runner.backlog_awaited.notified()).await;
        send_backlog(runner, clock.now()).await;
        let dropped = runner.backlog.lock().dropped;
        if dropped > logged && Instant::now() >= next_log {
            tracing::error!(
                calls = dropped - logged,
                "the backlog is full, so these calls will never reach Redis"
            );
            logged = dropped;
            next_log = Instant::now() + LOG_PAUSE;
        }
    }
}

/// Sends what can be sent, oldest first. Not to be called twice at once.
async fn send_backlog(runner: &Runner, now: Millis) {
    if runner.backlog.lock().len() == 0 || runner.connection.link.is_down() {
        return;
    }
    let mut entries = runner.backlog.lock().take_all();
    let mut postponed = Postponed::default();
    // One comes first by itself, since Redis may still be refusing writes.
    let mut wave_size = 1;
    while !entries.is_empty() && runner.backlog.lock().stalled.is_none() {
        let mut wave = Wave::default();
        while let Some(entry) =
            entries.pop_front_if(|next| wave.len() < wave_size && !wave.clashes_with(next))
        {
            if let Some(entry) = postponed.sift(entry, runner) {
                wave.add(entry);
            }
        }
        send_together(runner, &wave.taking, now).await;
        send_together(runner, &wave.lowering, now).await;
        wave_size = LARGEST_WAVE;
    }
    postponed.entries.extend(entries);
    let mut backlog = runner.backlog.lock();
    backlog.put_back(postponed.entries);
    backlog.stuck = postponed.stuck;
}

async fn send_together(runner: &Runner, entries: &[Entry], now: Millis) {
    join_all(entries.iter().map(|entry| make_good(runner, entry, now))).await;
    // Only now, so that no call for these subjects gets to Redis before their remedies.
    let mut backlog = runner.backlog.lock();
    for entry in entries {
        backlog.release(entry);
    }
}

async fn make_good(runner: &Runner, entry: &Entry, now: Millis) {
    // At the entry's own time, so that it counts in the window in which it was served.
    let run = Run {
        now: entry.at,
        intent: Intent::Replay,
        timeout: LONGEST_SILENCE,
    };
    let remedy = entry.remedy(now);
    runner.run_or_owe(remedy.refunds, run).await;
    runner.run_or_owe(remedy.due, run).await;
}
