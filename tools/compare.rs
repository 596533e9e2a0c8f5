//! Sends the same random requests to two `ShouldRateLimit` servers and shows where they differ.
//! Both must start with no use counted.
//!
//!     cargo run --release --example compare -- 127.0.0.1:8081 127.0.0.1:9081 config/*.yaml

use std::collections::BTreeMap;
use std::error::Error;
use std::ops::Range;
use std::path::{Path, PathBuf};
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
/// The milliseconds of each second in which a request may be sent.
const SAFE_MILLIS: Range<u64> = 20..850;

#[derive(Parser)]
struct Args {
    /// HOST:PORT
    first: String,
    /// HOST:PORT
    second: String,
    /// The descriptors files that both serve. Requests are made up to fit them, more or less
    #[arg(required = true)]
    files: Vec<PathBuf>,
    #[arg(long, default_value_t = 10_000)]
    requests: usize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// A scalar as text. Anything else is empty.
fn text(yaml: &Yaml) -> String {
    match yaml {
        Yaml::String(text) | Yaml::Real(text) => text.clone(),
        Yaml::Integer(number) => number.to_string(),
        Yaml::Boolean(flag) => flag.to_string(),
        _ => String::new(),
    }
}

/// True once in `times`, on average.
fn one_in(times: u8, rng: &mut Rng) -> bool {
    rng.u8(..times) == 0
}

/// Makes up a descriptor by walking down the file's tree. Now and then it stops early, goes too
/// far, or has a value that the file does not name.
fn descriptor(file: &Yaml, rng: &mut Rng) -> RateLimitDescriptor {
    let mut level = &file["descriptors"];
    let mut entries = Vec::new();
    while let Some(node) = level.as_vec().and_then(|nodes| rng.choice(nodes)) {
        // There are few of these values, so that requests share counters and reach their limits.
        let filler = format!("v{}", rng.u8(..6));
        let value = match text(&node["value"]) {
            value if value.is_empty() || one_in(12, rng) => filler,
            value => value.replace('*', if rng.bool() { &filler } else { "" }),
        };
        entries.push(Entry {
            key: text(&node["key"]),
            value,
        });
        if one_in(6, rng) {
            break;
        }
        level = &node["descriptors"];
    }
    if entries.is_empty() || one_in(20, rng) {
        entries.push(Entry {
            key: "stray".into(),
            value: "x".into(),
        });
    }
    let limit = (one_in(20, rng)).then(|| RateLimitOverride {
        requests_per_unit: rng.u32(..20),
        unit: rng.i32(1..=7),
        unit_multiplier: None,
    });
    // Each unit gets a key of its own, because some servers let windows of two units share a counter.
    if let Some(limit) = &limit {
        entries.push(Entry {
            key: "unit".into(),
            value: limit.unit.to_string(),
        });
    }
    RateLimitDescriptor {
        entries,
        limit,
        hits_addend: (one_in(6, rng)).then(|| rng.u64(..5)),
        is_negative_hits: false,
    }
}

/// Makes up a request for one of the files, or rarely for a domain that neither server has.
fn request(files: &[Yaml], rng: &mut Rng) -> RateLimitRequest {
    let file = &files[rng.usize(..files.len())];
    let domain = if one_in(100, rng) {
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

/// The metadata that the matched rules gave a reply. What Weir adds for an unknown domain is left out.
fn rule_metadata(reply: &RateLimitResponse) -> Option<&prost_types::Value> {
    reply.dynamic_metadata.as_ref()?.fields.get("metadata")
}

/// Names the parts in which two replies differ.
fn differences(first: &RateLimitResponse, second: &RateLimitResponse) -> Vec<&'static str> {
    let statuses = || first.statuses.iter().zip(&second.statuses);
    let mut parts = Vec::new();
    if first.overall_code != second.overall_code
        || first.statuses.len() != second.statuses.len()
        || statuses().any(|(one, other)| one.code != other.code)
    {
        parts.push("code");
    }
    if statuses().any(|(one, other)| one.current_limit != other.current_limit) {
        parts.push("limit");
    }
    if statuses().any(|(one, other)| one.limit_remaining != other.limit_remaining) {
        parts.push("remaining");
    }
    if statuses().any(|(one, other)| one.duration_until_reset != other.duration_until_reset) {
        parts.push("reset");
    }
    if first.response_headers_to_add != second.response_headers_to_add {
        parts.push("headers");
    }
    if rule_metadata(first) != rule_metadata(second) {
        parts.push("metadata");
    }
    parts
}

/// Both servers must see a request in the same second, so none is sent near a second's edge.
async fn avoid_the_edge_of_a_second() -> Result<(), Box<dyn Error>> {
    let millis = u64::from(SystemTime::UNIX_EPOCH.elapsed()?.subsec_millis());
    if !SAFE_MILLIS.contains(&millis) {
        let wait = (1000 + SAFE_MILLIS.start - millis) % 1000;
        tokio::time::sleep(Duration::from_millis(wait)).await;
    }
    Ok(())
}

/// Reads the first YAML document of a file.
fn read_yaml(path: &Path) -> Result<Yaml, Box<dyn Error>> {
    let documents = YamlLoader::load_from_str(&std::fs::read_to_string(path)?)?;
    Ok(documents.into_iter().next().ok_or("a file is empty")?)
}

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let args = Args::parse();
    let mut files = Vec::new();
    for path in &args.files {
        files.push(read_yaml(path)?);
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
        let (first_reply, second_reply) = tokio::try_join!(
            first.should_rate_limit(request.clone()),
            second.should_rate_limit(request.clone())
        )?;
        let first_reply = first_reply.into_inner();
        let second_reply = second_reply.into_inner();
        if first_reply.overall_code() == Code::OverLimit {
            refused += 1;
        }
        let parts = differences(&first_reply, &second_reply);
        if parts.is_empty() {
            continue;
        }
        different += 1;
        if different <= DIFFERENCES_SHOWN {
            println!(
                "{parts:?} differ for {request:?}\n  first:  {first_reply:?}\n  second: {second_reply:?}\n"
            );
        }
        for part in parts {
            *by_part.entry(part).or_default() += 1;
        }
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
