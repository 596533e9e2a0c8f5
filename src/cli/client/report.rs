//! `weir report`.

use std::collections::BTreeSet;

use serde_json::{Value as Json, json};

use super::connection::WithToken;
use super::output::{Format, print_rows, progress, time};
use super::subject::Subject;
use crate::cli::Exit;
use crate::ledger::parse_time;
use crate::proto::{timestamp, v1};

#[derive(clap::Args)]
pub struct Args {
    /// With attributes, only that subject
    #[command(flatten)]
    subject: Subject,
    /// Such as 2026-03, 2026-03-01 or 2026-03-01T08:00:00Z [default: the start of this UTC month]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    from: Option<i64>,
    /// Not included [default: the end of this UTC month]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    to: Option<i64>,
    /// subject, route, month, day, hour, or the policy's dimensions
    #[arg(long, value_delimiter = ',', default_value = "subject")]
    by: Vec<String>,
    #[arg(long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
    #[command(flatten)]
    server: WithToken,
}

/// The row's value in one of the columns that it is grouped by.
fn group(row: &v1::ReportRow, column: &str) -> String {
    let date = |length| time(row.start).chars().take(length).collect();
    match column {
        "subject" => row.subject.clone(),
        "route" => row.route.clone(),
        "month" => date(7),
        "day" => date(10),
        "hour" => time(row.start),
        _ => {
            let found = row
                .dimensions
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(column));
            found.map(|(_, value)| value.clone()).unwrap_or_default()
        }
    }
}

pub async fn run(args: Args) -> Exit {
    let mut by: Vec<_> = args
        .by
        .iter()
        .map(|name| name.trim().to_ascii_lowercase())
        .collect();
    let mut seen = BTreeSet::new();
    by.retain(|name| seen.insert(name.clone()));
    let mut request = v1::ReportRequest {
        domain: args.subject.domain,
        from: args.from.map(timestamp),
        to: args.to.map(timestamp),
        by: args.by,
        subject: args.subject.attributes,
        page_size: 10_000,
        page_token: String::new(),
    };
    // Nothing is printed until all has come, so that a failure leaves no half of a bill.
    let (mut admin, mut rows, bar) = (
        args.server.admin().await?,
        Vec::new(),
        progress("rows:", None),
    );
    loop {
        let page = admin.report(request.clone()).await?.into_inner();
        bar.inc(page.rows.len() as u64);
        rows.extend(page.rows);
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    drop(bar);
    rows.sort_by_cached_key(|row| {
        by.iter()
            .map(|column| group(row, column))
            .collect::<Vec<_>>()
    });

    let measures: BTreeSet<_> = rows.iter().flat_map(|row| row.measures.keys()).collect();
    let mut columns = by.clone();
    columns.extend(["cost", "allowed", "refused", "overage"].map(String::from));
    columns.extend(measures.into_iter().map(|name| format!("measures.{name}")));
    let fields = |row: &v1::ReportRow| -> Json {
        let groups = by
            .iter()
            .map(|column| (&**column, json!(group(row, column))));
        let sums = [
            ("cost", json!(row.cost)),
            ("allowed", json!(row.allowed)),
            ("refused", json!(row.refused)),
            ("overage", json!(row.overage)),
            ("measures", json!(row.measures)),
        ];
        groups.chain(sums).collect()
    };
    print_rows(args.format, &columns, rows.iter().map(fields))
}
