//! Processor time a call, for each kind of call: Weir's own, and Redis's.

use std::cell::Cell;
use std::time::Duration;

use crate::generator::{self, Pace, Workload};
use crate::servers::{Server, WEIR};
use crate::suite::{IN_FLIGHT, KEYS, keyed, market_data, median, roomy};
use crate::{Fallible, Suite, progress_bar, subscribers};

/// A fixed window with the usual headers. Key 0 is on a tier with room for one request.
pub const POLICY: &str = "
domain: bench
attributes: { key: { secret: true }, tier: { table: tiers, default: roomy } }
tables: { tiers: { columns: [size], rows: { roomy: [1_000_000_000], tight: [1] } } }
limits: { rule: { kind: fixed_window, by: key, limit: tier.size, per: day } }
";
const METERED: &str = "measures: { rows: { estimate: 100 } }\ndefaults: { cost: 10 + 2 * rows }";
pub const TOKEN: &str = "--admin-token for-the-benchmark-only";

struct Row {
    name: String,
    weir: Server,
    /// If there is one, it is Redis's time that is measured.
    redis: Option<Server>,
    workload: Workload,
    /// The share of the calls that must be refused.
    refused: f64,
    /// Long enough for the work that is put off until after the calls.
    pause: Duration,
    /// For upkeep that may come minutes later: all the time since its last turn ended counts.
    counts_idle_time: bool,
    busy: Cell<f64>,
}

