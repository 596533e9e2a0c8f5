//! Evaluates expressions.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;

use super::numbers::Evaluator;
use super::{Cond, Field, Num, Text, Typed, Variable};
use crate::limit::{Millis, SECOND, ceil_seconds};
use crate::policy::Ratio;
use crate::policy::attribute::Value;
use crate::policy::facts::{Answer, Facts};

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

/// One evaluation. A failing node notes why here and gives `None`, which keeps results in registers.
pub struct Run<'e> {
    pub(super) facts: &'e Facts<'e>,
    answer: Option<&'e Answer<'e>>,
    fault: Cell<Fault>,
}

impl<'e> Env<'e> {
    #[inline(always)]
    fn run<T>(self, evaluate: impl FnOnce(&Run<'e>) -> Option<T>) -> Result<T, Fault> {
        let run =
            Run { facts: self.facts, answer: self.answer, fault: Cell::new(Fault::Arithmetic) };
        evaluate(&run).ok_or_else(|| run.fault.get())
    }
}

impl Num {
    #[inline]
    pub fn eval(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        env.run(|run| self.value(run))
    }
}

impl Cond {
    #[inline]
    pub fn eval(&self, env: Env<'_>) -> Result<bool, Fault> {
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

impl Variable {
    pub(super) fn evaluator(self) -> Evaluator<Ratio> {
        fn of_answer(
            read: impl Fn(&Answer<'_>) -> Option<Ratio> + Send + Sync + 'static,
        ) -> Evaluator<Ratio> {
            Arc::new(move |run| run.answer.and_then(&read).or_else(|| run.fail(Fault::Unknown)))
        }
        let seconds = |span: Millis| Some(ceil_seconds(span).into());
        match self {
            Self::Hits => Arc::new(|run| Some(run.facts.hits)),
            Self::Cost => Arc::new(|run| Some(run.facts.cost)),
            Self::Size => of_answer(|answer| Some(Ratio::from_micros(answer.limit?.size))),
            Self::Capacity => of_answer(|answer| Some(Ratio::from_micros(answer.limit?.capacity))),
            Self::Used => of_answer(|answer| Some(Ratio::from_micros(answer.limit?.used))),
            Self::Remaining => {
                of_answer(|answer| Some(Ratio::from_micros(answer.limit?.remaining)))
            }
            Self::ResetIn => of_answer(move |answer| seconds(answer.limit?.reset? - answer.now)),
            Self::NextIn => of_answer(move |answer| seconds(answer.limit?.next? - answer.now)),
            Self::ResetAt => of_answer(move |answer| seconds(answer.limit?.reset?)),
            Self::Window => of_answer(move |answer| seconds(answer.limit?.window?)),
            Self::Status => of_answer(|answer| Some(i64::from(answer.status).into())),
            Self::RetryAfter => of_answer(|answer| Some(answer.retry_after.into())),
            Self::Refusals => of_answer(|answer| Some(answer.refusals.into())),
            Self::RateLimited => of_answer(|answer| Some(answer.rate_limited.into())),
        }
    }
}

impl<'e> Run<'e> {
    #[cold]
    fn fail<T>(&self, fault: Fault) -> Option<T> {
        self.fault.set(fault);
        None
    }

    #[cold]
    fn missing<T>(&self, field: &Field) -> Option<T> {
        let (Field::Attribute(attribute) | Field::Cell { attribute, .. }) = field;
        self.fail(Fault::Missing(*attribute))
    }

    #[inline(always)]
    fn field(&self, field: &'e Field) -> Option<&'e Value<'e>> {
        match field {
            Field::Attribute(attribute) => self.facts.values.get(*attribute),
            Field::Cell { attribute, column, cells } => match self.facts.values.get(*attribute)? {
                Value::Row(row) if self.facts.cells.is_empty() => cells.get(*row),
                Value::Row(row) => self.overridden(*attribute, *column).or(cells.get(*row)),
                _ => None,
            },
        }
    }

    #[cold]
    fn overridden(&self, attribute: usize, column: usize) -> Option<&'e Value<'e>> {
        let own = self
            .facts
            .cells
            .iter()
            .rfind(|cell| cell.attribute == attribute && cell.column == Some(column));
        own.map(|cell| &cell.value)
    }

    #[inline(always)]
    pub(super) fn number(&self, attribute: usize) -> Option<Ratio> {
        self.facts
            .values
            .get(attribute)
            .and_then(Value::number)
            .or_else(|| self.fail(Fault::Missing(attribute)))
    }

    #[inline(always)]
    pub(super) fn cell(&self, attribute: usize, column: usize, cells: &[Ratio]) -> Option<Ratio> {
        match self.facts.values.get(attribute) {
            Some(Value::Row(row)) if self.facts.cells.is_empty() => cells.get(*row).copied(),
            Some(Value::Row(row)) => {
                self.overridden(attribute, column).map_or(cells.get(*row).copied(), Value::number)
            }
            _ => self.fail(Fault::Missing(attribute)),
        }
    }

    /// The commonest conditions are answered in place.
    #[inline(always)]
    pub(super) fn condition(&self, condition: &'e Cond) -> Option<bool> {
        match condition {
            Cond::Compare(comparison) => comparison.0(self),
            Cond::RowIn(attribute, rows) => match self.facts.values.get(*attribute) {
                Some(Value::Row(row)) => rows.get(*row).copied(),
                _ => self.fail(Fault::Missing(*attribute)),
            },
            _ => self.other_condition(condition),
        }
    }

    #[inline(never)]
    fn other_condition(&self, condition: &'e Cond) -> Option<bool> {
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
                Some(Value::Boolean(flag)) => Some(*flag),
                _ => self.missing(field),
            },
            Cond::Has(attribute) => Some(!matches!(self.facts.values[*attribute], Value::Missing)),
            Cond::Not(inner) => self.condition(inner).map(|flag| !flag),
            Cond::All(parts) => first_that_is(false, parts),
            Cond::Any(parts) => first_that_is(true, parts),
            Cond::Compare(_) | Cond::RowIn(..) => self.condition(condition),
            Cond::If(parts) => {
                self.condition(&parts[if self.condition(&parts[0])? { 1 } else { 2 }])
            }
            Cond::SameText(pair) => Some(self.text(&pair[0])? == self.text(&pair[1])?),
            Cond::TextIn(text, values) => Some(values.contains(&*self.text(text)?)),
            Cond::AddressIn(attribute, networks) => match &self.facts.values[*attribute] {
                Value::Ip(address) => {
                    Some(networks.iter().any(|network| network.contains(address)))
                }
                _ => self.fail(Fault::Missing(*attribute)),
            },
        }
    }

    fn text(&self, text: &'e Text) -> Option<Cow<'e, [u8]>> {
        let borrowed = |text: Option<&'e str>| {
            text.map(|text| text.as_bytes().into()).or_else(|| self.fail(Fault::Unknown))
        };
        let limit = self.answer.and_then(|answer| answer.limit);
        match text {
            Text::Constant(text) => borrowed(Some(text)),
            Text::Field(field) => match self.field(field) {
                Some(Value::Text(text)) => Some(Cow::Borrowed(text)),
                _ => self.missing(field),
            },
            Text::Row(attribute, table) => match self.facts.values[*attribute] {
                Value::Row(row) => borrowed(Some(&table.rows[row])),
                _ => self.fail(Fault::Missing(*attribute)),
            },
            Text::Address(attribute) => match self.facts.values[*attribute] {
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
            Text::Code => borrowed(self.answer.map(|answer| answer.code)),
            Text::Message => borrowed(self.answer.map(|answer| answer.message)),
            Text::If(parts) => {
                self.text(if self.condition(&parts.0)? { &parts.1 } else { &parts.2 })
            }
        }
    }
}
