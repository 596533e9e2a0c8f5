//! A month's report of many subjects, and a million overrides.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::common::{Fallible, progress_bar};
use crate::generator::{self, Pace};
use crate::options::Options;
use crate::servers::{ADMIN_TOKEN, SERVER_CORE, Server, WEIR};
use crate::workloads::{IN_FLIGHT, KEYS, POLICY, keyed};

const DAYS: u64 = 30;
const OVERRIDES: usize = 1_000_000;
/// How long to wait for a change to reach another replica.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// A Lua script that sums the memory of the ledger's pages of days.
const DAY_PAGES_BYTES: &str = "
local sum = 0
for _, key in ipairs(redis.call('KEYS', '*page/*/day/*')) do sum = sum + redis.call('MEMORY', 'USAGE', key) end
return sum";

pub fn run(_: &Options) -> Fallible<()> {
    let temporary = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let folder = temporary.path();
    let redis = Server::redis()?;
    let policy = format!("{POLICY}ledger: true");
    let token_flag = format!("--admin-token {ADMIN_TOKEN}");
    let disk_flags = format!("{token_flag} --data-dir {}/data", folder.display());
    let redis_flags = format!("{token_flag} --redis redis://{}", redis.address);

    fill_a_month(&policy, &disk_flags)?;
    let on_disk = Server::weir(&policy, &disk_flags)?;
    let on_redis = Server::weir(&policy, &redis_flags)?;
    // This also gives Redis the month that the data folder has.
    measure_export_and_import(&on_disk, &on_redis, &folder.join("export"))?;
    measure_memory_of_days(&redis)?;
    measure_report("disk", &on_disk)?;
    measure_report("Redis", &on_redis)?;

    let overrides_file = folder.join("overrides");
    let rows: String = (0..OVERRIDES)
        .map(|key| format!("customer-{key},tight\n"))
        .collect();
    std::fs::write(&overrides_file, format!("key,tier\n{rows}"))?;
    let other_replica = Server::weir(&policy, &redis_flags)?;
    let bytes_before = other_replica.resident_bytes()?;
    measure_load("disk", &on_disk, &overrides_file)?;
    measure_load("Redis", &on_redis, &overrides_file)?;
    let longest = slowest_change(&on_redis, &other_replica)?;
    let bytes_each = (other_replica.resident_bytes()? - bytes_before) / OVERRIDES as f64;
    let starting = timed(|| Server::weir(&policy, &redis_flags))?.seconds;
    println!(
        "a change reaches another replica within {longest:.2} s; {bytes_each:.0} bytes each; a replica starts in {starting:.1} s"
    );
    Ok(())
}

/// What some work returned, and how long it took.
struct Timed<T> {
    output: T,
    seconds: f64,
}

fn timed<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<Timed<T>> {
    let started = Instant::now();
    let output = work()?;
    let seconds = started.elapsed().as_secs_f64();
    Ok(Timed { output, seconds })
}

/// Makes every subject active on each of the last [`DAYS`], under a clock that libfaketime sets back.
fn fill_a_month(policy: &str, flags: &str) -> Fallible<()> {
    let progress = progress_bar(DAYS);
    for days_ago in (1..=DAYS).rev() {
        let arguments = format!(
            "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1 FAKETIME=-{days_ago}d FAKETIME_DONT_FAKE_MONOTONIC=1 {WEIR} serve --policy {{folder}}/file.yaml --grpc-addr {{address}} --http-addr {{http}} --log-level error {flags}"
        );
        let server = Server::start(SERVER_CORE, "env", &arguments, policy)?;
        let pace = Pace::InFlight(IN_FLIGHT);
        generator::call(&server.address, &keyed(KEYS), pace, Duration::from_secs(2))?;
        // A report first saves the journal, which killing the server would otherwise lose.
        server.command("report bench --by route")?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    Ok(())
}

fn measure_export_and_import(from: &Server, to: &Server, file: &Path) -> Fallible<()> {
    let export = timed(|| from.command("admin export"))?;
    std::fs::write(file, &export.output)?;
    let import = timed(|| to.command(&format!("admin import {}", file.display())))?;
    println!(
        "{} MB exported in {:.1} s, and imported in {:.1} s",
        export.output.len() / 1_000_000,
        export.seconds,
        import.seconds
    );
    Ok(())
}

fn measure_memory_of_days(redis: &Server) -> Fallible<()> {
    let client = redis::Client::open(format!("redis://{}", redis.address))?;
    let bytes: u64 = redis::cmd("EVAL")
        .arg(DAY_PAGES_BYTES)
        .arg(0)
        .query(&mut client.get_connection()?)?;
    println!(
        "{} bytes of Redis's memory for each subject and day",
        bytes / (KEYS * DAYS)
    );
    Ok(())
}

/// Prints how long a report of every subject takes, and how much reports slow decisions down.
fn measure_report(store: &str, server: &Server) -> Fallible<()> {
    let command = "report bench --from 2020-01 --format csv";
    // The first one warms up.
    server.command(command)?;
    let Timed { output, seconds } = timed(|| server.command(command))?;
    let lines = output.iter().filter(|byte| **byte == b'\n').count();
    // One line is the heading.
    let rows = lines - 1;
    let idle = latency(server)?;
    let busy = std::thread::scope(|scope| -> Fallible<String> {
        let decisions = scope.spawn(|| latency(server));
        while !decisions.is_finished() {
            server.command(command)?;
        }
        Ok(decisions.join().map_err(|_| "the load has failed")??)
    })?;
    println!(
        "{store}: {rows} rows in {seconds:.1} s; decisions meanwhile {busy}, otherwise {idle}"
    );
    Ok(())
}

/// The 99th percentile and the longest of decisions at 5,000 a second, in milliseconds.
fn latency(server: &Server) -> std::io::Result<String> {
    let pace = Pace::PerSecond(5000);
    let run = generator::call(&server.address, &keyed(KEYS), pace, Duration::from_secs(5))?;
    Ok(format!(
        "p99 {:.1} ms, longest {:.0} ms",
        run.latency(0.99) / 1e3,
        run.latency(1.0) / 1e3
    ))
}

fn measure_load(store: &str, server: &Server, file: &Path) -> Fallible<()> {
    let seconds =
        timed(|| server.command(&format!("admin load bench {}", file.display())))?.seconds;
    println!("{store}: {OVERRIDES} overrides loaded in {seconds:.0} s");
    Ok(())
}

/// Changes an override thirty times. Returns the most seconds that `other_replica` took to have it.
fn slowest_change(replica: &Server, other_replica: &Server) -> Fallible<f64> {
    let mut longest = 0.0f64;
    for size in 1001..=1030 {
        replica.command(&format!("admin set bench key=new tier.size={size}"))?;
        let started = Instant::now();
        loop {
            let usage = String::from_utf8(other_replica.command("usage bench key=new")?)?;
            if usage.contains(&format!(" {size} ")) || started.elapsed() >= LONGEST_WAIT {
                break;
            }
        }
        longest = longest.max(started.elapsed().as_secs_f64());
    }
    Ok(longest)
}
