//! Finds numbers and the lengths of arrays in JSON that comes in chunks.

use actson::feeder::PushJsonFeeder;
use actson::options::JsonParserOptionsBuilder;
use actson::{JsonEvent, JsonParser};

use super::summary::measured;

/// Longer than any key that a policy can name.
const LONGEST_TOKEN: usize = 256;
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

enum Level {
    /// With the key of the field that is being read.
    Object(String),
    /// With how many items have begun.
    Array(u64),
}

pub struct JsonScan {
    wanted: Vec<Wanted>,
    /// By the measure's position: the last value seen.
    amounts: Vec<Option<u64>>,
    parser: JsonParser<PushJsonFeeder>,
    shortener: Shortener,
    levels: Vec<Level>,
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
        let amounts = vec![None; wanted.iter().map(|own| own.measure).max()? + 1];
        let (shortener, levels, has_failed) = Default::default();
        Some(Self {
            wanted,
            amounts,
            parser: parser(),
            shortener,
            levels,
            has_failed,
        })
    }

    pub fn amount(&self, measure: usize) -> Option<u64> {
        *self.amounts.get(measure)?
    }

    /// What follows is a new document.
    pub fn restart(&mut self) {
        (self.shortener, self.levels, self.has_failed) = Default::default();
        self.parser = parser();
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        for byte in bytes {
            if self.has_failed {
                return;
            }
            if let Some(byte) = self.shortener.pass(*byte) {
                let _ = self.parser.feeder.push_byte(byte);
            }
            if self.parser.feeder.is_full() {
                self.parse();
            }
        }
        self.parse();
    }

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
        match (event, self.levels.last_mut()) {
            (JsonEvent::EndObject | JsonEvent::EndArray, _) => return drop(self.levels.pop()),
            (JsonEvent::FieldName, Some(Level::Object(key))) => {
                return self
                    .parser
                    .current_str()
                    .unwrap_or_default()
                    .clone_into(key);
            }
            (_, Some(Level::Array(begun))) => {
                *begun += 1;
                let count = *begun;
                self.record(self.levels.len() - 1, true, |_| Some(count));
            }
            _ => {}
        }
        match event {
            JsonEvent::StartObject => self.levels.push(Level::Object(String::new())),
            JsonEvent::StartArray => {
                self.record(self.levels.len(), true, |_| Some(0));
                self.levels.push(Level::Array(0));
            }
            JsonEvent::ValueInt | JsonEvent::ValueFloat | JsonEvent::ValueString => {
                self.record(self.levels.len(), false, |text| measured(text.as_bytes()));
            }
            _ => {}
        }
    }

    /// For the value that the first `depth` levels lead to.
    fn record(&mut self, depth: usize, is_count: bool, amount: impl Fn(&str) -> Option<u64>) {
        for wanted in &self.wanted {
            if wanted.is_count == is_count && leads_to(&self.levels[..depth], &wanted.keys) {
                let amount = amount(self.parser.current_str().unwrap_or_default());
                self.amounts[wanted.measure] = amount.or(self.amounts[wanted.measure]);
            }
        }
    }
}

/// An array before the last key stands for each of its items, unless the key is a position.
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

/// The parser gathers each string and number whole, and refuses some escapes that servers do write.
/// So long ones are cut short here, and an escape becomes `?`.
#[derive(Default)]
struct Shortener {
    is_in_string: bool,
    is_escaped: bool,
    length: usize,
}

impl Shortener {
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
            ..b' ' if self.is_in_string => b'?',
            // A byte-order mark.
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
