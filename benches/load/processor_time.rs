//! Measures the processor time of a call: Weir's own, or Redis's.

use std::cell::Cell;
use std::time::Duration;

use crate::common::{Fallible, median, progress_bar};
use crate::generator::{self, Pace, Workload};
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::IN_FLIGHT;

/// How far the share of refused calls may be from what a row expects.
const REFUSED_SHARE_TOLERANCE: f64 = 0.01;

/// One kind of call, with a server of its own.
pub struct Row {
    pub name: String,
    pub weir: Server,
    /// If there is one, it is Redis's time that is measured.
    pub redis: Option<Server>,
    workload: Workload,
    /// The share of the calls that must be refused.
    refused_share: f64,
    /// The wait after a turn. It must cover the work that is put off until after the calls.
    pub pause: Duration,
    /// Whether all the time since the row's last turn counts, for upkeep that comes minutes later.
    pub counts_idle_time: bool,
    /// The server's processor time, in seconds, when the row's last turn ended.
    busy_after_last_turn: Cell<f64>,
}

/// What one turn measured.
pub struct Turn {
    pub microseconds_per_call: f64,
    calls_per_second: f64,
}

impl Row {
    /// A row in which every call must be admitted.
    pub fn new(name: &str, weir: Server, workload: Workload) -> Self {
        Self {
            name: name.into(),
            weir,
            redis: None,
            workload,
            refused_share: 0.0,
            pause: Duration::from_millis(100),
            counts_idle_time: false,
            busy_after_last_turn: Cell::default(),
        }
    }

    /// Expects this share of the calls, from 0 to 1, to be refused.
    pub fn refusing(self, refused_share: f64) -> Self {
        Self {
            refused_share,
            ..self
        }
    }

    /// Takes one turn. The share of refusals is checked only if the server `is_warm`.
    pub fn measure(&self, length: Duration, is_warm: bool) -> Fallible<Turn> {
        let measured = self.redis.as_ref().unwrap_or(&self.weir);
        let busy_before = if self.counts_idle_time {
            self.busy_after_last_turn.get()
        } else {
            measured.busy_seconds()?
        };
        let pace = Pace::InFlight(IN_FLIGHT);
        let run = generator::call(&self.weir.address, &self.workload, pace, length)?;
        std::thread::sleep(self.pause);

        // With other answers than expected, the time would be that of another kind of call.
        let refused = run.refused as f64 / run.answers as f64;
        let is_unexpected = (refused - self.refused_share).abs() > REFUSED_SHARE_TOLERANCE;
        if run.errors > 0 || (is_warm && is_unexpected) {
            return Err(format!(
                "{}: {} errors, and {refused} were refused",
                self.name, run.errors
            )
            .into());
        }
        let busy_after = measured.busy_seconds()?;
        self.busy_after_last_turn.set(busy_after);
        Ok(Turn {
            microseconds_per_call: 1e6 * (busy_after - busy_before) / run.answers as f64,
            calls_per_second: run.rate(),
        })
    }
}

/// Lets the rows take turns, and prints a table of medians. The rows come in groups of
/// `group_size`, and each is compared with the first of its group.
pub fn compare_times(options: &Options, rows: &[Row], group_size: usize) -> Fallible<()> {
    let progress = progress_bar((options.rounds + 1) * rows.len() as u64);
    let mut rounds = Vec::new();
    for round in 0..=options.rounds {
        // The first round only warms up.
        let is_warm = round > 0;
        let mut turns = Vec::new();
        for row in rows {
            progress.inc(1);
            turns.push(row.measure(Duration::from_secs(options.seconds), is_warm)?);
        }
        if is_warm {
            rounds.push(turns);
        }
    }
    progress.finish_and_clear();

    println!("\n| call | processor time, µs | against the first | a second |\n|---|--:|--:|--:|");
    for (index, row) in rows.iter().enumerate() {
        let first_of_group = index - index % group_size;
        let time = median(
            rounds
                .iter()
                .map(|turns| turns[index].microseconds_per_call),
        );
        let rate = median(rounds.iter().map(|turns| turns[index].calls_per_second));
        // Each ratio is taken within a round, over which the machine's speed changes least.
        let ratio = median(rounds.iter().map(|turns| {
            turns[index].microseconds_per_call / turns[first_of_group].microseconds_per_call
        }));
        println!(
            "| {} | {time:.1} | {ratio:.2} | {:.0} |",
            row.name,
            (rate / 1000.0).round() * 1000.0
        );
    }
    Ok(())
}
