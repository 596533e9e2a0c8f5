//! Evaluates expressions.

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;

use super::inputs::{Answer, Inputs};
use super::numbers::{Figure, Node, Operator};
use super::{Cond, Field, Formula, Num, Text, Typed};
use crate::limit::{SECOND, ceil_seconds};
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::policy::{Ratio, pattern};

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Missing(usize),
    /// A limit that the reply knows nothing of, or a response that is not known.
    Unknown,
    /// Overflow, division by zero, or an amount below zero.
    Arithmetic,
    /// The same, in a formula that reads these attributes.
    OutOfRange(AttributeSet),
}

impl<T> Formula<T> {
    /// Says which attributes are behind a fault in this formula's arithmetic.
    pub fn blame(&self, fault: Fault) -> Fault {
        if fault == Fault::Arithmetic {
            Fault::OutOfRange(self.uses.attributes)
        } else {
            fault
        }
    }
}

#[derive(Clone, Copy)]
pub struct Env<'e> {
    inputs: &'e Inputs<'e>,
    answer: Option<&'e Answer<'e>>,
    /// Whether a measure that is not known stands at its estimate, or has no value.
    has_estimates: bool,
    /// Inside `sum`, `any` or `all`: a list, and the item that its name stands for.
    item: Option<&'e (usize, &'e Value<'e>)>,
}

impl<'e> Env<'e> {
    pub fn new(inputs: &'e Inputs<'e>) -> Self {
        Self {
            inputs,
            answer: None,
            has_estimates: true,
            item: None,
        }
    }

    pub fn with_answer(self, answer: &'e Answer<'e>) -> Self {
        Self {
            answer: Some(answer),
            ..self
        }
    }

    /// Gives a value only where the response, so far as it is not known, cannot change it.
    pub fn without_estimates(self) -> Self {
        Self {
            has_estimates: false,
            ..self
        }
    }

    fn value(&self, attribute: usize) -> &'e Value<'e> {
        match self.item {
            Some((list, item)) if *list == attribute => item,
            _ => self.inputs.get(attribute),
        }
    }

