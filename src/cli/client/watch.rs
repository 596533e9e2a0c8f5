//! `weir watch`, which prints a running server's decisions, or their totals, as they are made.

use std::io::{self, Write};
use std::process::ExitCode;

use serde_json::json;

use super::connection::Server;
use super::output::time;
use super::subject::entry;
use crate::cli::exit::Exit;
use crate::proto::v1;
use crate::proto::v1::weir_client::WeirClient;

#[derive(clap::Args)]
pub struct Args {
    /// Only this domain
    domain: Option<String>,
    /// Only requests with these attributes. A secret may be given as its fingerprint
    #[arg(value_name = "NAME=VALUE", value_parser = entry)]
    attributes: Vec<v1::Entry>,
    /// Only these results; `refused` is limited and rejected together
    #[arg(long, value_delimiter = ',', value_parser = ["allowed", "refused", "limited", "rejected", "shadow"])]
    result: Vec<String>,
    /// Totals by subject this often, such as 10s, in place of single events
    #[arg(long, value_name = "INTERVAL", value_parser = crate::policy::duration_flag)]
    totals: Option<std::time::Duration>,
    /// Print JSON Lines, which `weir simulate` can replay
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

pub async fn run(args: Args) -> Exit {
    // Zero asks for single events, so an interval of under a second is rounded up.
    let totals_interval_seconds = match args.totals {
        Some(interval) => interval.as_secs().clamp(1, u32::MAX.into()) as u32,
        None => 0,
    };
    let request = v1::WatchUsageRequest {
        domain: args.domain.unwrap_or_default(),
        attributes: args
            .attributes
            .into_iter()
            .map(|entry| (entry.key, entry.value))
            .collect(),
        results: wanted_outcomes(&args.result),
        totals_interval_seconds,
        // Only JSON shows them, for `weir simulate` to replay.
        include_attributes: args.json,
    };
    let mut client = WeirClient::new(args.server.connect().await?);
    let mut updates = client.watch_usage(request).await?.into_inner();
    eprintln!("watching");
    let mut out = io::BufWriter::new(io::stdout());
    while let Some(update) = updates.message().await? {
        if args.json {
            write_json(&mut out, &update)?;
        } else {
            write_text(&mut out, &update)?;
        }
        out.flush()?;
    }
    eprintln!("the server has shut down");
    Ok(ExitCode::SUCCESS)
}

/// The protocol's numbers for the outcomes that `--result` names.
fn wanted_outcomes(names: &[String]) -> Vec<i32> {
    use v1::Outcome::{Allowed, Limited, Rejected, Shadow};

    let is_named = |wanted: &str| names.iter().any(|name| name == wanted);
    let mut numbers = Vec::new();
    for outcome in [Allowed, Limited, Rejected, Shadow] {
        let is_refusal = matches!(outcome, Limited | Rejected);
        if is_named(outcome_name(outcome)) || (is_refusal && is_named("refused")) {
            numbers.push(outcome.into());
        }
    }
    numbers
}

fn outcome_name(outcome: v1::Outcome) -> &'static str {
    match outcome {
        v1::Outcome::Allowed => "allowed",
        v1::Outcome::Limited => "limited",
        v1::Outcome::Rejected => "rejected",
        v1::Outcome::Shadow => "shadow",
        v1::Outcome::Unspecified => "unknown",
    }
}

/// Writes an update as lines for a person to read.
fn write_text(out: &mut impl Write, update: &v1::UsageUpdate) -> io::Result<()> {
    for event in &update.events {
        writeln!(out, "{}", event_line(event))?;
    }
    let end = time(update.interval_end);
    for row in &update.totals {
        let subject = if row.overflow {
            "(others)"
        } else {
            &row.subject
        };
        writeln!(
            out,
            "{end:24} {} {subject} cost={} allowed={} refused={}",
            row.domain, row.cost, row.allowed, row.refused
        )?;
    }
    if update.dropped > 0 {
        let count = update.dropped;
        writeln!(
            out,
            "{count} events were dropped, because they were not read in time"
        )?;
    }
    Ok(())
}

