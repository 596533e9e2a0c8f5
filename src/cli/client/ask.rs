//! `weir ask`.

use std::process::ExitCode;

use super::connection::Server;
use super::subject::entry;
use crate::cli::{Exit, print};
use crate::proto::v1;
use crate::proto::v1::weir_client::WeirClient;

/// Apart from 1, an error, and 2, wrong usage.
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

fn http_request(args: &Args, line: &str) -> Result<v1::HttpRequest, String> {
    let header = |text: &String| {
        let (name, value) = text
            .split_once(':')
            .ok_or("write a header as `NAME: VALUE`")?;
        Ok::<_, &str>(v1::Entry {
            key: name.trim().into(),
            value: value.trim().into(),
        })
    };
    let body = args.body.as_deref().unwrap_or_default();
    let usual = if body.is_empty() { "GET" } else { "POST" };
    let (method, path) = line.trim().split_once(' ').unwrap_or((usual, line.trim()));
    Ok(v1::HttpRequest {
        method: method.to_uppercase(),
        path: path.trim().into(),
        remote_address: args.remote_address.clone(),
        headers: args.header.iter().map(header).collect::<Result<_, _>>()?,
        body: match body.strip_prefix('@') {
            Some(file) => std::fs::read(file).map_err(|error| format!("{file}: {error}"))?,
            None => body.into(),
        },
    })
}

pub async fn run(args: Args) -> Exit {
    let http = args
        .request
        .as_ref()
        .map(|line| http_request(&args, line))
        .transpose()?;
    let Args {
        domain,
        attributes,
        explain,
        dry_run,
        hits,
        request_id,
        json,
        server,
        ..
    } = args;
    let descriptor = |words: &[String]| {
        let entries = words
            .iter()
            .map(|word| entry(word).map_err(|why| format!("`{word}`: {why}")));
        entries
            .collect::<Result<_, _>>()
            .map(|entries| v1::EntryList { entries })
    };
    let descriptors = attributes
        .split(|word| word == "+")
        .map(descriptor)
        .collect::<Result<_, _>>()?;
    let request = v1::DecideRequest {
        domain,
        descriptors,
        hits,
        request_id,
        dry_run,
        explain,
        include_limits: true,
        http,
        ..Default::default()
    };
    let decision = WeirClient::new(server.connect().await?)
        .decide(request)
        .await?
        .into_inner();
    let status = ExitCode::from(if decision.allowed { 0 } else { REFUSED });
    print(if json {
        crate::proto::v1_json("Decision", &decision).to_string()
    } else {
        describe(&decision, dry_run)
    })
    .map(|_| status)
}

fn describe(decision: &v1::Decision, dry_run: bool) -> String {
    let mut verdict = match decision.allowed {
        true => format!("{} allowed, cost {}", decision.status, decision.cost),
        false => format!("{} refused, {}", decision.status, decision.code),
    };
    let remarks = [
        (
            decision.route.is_empty() && decision.allowed,
            "nothing matched, so no limit applies",
        ),
        (dry_run, "dry run"),
        (decision.shadow, "only because of shadow mode"),
        (decision.retry, "a retry, not charged again"),
        (decision.degraded, "without Redis"),
    ];
    verdict.extend(
        remarks
            .iter()
            .filter(|(applies, _)| *applies)
            .map(|(_, remark)| format!(" ({remark})")),
    );
    let mut lines = vec![verdict];
    lines.extend(
        decision
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}")),
    );
    let texts = [
        ("body", &decision.body),
        ("receipt", &decision.receipt),
        ("confirmation token", &decision.confirmation_token),
    ];
    lines.extend(
        texts
            .iter()
            .filter(|(_, text)| !text.is_empty())
            .map(|(name, text)| format!("\n{name}: {text}")),
    );
    lines.extend(
        (!decision.explanation.is_empty())
            .then(|| format!("\n{}", decision.explanation.join("\n"))),
    );
    lines.join("\n")
}
