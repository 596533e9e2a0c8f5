//! `weir watch`.

use std::io::Write;
use std::process::ExitCode;

use serde_json::{Map, Value as Json, json};

use super::connection::Server;
use super::output::time;
use super::subject::entry;
use crate::cli::Exit;
use crate::proto::v1;
use crate::proto::v1::weir_client::WeirClient;

const RESULTS: [&str; 4] = ["allowed", "limited", "rejected", "shadow"];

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
    let is_wanted = |name: &str| {
        args.result
            .iter()
            .any(|result| result == name || (result == "refused" && RESULTS[1..3].contains(&name)))
    };
    let request = v1::WatchUsageRequest {
        domain: args.domain.unwrap_or_default(),
        attributes: args
            .attributes
            .into_iter()
            .map(|entry| (entry.key, entry.value))
            .collect(),
        results: RESULTS
            .iter()
            .zip(1..)
            .filter(|(name, _)| is_wanted(name))
            .map(|(_, number)| number)
            .collect(),
        totals_interval_seconds: args
            .totals
            .map_or(0, |every| every.as_secs().clamp(1, u32::MAX.into()) as u32),
        include_attributes: args.json,
    };
    let mut updates = WeirClient::new(args.server.connect().await?)
        .watch_usage(request)
        .await?
        .into_inner();
    eprintln!("watching");
    let mut out = std::io::BufWriter::new(std::io::stdout());
    while let Some(update) = updates.message().await? {
        for event in &update.events {
            writeln!(
                out,
                "{}",
                if args.json {
                    event_json(event)
                } else {
                    event_line(event)
                }
            )?;
        }
        let start = time(update.interval_start);
        let end = time(update.interval_end);
        for v1::SubjectTotals {
            domain,
            subject,
            cost,
            allowed,
            refused,
            overflow,
        } in &update.totals
        {
            let fields = json!({ "kind": "totals", "from": start, "to": end, "domain": domain, "subject": subject,
                "overflow": overflow, "allowed": allowed, "refused": refused });
            let subject = if *overflow { "(others)" } else { subject };
            match args.json {
                true => writeln!(out, "{}", with_cost(&fields, cost))?,
                false => writeln!(
                    out,
                    "{end:24} {domain} {subject} cost={cost} allowed={allowed} refused={refused}"
                )?,
            }
        }
        match (update.dropped, args.json) {
            (0, _) => {}
            (count, true) => writeln!(out, "{}", json!({ "kind": "dropped", "count": count }))?,
            (count, false) => writeln!(
                out,
                "{count} events were dropped, because they were not read in time"
            )?,
        }
        out.flush()?;
    }
    eprintln!("the server has shut down");
    Ok(ExitCode::SUCCESS)
}

/// Adds the cost as a number with all its digits, which a float could lose.
fn with_cost(fields: &Json, cost: &str) -> String {
    let text = fields.to_string();
    format!("{},\"cost\":{cost}}}", &text[..text.len() - 1])
}

fn result_of(event: &v1::UsageEvent) -> &'static str {
    RESULTS
        .get((event.result as usize).wrapping_sub(1))
        .copied()
        .unwrap_or("unknown")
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
    let result = if event.settlement {
        "settled"
    } else {
        result_of(event)
    };
    let mut line = format!(
        "{:24} {result:8} {status} {domain}/{route} {subject} cost={cost}",
        time(event.time)
    );
    line.extend(
        [("limit", limit), ("code", code)]
            .iter()
            .filter(|(_, text)| !text.is_empty())
            .map(|(name, text)| format!(" {name}={text}")),
    );
    line
}

fn event_json(event: &v1::UsageEvent) -> String {
    let kind = if event.settlement {
        "settlement"
    } else {
        "decision"
    };
    let mut fields = json!({ "kind": kind, "at": time(event.time), "domain": event.domain, "route": event.route, "subject": event.subject });
    if event.settlement {
        let measures = event
            .measures
            .iter()
            .map(|(name, amount)| (name.clone(), (*amount).into()));
        fields["response"] = [("status".to_owned(), event.status.into())]
            .into_iter()
            .chain(measures)
            .collect::<Map<_, _>>()
            .into();
    } else {
        fields["attributes"] = event
            .attributes
            .iter()
            .map(|entry| (entry.key.clone(), entry.value.clone()))
            .collect();
        fields["hits"] = event.hits.into();
        fields["result"] = result_of(event).into();
        fields["status"] = event.status.into();
    }
    for (name, text) in [
        ("limit", &event.limit),
        ("code", &event.code),
        ("receipt_id", &event.receipt_id),
    ] {
        if !text.is_empty() {
            fields[name] = text.as_str().into();
        }
    }
    with_cost(&fields, &event.cost)
}