fn event_line(event: &v1::UsageEvent) -> String {
    let v1::UsageEvent {
        domain,
        route,
        subject,
        cost,
        status,
        limit,
        code,
        ..
    } = event;
    let outcome = if event.settlement {
        "settled"
    } else {
        outcome_name(event.result())
    };
    let mut line = format!(
        "{:24} {outcome:8} {status} {domain}/{route} {subject} cost={cost}",
        time(event.time)
    );
    if !limit.is_empty() {
        line += &format!(" limit={limit}");
    }
    if !code.is_empty() {
        line += &format!(" code={code}");
    }
    if !event.estimate_cause.is_empty() {
        line += &format!(" estimate_cause={}", event.estimate_cause);
    }
    line
}

fn write_json(out: &mut impl Write, update: &v1::UsageUpdate) -> io::Result<()> {
    for event in &update.events {
        writeln!(out, "{}", event_json(event))?;
    }
    let start = time(update.interval_start);
    let end = time(update.interval_end);
    for row in &update.totals {
        let fields = json!({
            "kind": "totals",
            "from": start,
            "to": end,
            "domain": row.domain,
            "subject": row.subject,
            "overflow": row.overflow,
            "allowed": row.allowed,
            "refused": row.refused,
        });
        writeln!(
            out,
            "{}",
            with_field(&fields.to_string(), "cost", &row.cost)
        )?;
    }
    if update.dropped > 0 {
        let note = json!({ "kind": "dropped", "count": update.dropped });
        writeln!(out, "{note}")?;
    }
    Ok(())
}

/// An event as a line of a trace, which `weir simulate` can read.
fn event_json(event: &v1::UsageEvent) -> String {
    let kind = if event.settlement {
        "settlement"
    } else {
        "decision"
    };
    let mut fields = json!({
        "kind": kind,
        "at": time(event.time),
        "domain": event.domain,
        "route": event.route,
        "subject": event.subject,
    });
    if !event.settlement {
        fields["attributes"] = event
            .attributes
            .iter()
            .map(|entry| (entry.key.clone(), entry.value.clone()))
            .collect();
        fields["hits"] = event.hits.into();
        fields["result"] = outcome_name(event.result()).into();
        fields["status"] = event.status.into();
    }
    for (name, text) in [
        ("limit", &event.limit),
        ("code", &event.code),
        ("receipt_id", &event.receipt_id),
        ("estimate_cause", &event.estimate_cause),
    ] {
        if !text.is_empty() {
            fields[name] = text.as_str().into();
        }
    }
    let mut line = fields.to_string();
    if event.settlement {
        line = with_field(&line, "response", &response_json(event));
    }
    with_field(&line, "cost", &event.cost)
}

/// A settlement's status and measures, as the `response` of a trace.
fn response_json(event: &v1::UsageEvent) -> String {
    let mut fields = json!({ "status": event.status });
    for (name, amount) in &event.measures {
        fields[name] = (*amount).into();
    }
    let mut response = fields.to_string();
    for (name, amount) in &event.decimal_measures {
        response = with_field(&response, name, amount);
    }
    response
}

/// Adds a last field to an object that has some. The value is spliced in as text, so that a number
/// keeps all its digits, which a float could lose.
fn with_field(object: &str, name: &str, value: &str) -> String {
    let without_closing_brace = &object[..object.len() - 1];
    format!("{without_closing_brace},{}:{value}}}", json!(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_settlement_shows_its_cause_and_every_digit_of_its_measures() {
        let message = v1::UsageEvent {
            settlement: true,
            status: 200,
            cost: "0".into(),
            estimate_cause: "cut".into(),
            measures: [("rows".into(), 3)].into(),
            decimal_measures: [("usd".into(), "8000000000000.000001".into())].into(),
            ..v1::UsageEvent::default()
        };
        assert!(event_line(&message).ends_with(" estimate_cause=cut"));
        let end = r#""estimate_cause":"cut","response":{"status":200,"rows":3,"usd":8000000000000.000001},"cost":0}"#;
        assert!(event_json(&message).ends_with(end));
    }
}
