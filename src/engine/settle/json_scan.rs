//! Finds numbers and the lengths of arrays in JSON that comes in chunks.

use actson::feeder::PushJsonFeeder;
use actson::options::JsonParserOptionsBuilder;
use actson::{JsonEvent, JsonParser};

use super::summary::measured;

/// Strings and numbers are cut to this length, which is more than that of any key in a policy.
const LONGEST_TOKEN: usize = 256;
/// How deep arrays and objects may nest before the scan gives up.
const DEEPEST: usize = 512;

/// A place in the JSON at which a measure may be.
pub struct Wanted {
    /// The measure's position in the policy.
    pub measure: usize,
    /// The keys down to the value.
    pub keys: Vec<String>,
    /// The value is an array, and its length is the amount.
    pub is_count: bool,
}

/// An object or an array that has begun and not yet ended.
enum Level {
    /// An object, with the key of the field that is being read.
    Object(String),
    /// An array, with how many of its items have begun.
    Array(u64),
}

/// Follows JSON as it streams past, and keeps only the amounts that are wanted.
pub struct JsonScan {
    wanted: Vec<Wanted>,
    /// The last amount seen of each measure, by its position.
    amounts: Vec<Option<u64>>,
    parser: JsonParser<PushJsonFeeder>,
    shortener: Shortener,
    /// The way down to the value that is being read, outermost first.
    levels: Vec<Level>,
    /// The text was not JSON, so the rest of this document is ignored.
    has_failed: bool,
}

fn parser() -> JsonParser<PushJsonFeeder> {
    // `streaming` reads one value after another, as in JSON Lines.
    let options = JsonParserOptionsBuilder::default()
        .with_max_depth(DEEPEST)
        .with_streaming(true);
    JsonParser::new_with_options(PushJsonFeeder::new(), options.build())
}

impl JsonScan {
    /// `None` if nothing is wanted.
    pub fn new(wanted: Vec<Wanted>) -> Option<Self> {
        let last_measure = wanted.iter().map(|own| own.measure).max()?;
        Some(Self {
            wanted,
            amounts: vec![None; last_measure + 1],
            parser: parser(),
            shortener: Shortener::default(),
            levels: Vec::new(),
            has_failed: false,
        })
    }

    /// The last amount seen of the measure at this position.
    pub fn amount(&self, measure: usize) -> Option<u64> {
        *self.amounts.get(measure)?
    }

    /// Begins a new document, even after one that was unreadable. The amounts stay.
    pub fn restart(&mut self) {
        self.parser = parser();
        self.shortener = Shortener::default();
        self.levels = Vec::new();
        self.has_failed = false;
    }

    /// Reads the next piece of the document.
    pub fn feed(&mut self, bytes: &[u8]) {
        for byte in bytes {
            if self.has_failed {
                return;
            }
            if let Some(byte) = self.shortener.pass(*byte) {
                // This fails only if the feeder is full, and a full one is emptied below.
                let _ = self.parser.feeder.push_byte(byte);
            }
            if self.parser.feeder.is_full() {
                self.parse();
            }
        }
        self.parse();
    }

    /// Takes every event that the bytes fed so far make.
    fn parse(&mut self) {
        while !self.has_failed {
            match self.parser.next_event() {
                Ok(Some(JsonEvent::NeedMoreInput)) => return,
                Ok(Some(event)) => self.take(event),
                Ok(None) | Err(_) => self.has_failed = true,
            }
        }
    }

    fn take(&mut self, event: JsonEvent) {
        match event {
            JsonEvent::EndObject | JsonEvent::EndArray => {
                self.levels.pop();
            }
            JsonEvent::FieldName => {
                if let Some(Level::Object(key)) = self.levels.last_mut() {
                    let name = self.parser.current_str().unwrap_or_default();
                    name.clone_into(key);
                }
            }
            JsonEvent::StartObject => {
                self.count_item();
                self.levels.push(Level::Object(String::new()));
            }
            JsonEvent::StartArray => {
                self.count_item();
                // An empty array has a length too.
                self.record_length(self.levels.len(), 0);
                self.levels.push(Level::Array(0));
            }
            JsonEvent::ValueInt | JsonEvent::ValueFloat | JsonEvent::ValueString => {
                self.count_item();
                self.record_number();
            }
            // True, false or null.
            _ => self.count_item(),
        }
    }

    /// Counts a value that begins, if it is an item of an array. The length is recorded as it
    /// grows, so that it stands if the response is cut off.
    fn count_item(&mut self) {
        if let Some(Level::Array(begun)) = self.levels.last_mut() {
            *begun += 1;
            let length = *begun;
            self.record_length(self.levels.len() - 1, length);
        }
    }

    /// Records the length of the array that the first `depth` levels lead to, if it is wanted.
    fn record_length(&mut self, depth: usize, length: u64) {
        for wanted in &self.wanted {
            if wanted.is_count && leads_to(&self.levels[..depth], &wanted.keys) {
                self.amounts[wanted.measure] = Some(length);
            }
        }
    }

    /// Records the value that has just been read, if it is wanted and is an amount.
    fn record_number(&mut self) {
        for wanted in &self.wanted {
            if !wanted.is_count
                && leads_to(&self.levels, &wanted.keys)
                && let Ok(text) = self.parser.current_str()
                && let Some(amount) = measured(text.as_bytes())
            {
                self.amounts[wanted.measure] = Some(amount);
            }
        }
    }
}

/// Whether `levels` are the way that `keys` name. An array before the last key stands for each of
/// its items, unless the key is a position.
fn leads_to(levels: &[Level], mut keys: &[String]) -> bool {
    for level in levels {
        let Some((key, rest)) = keys.split_first() else {
            return false;
        };
        keys = match level {
            Level::Object(own) if own == key => rest,
            Level::Object(_) => return false,
            Level::Array(begun) => match key.parse::<u64>() {
                Ok(position) if position == begun - 1 => rest,
                Ok(_) => return false,
                Err(_) => keys,
            },
        };
    }
    keys.is_empty()
}

/// Stands before the parser, which gathers each string and number whole, and refuses some escapes
/// that servers do write. It cuts long ones short, and turns an escape into `?`.
#[derive(Default)]
struct Shortener {
    is_in_string: bool,
    /// The byte before was a backslash that begins an escape.
    is_escaped: bool,
    /// How many bytes the present string, or run of digits, has had.
    length: usize,
}

impl Shortener {
    /// What the parser is to get for this byte, if anything.
    fn pass(&mut self, byte: u8) -> Option<u8> {
        let is_escaped = std::mem::take(&mut self.is_escaped);
        let byte = match byte {
            _ if is_escaped => b'?',
            b'"' => {
                self.is_in_string = !self.is_in_string;
                self.length = 0;
                return Some(byte);
            }
            b'\\' if self.is_in_string => {
                self.is_escaped = true;
                return None;
            }
            // The parser would refuse a control character in a string.
            ..b' ' if self.is_in_string => b'?',
            // This drops a byte-order mark.
            0x80.. if !self.is_in_string => return None,
            _ if !self.is_in_string && !byte.is_ascii_digit() => {
                self.length = 0;
                return Some(byte);
            }
            _ => byte,
        };
        self.length = self.length.saturating_add(1);
        (self.length <= LONGEST_TOKEN).then_some(byte)
    }
}
