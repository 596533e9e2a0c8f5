//! Reads rows from CSV or JSON Lines, as spreadsheets and databases save them.

use std::io::Read;
use std::path::Path;

use crate::json;
use crate::text::{decoder, excerpt};

const LARGEST_FILE: u64 = 1 << 30;
const MOST_COLUMNS: usize = 256;
/// How a ZIP archive starts. Excel's workbooks are such archives.
const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// The delimiters that are recognised in CSV. Of two that are equally common, the later one wins.
const DELIMITERS: [u8; 4] = *b"|\t;,";

/// The whole of a file, as text in named columns.
#[derive(Default)]
pub struct Sheet {
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// What separates the cells of a CSV file. JSON Lines has none.
    pub delimiter: Option<u8>,
}

/// One record of CSV, or one JSON object.
pub struct Row {
    /// Where it is in the file, counting from 1.
    pub line: u64,
    /// The cells, in the order of the columns. Any that are missing at the end are empty.
    pub cells: Vec<Box<str>>,
}

/// Reads a file, or standard input for `-`. Its first character tells which format it is in.
pub fn read(path: &Path) -> Result<Sheet, String> {
    let bytes = read_bytes(path).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err("the file is larger than 1 GiB; split it".into());
    }
    if bytes.starts_with(ZIP_SIGNATURE) {
        return Err("this is a workbook or an archive; save it as CSV".into());
    }
    let text = crate::text::to_text(bytes).map_err(|error| error.to_string())?;
    match text.trim_start().chars().next() {
        Some('{') => read_json_lines(&text),
        Some('[') => {
            Err("this is one JSON array; give an object on each line, as `jq -c '.[]'` does".into())
        }
        Some(_) => read_csv(&text),
        None => Err("the file is empty".into()),
    }
}

