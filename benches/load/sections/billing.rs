//! A month's report of many subjects, and a million overrides.

use std::time::{Duration, Instant};

use crate::common::{Fallible, progress_bar};
use crate::generator::{self, Pace};
use crate::options::Options;
use crate::servers::{SERVER_CORE, Server, TOKEN, WEIR};
use crate::workloads::{IN_FLIGHT, KEYS, POLICY, keyed};

const DAYS: u64 = 30;
const OVERRIDES: usize = 1_000_000;
const DAY_PAGES_BYTES: &str = "
local sum = 0
for _, key in ipairs(redis.call('KEYS', '*page/*/day/*')) do sum = sum + redis.call('MEMORY', 'USAGE', key) end
return sum";

fn timed<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<(T, f64)> {
    let started = Instant::now();
    Ok((work()?, started.elapsed().as_secs_f64()))
}

/// The 99th percentile and the longest of decisions at 5,000 a second, in milliseconds.
fn latency(server: &Server, seconds: u64) -> std::io::Result<String> {
    let pace = Pace::PerSecond(5000);
    let length = Duration::from_secs(seconds);
    let run = generator::call(&server.address, &keyed(KEYS), pace, length, drop)?;
    Ok(format!(
        "p99 {:.1} ms, longest {:.0} ms",
        run.latency(0.99) / 1e3,
        run.latency(1.0) / 1e3
    ))
}

fn report(store: &str, server: &Server) -> Fallible<()> {
    let line = "report bench --from 2020-01 --format csv";
    server.command(line)?;
    let (rows, seconds) = timed(|| server.command(line))?;
    let rows = rows.iter().filter(|byte| **byte == b'\n').count() - 1;
    let idle = latency(server, 5)?;
    let busy = std::thread::scope(|scope| {
        let decisions = scope.spawn(|| latency(server, 5));
        while !decisions.is_finished() {
            server.command(line)?;
        }
        Fallible::Ok(decisions.join().map_err(|_| "the load has failed")??)
    })?;
    println!(
        "{store}: {rows} rows in {seconds:.1} s; decisions meanwhile {busy}, otherwise {idle}"
    );
    Ok(())
}

pub fn run(_: &Options) -> Fallible<()> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let redis = Server::redis()?;
    let policy = format!("{POLICY}ledger: true");
    let path = folder.path().display();
    let on_disk = format!("{TOKEN} --data-dir {path}/data");
    let on_redis = format!("{TOKEN} --redis redis://{}", redis.address);
    // Every subject is active on each day, under a clock that libfaketime sets back.
    let progress = progress_bar(DAYS);
    for days in (1..=DAYS).rev() {
        let line = format!(
            "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1 FAKETIME=-{days}d FAKETIME_DONT_FAKE_MONOTONIC=1 {WEIR} serve --policy {{folder}}/file.yaml --grpc-addr {{address}} --http-addr {{http}} --log-level error {on_disk}"
        );
        let server = Server::start(SERVER_CORE, "env", &line, &policy)?;
        generator::call(
            &server.address,
            &keyed(KEYS),
            Pace::InFlight(IN_FLIGHT),
            Duration::from_secs(2),
            drop,
        )?;
        server.command("report bench --by route")?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    let disk = Server::weir(&policy, &on_disk)?;
    let shared = Server::weir(&policy, &on_redis)?;
    let (export, exporting) = timed(|| disk.command("admin export"))?;
    std::fs::write(folder.path().join("export"), &export)?;
    let (_, importing) = timed(|| shared.command(&format!("admin import {path}/export")))?;
    println!(
        "{} MB exported in {exporting:.1} s, and imported in {importing:.1} s",
        export.len() / 1_000_000
    );
    let mut connection =
        redis::Client::open(format!("redis://{}", redis.address))?.get_connection()?;
    let bytes: u64 = redis::cmd("EVAL")
        .arg(DAY_PAGES_BYTES)
        .arg(0)
        .query(&mut connection)?;
    println!(
        "{} bytes of Redis's memory for each subject and day",
        bytes / (KEYS * DAYS)
    );
    report("disk", &disk)?;
    report("Redis", &shared)?;

    let rows: String = (0..OVERRIDES)
        .map(|key| format!("customer-{key},tight\n"))
        .collect();
    std::fs::write(folder.path().join("overrides"), format!("key,tier\n{rows}"))?;
    let other = Server::weir(&policy, &on_redis)?;
    let before = other.resident_bytes()?;
    for (store, server) in [("disk", &disk), ("Redis", &shared)] {
        let (_, seconds) = timed(|| server.command(&format!("admin load bench {path}/overrides")))?;
        println!("{store}: {OVERRIDES} overrides loaded in {seconds:.0} s");
    }
    let mut longest = 0.0f64;
    for size in 1001..=1030 {
        shared.command(&format!("admin set bench key=new tier.size={size}"))?;
        let has_it = || {
            Fallible::Ok(
                String::from_utf8(other.command("usage bench key=new")?)?
                    .contains(&format!(" {size} ")),
            )
        };
        let started = Instant::now();
        while !has_it()? && started.elapsed().as_secs() < 60 {}
        longest = longest.max(started.elapsed().as_secs_f64());
    }
    let each = (other.resident_bytes()? - before) / OVERRIDES as f64;
    let (_, starting) = timed(|| Server::weir(&policy, &on_redis))?;
    println!(
        "a change reaches another replica within {longest:.2} s; {each:.0} bytes each; a replica starts in {starting:.1} s"
    );
    Ok(())
}
