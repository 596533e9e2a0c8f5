//! Answers a query about JSON that comes in pieces, in memory that does not grow with it.
//!
//! No library does this: those that take pieces gather each string whole and refuse `NaN`, and are
//! several times slower than passing over what is not wanted.

use std::sync::Arc;

use super::answers::{Answer, Answers, Place, Places, Value};
use super::keys::is_alike;
use super::query::{Operation, Query};
use super::skip::Skip;
use super::text::Text;

/// How deep arrays may nest on the way to a wanted field. What is passed over may nest any depth.
const DEEPEST: usize = 512;
/// Where a document is.
const ROOT: Place = Place {
    field: 0,
    is_item: false,
};

/// Reads one JSON document after another, as in JSON Lines. Each is an *event*, and so is each item
/// of a document that is an array.
pub struct Scan {
    answers: Answers,
    /// Whether a key in another letter case is taken for the one that is wanted.
    ignores_case: bool,
    state: State,
    /// The arrays and objects that are open and hold something wanted, outermost first.
    levels: Vec<Level>,
    /// Where the value that is being read is, or the next one. It is empty if that is not wanted.
    places: Places,
    /// The string or the word that is being read.
    text: Text,
    /// How many documents have been read to their end.
    documents: u64,
}

/// What the next byte belongs to.
#[derive(Clone, Copy)]
enum State {
    /// Nothing has begun, so it is a space, a comma, a colon, or the start or end of something.
    Between,
    Key,
    String,
    /// A number, `true`, `false`, `null`, `NaN` or `Infinity`.
    Word,
    /// A value with nothing wanted inside it.
    Skipping(Skip, Value<'static>),
    /// The text was not JSON, so the rest is ignored.
    Failed,
}

/// An array or an object that has begun and not yet ended.
struct Level {
    places: Places,
    contents: Contents,
}

enum Contents {
    /// `has_key` says that a key has been read, and its value has not.
    Object { has_key: bool },
    /// So many items have been read to their end.
    Array { items: u64 },
}

impl Scan {
    pub fn new(query: Arc<Query>) -> Self {
        Self {
            answers: Answers::new(query),
            ignores_case: false,
            state: State::Between,
            levels: Vec::new(),
            places: Places::new(),
            text: Text::default(),
            documents: 0,
        }
    }

    /// Makes it read `Text` as `text` too, as some back ends do.
    pub fn ignore_case(&mut self) {
        self.ignores_case = true;
    }

    /// What has been found for each of the query's questions, in their order.
    pub fn answers(&self) -> &[Answer] {
        &self.answers.answers
    }

    /// Whether this event has ended or given its figures, and no object with figures is half read.
    pub fn has_figures_of(&self, event: u64) -> bool {
        let answers = &self.answers;
        let mut open = self.levels.iter().flat_map(|level| &level.places);
        if open.any(|place| answers.query.fields[place.field].holds_figures) {
            return false;
        }
        event < answers.event || answers.event_of_last_figure == Some(event)
    }

    /// Whether an event after this one has added to a sum or a length.
    pub fn has_grown_since(&self, event: u64) -> bool {
        let operations = &self.answers.query.operations;
        let mut answers = self.answers().iter().zip(operations);
        answers.any(|(answer, operation)| {
            matches!(operation, Operation::Sum | Operation::Length) && answer.event > event
        })
    }

    /// How many documents have been read to their end.
    pub fn documents(&self) -> u64 {
        self.documents
    }

