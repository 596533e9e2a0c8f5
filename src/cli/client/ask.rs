//! `weir ask`, which asks a running server to decide one request.

use std::process::ExitCode;

use super::connection::Server;
use super::subject::entry;
use crate::cli::exit::Exit;
use crate::cli::print::print;
use crate::proto::v1;
use crate::proto::v1::weir_client::WeirClient;

/// The exit status for a refusal. 1 already means an error, and 2 wrong usage.
const REFUSED: u8 = 3;

#[derive(clap::Args)]
#[command(after_help = "The exit status is 0 if the request is allowed, and 3 if it is refused.")]
pub struct Args {
    domain: String,
    /// The request's attributes. A lone `+` starts another descriptor
    #[arg(value_name = "NAME=VALUE")]
    attributes: Vec<String>,
    /// The client's own request, such as "POST /v1/orders?limit=5"
    #[arg(long, value_name = "[METHOD] PATH")]
    request: Option<String>,
    /// One of its headers
    #[arg(long, short = 'H', value_name = "NAME: VALUE", requires = "request")]
    header: Vec<String>,
    /// Its body, or @FILE
    #[arg(long, requires = "request")]
    body: Option<String>,
    /// The address that it comes from
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    remote_address: String,
    /// Show where each attribute came from, the route, the arithmetic and every limit
    #[arg(long)]
    explain: bool,
    /// Spend nothing
    #[arg(long)]
    dry_run: bool,
    /// The built-in `hits` [default: 1]
    #[arg(long)]
    hits: Option<u64>,
    /// Makes a retry charge once
    #[arg(long, default_value = "", hide_default_value = true)]
    request_id: String,
    /// Print the decision as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

pub async fn run(args: Args) -> Exit {
    let http = match &args.request {
        Some(line) => Some(http_request(&args, line)?),
        None => None,
    };
    let request = v1::DecideRequest {
        domain: args.domain,
        descriptors: descriptors(&args.attributes)?,
        hits: args.hits,
        request_id: args.request_id,
        dry_run: args.dry_run,
        explain: args.explain,
        include_limits: true,
        http,
        ..Default::default()
    };
    let mut client = WeirClient::new(args.server.connect().await?);
    let decision = client.decide(request).await?.into_inner();
    if args.json {
        print(crate::proto::v1_json("Decision", &decision))?;
    } else {
        print(describe(&decision, args.dry_run))?;
    }
    Ok(ExitCode::from(if decision.allowed { 0 } else { REFUSED }))
}

/// Parses words such as `a=1 b=2 + c=3`, where a lone `+` starts another descriptor.
fn descriptors(words: &[String]) -> Result<Vec<v1::EntryList>, String> {
    let mut descriptors = Vec::new();
    for group in words.split(|word| word == "+") {
        let mut entries = Vec::new();
        for word in group {
            entries.push(entry(word).map_err(|why| format!("`{word}`: {why}"))?);
        }
        descriptors.push(v1::EntryList { entries });
    }
    Ok(descriptors)
}

/// The client's own request, from `line`, which is `[METHOD] PATH`, and the flags that go with it.
fn http_request(args: &Args, line: &str) -> Result<v1::HttpRequest, String> {
    let body = args.body.as_deref().unwrap_or_default();
    let default_method = if body.is_empty() { "GET" } else { "POST" };
    let line = line.trim();
    let (method, path) = line.split_once(' ').unwrap_or((default_method, line));
    let mut headers = Vec::new();
    for header in &args.header {
        let (name, value) = header
            .split_once(':')
            .ok_or("write a header as `NAME: VALUE`")?;
        headers.push(v1::Entry {
            key: name.trim().into(),
            value: value.trim().into(),
        });
    }
    let body = match body.strip_prefix('@') {
        Some(file) => std::fs::read(file).map_err(|error| format!("{file}: {error}"))?,
        None => body.into(),
    };
    Ok(v1::HttpRequest {
        method: method.to_uppercase(),
        path: path.trim().into(),
        remote_address: args.remote_address.clone(),
        headers,
        body,
    })
}

/// The decision as text for a person to read.
fn describe(decision: &v1::Decision, dry_run: bool) -> String {
    let mut lines = vec![first_line(decision, dry_run)];
    for (name, value) in &decision.headers {
        lines.push(format!("{name}: {value}"));
    }
    for (name, text) in [
        ("body", &decision.body),
        ("receipt", &decision.receipt),
        ("confirmation token", &decision.confirmation_token),
    ] {
        if !text.is_empty() {
            lines.push(format!("\n{name}: {text}"));
        }
    }
    if !decision.explanation.is_empty() {
        lines.push(format!("\n{}", decision.explanation.join("\n")));
    }
    lines.join("\n")
}

/// The status and the cost or code, and then whatever is unusual about the decision.
fn first_line(decision: &v1::Decision, dry_run: bool) -> String {
    let mut line = if decision.allowed {
        format!("{} allowed, cost {}", decision.status, decision.cost)
    } else {
        format!("{} refused, {}", decision.status, decision.code)
    };
    if decision.route.is_empty() && decision.allowed {
        line += " (nothing matched, so no limit applies)";
    }
    if dry_run {
        line += " (dry run)";
    }
    if decision.shadow {
        line += " (only because of shadow mode)";
    }
    if decision.retry {
        line += " (a retry, not charged again)";
    }
    if decision.degraded {
        line += " (without Redis)";
    }
    line
}