impl Row {
    fn new(name: &str, weir: Server, workload: Workload, refused: f64) -> Self {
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
    fn measure(&self, length: Duration, is_warm: bool) -> Fallible<[f64; 2]> {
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

fn overriding(assignment: &str) -> String {
    format!("{POLICY}overrides: {{ key: {{ '0000000000': {{ {assignment} }} }} }}")
}

impl Suite {
    pub fn calls(&self) -> Fallible<()> {
        let weir = Server::weir;
        let metered = format!("{POLICY}{METERED}");
        let tight = overriding("tier: tight");
        let (plan, queries) = market_data();
        let slowly = |row| Row {
            pause: Duration::from_secs(1),
            ..row
        };
        let mut rows = vec![
            Row::new("admitted", weir(POLICY, "")?, keyed(KEYS), 0.0),
            Row::new("refused", weir(&tight, "")?, keyed(1), 1.0),
            Row::new(
                "admitted with a receipt",
                weir(&metered, "")?,
                keyed(KEYS),
                0.0,
            ),
            Row::new(
                "a decision and its settlement",
                weir(&metered, "")?,
                Workload {
                    settles: true,
                    ..keyed(KEYS)
                },
                0.0,
            ),
            Row::new(
                "skewed keys, a fifth refused",
                weir(&tight, "")?,
                Workload {
                    is_skewed: true,
                    ..keyed(KEYS)
                },
                0.2,
            ),
            Row::new("one hot key", weir(POLICY, "")?, keyed(1), 0.0),
            Row::new(
                "one hot key with an overridden cell",
                weir(&overriding("tier.size: 2e9"), "")?,
                keyed(1),
                0.0,
            ),
            Row::new("market-data", weir(&plan, "")?, queries, 0.0),
            slowly(Row::new(
                "with `--data-dir`",
                weir(POLICY, "--data-dir {folder}/data")?,
                keyed(KEYS),
                0.0,
            )),
        ];
        let mut readers = Vec::new();
        for (name, interval) in [("events", 0), ("totals each second", 1)] {
            let server = weir(POLICY, TOKEN)?;
            readers.push(subscribers::start(&server.address, interval)?);
            let row = Row::new(
                &format!("with an admin token and a subscriber to {name}"),
                server,
                keyed(KEYS),
                0.0,
            );
            rows.push(if interval == 0 { row } else { slowly(row) });
        }
        if let Some(other) = &self.against {
            rows.insert(
                0,
                Row::new(
                    "the other build, admitted",
                    Server::build_of_weir(other, POLICY, "")?,
                    keyed(KEYS),
                    0.0,
                ),
            );
        }
        self.compare_times(&rows, rows.len())
    }

    pub fn ledger_cost(&self) -> Fallible<()> {
        let mut rows = Vec::new();
        let mut servers = Vec::new();
        for (store, keys) in [
            ("memory", KEYS),
            ("memory", 1),
            ("disk", KEYS),
            ("Redis", KEYS),
        ] {
            for (name, more) in [("without", ""), ("with", "ledger: true")] {
                let flags = match store {
                    "disk" => "--data-dir {folder}/data".into(),
                    "Redis" => {
                        format!(
                            "--redis redis://{}",
                            servers.push_mut(Server::redis()?).address
                        )
                    }
                    _ => String::new(),
                };
                let weir = Server::weir(&format!("{POLICY}{more}"), &flags)?;
                let row = Row::new(
                    &format!("{store}, {keys} keys, {name} a ledger"),
                    weir,
                    keyed(keys),
                    0.0,
                );
                rows.push(Row {
                    pause: Duration::from_millis(600),
                    counts_idle_time: true,
                    ..row
                });
            }
        }
        // Upkeep comes in bursts, which a median would leave out.
        let mut times = vec![0.0; rows.len()];
        let length = Duration::from_secs(4 * self.seconds);
        let progress = progress_bar((self.rounds + 1) * rows.len() as u64);
        for round in 0..=self.rounds {
            for (row, time) in rows.iter().zip(&mut times) {
                let [own, _] = row.measure(length, round > 0)?;
                *time += if round > 0 {
                    own / self.rounds as f64
                } else {
                    0.0
                };
                progress.inc(1);
            }
        }
        progress.finish_and_clear();
        println!("\n| call | mean processor time, µs | against none |\n|---|--:|--:|");
        for (index, (row, time)) in rows.iter().zip(&times).enumerate() {
            println!(
                "| {} | {time:.1} | {:.2} |",
                row.name,
                time / times[index / 2 * 2]
            );
        }
        Ok(())
    }

    pub fn redis(&self) -> Fallible<()> {
        let tight = overriding("tier: tight");
        let (_, queries) = market_data();
        // As it was released, so that an earlier build can read it.
        let plan = roomy(include_str!(
            "../../tests/fixtures/release-0.1/policies/market-data.yaml"
        ));
        let builds: Vec<_> = self
            .against
            .iter()
            .map(|other| ("the other build: ", &**other))
            .chain([("", WEIR)])
            .collect();
        let mut rows = Vec::new();
        for (name, policy, workload, refused) in [
            ("spread keys", POLICY, keyed(KEYS), 0.0),
            ("one hot key, admitted", POLICY, keyed(1), 0.0),
            ("one hot key, refused", &tight, keyed(1), 1.0),
            ("market-data", &plan, queries, 0.0),
        ] {
            for (build, program) in &builds {
                let redis = Server::redis()?;
                let weir = Server::build_of_weir(
                    program,
                    policy,
                    &format!("--redis redis://{}", redis.address),
                )?;
                rows.push(Row {
                    redis: Some(redis),
                    ..Row::new(&format!("{build}{name}"), weir, workload.clone(), refused)
                });
            }
        }
        self.compare_times(
            &rows,
            if self.against.is_some() {
                2
            } else {
                rows.len()
            },
        )?;
        for row in &rows {
            if let failures @ 1.0.. = row.weir.metric("weir_store_failures_total")? {
                println!("{}: {failures} decisions were made without Redis", row.name);
            }
        }
        Ok(())
    }

    /// Takes turns after a round to warm up. Each `group` of rows is set against its first, as the
    /// median of the ratios within a round.
    fn compare_times(&self, rows: &[Row], group: usize) -> Fallible<()> {
        let progress = progress_bar((self.rounds + 1) * rows.len() as u64);
        let mut rounds = Vec::new();
        for round in 0..=self.rounds {
            let turn = |row: &Row| {
                progress.inc(1);
                row.measure(Duration::from_secs(self.seconds), round > 0)
            };
            let figures = rows.iter().map(turn).collect::<Fallible<Vec<_>>>()?;
            rounds.extend((round > 0).then_some(figures));
        }
        progress.finish_and_clear();
        println!(
            "\n| call | processor time, µs | against the first | a second |\n|---|--:|--:|--:|"
        );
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
}
