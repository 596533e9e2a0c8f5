//! What several commands print: rows as a table, CSV or JSON Lines, times, limits and progress.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value as Json;

use crate::cli::exit::Exit;
use crate::cli::print::{print, table};
use crate::proto::v1;

/// How rows are printed.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Jsonl,
}

/// Prints rows to standard output. `columns` are the headings of a table or of CSV. One such as
/// `measures.rows` names a field inside another.
pub fn print_rows(format: Format, columns: &[String], rows: impl Iterator<Item = Json>) -> Exit {
    let mut out = BufWriter::new(io::stdout());
    match format {
        Format::Table => return print(rows_as_table(columns, rows)),
        Format::Csv => write_csv(&mut out, columns, rows)?,
        Format::Jsonl => {
            for row in rows {
                writeln!(out, "{row}")?;
            }
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// The text of a row in one column.
fn cell(row: &Json, column: &str) -> String {
    let nested = column
        .split_once('.')
        .map(|(outer, inner)| &row[outer][inner]);
    match row.get(column).or(nested) {
        Some(Json::String(text)) => text.clone(),
        // A row of a report has only the measures that it used.
        Some(Json::Null) | None => "0".into(),
        Some(other) => other.to_string(),
    }
}

fn rows_as_table(columns: &[String], rows: impl Iterator<Item = Json>) -> String {
    let heading = columns
        .iter()
        .map(|name| name.trim_start_matches("measures.").to_uppercase());
    let mut lines = vec![heading.collect()];
    for row in rows {
        // Cells may hold text from requests, which must not be able to control the terminal.
        let cells = columns
            .iter()
            .map(|column| cell(&row, column).replace(char::is_control, "\u{fffd}"));
        lines.push(cells.collect());
    }
    table(&lines)
}

fn write_csv(
    out: &mut impl Write,
    columns: &[String],
    rows: impl Iterator<Item = Json>,
) -> io::Result<()> {
    writeln!(out, "{}", columns.join(","))?;
    // All text is quoted, since some spreadsheets also split at a semicolon.
    let mut csv = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::NonNumeric)
        .from_writer(out);
    for row in rows {
        let cells = columns
            .iter()
            .map(|column| escape_formula(cell(&row, column)));
        csv.write_record(cells).map_err(into_io_error)?;
    }
    csv.flush()
}

/// Unwraps an error of the output, so that a closed pipe is still recognised as one.
fn into_io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

/// Puts an apostrophe before a cell that a spreadsheet would otherwise run as a formula.
fn escape_formula(cell: String) -> String {
    let starts_like_formula = cell
        .trim_start_matches(' ')
        .starts_with(['=', '+', '-', '@', '\t', '\r']);
    if starts_like_formula && !is_negative_number(&cell) {
        format!("'{cell}")
    } else {
        cell
    }
}

fn is_negative_number(cell: &str) -> bool {
    let Some(digits) = cell.strip_prefix('-') else {
        return false;
    };
    !digits.is_empty()
        && digits
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.')
}

/// A progress bar that is shown only on a terminal, and is cleared when it is dropped.
/// With no `length` it counts up.
pub fn progress(doing: &'static str, length: Option<u64>) -> ProgressBar {
    let template = if length.is_some() {
        "{msg} {bar:30} {percent}%, {eta} left"
    } else {
        "{msg} {human_pos}"
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length.unwrap_or(0))
        .with_style(style)
        .with_message(doing)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// A time as RFC 3339, or `-` if there is none.
pub fn time(time: Option<prost_types::Timestamp>) -> String {
    match time {
        Some(time) => crate::clock::rfc3339(crate::proto::millis(time)),
        None => "-".into(),
    }
}

/// A table of how much of each limit is used.
pub fn limit_table(limits: &[v1::LimitStatus]) -> String {
    let heading = ["LIMIT", "USED", "OF", "REMAINING", "RESETS"].map(String::from);
    let mut rows = vec![heading.to_vec()];
    for limit in limits {
        let name = if limit.shadow {
            format!("{} (shadow)", limit.name)
        } else {
            limit.name.clone()
        };
        rows.push(vec![
            name,
            limit.used.clone(),
            limit.capacity.clone(),
            limit.remaining.clone(),
            time(limit.reset_time),
            remark(limit),
        ]);
    }
    table(&rows)
}

/// The last column of [`limit_table`], which has no heading and is usually empty.
fn remark(limit: &v1::LimitStatus) -> String {
    if limit.repeated {
        "this id was granted before".into()
    } else if limit.banned {
        "banned".into()
    } else if limit.overage.is_empty() {
        String::new()
    } else {
        format!("overage {}", limit.overage)
    }
}
