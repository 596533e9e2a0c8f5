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

/// With a bucket so large that every request is admitted, and its state stays live.
fn roomy_market_data() -> String {
    MARKET_DATA.replace("750, 1_500", "750, 9_000_000_000")
}

fn market_data() -> Engine {
    engine_for(&roomy_market_data())
}

fn one_limit(kind: &str, rest: &str) -> Engine {
    engine_for(&format!(
        "domain: d\nattributes: {{ key: {{}}, path: {{ type: path }} }}\n\
         limits: {{ one: {{ kind: {kind}, by: key, limit: 9_000_000_000, per: hour }} }}\n{rest}"
    ))
}

fn names(prefix: &str, count: usize) -> Vec<String> {
    // A stride that shares no factor with the count visits them in a scattered order.
    (0..count)
        .map(|index| format!("{prefix}{:08}", index * 7919 % count))
        .collect()
}

fn decide(engine: &Engine, request: &Request<'_>) {
    assert!(black_box(engine.decide(request).now_or_never().unwrap()).is_allowed());
}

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

fn plans(criterion: &mut Criterion) {
    let keys = names("key-", KEYS);
    let engine = market_data();
    let mut next = keys.iter().cycle();
    criterion.bench_function("market-data", |bench| {
        bench.iter(|| decide(&engine, &query(next.next().unwrap())))
    });
    let spent = engine_for(&MARKET_DATA.replace("750, 1_500", "0.001, 20"));
    keys.iter().for_each(|key| decide(&spent, &query(key)));
    criterion.bench_function("market-data, refused", |bench| {
        bench.iter(|| {
            assert_eq!(
                spent
                    .decide(&query(next.next().unwrap()))
                    .now_or_never()
                    .unwrap()
                    .status(),
                429
            )
        })
    });
    for kind in ["token_bucket", "fixed_window", "sliding_window"] {
        let engine = one_limit(kind, "");
        criterion.bench_function(kind, |bench| {
            bench.iter(|| {
                decide(
                    &engine,
                    &Request::new("d", [("key", &**next.next().unwrap())]),
                )
            })
        });
    }
}

fn routes(criterion: &mut Criterion) {
    for count in [10, 10_000] {
        let paths = names("/v1/things/", count);
        let routes: String = paths
            .iter()
            .enumerate()
            .map(|(index, path)| format!("  r{index}: {{ path: {path}, cost: 2 }}\n"))
            .collect();
        let engine = one_limit("fixed_window", &format!("routes:\n{routes}"));
        // Ten paths in both, which measures the matching; then all, which adds the cache misses.
        for (name, paths) in [("ten in use", &paths[count - 10..]), ("all in use", &paths)]
            .into_iter()
            .take(count / 10)
        {
            let mut next = paths.iter().cycle();
            criterion.bench_function(&format!("{count} routes, {name}"), |bench| {
                bench.iter(|| {
                    decide(
                        &engine,
                        &Request::new("d", [("key", "k"), ("path", next.next().unwrap())]),
                    )
                });
            });
        }
    }
}

/// The time is for one decision of all the threads together.
fn threads(criterion: &mut Criterion) {
    for (name, keys) in [
        ("spread keys", names("key-", KEYS)),
        ("one hot key", names("key-", 1)),
    ] {
        for count in [1, 2] {
            let engine = market_data();
            let work = |thread: usize, decisions: u64| {
                let own = keys
                    .iter()
                    .cycle()
                    .skip(thread * keys.len() / count)
                    .take(decisions as usize / count);
                own.for_each(|key| decide(&engine, &query(key)));
            };
            criterion.bench_function(&format!("{name}, {count} threads"), |bench| {
                bench.iter_custom(|decisions| {
                    let started = Instant::now();
                    std::thread::scope(|scope| {
                        (0..count)
                            .for_each(|thread| drop(scope.spawn(move || work(thread, decisions))))
                    });
                    started.elapsed()
                });
            });
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(20).warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(3));
    targets = plans, routes, threads
}
criterion_main!(benches);
