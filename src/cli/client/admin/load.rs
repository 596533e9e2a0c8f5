//! `weir admin load`, which sets many subjects' overrides from a file.
//!
//! The rows go to the server twice: first as a dry run, so that a file with a mistake sets nothing.

use std::path::PathBuf;

use hashbrown::HashMap;
use prost::Message;

use super::numbers;
use super::sheet::{self, Row, Sheet};
use crate::cli::client::connection::Admin;
use crate::cli::client::output::progress;
use crate::cli::exit::Failure;
use crate::proto::v1;

const ROWS_IN_A_CALL: usize = 4000;
/// This leaves ample room under the 1 MiB that the server takes in one message.
const BYTES_IN_A_CALL: usize = 512 << 10;
const MISTAKES_SHOWN: usize = 20;
/// What the user is told if the load fails after its dry run has passed.
const PARTLY_SET: &str = "some rows may have been set, and loading the file again is safe";

#[derive(clap::Args)]
pub struct Load {
    domain: String,
    /// With a column for the subject and one for each thing to set, such as api_key and tier; - is standard input
    file: PathBuf,
    /// The column that names the subject [default: the first that can]
    #[arg(long, value_name = "COLUMN")]
    by: Option<String>,
    /// Columns to leave out
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    ignore: Vec<String>,
    /// Check every line, and set nothing
    #[arg(long)]
    dry_run: bool,
}

/// Something that is wrong with one line of the file. Mistakes sort by line.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mistake {
    line: u64,
    why: String,
}

/// Checks the file and sets its overrides. Returns what to tell the user.
pub async fn load(admin: &mut Admin, args: Load) -> Result<String, Failure> {
    let file_name = args.file.display().to_string();
    let mut sheet = sheet::read(&args.file).map_err(|why| format!("{file_name}: {why}"))?;
    for column in &args.ignore {
        sheet.remove_column(find_column(&sheet, column, &file_name)?);
    }
    let mut request = v1::LoadOverridesRequest {
        domain: args.domain,
        rows: Vec::new(),
        by: args.by.unwrap_or_default(),
        dry_run: true,
    };
    request.by = ask_for_subject_column(admin, &sheet, request.clone(), &file_name).await?;
    let subject_column = find_column(&sheet, &request.by, &file_name)?;

    let mut mistakes = make_numbers_plain(&mut sheet, subject_column);
    mistakes.extend(find_conflicts(&sheet, subject_column));
    let count = send(admin, &sheet, &request, &mut mistakes).await?;
    if !mistakes.is_empty() {
        return Err(refuse(&file_name, mistakes, "nothing was set"));
    }
    let what = format!("{count} overrides from {} rows", sheet.rows.len());
    if args.dry_run {
        return Ok(format!("would set {what}"));
    }

    request.dry_run = false;
    send(admin, &sheet, &request, &mut mistakes)
        .await
        .map_err(|status| format!("{}; {PARTLY_SET}", status.message()))?;
    if !mistakes.is_empty() {
        return Err(refuse(&file_name, mistakes, PARTLY_SET));
    }
    Ok(format!("set {what}"))
}

fn find_column(sheet: &Sheet, column: &str, file_name: &str) -> Result<usize, String> {
    sheet.find(column).ok_or_else(|| {
        let hint = crate::text::suggest(column, &sheet.columns);
        format!("{file_name} has no column `{column}`; {hint}")
    })
}

/// Finds out which column names the subjects. That depends on the policy, so the server is sent
/// the headings, as one row with no values.
async fn ask_for_subject_column(
    admin: &mut Admin,
    sheet: &Sheet,
    mut request: v1::LoadOverridesRequest,
    file_name: &str,
) -> Result<String, Failure> {
    let headings = sheet.columns.iter().map(|key| v1::Entry {
        key: key.clone(),
        value: String::new(),
    });
    request.rows = vec![v1::EntryList {
        entries: headings.collect(),
    }];
    match admin.load_overrides(request).await {
        Ok(reply) => Ok(reply.into_inner().by),
        Err(status) if status.message().starts_with("name the subject") => Err(format!(
            "{file_name}: no column's heading fits; {}",
            status.message()
        )
        .into()),
        Err(status) => Err(status.into()),
    }
}