/// Reads at most one byte more than [`LARGEST_FILE`], which is enough to tell that a file is too large.
fn read_bytes(path: &Path) -> std::io::Result<Vec<u8>> {
    let source: Box<dyn Read> = if path.as_os_str() == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    decoder(source)?
        .take(LARGEST_FILE + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn read_json_lines(text: &str) -> Result<Sheet, String> {
    let mut sheet = Sheet::default();
    for (object, line) in text.lines().zip(1..) {
        if object.trim().is_empty() {
            continue;
        }
        // Files that were joined have a byte-order mark where each began.
        let object = object.trim_start_matches('\u{feff}');
        let fields = json::parse(object.as_bytes())
            .and_then(json::fields)
            .ok_or_else(|| format!("line {line} is not one JSON object"))?;
        let mut cells = Vec::<Box<str>>::new();
        for (name, value) in fields {
            let column = sheet.find_or_add_column(&name)?;
            let shown = excerpt(name.as_bytes());
            if cells.len() <= column {
                cells.resize(column + 1, Box::default());
            }
            if !cells[column].is_empty() {
                return Err(format!("line {line} has `{shown}` twice"));
            }
            cells[column] = match json::scalar(value) {
                Some(text) => String::from_utf8_lossy(&text).trim().into(),
                None if value.get() == "null" => continue,
                None => {
                    return Err(format!(
                        "line {line}: `{shown}` must be text, a number, true or false"
                    ));
                }
            };
        }
        sheet.rows.push(Row { line, cells });
    }
    Ok(sheet)
}

fn read_csv(text: &str) -> Result<Sheet, String> {
    let declared = declared_delimiter(text);
    let delimiter = declared.unwrap_or_else(|| guess_delimiter(text));
    let mut records = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes())
        .into_records()
        .map(|record| record.map_err(|error| error.to_string()));
    if declared.is_some() {
        // The declaration is not a row.
        records.next();
    }
    let heading = loop {
        let record = records
            .next()
            .ok_or("no line has two headings: the subject, and something to set")??;
        // A heading has at least two names, so a lone cell above it is a title.
        if filled_cells(&record) >= 2 {
            break record;
        }
    };

    let mut sheet = Sheet {
        delimiter: Some(delimiter),
        ..Sheet::default()
    };
    let mut places = Vec::new();
    for name in &heading {
        places.push(sheet.add_heading(name)?);
    }
    for record in records {
        let record = record?;
        if filled_cells(&record) > 0 {
            sheet.add_record(&record, &places, line_of(&record, text))?;
        }
    }
    Ok(sheet)
}

/// The delimiter that Excel may name on a first line of its own, as in `sep=;`.
fn declared_delimiter(text: &str) -> Option<u8> {
    let first_line = text.trim_start().lines().next()?;
    let declaration = first_line.trim_matches('"').to_ascii_lowercase();
    match declaration.strip_prefix("sep=")?.as_bytes() {
        [delimiter] => Some(*delimiter),
        _ => None,
    }
}

/// The commonest of the [`DELIMITERS`] in the first line that has any.
fn guess_delimiter(text: &str) -> u8 {
    let heading = text
        .lines()
        .find(|line| line.contains(DELIMITERS.map(char::from)))
        .unwrap_or_default();
    let occurrences = |delimiter: &u8| heading.bytes().filter(|byte| byte == delimiter).count();
    DELIMITERS
        .into_iter()
        .max_by_key(occurrences)
        .unwrap_or(b',')
}

fn filled_cells(record: &csv::StringRecord) -> usize {
    record.iter().filter(|cell| !cell.is_empty()).count()
}

/// The line of `text` on which a record starts.
fn line_of(record: &csv::StringRecord, text: &str) -> u64 {
    let Some(position) = record.position() else {
        return 0;
    };
    // The reader's position is from before any empty lines that it skipped.
    let empty_lines = text.as_bytes()[position.byte() as usize..]
        .iter()
        .take_while(|byte| **byte == b'\n')
        .count();
    position.line() + empty_lines as u64
}

impl Sheet {
    /// The position of the column with this name, in any case.
    pub fn find(&self, name: &str) -> Option<usize> {
        self.columns
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name.trim()))
    }

    /// Removes a column, and its cell from every row.
    pub fn remove_column(&mut self, column: usize) {
        self.columns.remove(column);
        for row in &mut self.rows {
            if column < row.cells.len() {
                row.cells.remove(column);
            }
        }
    }

    fn find_or_add_column(&mut self, name: &str) -> Result<usize, String> {
        if let Some(known) = self.find(name) {
            return Ok(known);
        }
        if self.columns.len() == MOST_COLUMNS {
            return Err(format!("there are more than {MOST_COLUMNS} columns"));
        }
        self.columns.push(name.trim().into());
        Ok(self.columns.len() - 1)
    }

    /// Adds a column for one cell of a CSV heading, and returns its position. An empty cell gets none.
    fn add_heading(&mut self, name: &str) -> Result<Option<usize>, String> {
        let name = name.trim_matches('"');
        if name.is_empty() {
            return Ok(None);
        }
        if self.find(name).is_some() {
            let shown = excerpt(name.as_bytes());
            return Err(format!("two columns are called `{shown}`"));
        }
        self.find_or_add_column(name).map(Some)
    }

    /// Adds a row of CSV. `places` has what [`Self::add_heading`] gave for each of the file's columns.
    fn add_record(
        &mut self,
        record: &csv::StringRecord,
        places: &[Option<usize>],
        line: u64,
    ) -> Result<(), String> {
        let mut cells = vec![Box::default(); self.columns.len()];
        for (position, cell) in record.iter().enumerate() {
            if cell.is_empty() {
                continue;
            }
            let Some(column) = places.get(position).copied().flatten() else {
                return Err(format!(
                    "line {line} has a value in a column with no heading"
                ));
            };
            // After a space, the reader takes quotes for part of the value.
            let cell = cell
                .strip_prefix('"')
                .and_then(|rest| rest.strip_suffix('"'))
                .unwrap_or(cell);
            if cell.contains('\n') {
                return Err(format!(
                    "line {line} has a value of several lines; is a quote left open?"
                ));
            }
            cells[column] = cell.into();
        }
        self.rows.push(Row { line, cells });
        Ok(())
    }
}