    /// Whether it has met something that is not JSON.
    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed)
    }

    /// Whether a document has begun and not ended.
    pub fn is_in_document(&self) -> bool {
        !self.levels.is_empty() || !matches!(self.state, State::Between)
    }

    /// Whether an object has begun and not ended.
    pub fn is_in_object(&self) -> bool {
        let mut levels = self.levels.iter();
        levels.any(|level| matches!(level.contents, Contents::Object { .. }))
            || matches!(self.state, State::Skipping(_, Value::Object))
    }

    /// Begins a new document, even after one that was unreadable. The answers stay.
    pub fn restart(&mut self) {
        self.state = State::Between;
        self.levels.clear();
        self.answers.event += 1;
    }

    /// Forgets all that has been found.
    pub fn forget(&mut self) {
        self.answers.answers.fill(Answer::default());
    }

    /// Reads the next piece.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let rest = match self.state {
                State::Between => self.read_between(bytes),
                State::Key => self.read_key(bytes),
                State::String => self.read_string(bytes),
                State::Word => self.read_word(bytes),
                State::Skipping(skip, value) => self.skip(bytes, skip, value),
                State::Failed => None,
            };
            bytes = rest.unwrap_or_default();
        }
    }

    /// Ends the text. Nothing else tells that a number which stands alone is over.
    pub fn end(&mut self) {
        if matches!(self.state, State::Word) && self.levels.is_empty() {
            self.feed(b"\n");
        }
    }

    // Each of the following reads as far as its state goes. It returns the bytes after that, or
    // `None` if it needs more or has failed.

    fn read_between<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        let is_inside = !self.levels.is_empty();
        let start = bytes.iter().position(|byte| {
            let is_separator = is_inside && matches!(byte, b',' | b':');
            !is_separator && !byte.is_ascii_whitespace()
        })?;
        let bytes = &bytes[start..];
        let awaited = self.levels.last().map(|level| &level.contents);
        match (bytes[0], awaited) {
            (b'"', Some(Contents::Object { has_key: false })) => {
                self.text.clear();
                self.state = State::Key;
            }
            (b'}', Some(Contents::Object { has_key: false })) => self.end_level(Value::Object),
            (b']', Some(Contents::Array { .. })) => self.end_level(Value::Array),
            (_, Some(Contents::Object { has_key: false })) => self.state = State::Failed,
            _ => return self.begin_value(bytes),
        }
        Some(&bytes[1..])
    }

    fn begin_value<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        self.find_places();
        let is_wanted = !self.places.is_empty();
        match bytes[0] {
            b'"' if is_wanted => {
                self.text.clear();
                self.state = State::String;
            }
            b'{' if self.has_wanted_fields() => {
                self.begin_level(Contents::Object { has_key: false });
            }
            b'[' if is_wanted => {
                // An empty array has a length too.
                self.answers.take_count(&self.places, 0);
                self.begin_level(Contents::Array { items: 0 });
            }
            b'{' => return self.skip(bytes, Skip::default(), Value::Object),
            // Nothing asks about these, so it makes no difference what they are taken for.
            b'"' | b'[' => return self.skip(bytes, Skip::default(), Value::Nothing),
            _ => {
                self.text.clear();
                self.state = State::Word;
                return self.read_word(bytes);
            }
        }
        Some(&bytes[1..])
    }

    fn read_key<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        let rest = self.text.read(bytes)?;
        let level = self.levels.last_mut()?;
        level.contents = Contents::Object { has_key: true };
        self.places.clear();
        let key = &self.text.start[..];
        for place in &level.places {
            for child in &self.answers.query.fields[place.field].children {
                if child.key.as_bytes() == key || (self.ignores_case && is_alike(key, &child.key)) {
                    self.places.push(Place {
                        field: child.field,
                        is_item: false,
                    });
                }
            }
        }
        self.state = State::Between;
        Some(rest)
    }

    fn read_string<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        let rest = self.text.read(bytes)?;
        let value = Value::Text {
            start: &self.text.start,
            length: self.text.length,
        };
        self.answers.take_value(&self.places, value);
        self.end_value();
        Some(rest)
    }

    fn read_word<'b>(&mut self, bytes: &'b [u8]) -> Option<&'b [u8]> {
        let is_of_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let Some(end) = bytes.iter().position(|byte| !is_of_word(byte)) else {
            self.text.keep(bytes);
            return None;
        };
        self.text.keep(&bytes[..end]);
        let value = match &self.text.start[..] {
            b"null" | b"false" => Value::Nothing,
            // Python writes the last two, though JSON has no such words.
            word @ ([b'0'..=b'9' | b'-', ..] | b"true" | b"NaN" | b"Infinity") => Value::Word(word),
            _ => {
                self.state = State::Failed;
                return None;
            }
        };
        self.answers.take_value(&self.places, value);
        self.end_value();
        Some(&bytes[end..])
    }

    fn skip<'b>(
        &mut self,
        bytes: &'b [u8],
        mut skip: Skip,
        value: Value<'static>,
    ) -> Option<&'b [u8]> {
        let Some(rest) = skip.read(bytes) else {
            self.state = State::Skipping(skip, value);
            return None;
        };
        self.answers.take_value(&self.places, value);
        self.end_value();
        Some(rest)
    }

    /// Sets the places of a value that begins. In an object, its key has done that.
    fn find_places(&mut self) {
        let Some(level) = self.levels.last() else {
            self.places.clear();
            self.places.push(ROOT);
            return;
        };
        let Contents::Array { items } = level.contents else {
            return;
        };
        self.places.clear();
        for place in &level.places {
            let field = &self.answers.query.fields[place.field];
            if field.has_wanted_items {
                self.places.push(Place {
                    is_item: true,
                    ..*place
                });
            }
            for child in &field.children {
                if child.position == Some(items) && !place.is_item {
                    self.places.push(Place {
                        field: child.field,
                        is_item: false,
                    });
                }
            }
        }
    }

    /// Whether an object that begins here could have a field that is wanted.
    fn has_wanted_fields(&self) -> bool {
        let fields = &self.answers.query.fields;
        let mut places = self.places.iter();
        places.any(|place| !fields[place.field].children.is_empty())
    }

    fn begin_level(&mut self, contents: Contents) {
        if self.levels.len() == DEEPEST {
            self.state = State::Failed;
            return;
        }
        let places = std::mem::take(&mut self.places);
        self.levels.push(Level { places, contents });
    }

    fn end_level(&mut self, value: Value<'_>) {
        if let Some(level) = self.levels.pop() {
            self.answers.take_value(&level.places, value);
        }
        self.end_value();
    }

    /// Moves on in whatever holds the value that has just ended.
    fn end_value(&mut self) {
        self.state = State::Between;
        let depth = self.levels.len();
        let Some(level) = self.levels.last_mut() else {
            self.documents += 1;
            self.answers.event += 1;
            return;
        };
        match &mut level.contents {
            Contents::Object { has_key } => *has_key = false,
            Contents::Array { items } => {
                *items += 1;
                // The count is kept as it grows, so that it stands if the rest never comes.
                self.answers.take_count(&level.places, *items);
                if depth == 1 {
                    self.answers.event += 1;
                }
            }
        }
    }
}
