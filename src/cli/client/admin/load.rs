//! `weir admin load`.

use std::path::PathBuf;

use hashbrown::HashMap;

use super::sheet::{self, Row, Sheet};
use crate::cli::Failure;
use crate::cli::client::connection::Admin;
use crate::cli::client::output::progress;
use crate::proto::v1;

const ROWS_IN_A_CALL: usize = 4000;
const BYTES_IN_A_CALL: usize = 512 << 10;
const MISTAKES_SHOWN: usize = 20;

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

/// Each with its line.
type Mistakes = Vec<(u64, String)>;

fn message(sheet: &Sheet, row: &Row) -> v1::EntryList {
    let cells = sheet.columns.iter().zip(&row.cells);
    let entries = cells.map(|(key, cell)| v1::Entry {
        key: key.clone(),
        value: cell.to_string(),
    });
    v1::EntryList {
        entries: entries.collect(),
    }
}

/// Makes numbers plain, and finds subjects that have two values for one thing.
fn tidy(sheet: &mut Sheet, by: usize) -> Mistakes {
    let mut rows = std::mem::take(&mut sheet.rows);
    let mut mistakes = Vec::new();
    for row in &mut rows {
        for (_, cell) in row.cells.iter_mut().enumerate().filter(|(at, _)| *at != by) {
            match sheet.plain(cell) {
                Ok(plain) => *cell = plain.into(),
                Err(why) => mistakes.push((row.line, why)),
            }
        }
    }
    let mut first = HashMap::new();
    for row in &rows {
        let Some(subject) = row.cells.get(by).filter(|subject| !subject.is_empty()) else {
            continue;
        };
        for (at, cell) in row
            .cells
            .iter()
            .enumerate()
            .filter(|(at, cell)| *at != by && !cell.is_empty())
        {
            let (line, value) = *first.entry((subject, at)).or_insert((row.line, cell));
            if !value.eq_ignore_ascii_case(cell) {
                let column = &sheet.columns[at];
                mistakes.push((
                    row.line,
                    format!("line {line} gives the same subject another `{column}`"),
                ));
            }
        }
    }
    drop(first);
    sheet.rows = rows;
    mistakes
}

/// Returns how many overrides there are. It stops once there are enough mistakes to show.
async fn send(
    admin: &mut Admin,
    sheet: &Sheet,
    template: &v1::LoadOverridesRequest,
    mistakes: &mut Mistakes,
) -> Result<u64, tonic::Status> {
    let bar = progress(
        if template.dry_run {
            "checking"
        } else {
            "setting"
        },
        Some(sheet.rows.len() as u64),
    );
    let mut rest = &sheet.rows[..];
    let mut count = 0;
    while !rest.is_empty() && mistakes.len() <= MISTAKES_SHOWN {
        let mut request = template.clone();
        let mut size = 0;
        for row in rest
            .iter()
            .take(ROWS_IN_A_CALL)
            .map(|row| message(sheet, row))
        {
            size += prost::Message::encoded_len(&row);
            if size > BYTES_IN_A_CALL && !request.rows.is_empty() {
                break;
            }
            request.rows.push(row);
        }
        let (sent, later) = rest.split_at(request.rows.len());
        if request
            .rows
            .iter()
            .map(prost::Message::encoded_len)
            .sum::<usize>()
            > BYTES_IN_A_CALL
        {
            mistakes.push((sent[0].line, "the line is too long".into()));
        } else {
            let answer = admin.load_overrides(request).await?.into_inner();
            let placed = |(row, why)| Some((sent.get(row as usize)?.line, why));
            mistakes.extend(answer.mistakes.into_iter().filter_map(placed));
            count += u64::from(answer.count);
        }
        bar.inc(sent.len() as u64);
        rest = later;
    }
    Ok(count)
}

fn refuse(name: &str, mut mistakes: Mistakes, ending: &str) -> Failure {
    mistakes.sort();
    let lines = mistakes
        .iter()
        .take(MISTAKES_SHOWN)
        .map(|(line, why)| format!("{name}:{line}: {why}\n"));
    let more = if mistakes.len() > MISTAKES_SHOWN {
        "there are more; "
    } else {
        ""
    };
    let has_stranger = mistakes
        .iter()
        .any(|(_, why)| why.starts_with("unknown attribute"));
    let hint = if has_stranger {
        "; --ignore leaves a column out"
    } else {
        ""
    };
    format!("{}{more}{ending}{hint}", lines.collect::<String>()).into()
}

pub async fn load(admin: &mut Admin, args: Load) -> Result<String, Failure> {
    let name = args.file.display().to_string();
    let mut sheet = sheet::read(&args.file).map_err(|why| format!("{name}: {why}"))?;
    let find = |sheet: &Sheet, column: &str| {
        let hint = || {
            format!(
                "{name} has no column `{column}`; {}",
                crate::text::suggest(column, &sheet.columns)
            )
        };
        sheet.find(column).ok_or_else(hint)
    };
    for column in &args.ignore {
        let at = find(&sheet, column)?;
        sheet.columns.remove(at);
        sheet
            .rows
            .iter_mut()
            .filter(|row| at < row.cells.len())
            .for_each(|row| drop(row.cells.remove(at)));
    }
    let heading = sheet.columns.iter().map(|key| v1::Entry {
        key: key.clone(),
        value: String::new(),
    });
    let mut request = v1::LoadOverridesRequest {
        domain: args.domain,
        rows: vec![v1::EntryList {
            entries: heading.collect(),
        }],
        by: args.by.unwrap_or_default(),
        dry_run: true,
    };
    request.by = match admin.load_overrides(request.clone()).await {
        Err(status) if status.message().starts_with("name the subject") => {
            return Err(format!("{name}: no column's heading fits; {}", status.message()).into());
        }
        answer => answer?.into_inner().by,
    };
    request.rows.clear();
    let by = find(&sheet, &request.by)?;

    let mut mistakes = tidy(&mut sheet, by);
    let count = send(admin, &sheet, &request, &mut mistakes).await?;
    let what = format!("{count} overrides from {} rows", sheet.rows.len());
    if !mistakes.is_empty() {
        return Err(refuse(&name, mistakes, "nothing was set"));
    } else if args.dry_run {
        return Ok(format!("would set {what}"));
    }
    request.dry_run = false;
    const PARTLY: &str = "some rows may have been set, and loading the file again is safe";
    let sent = send(admin, &sheet, &request, &mut mistakes).await;
    sent.map_err(|status| format!("{}; {PARTLY}", status.message()))?;
    if mistakes.is_empty() {
        Ok(format!("set {what}"))
    } else {
        Err(refuse(&name, mistakes, PARTLY))
    }
}
