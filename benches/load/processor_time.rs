//! Measures the processor time of a call: Weir's own, or Redis's.

use std::cell::Cell;
use std::time::Duration;

use crate::common::{Fallible, median, progress_bar};
use crate::generator::{self, Pace, Workload};
use crate::options::Options;
use crate::servers::Server;
use crate::workloads::IN_FLIGHT;

pub struct Row {
    pub name: String,
    pub weir: Server,
    /// If there is one, it is Redis's time that is measured.
    pub redis: Option<Server>,
    pub workload: Workload,
    /// The share of the calls that must be refused.
    pub refused: f64,
    /// Long enough for the work that is put off until after the calls.
    pub pause: Duration,
    /// For upkeep that may come minutes later: all the time since its last turn ended counts.
    pub counts_idle_time: bool,
    pub busy: Cell<f64>,
}

impl Row {
    pub fn new(name: &str, weir: Server, workload: Workload, refused: f64) -> Self {
        Self {
            name: name.into(),
            weir,
            redis: None,
            workload,
            refused,
            pause: Duration::from_millis(100),
            counts_idle_time: false,
            busy: Cell::default(),
        }
    }

    /// Microseconds of processor time a call, and calls a second.
    pub fn measure(&self, length: Duration, is_warm: bool) -> Fallible<[f64; 2]> {
        let measured = self.redis.as_ref().unwrap_or(&self.weir);
        let before = if self.counts_idle_time {
            self.busy.get()
        } else {
            measured.busy_seconds()?
        };
        let run = generator::call(
            &self.weir.address,
            &self.workload,
            Pace::InFlight(IN_FLIGHT),
            length,
            drop,
        )?;
        std::thread::sleep(self.pause);
        let refused = run.refused as f64 / run.answers as f64;
        if run.errors > 0 || (is_warm && (refused - self.refused).abs() > 0.01) {
            return Err(format!(
                "{}: {} errors, and {refused} were refused",
                self.name, run.errors
            )
            .into());
        }
        self.busy.set(measured.busy_seconds()?);
        Ok([
            1e6 * (self.busy.get() - before) / run.answers as f64,
            run.rate(),
        ])
    }
}

/// Takes turns after a round to warm up. Each `group` of rows is set against its first, as the
/// median of the ratios within a round.
pub fn compare_times(options: &Options, rows: &[Row], group: usize) -> Fallible<()> {
    let progress = progress_bar((options.rounds + 1) * rows.len() as u64);
    let mut rounds = Vec::new();
    for round in 0..=options.rounds {
        let turn = |row: &Row| {
            progress.inc(1);
            row.measure(Duration::from_secs(options.seconds), round > 0)
        };
        let figures = rows.iter().map(turn).collect::<Fallible<Vec<_>>>()?;
        rounds.extend((round > 0).then_some(figures));
    }
    progress.finish_and_clear();
    println!("\n| call | processor time, µs | against the first | a second |\n|---|--:|--:|--:|");
    for (index, row) in rows.iter().enumerate() {
        let [time, rate] =
            [0, 1].map(|figure| median(rounds.iter().map(|round| round[index][figure])));
        let ratio = median(
            rounds
                .iter()
                .map(|round| round[index][0] / round[index / group * group][0]),
        );
        println!(
            "| {} | {time:.1} | {ratio:.2} | {:.0} |",
            row.name,
            (rate / 1000.0).round() * 1000.0
        );
    }
    Ok(())
}
