//! Everything that an expression can read.

use std::borrow::Cow;
use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::attribute::{Assignment, AttributeSet, Value};
use super::{Name, Ratio};
use crate::limit::{Micros, Millis};

/// A [`Value`] that owns nothing, so that a request's values need no allocating and no dropping.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
enum Slot<'a> {
    Missing,
    Integer(i64),
    /// Any other number.
    Number(Ratio),
    Boolean(bool),
    Text(&'a [u8]),
    /// A position in [`Facts::kept`].
    KeptText(usize),
    Ip(IpAddr),
    Row(usize),
}

/// One request's values. The later fields are filled in as they become known.
#[derive(Clone, Debug, Default)]
pub struct Facts<'a> {
    /// One for each of the policy's attributes.
    slots: ArrayVec<Slot<'a>, { AttributeSet::CAPACITY }>,
    present: AttributeSet,
    /// Text that neither the request nor the policy holds, such as a rewritten path.
    kept: Vec<Vec<u8>>,
    /// Overridden table cells; the last one for a cell wins.
    pub cells: Vec<Assignment>,
    pub hits: i64,
    pub cost: Ratio,
    /// After the response: its status, then each of the policy's measures.
    pub response: Vec<Option<Ratio>>,
}

impl<'a> Facts<'a> {
    /// Makes room for `count` attributes, all missing.
    #[inline(always)]
    pub fn declare(&mut self, count: usize) {
        static MISSING: [Slot<'_>; AttributeSet::CAPACITY] = [Slot::Missing; _];
        // A policy with more attributes than fit does not compile.
        let _ = self.slots.try_extend_from_slice(&MISSING[..count]);
    }

    #[inline(always)]
    pub fn set(&mut self, index: usize, value: Value<'a>) {
        self.present.insert(index);
        self.slots[index] = match value {
            Value::Missing => {
                self.present.remove(index);
                Slot::Missing
            }
            Value::Number(number) => {
                number.as_integer().map_or(Slot::Number(number), Slot::Integer)
            }
            Value::Boolean(flag) => Slot::Boolean(flag),
            Value::Text(Cow::Borrowed(text)) => Slot::Text(text),
            Value::Text(Cow::Owned(text)) => self.keep(text),
            Value::Ip(address) => Slot::Ip(address),
            Value::Row(row) => Slot::Row(row),
        };
    }

    #[cold]
    fn keep(&mut self, text: Vec<u8>) -> Slot<'a> {
        self.kept.push(text);
        Slot::KeptText(self.kept.len() - 1)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Value<'_> {
        match self.slots[index] {
            Slot::Missing => Value::Missing,
            Slot::Integer(number) => Value::Number(number.into()),
            Slot::Number(number) => Value::Number(number),
            Slot::Boolean(flag) => Value::Boolean(flag),
            Slot::Text(text) => Value::Text(text.into()),
            Slot::KeptText(at) => Value::Text(self.kept[at].as_slice().into()),
            Slot::Ip(address) => Value::Ip(address),
            Slot::Row(row) => Value::Row(row),
        }
    }

    /// The attributes that have a value.
    pub fn present(&self) -> AttributeSet {
        self.present
    }

    pub fn has(&self, index: usize) -> bool {
        self.present.contains(index)
    }

    #[inline(always)]
    pub fn number(&self, index: usize) -> Option<Ratio> {
        match *self.slots.get(index)? {
            Slot::Integer(number) => Some(number.into()),
            Slot::Number(number) => Some(number),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn integer(&self, index: usize) -> Option<i64> {
        if let Slot::Integer(number) = self.slots.get(index)? { Some(*number) } else { None }
    }

    #[inline(always)]
    pub fn row(&self, index: usize) -> Option<usize> {
        if let Slot::Row(row) = self.slots.get(index)? { Some(*row) } else { None }
    }

    /// What `column` holds in the row that the attribute names.
    #[inline(always)]
    pub fn cell<T: Copy>(&self, index: usize, column: &[T]) -> Option<T> {
        column.get(self.row(index)?).copied()
    }

    #[inline(always)]
    pub fn text(&self, index: usize) -> Option<&[u8]> {
        match self.slots.get(index)? {
            Slot::Text(text) => Some(text),
            Slot::KeptText(at) => Some(&self.kept[*at]),
            _ => None,
        }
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
