//! Sends the same random requests to two `ShouldRateLimit` servers and reports where they differ.
//! Both must start with no use counted.
//!
//!     cargo run --release --example compare -- 127.0.0.1:8081 127.0.0.1:9081 config/*.yaml

use std::collections::BTreeMap;
use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use clap::Parser;
use fastrand::Rng;
use weir::internal::envoy::extensions::common::ratelimit::v3::RateLimitDescriptor;
use weir::internal::envoy::extensions::common::ratelimit::v3::rate_limit_descriptor::{
    Entry, RateLimitOverride,
};
use weir::internal::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;
use weir::internal::envoy::service::ratelimit::v3::{
    RateLimitRequest, RateLimitResponse, rate_limit_response::Code,
};
use yaml_rust2::{Yaml, YamlLoader};

const DIFFERENCES_SHOWN: usize = 5;

#[derive(Parser)]
struct Args {
    /// HOST:PORT
    first: String,
    /// HOST:PORT
    second: String,
    /// The descriptors files that both serve. Requests are made up to fit them, more or less
    #[arg(required = true)]
    files: Vec<std::path::PathBuf>,
    #[arg(long, default_value_t = 10_000)]
    requests: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn text(yaml: &Yaml) -> String {
    match yaml {
        Yaml::String(text) | Yaml::Real(text) => text.clone(),
        Yaml::Integer(number) => number.to_string(),
        Yaml::Boolean(flag) => flag.to_string(),
        _ => String::new(),
    }
}

/// Walks down the file's tree, now and then stopping early, going too far or missing.
fn descriptor(file: &Yaml, rng: &mut Rng) -> RateLimitDescriptor {
    let mut level = &file["descriptors"];
    let mut entries = Vec::new();
    while let Some(node) = level.as_vec().and_then(|nodes| rng.choice(nodes)) {
        let filler = format!("v{}", rng.u8(..6));
        let value = match text(&node["value"]) {
            value if value.is_empty() || rng.u8(..12) == 0 => filler,
            value => value.replace('*', if rng.bool() { &filler } else { "" }),
        };
        entries.push(Entry {
            key: text(&node["key"]),
            value,
        });
        level = if rng.u8(..6) == 0 {
            &Yaml::Null
        } else {
            &node["descriptors"]
        };
    }
    if entries.is_empty() || rng.u8(..20) == 0 {
        entries.push(Entry {
            key: "stray".into(),
            value: "x".into(),
        });
    }
    // Each override has a key of its own, for servers that let windows of two units share a counter.
    let limit = (rng.u8(..20) == 0).then(|| RateLimitOverride {
        requests_per_unit: rng.u32(..20),
        unit: rng.i32(1..=7),
        unit_multiplier: None,
    });
    entries.extend(limit.map(|limit| Entry {
        key: "unit".into(),
        value: limit.unit.to_string(),
    }));
    RateLimitDescriptor {
        entries,
        limit,
        hits_addend: (rng.u8(..6) == 0).then(|| rng.u64(..5)),
        is_negative_hits: false,
    }
}

fn request(files: &[Yaml], rng: &mut Rng) -> RateLimitRequest {
    let file = &files[rng.usize(..files.len())];
    let domain = if rng.u8(..100) == 0 {
        "no-such-domain".into()
    } else {
        text(&file["domain"])
    };
    RateLimitRequest {
        domain,
        descriptors: (0..rng.u8(1..=3)).map(|_| descriptor(file, rng)).collect(),
        hits_addend: rng.u32(..4),
    }
}

/// Which parts of two replies differ. Weir's own metadata for an unknown domain does not count.
fn differences(a: &RateLimitResponse, b: &RateLimitResponse) -> Vec<&'static str> {
    let statuses = || a.statuses.iter().zip(&b.statuses);
    let rules = |reply: &RateLimitResponse| {
        reply
            .dynamic_metadata
            .as_ref()
            .and_then(|all| all.fields.get("metadata").cloned())
    };
    let parts = [
        (
            "code",
            a.overall_code != b.overall_code
                || a.statuses.len() != b.statuses.len()
                || statuses().any(|(a, b)| a.code != b.code),
        ),
        (
            "limit",
            statuses().any(|(a, b)| a.current_limit != b.current_limit),
        ),
        (
            "remaining",
            statuses().any(|(a, b)| a.limit_remaining != b.limit_remaining),
        ),
        (
            "reset",
            statuses().any(|(a, b)| a.duration_until_reset != b.duration_until_reset),
        ),
        (
            "headers",
            a.response_headers_to_add != b.response_headers_to_add,
        ),
        ("metadata", rules(a) != rules(b)),
    ];
    parts
        .into_iter()
        .filter(|(_, differs)| *differs)
        .map(|(name, _)| name)
        .collect()
}

/// Both servers must see a request in the same second, so none is sent near a second's edge.
async fn avoid_the_edge_of_a_second() -> Result<(), Box<dyn Error>> {
    let millis = u64::from(SystemTime::UNIX_EPOCH.elapsed()?.subsec_millis());
    if !(20..850).contains(&millis) {
        tokio::time::sleep(Duration::from_millis((1020 - millis) % 1000)).await;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let args = Args::parse();
    let mut files = Vec::new();
    for path in &args.files {
        files.push(
            YamlLoader::load_from_str(&std::fs::read_to_string(path)?)?
                .into_iter()
                .next()
                .ok_or("a file is empty")?,
        );
    }
    let mut first = RateLimitServiceClient::connect(format!("http://{}", args.first)).await?;
    let mut second = RateLimitServiceClient::connect(format!("http://{}", args.second)).await?;
    let mut rng = Rng::with_seed(args.seed);
    let mut by_part = BTreeMap::<_, usize>::new();
    let mut different = 0;
    let mut refused = 0;
    for _ in 0..args.requests {
        let request = request(&files, &mut rng);
        avoid_the_edge_of_a_second().await?;
        let (a, b) = tokio::try_join!(
            first.should_rate_limit(request.clone()),
            second.should_rate_limit(request.clone())
        )?;
        let a = a.into_inner();
        let b = b.into_inner();
        let parts = differences(&a, &b);
        refused += usize::from(a.overall_code() == Code::OverLimit);
        different += usize::from(!parts.is_empty());
        if !parts.is_empty() && different <= DIFFERENCES_SHOWN {
            println!("{parts:?} differ for {request:?}\n  first:  {a:?}\n  second: {b:?}\n");
        }
        parts
            .into_iter()
            .for_each(|part| *by_part.entry(part).or_default() += 1);
    }
    println!(
        "{} requests, of which the first server refused {refused}; {different} replies differ {by_part:?}",
        args.requests
    );
    Ok(if different == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
