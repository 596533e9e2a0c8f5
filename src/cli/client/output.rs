//! What several commands print: rows as a table, CSV or JSON Lines, times, limits and progress.

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value as Json;

use crate::cli::{Exit, print, table};
use crate::proto::v1;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Jsonl,
}

/// A spreadsheet runs a cell that starts with one of these, unless it is a number.
fn as_text(cell: &str) -> String {
    let is_number = cell.strip_prefix('-').is_some_and(|rest| {
        !rest.is_empty()
            && rest
                .bytes()
                .all(|byte| byte.is_ascii_digit() || byte == b'.')
    });
    let would_run = cell
        .trim_start_matches(' ')
        .starts_with(['=', '+', '-', '@', '\t', '\r']);
    if would_run && !is_number {
        format!("'{cell}")
    } else {
        cell.into()
    }
}

/// `columns` are the headings of a table or of CSV. One such as `measures.rows` names a field
/// inside another.
pub fn print_rows(format: Format, columns: &[String], rows: impl Iterator<Item = Json>) -> Exit {
    let cells = |row: &Json| -> Vec<String> {
        let cell = |column: &String| {
            let inner = column
                .split_once('.')
                .map(|(outer, inner)| &row[outer][inner]);
            match row.get(column).or(inner) {
                Some(Json::String(text)) => text.clone(),
                Some(Json::Null) | None => "0".into(),
                Some(other) => other.to_string(),
            }
        };
        columns.iter().map(cell).collect()
    };
    let mut out = BufWriter::new(std::io::stdout());
    match format {
        Format::Table => {
            let heading = columns
                .iter()
                .map(|name| name.trim_start_matches("measures.").to_uppercase());
            let shown = |cell: String| cell.replace(char::is_control, "\u{fffd}");
            let rows = rows.map(|row| cells(&row).into_iter().map(shown).collect());
            return print(table(
                &[heading.collect()]
                    .into_iter()
                    .chain(rows)
                    .collect::<Vec<_>>(),
            ));
        }
        Format::Csv => {
            writeln!(out, "{}", columns.join(","))?;
            // All text is quoted, since some spreadsheets also split at a semicolon.
            let mut csv = csv::WriterBuilder::new()
                .quote_style(csv::QuoteStyle::NonNumeric)
                .from_writer(&mut out);
            for row in rows {
                csv.write_record(cells(&row).iter().map(|cell| as_text(cell)))
                    .map_err(|error| match error.into_kind() {
                        csv::ErrorKind::Io(error) => error,
                        other => std::io::Error::other(format!("{other:?}")),
                    })?;
            }
            csv.flush()?;
        }
        Format::Jsonl => rows
            .into_iter()
            .try_for_each(|row| writeln!(out, "{row}"))?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// Shown only on a terminal. With no `length` it counts up.
pub fn progress(doing: &'static str, length: Option<u64>) -> ProgressBar {
    let template = if length.is_some() {
        "{msg} {bar:30} {percent}%, {eta} left"
    } else {
        "{msg} {human_pos}"
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length.unwrap_or(0)).with_style(style);
    bar.with_message(doing)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

pub fn time(time: Option<prost_types::Timestamp>) -> String {
    time.map_or("-".into(), |time| {
        crate::clock::rfc3339(crate::proto::millis(time))
    })
}

pub fn limit_table(limits: &[v1::LimitStatus]) -> String {
    let row = |limit: &v1::LimitStatus| {
        let name = if limit.shadow {
            format!("{} (shadow)", limit.name)
        } else {
            limit.name.clone()
        };
        vec![
            name,
            limit.used.clone(),
            limit.capacity.clone(),
            limit.remaining.clone(),
            time(limit.reset_time),
            match limit.overage.as_str() {
                _ if limit.repeated => "this id was granted before".into(),
                _ if limit.banned => "banned".into(),
                "" => String::new(),
                overage => format!("overage {overage}"),
            },
        ]
    };
    let heading = ["LIMIT", "USED", "OF", "REMAINING", "RESETS"]
        .map(String::from)
        .to_vec();
    table(
        &[heading]
            .into_iter()
            .chain(limits.iter().map(row))
            .collect::<Vec<_>>(),
    )
}
