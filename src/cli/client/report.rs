//! `weir report`, which prints sums from the ledger.

use std::collections::BTreeSet;

use serde_json::{Map, Value as Json, json};

use super::connection::{Admin, LARGEST_PAGE, WithToken};
use super::output::{Format, print_rows, progress, time};
use super::subject::Subject;
use crate::cli::exit::Exit;
use crate::ledger::parse_time;
use crate::proto::{timestamp, v1};

/// These come after the measures, so that a reader who goes by position finds the older columns.
const ESTIMATE_COLUMNS: [&str; 3] = ["estimated", "estimated_cost", "unsettled"];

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

pub async fn run(args: Args) -> Exit {
    let groups = group_columns(&args.by);
    let request = v1::ReportRequest {
        domain: args.subject.domain,
        from: args.from.map(timestamp),
        to: args.to.map(timestamp),
        by: args.by,
        subject: args.subject.attributes,
        page_size: LARGEST_PAGE,
        page_token: String::new(),
    };
    // Nothing is printed until every page has come, so that a failure never leaves half a bill.
    let mut admin = args.server.admin().await?;
    let mut rows = fetch_all(&mut admin, request).await?;
    rows.sort_by_cached_key(|row| {
        let values = groups.iter().map(|column| group_value(row, column));
        values.collect::<Vec<_>>()
    });

    let mut measures = BTreeSet::new();
    for row in &rows {
        measures.extend(row.measures.keys());
        measures.extend(row.decimal_measures.keys());
    }
    let mut columns = groups.clone();
    columns.extend(["cost", "allowed", "refused", "overage"].map(String::from));
    columns.extend(measures.into_iter().map(|name| format!("measures.{name}")));
    for column in ESTIMATE_COLUMNS.map(String::from) {
        // A dimension with the same name keeps its column.
        if !groups.contains(&column) {
            columns.push(column);
        }
    }
    print_rows(
        args.format,
        &columns,
        rows.iter().map(|row| row_json(row, &groups)),
    )
}

/// The names given to `--by`, in lower case and each once.
fn group_columns(by: &[String]) -> Vec<String> {
    let mut columns = Vec::new();
    for name in by {
        let name = name.trim().to_ascii_lowercase();
        if !columns.contains(&name) {
            columns.push(name);
        }
    }
    columns
}

async fn fetch_all(
    admin: &mut Admin,
    mut request: v1::ReportRequest,
) -> Result<Vec<v1::ReportRow>, tonic::Status> {
    let mut rows = Vec::new();
    let bar = progress("rows:", None);
    loop {
        let page = admin.report(request.clone()).await?.into_inner();
        bar.inc(page.rows.len() as u64);
        rows.extend(page.rows);
        if page.next_page_token.is_empty() {
            return Ok(rows);
        }
        request.page_token = page.next_page_token;
    }
}

/// The row's value in one of the columns that it is grouped by.
fn group_value(row: &v1::ReportRow, column: &str) -> String {
    let start_cut_to = |pattern: &str| time(row.start).chars().take(pattern.len()).collect();
    match column {
        "subject" => row.subject.clone(),
        "route" => row.route.clone(),
        "month" => start_cut_to("YYYY-MM"),
        "day" => start_cut_to("YYYY-MM-DD"),
        "hour" => time(row.start),
        dimension => {
            let found = row
                .dimensions
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(dimension));
            found.map(|(_, value)| value.clone()).unwrap_or_default()
        }
    }
}

/// A row as an object: what it is grouped by, and then its sums.
fn row_json(row: &v1::ReportRow, groups: &[String]) -> Json {
    let mut fields = Map::new();
    for column in groups {
        fields.insert(column.clone(), json!(group_value(row, column)));
    }
    fields.insert("cost".into(), json!(row.cost));
    fields.insert("allowed".into(), json!(row.allowed));
    fields.insert("refused".into(), json!(row.refused));
    fields.insert("overage".into(), json!(row.overage));
    let mut measures = json!(row.measures);
    for (name, amount) in &row.decimal_measures {
        measures[name] = json!(amount);
    }
    fields.insert("measures".into(), measures);
    fields.entry("estimated").or_insert(json!(row.estimated));
    fields
        .entry("estimated_cost")
        .or_insert(json!(row.estimated_cost));
    fields.entry("unsettled").or_insert(json!(row.unsettled));
    fields.into()
}
