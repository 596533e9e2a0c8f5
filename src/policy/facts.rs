//! Everything that an expression can read.

use std::borrow::Cow;
use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::attribute::{Assignment, Attribute, AttributeSet, Kind, Value};
use super::{Name, Ratio};
use crate::limit::{Micros, Millis};

const CAPACITY: usize = AttributeSet::CAPACITY;

/// The word of a missing attribute. No table has such a row, and for the one integer that equals
/// it, the quick form gives way to the exact one.
const NO_WORD: i64 = i64::MIN;

/// A value that does not fit a word. It owns nothing, so it needs no allocating and no dropping.
#[derive(Clone, Copy, Debug)]
enum Wide<'a> {
    Decimal(Ratio),
    Text(&'a [u8]),
    /// A position in [`Rare::kept`].
    KeptText(usize),
    Ip(IpAddr),
}

/// What few requests have.
#[derive(Clone, Debug, Default)]
struct Rare {
    /// Text that neither the request nor the policy holds, such as a rewritten path.
    kept: Vec<Vec<u8>>,
    /// Overridden table cells; the last one for a cell wins.
    cells: Vec<Assignment>,
    /// After the response: its status, then each of the policy's measures.
    response: Vec<Option<Ratio>>,
    /// What `response` lacks has no value, rather than its estimate.
    is_without_estimates: bool,
}

/// One request's values. The later fields are filled in as they become known.
#[derive(Clone, Debug)]
pub struct Facts<'a> {
    attributes: &'a [Attribute],
    /// One for each attribute: an integer, a row, a flag, or a position in `wide`.
    words: [i64; CAPACITY],
    wide: ArrayVec<Wide<'a>, CAPACITY>,
    /// The attributes that have a position in `wide`. Each keeps the one that it has.
    placed: AttributeSet,
    present: AttributeSet,
    rare: Option<Box<Rare>>,
    /// Whether a cell is overridden or the response is known.
    is_amended: bool,
    pub hits: i64,
    pub cost: Ratio,
}

/// The words that a request starts with.
#[derive(Debug)]
pub struct Defaults {
    words: [i64; CAPACITY],
    present: AttributeSet,
    /// The attributes whose default does not fit a word, and is left out here.
    pub wide: AttributeSet,
}

impl Defaults {
    pub fn new(attributes: &[Attribute]) -> Self {
        let words: Vec<_> = attributes.iter().map(|own| word(own, &own.default)).collect();
        let defaulted =
            (0..words.len()).filter(|index| attributes[*index].default != Value::Missing);
        Self {
            present: defaulted.clone().filter(|index| words[*index].is_some()).collect(),
            wide: defaulted.filter(|index| words[*index].is_none()).collect(),
            words: std::array::from_fn(|index| {
                words.get(index).copied().flatten().unwrap_or(NO_WORD)
            }),
        }
    }
}

fn word(attribute: &Attribute, value: &Value<'_>) -> Option<i64> {
    match (value, &attribute.kind) {
        (Value::Number(number), Kind::Number { whole: true, .. }) => number.to_whole(),
        (Value::Boolean(flag), _) => Some((*flag).into()),
        (Value::Row(row), _) => Some(*row as i64),
        _ => None,
    }
}

impl<'a> Facts<'a> {
    #[inline(always)]
    pub fn new(attributes: &'a [Attribute], defaults: &Defaults) -> Self {
        let (wide, placed, rare, is_amended, hits, cost) = Default::default();
        let Defaults { words, present, .. } = *defaults;
        Self { attributes, words, wide, placed, present, rare, is_amended, hits, cost }
    }

    pub fn set(&mut self, index: usize, value: Value<'a>) {
        self.present.insert(index);
        if let Some(word) = word(&self.attributes[index], &value) {
            return self.words[index] = word;
        }
        let wide = match value {
            Value::Number(number) => Wide::Decimal(number),
            Value::Text(Cow::Borrowed(text)) => Wide::Text(text),
            Value::Text(Cow::Owned(text)) => self.keep(text),
            Value::Ip(address) => Wide::Ip(address),
            Value::Missing | Value::Boolean(_) | Value::Row(_) => return self.unset(index),
        };
        if self.placed.contains(index) {
            self.wide[self.words[index] as usize] = wide;
        } else {
            self.placed.insert(index);
            self.words[index] = self.wide.len() as i64;
            self.wide.push(wide);
        }
    }

    fn unset(&mut self, index: usize) {
        self.present.remove(index);
        if !self.placed.contains(index) {
            self.words[index] = NO_WORD;
        }
    }

