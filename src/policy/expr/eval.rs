//! Evaluates expressions.

use std::borrow::Cow;
use std::cell::Cell;

use super::{Cond, Field, Text, Typed};
use crate::limit::{SECOND, ceil_seconds};
use crate::policy::Ratio;
use crate::policy::attribute::Value;
use crate::policy::facts::{Answer, Facts};

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Missing(usize),
    /// A limit that the reply knows nothing of, or a response that is not known.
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

/// One evaluation in the exact form. A failing node notes why here and gives `None`.
pub struct Run<'e> {
    pub(super) env: Env<'e>,
    fault: Cell<Fault>,
}

impl<'e> Env<'e> {
    #[inline(never)]
    pub(super) fn run<T>(self, evaluate: impl FnOnce(&Run<'e>) -> Option<T>) -> Result<T, Fault> {
        let run = Run { env: self, fault: Cell::new(Fault::Arithmetic) };
        evaluate(&run).ok_or_else(|| run.fault.get())
    }

    /// Whether the [quick form](super::quick) applies.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        !self.facts.is_amended()
    }
}

impl Cond {
    #[inline(always)]
    pub fn eval(&self, env: Env<'_>) -> Result<bool, Fault> {
        let quick = if env.is_plain() { self.quick(env) } else { None };
        quick.map_or_else(|| self.exact(env), Ok)
    }

    pub(super) fn exact(&self, env: Env<'_>) -> Result<bool, Fault> {
        env.run(|run| run.condition(self))
    }
}

impl Text {
    pub fn eval<'e>(&'e self, env: Env<'e>) -> Result<Cow<'e, [u8]>, Fault> {
        env.run(|run| run.text(self))
    }
}

impl Typed {
    /// Appends the value as text.
    pub fn write(&self, env: Env<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
        match self {
            Self::Number(number) => out.extend_from_slice(number.eval(env)?.to_string().as_bytes()),
            Self::Boolean(flag) => out.extend_from_slice(flag.eval(env)?.to_string().as_bytes()),
            Self::Text(text) => out.extend_from_slice(&text.eval(env)?),
        }
        Ok(())
    }
}

impl<'e> Run<'e> {
    #[cold]
    pub(super) fn fail<T>(&self, fault: Fault) -> Option<T> {
        self.fault.set(fault);
        None
    }

    #[cold]
    fn missing<T>(&self, field: &Field) -> Option<T> {
        let (Field::Attribute(attribute) | Field::Cell { attribute, .. }) = field;
        self.fail(Fault::Missing(*attribute))
    }

    fn field(&self, field: &'e Field) -> Option<Value<'e>> {
        match field {
            Field::Attribute(attribute) => Some(self.env.facts.get(*attribute)),
            Field::Cell { attribute, column, cells } => {
                let row = self.env.facts.row(*attribute)?;
                self.overridden(*attribute, *column).or(cells.get(row)).map(Value::borrowed)
            }
        }
    }

    fn overridden(&self, attribute: usize, column: usize) -> Option<&'e Value<'e>> {
        let own = self
            .env
            .facts
            .overridden_cells()
            .iter()
            .rfind(|cell| cell.attribute == attribute && cell.column == Some(column));
        own.map(|cell| &cell.value)
    }

    pub(super) fn number(&self, attribute: usize) -> Option<Ratio> {
        self.env.facts.number(attribute).or_else(|| self.fail(Fault::Missing(attribute)))
    }

    fn row(&self, attribute: usize) -> Option<usize> {
        self.env.facts.row(attribute).or_else(|| self.fail(Fault::Missing(attribute)))
    }

    pub(super) fn cell(&self, attribute: usize, column: usize, cells: &[Ratio]) -> Option<Ratio> {
        let listed = cells.get(self.row(attribute)?).copied();
        self.overridden(attribute, column).map_or(listed, Value::number)
    }

    pub(super) fn condition(&self, condition: &'e Cond) -> Option<bool> {
        let first_that_is = |wanted: bool, parts: &'e [Cond]| {
            parts
                .iter()
                .map(|part| self.condition(part))
                .find(|result| *result != Some(!wanted))
                .unwrap_or(Some(!wanted))
        };
        match condition {
            Cond::Constant(flag) => Some(*flag),
            Cond::Field(field) => match self.field(field) {
                Some(Value::Boolean(flag)) => Some(flag),
                _ => self.missing(field),
            },
            Cond::Has(attribute) => Some(self.env.facts.has(*attribute)),
            Cond::Not(inner) => self.condition(inner).map(|flag| !flag),
            Cond::All(parts) => first_that_is(false, parts),
            Cond::Any(parts) => first_that_is(true, parts),
            Cond::Compare(comparison) => comparison.holds(self),
            Cond::Quick(inner, _) => self.condition(inner),
            Cond::RowIn(attribute, rows) => {
                Some(rows.binary_search(&self.row(*attribute)?).is_ok())
            }
            Cond::If(parts) => {
                self.condition(&parts[if self.condition(&parts[0])? { 1 } else { 2 }])
            }
            Cond::SameText(pair) => Some(self.text(&pair[0])? == self.text(&pair[1])?),
            Cond::TextIn(text, values) => Some(values.contains(&*self.text(text)?)),
            Cond::AddressIn(attribute, networks) => match self.env.facts.get(*attribute) {
                Value::Ip(address) => {
                    Some(networks.iter().any(|network| network.contains(&address)))
                }
                _ => self.fail(Fault::Missing(*attribute)),
            },
        }
    }

    fn text(&self, text: &'e Text) -> Option<Cow<'e, [u8]>> {
        let borrowed = |text: Option<&'e str>| {
            text.map(|text| text.as_bytes().into()).or_else(|| self.fail(Fault::Unknown))
        };
        let limit = self.env.answer.and_then(|answer| answer.limit);
        match text {
            Text::Constant(text) => borrowed(Some(text)),
            Text::Field(field) => match self.field(field) {
                Some(Value::Text(text)) => Some(text),
                _ => self.missing(field),
            },
            Text::Row(attribute, table) => borrowed(Some(&table.rows[self.row(*attribute)?])),
            Text::Address(attribute) => match self.env.facts.get(*attribute) {
                Value::Ip(address) => Some(address.to_string().into_bytes().into()),
                _ => self.fail(Fault::Missing(*attribute)),
            },
            Text::LimitName => borrowed(limit.map(|limit| &*limit.name)),
            Text::ResetTime => match limit.and_then(|limit| limit.reset) {
                Some(reset) => {
                    Some(crate::clock::rfc3339(ceil_seconds(reset) * SECOND).into_bytes().into())
                }
                None => self.fail(Fault::Unknown),
            },
            Text::Code => borrowed(self.env.answer.map(|answer| answer.code)),
            Text::Message => borrowed(self.env.answer.map(|answer| answer.message)),
            Text::If(parts) => {
                self.text(if self.condition(&parts.0)? { &parts.1 } else { &parts.2 })
            }
        }
    }
}
