//! Expressions as typed trees, with every name resolved to a position.

mod bounds;
mod check;
mod names;
mod syntax;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;

use super::Ratio;
use super::attribute::{AttributeSet, Table, Value};
use super::facts::{Answer, Facts, LimitStatus};
use crate::limit::{SECOND, ceil_seconds};
pub use check::{Checker, membership};
pub use names::{RESERVED, Scope, Stage};
pub use syntax::Mistake;

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Missing(usize),
    /// A limit that the reply knows nothing of.
    Unknown,
    /// Overflow, division by zero, or an amount below zero.
    Arithmetic,
}

#[derive(Clone, Copy)]
pub struct Env<'e> {
    pub facts: &'e Facts<'e>,
    pub answer: Option<&'e Answer<'e>>,
}

impl<'e> From<&'e Facts<'e>> for Env<'e> {
    fn from(facts: &'e Facts<'e>) -> Self {
        Self { facts, answer: None }
    }
}

/// An expression with what is needed to explain it.
#[derive(Clone, Debug)]
pub struct Formula<T> {
    pub tree: T,
    pub source: String,
    /// Where the source names something, and what.
    pub names: Vec<(Range<usize>, Typed)>,
    pub uses: Uses,
}

impl<T> Formula<T> {
    /// Takes the place of one with a mistake, so that the mistake is reported only once.
    pub fn stand_in(tree: T) -> Self {
        Self { tree, source: String::new(), names: Vec::new(), uses: Uses::default() }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    pub attributes: AttributeSet,
    pub cost: bool,
    pub response: bool,
    pub answer: bool,
    /// Nodes evaluated at most, counting a `let` each time it is used.
    pub weight: usize,
}

#[derive(Clone, Debug)]
pub enum Typed {
    Number(Num),
    Boolean(Cond),
    Text(Text),
}

/// An attribute's value, or a cell in the row that the attribute names.
#[derive(Clone, Debug)]
pub enum Field {
    Attribute(usize),
    Cell { attribute: usize, column: usize, cells: Arc<[Value<'static>]> },
}

#[derive(Clone, Debug)]
pub enum Num {
    Constant(Ratio),
    Field(Field),
    Variable(Variable),
    /// A position in [`Facts::response`], and the estimate to use while that is unknown.
    Measure(usize, Arc<Num>),
    Binary(Operator, Arc<[Num; 2]>),
    Ceil(Arc<Num>),
    Floor(Arc<Num>),
    If(Arc<(Cond, Num, Num)>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Plus,
    Minus,
    Times,
    Over,
    Modulo,
    Min,
    Max,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variable {
    Hits,
    Cost,
    Size,
    Capacity,
    Used,
    Remaining,
    ResetIn,
    ResetAt,
    NextIn,
    Window,
    Status,
    RetryAfter,
    Refusals,
    RateLimited,
}

#[derive(Clone, Debug)]
pub enum Cond {
    Constant(bool),
    Field(Field),
    Has(usize),
    Not(Arc<Cond>),
    All(Arc<[Cond]>),
    Any(Arc<[Cond]>),
    /// The answer when the left is less, equal and greater.
    Compare([bool; 3], Arc<[Num; 2]>),
    SameText(Arc<[Text; 2]>),
    /// The answer for each row.
    RowIn(usize, Arc<[bool]>),
    TextIn(Text, Arc<HashSet<Box<[u8]>>>),
    AddressIn(usize, Arc<[IpNet]>),
    If(Arc<[Cond; 3]>),
}

#[derive(Clone, Debug)]
pub enum Text {
    Constant(Arc<str>),
    Field(Field),
    Row(usize, Arc<Table>),
    Address(usize),
    LimitName,
    ResetTime,
    Code,
    Message,
    If(Arc<(Cond, Text, Text)>),
}

impl Field {
    fn value<'e>(&'e self, env: Env<'e>) -> Result<&'e Value<'e>, Fault> {
        let (Self::Attribute(attribute) | Self::Cell { attribute, .. }) = self;
        match (self, &env.facts.values[*attribute]) {
            (_, Value::Missing) => Err(Fault::Missing(*attribute)),
            (Self::Cell { column, cells, .. }, Value::Row(row)) => {
                let mut overrides = env.facts.cells.iter().rev();
                let own = overrides
                    .find(|cell| cell.attribute == *attribute && cell.column == Some(*column));
                Ok(own.map_or(&cells[*row], |cell| &cell.value))
            }
            (_, value) => Ok(value),
        }
    }
}

impl Num {
    /// Leaves are read in place, which saves most of the calls.
    #[inline(always)]
    pub fn eval(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        match self {
            Self::Constant(number) => Ok(*number),
            Self::Field(field) => match field.value(env)? {
                Value::Number(number) => Ok(*number),
                _ => Err(Fault::Unknown),
            },
            _ => self.compute(env),
        }
    }

    fn compute(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        match self {
            Self::Constant(_) | Self::Field(_) => self.eval(env),
            Self::Variable(variable) => variable.value(env).ok_or(Fault::Unknown),
            Self::Measure(index, estimate) => match env.facts.response.get(*index) {
                Some(Some(measured)) => Ok(*measured),
                _ => estimate.eval(env),
            },
            Self::Binary(operator, pair) => {
                operator.apply(pair[0].eval(env)?, pair[1].eval(env)?).ok_or(Fault::Arithmetic)
            }
            Self::Ceil(inner) => inner.eval(env).map(Ratio::ceil),
            Self::Floor(inner) => inner.eval(env).map(Ratio::floor),
            Self::If(parts) => if parts.0.eval(env)? { &parts.1 } else { &parts.2 }.eval(env),
        }
    }
}

impl Operator {
    fn apply(self, left: Ratio, right: Ratio) -> Option<Ratio> {
        match self {
            Self::Plus => left.plus(right),
            Self::Minus => left.minus(right),
            Self::Times => left.times(right),
            Self::Over => left.over(right),
            Self::Modulo => left.modulo(right),
            Self::Min => Some(left.min(right)),
            Self::Max => Some(left.max(right)),
        }
    }
}

impl Variable {
    fn value(self, env: Env<'_>) -> Option<Ratio> {
        let limit = || env.answer?.limit;
        let seconds_until = |time| Some(ceil_seconds(time? - env.answer?.now).into());
        match self {
            Self::Hits => Some(env.facts.hits),
            Self::Cost => Some(env.facts.cost),
            Self::Size => Some(Ratio::from_micros(limit()?.size)),
            Self::Capacity => Some(Ratio::from_micros(limit()?.capacity)),
            Self::Used => Some(Ratio::from_micros(limit()?.used)),
            Self::Remaining => Some(Ratio::from_micros(limit()?.remaining)),
            Self::ResetIn => seconds_until(limit()?.reset),
            Self::NextIn => seconds_until(limit()?.next),
            Self::ResetAt => Some(ceil_seconds(limit()?.reset?).into()),
            Self::Window => Some(ceil_seconds(limit()?.window?).into()),
            Self::Status => Some(i64::from(env.answer?.status).into()),
            Self::RetryAfter => Some(env.answer?.retry_after.into()),
            Self::Refusals => Some(env.answer?.refusals.into()),
            Self::RateLimited => Some(env.answer?.rate_limited.into()),
        }
    }
}

impl Cond {
    pub fn eval(&self, env: Env<'_>) -> Result<bool, Fault> {
        let first_that_is = |wanted: bool, parts: &[Cond]| {
            parts
                .iter()
                .map(|part| part.eval(env))
                .find(|result| *result != Ok(!wanted))
                .unwrap_or(Ok(!wanted))
        };
        match self {
            Self::Constant(flag) => Ok(*flag),
            Self::Field(field) => Ok(matches!(field.value(env)?, Value::Boolean(true))),
            Self::Has(attribute) => Ok(!matches!(env.facts.values[*attribute], Value::Missing)),
            Self::Not(inner) => inner.eval(env).map(|flag| !flag),
            Self::All(parts) => first_that_is(false, parts),
            Self::Any(parts) => first_that_is(true, parts),
            Self::Compare([less, equal, greater], pair) => {
                Ok(match pair[0].eval(env)?.cmp(&pair[1].eval(env)?) {
                    Ordering::Less => *less,
                    Ordering::Equal => *equal,
                    Ordering::Greater => *greater,
                })
            }
            Self::SameText(pair) => Ok(pair[0].eval(env)? == pair[1].eval(env)?),
            Self::RowIn(attribute, rows) => match env.facts.values[*attribute] {
                Value::Row(row) => Ok(rows[row]),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::TextIn(text, values) => Ok(values.contains(&*text.eval(env)?)),
            Self::AddressIn(attribute, networks) => match &env.facts.values[*attribute] {
                Value::Ip(address) => Ok(networks.iter().any(|network| network.contains(address))),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::If(parts) => parts[if parts[0].eval(env)? { 1 } else { 2 }].eval(env),
        }
    }
}

impl Text {
    pub fn eval<'e>(&'e self, env: Env<'e>) -> Result<Cow<'e, [u8]>, Fault> {
        let answer = env.answer.ok_or(Fault::Unknown);
        let limit = || -> Result<&LimitStatus, Fault> { answer?.limit.ok_or(Fault::Unknown) };
        let borrowed = |text: &'e str| Ok(text.as_bytes().into());
        match self {
            Self::Constant(text) => borrowed(text),
            Self::Field(field) => match field.value(env)? {
                Value::Text(text) => Ok(Cow::Borrowed(text)),
                _ => Err(Fault::Unknown),
            },
            Self::Row(attribute, table) => match env.facts.values[*attribute] {
                Value::Row(row) => borrowed(&table.rows[row]),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::Address(attribute) => match env.facts.values[*attribute] {
                Value::Ip(address) => Ok(address.to_string().into_bytes().into()),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::LimitName => borrowed(&limit()?.name),
            Self::ResetTime => {
                let reset = ceil_seconds(limit()?.reset.ok_or(Fault::Unknown)?) * SECOND;
                Ok(crate::clock::rfc3339(reset).into_bytes().into())
            }
            Self::Code => borrowed(answer?.code),
            Self::Message => borrowed(answer?.message),
            Self::If(parts) => if parts.0.eval(env)? { &parts.1 } else { &parts.2 }.eval(env),
        }
    }
}

impl Typed {
    /// Appends the value as text.
    pub fn write(&self, env: Env<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
        match self {
            Self::Number(number) => {
                let number = number.eval(env)?;
                match number.to_whole() {
                    Some(whole) => {
                        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes())
                    }
                    None => out.extend_from_slice(number.to_string().as_bytes()),
                }
            }
            Self::Boolean(flag) => out.extend_from_slice(flag.eval(env)?.to_string().as_bytes()),
            Self::Text(text) => out.extend_from_slice(&text.eval(env)?),
        }
        Ok(())
    }
}