    fn keep(&mut self, text: Vec<u8>) -> Wide<'a> {
        let kept = &mut self.rare.get_or_insert_default().kept;
        kept.push(text);
        Wide::KeptText(kept.len() - 1)
    }

    /// The word for the first text of the attribute that is `alone` in its set.
    #[inline(always)]
    pub(super) fn place_text(&mut self, alone: AttributeSet, text: &'a [u8]) -> Option<i64> {
        let position = self.wide.len();
        self.wide.try_push(Wide::Text(text)).ok()?;
        self.placed = self.placed.with(alone);
        Some(position as i64)
    }

    /// [`Self::note_present`] must follow.
    #[inline(always)]
    pub(super) fn set_word(&mut self, index: usize, word: i64) {
        self.words[index % CAPACITY] = word;
    }

    pub(super) fn note_present(&mut self, attributes: AttributeSet) {
        self.present = self.present.with(attributes);
    }

    pub fn override_cell(&mut self, cell: Assignment) {
        self.rare.get_or_insert_default().cells.push(cell);
        self.is_amended = true;
    }

    /// The response's status, then each of the policy's measures.
    pub fn set_response(&mut self, response: Vec<Option<Ratio>>) {
        self.rare.get_or_insert_default().response = response;
        self.is_amended = true;
    }

    /// Runs `evaluate` as if no measure had an estimate, so that only what is known gives a value.
    pub fn without_estimates<T>(&mut self, evaluate: impl FnOnce(&mut Self) -> T) -> T {
        let was_amended = std::mem::replace(&mut self.is_amended, true);
        self.rare.get_or_insert_default().is_without_estimates = true;
        let value = evaluate(self);
        (self.is_amended, self.rare.get_or_insert_default().is_without_estimates) =
            (was_amended, false);
        value
    }

    pub fn has_estimates(&self) -> bool {
        !self.rare.as_ref().is_some_and(|rare| rare.is_without_estimates)
    }

    pub fn is_amended(&self) -> bool {
        self.is_amended
    }

    pub fn overridden_cells(&self) -> &[Assignment] {
        self.rare.as_ref().map_or(&[], |rare| &rare.cells)
    }

    pub fn response(&self) -> &[Option<Ratio>] {
        self.rare.as_ref().map_or(&[], |rare| &rare.response)
    }

    pub fn get(&self, index: usize) -> Value<'_> {
        match (self.wide(index), &self.attributes[index].kind) {
            _ if !self.has(index) => Value::Missing,
            (Some(Wide::Decimal(number)), _) => Value::Number(*number),
            (Some(Wide::Ip(address)), _) => Value::Ip(*address),
            (Some(_), _) => Value::Text(self.text(index).unwrap_or_default().into()),
            (None, Kind::Boolean) => Value::Boolean(self.words[index] != 0),
            (None, Kind::Choice(_)) => Value::Row(self.words[index] as usize),
            (None, _) => Value::Number(self.words[index].into()),
        }
    }

    /// The attributes that have a value.
    pub fn present(&self) -> AttributeSet {
        self.present
    }

    pub fn has(&self, index: usize) -> bool {
        self.present.contains(index)
    }

    /// No position is past the end, and taking the remainder spares checking for one.
    #[inline(always)]
    fn word(&self, index: usize) -> i64 {
        self.words[index % CAPACITY]
    }

    #[inline(always)]
    fn wide(&self, index: usize) -> Option<&Wide<'a>> {
        let is_wide = self.placed.shared_with(self.present).contains(index);
        self.wide.get(self.word(index) as usize).filter(|_| is_wide)
    }

    /// Of any attribute.
    #[inline(always)]
    pub fn text(&self, index: usize) -> Option<&[u8]> {
        match self.wide(index)? {
            Wide::Text(text) => Some(text),
            Wide::KeptText(at) => Some(&self.rare.as_ref()?.kept[*at]),
            _ => None,
        }
    }

    // The rest trust the type checker to name an attribute of their type.

    pub fn number(&self, index: usize) -> Option<Ratio> {
        match self.wide(index) {
            Some(Wide::Decimal(number)) => Some(*number),
            _ => self.has(index).then(|| self.words[index].into()),
        }
    }

    /// For the quick form: `None` also for the least integer.
    #[inline(always)]
    pub fn integer(&self, index: usize) -> Option<i64> {
        match self.word(index) {
            NO_WORD => None,
            word => Some(word),
        }
    }

    #[inline(always)]
    pub fn row(&self, index: usize) -> Option<usize> {
        usize::try_from(self.word(index)).ok()
    }

    /// What `column` holds in the row that the attribute names.
    #[inline(always)]
    pub fn cell<T: Copy>(&self, index: usize, column: &[T]) -> Option<T> {
        // Taken as unsigned, the word of a missing attribute is past the end.
        column.get(usize::try_from(self.word(index) as u64).ok()?).copied()
    }
}

/// What a reply's templates can read besides the [`Facts`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer<'a> {
    pub now: Millis,
    pub limit: Option<&'a LimitStatus>,
    pub status: u16,
    pub code: &'a str,
    pub message: &'a str,
    pub retry_after: i64,
    pub refusals: i64,
    pub rate_limited: i64,
}

/// One limit as a caller sees it. A limit that counts whole units shows whole numbers: use is
/// rounded up and what remains is rounded down.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LimitStatus {
    pub name: Name,
    /// The policy's `limit`.
    pub size: Micros,
    /// The most that can be in use: a bucket's burst, or the size with what was granted.
    pub capacity: Micros,
    pub used: Micros,
    pub remaining: Micros,
    /// When the use is back at zero; `None` if time alone does not bring it there.
    pub reset: Option<Millis>,
    /// When the oldest request in a sliding window stops counting; otherwise as `reset`.
    pub next: Option<Millis>,
    pub window: Option<Millis>,
    /// What the request drew, or would have.
    pub amount: Micros,
    pub exceeded: bool,
    pub shadow: bool,
}