    /// What `eval` gives for each item of a list.
    fn for_items<T>(
        self,
        list: usize,
        eval: impl Fn(Env<'_>) -> T,
    ) -> Result<impl Iterator<Item = T>, Fault> {
        let Value::List(items) = self.inputs.get(list) else {
            return Err(Fault::Missing(list));
        };
        Ok(items.iter().map(move |item| {
            eval(Env {
                item: Some(&(list, item)),
                ..self
            })
        }))
    }

    fn field(&self, field: &'e Field) -> &'e Value<'e> {
        match field {
            Field::Attribute(attribute) => self.value(*attribute),
            Field::Cell {
                attribute,
                column,
                cells,
            } => {
                let Ok(row) = self.row(*attribute) else {
                    return &Value::Missing;
                };
                let mut overridden = self.inputs.cells.iter();
                let own = overridden
                    .rfind(|cell| cell.attribute == *attribute && cell.column == Some(*column));
                own.map_or(&cells[row], |cell| &cell.value)
            }
        }
    }

    fn row(&self, attribute: usize) -> Result<usize, Fault> {
        if let Value::Row(row) = self.value(attribute) {
            Ok(*row)
        } else {
            Err(Fault::Missing(attribute))
        }
    }
}

impl Field {
    fn missing(&self) -> Fault {
        let (Self::Attribute(attribute) | Self::Cell { attribute, .. }) = self;
        Fault::Missing(*attribute)
    }
}

impl Num {
    pub fn eval(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        self.node.eval(&env)
    }
}

impl Node {
    fn eval(&self, env: &Env<'_>) -> Result<Ratio, Fault> {
        match self {
            Self::Constant(number) => Ok(*number),
            Self::Field(field) => env.field(field).number().ok_or_else(|| field.missing()),
            Self::Hits => Ok(env.inputs.hits.into()),
            Self::Cost => Ok(env.inputs.cost),
            Self::Now => Ok(env.inputs.now.div_euclid(SECOND).into()),
            Self::Sum(list, term) => env
                .for_items(*list, |env| term.eval(&env))?
                .try_fold(Ratio::ZERO, |sum, term| {
                    sum.plus(term?).ok_or(Fault::Arithmetic)
                }),
            Self::Measure(index, estimate) => match env.inputs.response.get(*index) {
                Some(Some(known)) => Ok(*known),
                _ if env.has_estimates => estimate.eval(env),
                _ => Err(Fault::Unknown),
            },
            Self::Figure(figure, limit) => env
                .answer
                .and_then(|answer| figure.of(answer, *limit))
                .ok_or(Fault::Unknown),
            Self::Ceil(inner) => inner.eval(env).map(Ratio::ceil),
            Self::Floor(inner) => inner.eval(env).map(Ratio::floor),
            Self::Apply(operator, sides) => match (sides[0].eval(env), sides[1].eval(env)) {
                // Nothing times an unknown measure is still nothing.
                (Ok(known), Err(Fault::Unknown)) | (Err(Fault::Unknown), Ok(known))
                    if !env.has_estimates
                        && *operator == Operator::Times
                        && known == Ratio::ZERO =>
                {
                    Ok(known)
                }
                (left, right) => operator.apply(left?, right?).ok_or(Fault::Arithmetic),
            },
            Self::If(parts) => if parts.0.eval(*env)? {
                &parts.1
            } else {
                &parts.2
            }
            .eval(env),
        }
    }
}

impl Figure {
    fn of(self, answer: &Answer<'_>, named: Option<usize>) -> Option<Ratio> {
        let limit = answer.limit(named);
        let seconds = |millis| ceil_seconds(millis).into();
        Some(match self {
            Self::Size => Ratio::from_micros(limit?.size),
            Self::Capacity => Ratio::from_micros(limit?.capacity),
            Self::Used => Ratio::from_micros(limit?.used),
            Self::Remaining => Ratio::from_micros(limit?.remaining),
            Self::ResetIn => seconds(limit?.reset? - answer.now),
            Self::ResetAt => seconds(limit?.reset?),
            Self::NextIn => seconds(limit?.next? - answer.now),
            Self::Window => seconds(limit?.window?),
            Self::Status => i64::from(answer.status).into(),
            Self::RetryAfter => seconds(answer.retry_after),
            Self::RetryAfterMs => answer.retry_after.into(),
            Self::ResetInMs => (limit?.reset? - answer.now).max(0).into(),
            Self::ResetAtMs => limit?.reset?.into(),
            Self::NextInMs => (limit?.next? - answer.now).max(0).into(),
            Self::Overage => Ratio::from_micros(limit?.overage),
            Self::Refusals => answer.refusals.into(),
            Self::RateLimited => answer.rate_limited.into(),
        })
    }
}

impl Cond {
    pub fn eval(&self, env: Env<'_>) -> Result<bool, Fault> {
        let first_that_is = |wanted: bool, parts: &[Self]| {
            let mut results = parts.iter().map(|part| part.eval(env));
            results
                .find(|result| *result != Ok(!wanted))
                .unwrap_or(Ok(!wanted))
        };
        match self {
            Self::Constant(flag) => Ok(*flag),
            Self::Field(field) => match env.field(field) {
                Value::Boolean(flag) => Ok(*flag),
                _ => Err(field.missing()),
            },
            Self::Has(attribute) => Ok(env.inputs.has(*attribute)),
            Self::Not(inner) => inner.eval(env).map(|flag| !flag),
            Self::All(parts) => first_that_is(false, parts),
            Self::Any(parts) => first_that_is(true, parts),
            Self::AnyItem(list, test) => env
                .for_items(*list, |env| test.eval(env))?
                .find(|result| *result != Ok(false))
                .unwrap_or(Ok(false)),
            Self::Compare(answers, sides) => {
                let order = sides[0].eval(env)?.cmp(&sides[1].eval(env)?);
                Ok(answers[(order as isize + 1) as usize])
            }
            Self::RowIn(attribute, rows) => Ok(rows.binary_search(&env.row(*attribute)?).is_ok()),
            Self::If(parts) => parts[if parts[0].eval(env)? { 1 } else { 2 }].eval(env),
            Self::SameText(pair) => Ok(pair[0].eval(env)? == pair[1].eval(env)?),
            Self::TextIn(text, values) => Ok(values.contains(&*text.eval(env)?)),
            Self::AddressIn(attribute, networks) => match env.value(*attribute) {
                Value::Ip(address) => Ok(networks.iter().any(|network| network.contains(address))),
                _ => Err(Fault::Missing(*attribute)),
            },
        }
    }
}

impl Text {
    pub fn eval<'e>(&'e self, env: Env<'e>) -> Result<Cow<'e, [u8]>, Fault> {
        let borrowed = |text: Option<&'e str>| {
            text.map(|text| text.as_bytes().into())
                .ok_or(Fault::Unknown)
        };
        let limit = |named: &Option<usize>| env.answer?.limit(*named);
        match self {
            Self::Constant(text) => borrowed(Some(text)),
            Self::Field(field) => match env.field(field) {
                Value::Text(text) => Ok(Cow::Borrowed(text)),
                _ => Err(field.missing()),
            },
            Self::Row(attribute, table) => borrowed(Some(&table.rows[env.row(*attribute)?])),
            Self::Address(attribute) => match env.value(*attribute) {
                Value::Ip(address) => Ok(address.to_string().into_bytes().into()),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::Network(attribute, lengths) => match env.value(*attribute) {
                Value::Ip(address) => Ok(network(*address, *lengths).into_bytes().into()),
                _ => Err(Fault::Missing(*attribute)),
            },
            Self::Duration(seconds) => {
                let time = seconds.eval(env)?.times(SECOND.into());
                let time = time
                    .and_then(|time| time.ceil().to_whole())
                    .ok_or(Fault::Arithmetic)?;
                Ok(super::duration::write(time).into_bytes().into())
            }
            Self::RouteName => borrowed(env.inputs.route.map(|(name, _)| name)),
            Self::RoutePattern => match env.inputs.route {
                Some((_, Some(own))) => Ok(pattern::spell(own, env.inputs.attributes)
                    .into_bytes()
                    .into()),
                other => borrowed(other.map(|(name, _)| name)),
            },
            Self::LimitName(named) => borrowed(limit(named).map(|limit| &*limit.name)),
            Self::ResetTime(named) => {
                let reset = limit(named)
                    .and_then(|limit| limit.reset)
                    .ok_or(Fault::Unknown)?;
                Ok(crate::clock::rfc3339(ceil_seconds(reset) * SECOND)
                    .into_bytes()
                    .into())
            }
            Self::Code => borrowed(env.answer.map(|answer| answer.code)),
            Self::Message => borrowed(env.answer.map(|answer| answer.message)),
            Self::If(parts) => if parts.0.eval(env)? {
                &parts.1
            } else {
                &parts.2
            }
            .eval(env),
        }
    }
}

/// A network of one address is written as that address.
fn network(address: IpAddr, [v4, v6]: [u8; 2]) -> String {
    let network = IpNet::new(address, if address.is_ipv4() { v4 } else { v6 }).ok();
    let network = network.filter(|network| network.prefix_len() < network.max_prefix_len());
    network.map_or_else(
        || address.to_string(),
        |network| network.trunc().to_string(),
    )
}

impl Typed {
    /// Appends the value as text.
    pub fn write(&self, env: Env<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
        match self {
            Self::Number(number) => number.eval(env)?.write(out),
            Self::Boolean(flag) => out.extend_from_slice(flag.eval(env)?.to_string().as_bytes()),
            Self::Text(text) => out.extend_from_slice(&text.eval(env)?),
        }
        Ok(())
    }
}
