//! The engine alone: one decision from its attributes to its headers, over 100,000 keys.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use futures_util::FutureExt;
use weir::{Clock, Engine, Policies, Request};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const KEYS: usize = 100_000;
const MARKET_DATA: &str = include_str!("../policies/market-data.yaml");

fn engine_for(policy: &str) -> Engine {
    Engine::in_memory(Policies::parse(policy).unwrap(), Clock::system()).unwrap()
}

/// The market-data example, with a bucket so large that every request is admitted and its state
/// stays live.
fn market_data() -> Engine {
    engine_for(&MARKET_DATA.replace("750, 1_500", "750, 9_000_000_000"))
}

/// A policy with one limit of this kind that no run can fill, followed by the text `rest`.
fn one_limit(kind: &str, rest: &str) -> Engine {
    engine_for(&format!(
        "domain: d\nattributes: {{ key: {{}}, path: {{ type: path }} }}\n\
         limits: {{ one: {{ kind: {kind}, by: key, limit: 9_000_000_000, per: hour }} }}\n{rest}"
    ))
}

/// Numbered names, in a scattered order.
fn names(prefix: &str, count: usize) -> Vec<String> {
    // A stride that shares no factor with the count visits them in a scattered order.
    (0..count)
        .map(|index| format!("{prefix}{:08}", index * 7919 % count))
        .collect()
}

/// Makes one decision, which must allow the request.
fn decide(engine: &Engine, request: &Request<'_>) {
    // In memory a decision never waits, so it needs no runtime.
    let decision = engine.decide(request).now_or_never().unwrap();
    assert!(black_box(decision).is_allowed());
}

/// A market-data request from one API key.
fn query(key: &str) -> Request<'_> {
    let attributes = [
        ("api_key", key),
        ("tier", "advanced"),
        ("endpoint", "/v1/points"),
        ("data_type", "BLOCK_BOOK_SNAPSHOT_AGG"),
        ("range_seconds", "60000"),
        ("interval_seconds", "60"),
        ("exchange_count", "3"),
        ("depth", "3501"),
    ];
    Request::new("market-data", attributes)
}

/// Times the market-data policy, admitting and refusing, and three kinds of limit alone.
fn plans(criterion: &mut Criterion) {
    let keys = names("key-", KEYS);
    let engine = market_data();
    let mut next = keys.iter().cycle();
    criterion.bench_function("market-data", |bench| {
        bench.iter(|| decide(&engine, &query(next.next().unwrap())))
    });
    // This bucket has room for one query and hardly refills, so every later one is refused.
    let spent = engine_for(&MARKET_DATA.replace("750, 1_500", "0.001, 20"));
    for key in &keys {
        decide(&spent, &query(key));
    }
    criterion.bench_function("market-data, refused", |bench| {
        bench.iter(|| {
            let request = query(next.next().unwrap());
            let decision = spent.decide(&request).now_or_never().unwrap();
            assert_eq!(decision.status(), 429);
        })
    });
    for kind in ["token_bucket", "fixed_window", "sliding_window"] {
        let engine = one_limit(kind, "");
        criterion.bench_function(kind, |bench| {
            bench.iter(|| {
                let key = next.next().unwrap().as_str();
                decide(&engine, &Request::new("d", [("key", key)]));
            })
        });
    }
}

/// Times a decision among few routes and among many.
fn routes(criterion: &mut Criterion) {
    for count in [10, 10_000] {
        let paths = names("/v1/things/", count);
        let routes: String = paths
            .iter()
            .enumerate()
            .map(|(index, path)| format!("  r{index}: {{ path: {path}, cost: 2 }}\n"))
            .collect();
        let engine = one_limit("fixed_window", &format!("routes:\n{routes}"));
        let mut measure = |name: &str, paths: &[String]| {
            let mut next = paths.iter().cycle();
            criterion.bench_function(&format!("{count} routes, {name}"), |bench| {
                bench.iter(|| {
                    let path = next.next().unwrap().as_str();
                    decide(&engine, &Request::new("d", [("key", "k"), ("path", path)]));
                });
            });
        };
        // Using only ten paths measures the matching. Using all of many adds the cache misses.
        measure("ten in use", &paths[count - 10..]);
        if count > 10 {
            measure("all in use", &paths);
        }
    }
}

/// Times threads that share an engine. The time is for one decision of all the threads together.
fn threads(criterion: &mut Criterion) {
    for (name, keys) in [
        ("spread keys", names("key-", KEYS)),
        ("one hot key", names("key-", 1)),
    ] {
        for count in [1, 2] {
            let engine = market_data();
            criterion.bench_function(&format!("{name}, {count} threads"), |bench| {
                bench.iter_custom(|decisions| time_threads(&engine, &keys, count, decisions));
            });
        }
    }
}

/// How long `threads` take to make this many decisions between them.
fn time_threads(engine: &Engine, keys: &[String], threads: usize, decisions: u64) -> Duration {
    let share = decisions as usize / threads;
    let started = Instant::now();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            // The threads start far apart, so that with spread keys they seldom want the same one.
            let first = thread * keys.len() / threads;
            scope.spawn(move || {
                for key in keys.iter().cycle().skip(first).take(share) {
                    decide(engine, &query(key));
                }
            });
        }
    });
    started.elapsed()
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3));
    targets = plans, routes, threads
}
criterion_main!(benches);
