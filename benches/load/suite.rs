//! The measurements behind docs/performance.md. Each prints a Markdown table.

use std::time::Duration;

use indicatif::{HumanCount, ProgressBar};

use crate::envoy::Gateway;
use crate::generator::{self, KEY, Pace, Run, Workload};
use crate::servers::Server;
use crate::{Fallible, Suite, chart, envoy, progress_bar};

pub const KEYS: u64 = 100_000;
pub const IN_FLIGHT: usize = 64;
const BASELINE: &str = "empty tonic handler";

fn one_rule(kind: &str, limit: &str, per: &str) -> String {
    format!(
        "domain: bench\nattributes: {{ key: {{}} }}\nlimits: {{ rule: {{ kind: {kind}, by: key, limit: {limit}, per: {per} }} }}\nreply: {{ preset: none }}"
    )
}

fn usual_rule() -> String {
    one_rule("fixed_window", "1_000_000_000", "hour")
}

pub fn keyed(keys: u64) -> Workload {
    Workload {
        domain: "bench".into(),
        entries: vec![("key".into(), KEY.into())],
        keys,
        ..Workload::default()
    }
}

/// The market-data plan with a bucket so large that every request is admitted.
pub fn roomy(plan: &str) -> String {
    plan.replace("750, 1_500", "750, 9_000_000_000")
}

pub fn market_data() -> (String, Workload) {
    let query = "tier=advanced endpoint=/v1/points data_type=BLOCK_BOOK_SNAPSHOT_AGG range_seconds=60000 interval_seconds=60 exchange_count=3 depth=3501";
    let entries = query
        .split(' ')
        .filter_map(|entry| entry.split_once('='))
        .chain([("api_key", KEY)]);
    let workload = Workload {
        domain: "market-data".into(),
        entries: entries
            .map(|(key, value)| (key.into(), value.into()))
            .collect(),
        keys: KEYS,
        ..Workload::default()
    };
    (
        roomy(include_str!("../../policies/market-data.yaml")),
        workload,
    )
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn count(value: f64) -> HumanCount {
    HumanCount((value / 100.0).round() as u64 * 100)
}

struct Contender<'a> {
    name: String,
    measure: Box<dyn Fn(Duration) -> Fallible<Run> + 'a>,
}

fn contender<'a>(name: &str, measure: impl Fn(Duration) -> Fallible<Run> + 'a) -> Contender<'a> {
    Contender {
        name: name.into(),
        measure: Box::new(measure),
    }
}

fn closed_loop<'a>(name: &str, address: &'a str, workload: Workload) -> Contender<'a> {
    contender(name, move |length| {
        Ok(generator::call(
            address,
            &workload,
            Pace::InFlight(IN_FLIGHT),
            length,
            drop,
        )?)
    })
}