/// Rewrites numbers such as `1,000` as Weir reads them. Returns those that are ambiguous.
fn make_numbers_plain(sheet: &mut Sheet, subject_column: usize) -> Vec<Mistake> {
    let mut mistakes = Vec::new();
    for row in &mut sheet.rows {
        for (column, cell) in row.cells.iter_mut().enumerate() {
            // A subject is a name, even if it looks like a number.
            if column == subject_column {
                continue;
            }
            match numbers::plain(cell, sheet.delimiter) {
                Ok(plain) => *cell = plain.into(),
                Err(why) => mistakes.push(Mistake {
                    line: row.line,
                    why,
                }),
            }
        }
    }
    mistakes
}

/// Finds rows that give a subject another value than an earlier row did. The server could not,
/// since the two may be in different calls.
fn find_conflicts(sheet: &Sheet, subject_column: usize) -> Vec<Mistake> {
    let mut mistakes = Vec::new();
    // For each subject and column, the first row that has a value there.
    let mut first_rows = HashMap::new();
    for row in &sheet.rows {
        let subject = match row.cells.get(subject_column) {
            Some(subject) if !subject.is_empty() => subject,
            _ => continue,
        };
        for (column, cell) in row.cells.iter().enumerate() {
            if column == subject_column || cell.is_empty() {
                continue;
            }
            let first = *first_rows.entry((subject, column)).or_insert(row);
            if !first.cells[column].eq_ignore_ascii_case(cell) {
                let why = format!(
                    "line {} gives the same subject another `{}`",
                    first.line, sheet.columns[column]
                );
                mistakes.push(Mistake {
                    line: row.line,
                    why,
                });
            }
        }
    }
    mistakes
}

/// Sends the rows in calls like `template`, and returns how many overrides they hold. It adds to
/// `mistakes`, and stops once there are more than can be shown.
async fn send(
    admin: &mut Admin,
    sheet: &Sheet,
    template: &v1::LoadOverridesRequest,
    mistakes: &mut Vec<Mistake>,
) -> Result<u64, tonic::Status> {
    let doing = if template.dry_run {
        "checking"
    } else {
        "setting"
    };
    let bar = progress(doing, Some(sheet.rows.len() as u64));
    let mut unsent = &sheet.rows[..];
    let mut count = 0;
    while !unsent.is_empty() && mistakes.len() <= MISTAKES_SHOWN {
        let mut request = template.clone();
        request.rows = messages_for_one_call(&sheet.columns, unsent);
        let (rows, later) = unsent.split_at(request.rows.len());
        // Only a single row can be over the limit.
        if request.rows[0].encoded_len() > BYTES_IN_A_CALL {
            mistakes.push(Mistake {
                line: rows[0].line,
                why: "the line is too long".into(),
            });
        } else {
            let reply = admin.load_overrides(request).await?.into_inner();
            for (position, why) in reply.mistakes {
                if let Some(row) = rows.get(position as usize) {
                    mistakes.push(Mistake {
                        line: row.line,
                        why,
                    });
                }
            }
            count += u64::from(reply.count);
        }
        bar.inc(rows.len() as u64);
        unsent = later;
    }
    Ok(count)
}

/// As many of the first `rows` as fit in one call, but at least one.
fn messages_for_one_call(columns: &[String], rows: &[Row]) -> Vec<v1::EntryList> {
    let mut messages = Vec::new();
    let mut size = 0;
    for row in rows.iter().take(ROWS_IN_A_CALL) {
        let entries = columns.iter().zip(&row.cells).map(|(key, cell)| v1::Entry {
            key: key.clone(),
            value: cell.to_string(),
        });
        let message = v1::EntryList {
            entries: entries.collect(),
        };
        size += message.encoded_len();
        if size > BYTES_IN_A_CALL && !messages.is_empty() {
            break;
        }
        messages.push(message);
    }
    messages
}

/// An error that lists the first mistakes, and then says `consequence`.
fn refuse(file_name: &str, mut mistakes: Vec<Mistake>, consequence: &str) -> Failure {
    mistakes.sort();
    let mut text = String::new();
    for Mistake { line, why } in mistakes.iter().take(MISTAKES_SHOWN) {
        text += &format!("{file_name}:{line}: {why}\n");
    }
    if mistakes.len() > MISTAKES_SHOWN {
        text += "there are more; ";
    }
    text += consequence;
    let has_unknown_column = mistakes
        .iter()
        .any(|mistake| mistake.why.starts_with("unknown attribute"));
    if has_unknown_column {
        text += "; --ignore leaves a column out";
    }
    text.into()
}
