//! Reads rows from CSV or JSON Lines, as spreadsheets and databases save them.

use std::io::Read;
use std::path::Path;

use crate::json;
use crate::text::{decoder, excerpt};

const LARGEST_FILE: u64 = 1 << 30;
const MOST_COLUMNS: usize = 256;

#[derive(Default)]
pub struct Sheet {
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// Of CSV.
    delimiter: Option<u8>,
}

pub struct Row {
    pub line: u64,
    /// One for each of the first columns. The rest are empty.
    pub cells: Vec<Box<str>>,
}

/// `-` is standard input.
pub fn read(path: &Path) -> Result<Sheet, String> {
    let mut bytes = Vec::new();
    let mut read_all = |source: &mut dyn Read| {
        decoder(source)?
            .take(LARGEST_FILE + 1)
            .read_to_end(&mut bytes)
    };
    let length = match path.to_str() {
        Some("-") => read_all(&mut std::io::stdin()),
        _ => std::fs::File::open(path).and_then(|mut file| read_all(&mut file)),
    };
    if length.map_err(|error| error.to_string())? as u64 > LARGEST_FILE {
        return Err("the file is larger than 1 GiB; split it".into());
    }
    if bytes.starts_with(b"PK\x03\x04") {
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

fn read_json_lines(text: &str) -> Result<Sheet, String> {
    let mut sheet = Sheet::default();
    for (object, line) in text
        .lines()
        .zip(1..)
        .filter(|(own, _)| !own.trim().is_empty())
    {
        // Files that were joined have a byte-order mark where each began.
        let fields =
            json::parse(object.trim_start_matches('\u{feff}').as_bytes()).and_then(json::fields);
        let mut cells = Vec::<Box<str>>::new();
        for (name, value) in fields.ok_or(format!("line {line} is not one JSON object"))? {
            let column = sheet.column(&name)?;
            let shown = excerpt(name.as_bytes());
            cells.resize(cells.len().max(column + 1), Box::default());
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
    let first = text.trim_start().lines().next().unwrap_or_default();
    // Excel may say which it is, on a line of its own.
    let declared = match first.trim_matches('"').to_ascii_lowercase().as_bytes() {
        [b's', b'e', b'p', b'=', delimiter] => Some(*delimiter),
        _ => None,
    };
    let heading = text
        .lines()
        .find(|line| line.contains(['|', '\t', ';', ',']))
        .unwrap_or_default();
    let commonest = b"|\t;,"
        .iter()
        .max_by_key(|own| heading.bytes().filter(|byte| byte == *own).count());
    let delimiter = declared.or(commonest.copied()).unwrap_or(b',');
    let mut builder = csv::ReaderBuilder::new();
    builder
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All);
    let mut sheet = Sheet {
        delimiter: Some(delimiter),
        ..Sheet::default()
    };
    // Where each of the file's columns goes. One with no heading has to be empty.
    let mut places: Option<Vec<Option<usize>>> = None;
    for record in builder
        .from_reader(text.as_bytes())
        .into_records()
        .skip(declared.iter().count())
    {
        let record = record.map_err(|error| error.to_string())?;
        // The position is from before any empty lines.
        let (line, offset) = record
            .position()
            .map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let line = line
            + text.as_bytes()[offset..]
                .iter()
                .take_while(|byte| **byte == b'\n')
                .count() as u64;
        // A heading has at least two names, so a lone cell above it is a title.
        let filled = record.iter().filter(|cell| !cell.is_empty()).count();
        if filled == 0 || (filled == 1 && places.is_none()) {
            continue;
        }
        let Some(places) = &places else {
            places = Some(
                record
                    .iter()
                    .map(|name| sheet.heading(name))
                    .collect::<Result<_, _>>()?,
            );
            continue;
        };
        let mut cells = vec![Box::default(); sheet.columns.len()];
        for (at, cell) in record
            .iter()
            .enumerate()
            .filter(|(_, cell)| !cell.is_empty())
        {
            let place = places.get(at).copied().flatten();
            let place = place
                .ok_or_else(|| format!("line {line} has a value in a column with no heading"))?;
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
            cells[place] = cell.into();
        }
        sheet.rows.push(Row { line, cells });
    }
    places
        .map(|_| sheet)
        .ok_or("no line has two headings: the subject, and something to set".into())
}

impl Sheet {
    pub fn find(&self, name: &str) -> Option<usize> {
        self.columns
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name.trim()))
    }

    fn column(&mut self, name: &str) -> Result<usize, String> {
        if let Some(known) = self.find(name) {
            return Ok(known);
        } else if self.columns.len() == MOST_COLUMNS {
            return Err(format!("there are more than {MOST_COLUMNS} columns"));
        }
        self.columns.push(name.trim().into());
        Ok(self.columns.len() - 1)
    }

    fn heading(&mut self, name: &str) -> Result<Option<usize>, String> {
        match name.trim_matches('"') {
            "" => Ok(None),
            name if self.find(name).is_some() => Err(format!(
                "two columns are called `{}`",
                excerpt(name.as_bytes())
            )),
            name => self.column(name).map(Some),
        }
    }

    /// A number as Weir reads it, or any other cell as it is. Files with semicolons come from
    /// places that write `2,5` and `1.000`, so there a number that reads both ways is refused.
    pub fn plain(&self, cell: &str) -> Result<String, String> {
        let is_digits =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let is_grouped = |text: &str, mark: char| {
            let (first, rest) = text.split_once(mark).unwrap_or_default();
            is_digits(first)
                && first.len() <= 3
                && !first.starts_with('0')
                && rest
                    .split(mark)
                    .all(|group| group.len() == 3 && is_digits(group))
        };
        let without_groups = |group: char, point: char| {
            let (whole, fraction) = cell.split_once(point).unwrap_or((cell, "0"));
            let is_number = (is_digits(whole) || is_grouped(whole, group)) && is_digits(fraction);
            is_number.then(|| cell.replace(group, "").replace(point, "."))
        };
        let spaces = [' ', '\u{a0}', '\u{202f}'];
        if let Some(space) = spaces.into_iter().find(|space| is_grouped(cell, *space)) {
            return Ok(cell.replace(space, ""));
        }
        let (with_point, with_comma) = match self.delimiter {
            None => (None, None),
            Some(b',') => (without_groups(',', '.'), None),
            Some(_) => (without_groups(',', '.'), without_groups('.', ',')),
        };
        match (with_point, with_comma) {
            (Some(one), Some(other)) if one != other => Err(format!(
                "`{cell}` may be {one} or {other}; write it without separators"
            )),
            (one, other) => Ok(one.or(other).unwrap_or_else(|| cell.into())),
        }
    }
}