impl Suite {
    /// Takes turns, so that the machine's moods fall on all alike. A first round warms up.
    fn interleave(&self, contenders: &[Contender<'_>]) -> Fallible<Vec<Vec<Run>>> {
        let progress: ProgressBar = progress_bar((self.rounds + 1) * contenders.len() as u64);
        let mut runs: Vec<Vec<Run>> = contenders.iter().map(|_| Vec::new()).collect();
        for round in 0..=self.rounds {
            for (Contender { name, measure }, runs) in contenders.iter().zip(&mut runs) {
                progress.set_message(name.clone());
                let run = measure(Duration::from_secs(self.seconds))?;
                if run.errors + run.refused > 0 {
                    return Err(format!(
                        "{name}: {} errors and {} refusals",
                        run.errors, run.refused
                    )
                    .into());
                }
                runs.extend((round > 0).then_some(run));
                // Lets a server finish its background work before the next one's turn.
                std::thread::sleep(Duration::from_millis(300));
                progress.inc(1);
            }
        }
        progress.finish_and_clear();
        Ok(runs)
    }

    /// Each against the first, as the median of the ratios within a round.
    fn compare_rates(&self, contenders: &[Contender<'_>]) -> Fallible<Vec<(String, f64)>> {
        let runs = self.interleave(contenders)?;
        println!(
            "\n| server | a second | slowest to fastest round | against the first |\n|---|--:|--:|--:|"
        );
        let row = |(contender, own): (&Contender<'_>, &Vec<Run>)| {
            let rate = median(own.iter().map(Run::rate));
            let ratio = median(
                own.iter()
                    .zip(&runs[0])
                    .map(|(own, first)| own.rate() / first.rate()),
            );
            let [least, most] =
                [f64::min, f64::max].map(|pick| count(own.iter().map(Run::rate).fold(rate, pick)));
            println!(
                "| {} | {} | {least} to {most} | {ratio:.2} |",
                contender.name,
                count(rate)
            );
            (contender.name.clone(), rate)
        };
        Ok(contenders.iter().zip(&runs).map(row).collect())
    }

    fn compare_latencies(&self, contenders: &[Contender<'_>]) -> Fallible<()> {
        let runs = self.interleave(contenders)?;
        println!("\n| server | p50, µs | p99, µs | p99.9, µs |\n|---|--:|--:|--:|");
        for (contender, runs) in contenders.iter().zip(runs) {
            let [p50, p99, p999] = [0.5, 0.99, 0.999]
                .map(|quantile| median(runs.iter().map(|run| run.latency(quantile))));
            println!("| {} | {p50} | {p99} | {p999} |", contender.name);
        }
        Ok(())
    }

    pub fn throughput(&self) -> Fallible<()> {
        let baseline = Server::baseline()?;
        let weir = Server::weir(&usual_rule(), "")?;
        let redis = Server::redis()?;
        let (plan, queries) = market_data();
        let on_redis = Server::weir(&usual_rule(), &format!("--redis redis://{}", redis.address))?;
        let descriptors = "domain: bench\ndescriptors: [{ key: key, rate_limit: { unit: hour, requests_per_unit: 1000000000 } }]";
        let planned = Server::weir(&plan, "")?;
        let compat = Server::weir(descriptors, "")?;
        let mut contenders = vec![
            closed_loop(BASELINE, &baseline.address, keyed(KEYS)),
            closed_loop("Weir, one rule", &weir.address, keyed(KEYS)),
            closed_loop("Weir, one rule, one hot key", &weir.address, keyed(1)),
            closed_loop(
                "Weir, one rule in a descriptors file",
                &compat.address,
                keyed(KEYS),
            ),
            closed_loop(
                "Weir, market-data with its headers",
                &planned.address,
                queries.clone(),
            ),
            closed_loop("Weir, one rule, on Redis", &on_redis.address, keyed(KEYS)),
        ];
        contenders.extend(
            self.peer
                .iter()
                .map(|(name, address)| closed_loop(name, address, keyed(KEYS))),
        );
        let charted = contenders.len();
        let batched = |address, workload| {
            move |length| Ok(generator::stream(address, &workload, length, u64::MAX)?)
        };
        contenders.push(contender(
            "Weir, one rule, batched stream",
            batched(&weir.address, keyed(KEYS)),
        ));
        contenders.push(contender(
            "Weir, market-data, batched stream",
            batched(&planned.address, queries),
        ));
        let rates = self.compare_rates(&contenders)?;
        if on_redis.metric("weir_store_failures_total")? > 0.0 {
            return Err("some decisions were made without Redis".into());
        }
        let svg = chart::bars(
            "ShouldRateLimit calls a second on one core",
            &rates[..charted],
        );
        Ok(self
            .chart
            .as_ref()
            .map_or(Ok(()), |path| std::fs::write(path, svg))?)
    }

    pub fn latency(&self) -> Fallible<()> {
        let (plan, queries) = market_data();
        let (baseline, weir, planned) = (
            Server::baseline()?,
            Server::weir(&usual_rule(), "")?,
            Server::weir(&plan, "")?,
        );
        let mut all = vec![
            (BASELINE, &baseline.address, keyed(KEYS)),
            ("Weir, one rule", &weir.address, keyed(KEYS)),
            ("Weir, market-data", &planned.address, queries),
        ];
        all.extend(
            self.peer
                .iter()
                .map(|(name, address)| (&**name, address, keyed(KEYS))),
        );
        let paced = |(name, address, workload): (_, &String, _)| {
            let address = address.clone();
            contender(name, move |length| {
                Ok(generator::call(
                    &address,
                    &workload,
                    Pace::PerSecond(20_000),
                    length,
                    drop,
                )?)
            })
        };
        self.compare_latencies(&all.into_iter().map(paced).collect::<Vec<_>>())
    }

    pub fn envoy(&self) -> Fallible<()> {
        let by_header = envoy::POLICY
            .replace("count body data", "header x-rows")
            .replace("count body orders", "query orders");
        let alone = Gateway::start(&by_header, false)?;
        let asking = Gateway::start(&by_header, true)?;
        let processing = Gateway::start(envoy::POLICY, true)?;
        self.compare_latencies(&[
            contender("Envoy alone", |_| alone.requests("")),
            contender("With ShouldRateLimit", |_| asking.requests("")),
            contender("With ext_proc", |_| processing.requests("")),
            contender("Envoy alone, with a body", |_| {
                alone.requests(envoy::ORDERS)
            }),
            contender("With ext_proc, priced by the body", |_| {
                processing.requests(envoy::ORDERS)
            }),
            contender("A streamed chunk, Envoy alone", |_| alone.chunks()),
            contender("A streamed chunk, read by ext_proc", |_| {
                processing.chunks()
            }),
        ])?;
        let least = ((self.rounds + 1) * envoy::CALLS) as f64;
        if asking.weir.metric("weir_decisions_total")? < least
            || processing.weir.metric("weir_decisions_total")? < 2.0 * least
        {
            return Err("Envoy did not ask Weir each time".into());
        }
        println!(
            "\n| response, MB | Weir's highest resident memory, MB | MB a second |\n|--:|--:|--:|"
        );
        for megabytes in [10, 100] {
            let (highest, took) = processing.large_response(megabytes)?;
            println!(
                "| {megabytes} | {:.0} | {:.0} |",
                highest / 1e6,
                megabytes as f64 / took.as_secs_f64()
            );
        }
        Ok(())
    }

    pub fn memory(&self) -> Fallible<()> {
        println!("\n| limit | bytes a key at 1 million | at 10 million |\n|---|--:|--:|");
        let progress = progress_bar(6);
        for kind in ["fixed_window", "token_bucket", "sliding_window"] {
            let server = Server::weir(&one_rule(kind, "1", "31d"), "--max-keys 20000000")?;
            let fill = |keys| {
                generator::stream(
                    &server.address,
                    &keyed(keys),
                    Duration::from_secs(120),
                    keys,
                )
            };
            fill(1)?;
            let empty = server.resident_bytes()?;
            let per_key = |keys| -> Fallible<f64> {
                fill(keys)?;
                progress.inc(1);
                Ok((server.resident_bytes()? - empty) / server.metric("weir_live_keys")?)
            };
            let small = per_key(1_000_000)?;
            let large = per_key(10_000_000)?;
            progress.suspend(|| println!("| {kind} | {small:.0} | {large:.0} |"));
        }
        progress.finish_and_clear();
        Ok(())
    }
}
