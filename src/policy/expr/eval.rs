//! Evaluates expressions.

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;

use super::inputs::{Answer, Finding, Inputs};
use super::numbers::{Figure, MeasureNode, Node, Operator};
use super::{
    Cond, Conditional, Field, Formula, Num, Operands, PrefixLengths, Text, Typed, duration,
};
use crate::clock::rfc3339;
use crate::limit::{SECOND, ceil_seconds};
use crate::policy::value::attribute::{AttributeSet, Value};
use crate::policy::{Ratio, pattern};

/// What `response.status` is taken to be until the response is known.
const ESTIMATED_STATUS: i64 = 200;

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The attribute at this position has no value.
    Missing(usize),
    /// It reads a limit that the reply knows nothing of, or a response that is not known.
    Unknown,
    /// There was an overflow, a division by zero, or an amount below zero.
    Arithmetic,
    /// As `Arithmetic`, in a formula that reads these attributes.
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

/// Everything that one evaluation can see.
#[derive(Clone, Copy)]
pub struct Env<'e> {
    inputs: &'e Inputs<'e>,
    answer: Option<&'e Answer<'e>>,
    basis: Basis,
    /// This is set inside `sum`, `any` and `all`, where the list's name stands for one item.
    item: Option<&'e ListItem<'e>>,
}

/// What an evaluation accepts for a part of the response. Anything less has no value.
#[derive(Clone, Copy, PartialEq)]
enum Basis {
    /// An estimate stands for what is not known.
    Estimated,
    /// Only what has been seen, also of a response that was cut.
    Seen,
    /// Only what nothing more of the response could change.
    Certain,
}

/// The item that a walk over a list has reached.
struct ListItem<'e> {
    /// The attribute that holds the list.
    list: usize,
    value: &'e Value<'e>,
}

impl<'e> Env<'e> {
    pub fn new(inputs: &'e Inputs<'e>) -> Self {
        Self {
            inputs,
            answer: None,
            basis: Basis::Estimated,
            item: None,
        }
    }

    pub fn with_answer(self, answer: &'e Answer<'e>) -> Self {
        Self {
            answer: Some(answer),
            ..self
        }
    }

    /// Makes an expression fail with [`Fault::Unknown`] if it needs a part of the response that has
    /// not been seen. What was seen of a response that was cut still counts.
    pub fn without_estimates(self) -> Self {
        Self {
            basis: Basis::Seen,
            ..self
        }
    }

    /// As [`Self::without_estimates`], and what was seen of a response that was cut is unknown too.
    pub fn only_certain(self) -> Self {
        Self {
            basis: Basis::Certain,
            ..self
        }
    }

    /// Fails unless estimates are accepted.
    fn allow_estimate(&self) -> Result<(), Fault> {
        if self.basis == Basis::Estimated {
            Ok(())
        } else {
            Err(Fault::Unknown)
        }
    }

    /// What is known of the measure at `position`. `None` before the response.
    fn finding(&self, position: usize) -> Option<Finding> {
        self.inputs.response.measures.get(position).copied()
    }

    fn value(&self, attribute: usize) -> &'e Value<'e> {
        match self.item {
            Some(item) if item.list == attribute => item.value,
            _ => self.inputs.get(attribute),
        }
    }

    /// Returns the items of the attribute `list`.
    fn items(&self, list: usize) -> Result<&'e [Value<'e>], Fault> {
        match self.inputs.get(list) {
            Value::List(items) => Ok(items),
            _ => Err(Fault::Missing(list)),
        }
    }

    /// Makes the list's name stand for one of its items.
    fn with_item(self, item: &'e ListItem<'e>) -> Self {
        Self {
            item: Some(item),
            ..self
        }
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
                // The search is from the end, because the last override of a cell wins.
                let overridden = self
                    .inputs
                    .cells
                    .iter()
                    .rfind(|cell| cell.attribute == *attribute && cell.column == Some(*column));
                overridden.map_or(&cells[row], |cell| &cell.value)
            }
        }
    }

    fn address(&self, attribute: usize) -> Result<&'e IpAddr, Fault> {
        match self.value(attribute) {
            Value::Ip(address) => Ok(address),
            _ => Err(Fault::Missing(attribute)),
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
    /// Returns the fault for when this field has no value.
    fn missing(&self) -> Fault {
        let (Self::Attribute(attribute) | Self::Cell { attribute, .. }) = self;
        Fault::Missing(*attribute)
    }
}

impl<T> Conditional<T> {
    /// Evaluates the condition, and returns the branch that it selects.
    fn branch(&self, env: Env<'_>) -> Result<&T, Fault> {
        if self.condition.eval(env)? {
            Ok(&self.then)
        } else {
            Ok(&self.otherwise)
        }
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
            Self::Sum { list, term } => {
                let mut sum = Ratio::ZERO;
                for value in env.items(*list)? {
                    let item = ListItem { list: *list, value };
                    let term = term.eval(&env.with_item(&item))?;
                    sum = sum.plus(term).ok_or(Fault::Arithmetic)?;
                }
                Ok(sum)
            }
            Self::Status => match env.inputs.response.status {
                Some(status) => Ok(i64::from(status).into()),
                None => env.allow_estimate().map(|()| ESTIMATED_STATUS.into()),
            },
            Self::Measure(measure) => measure.eval(env),
            Self::Figure { figure, limit } => {
                let answer = env.answer.ok_or(Fault::Unknown)?;
                figure.of(answer, *limit).ok_or(Fault::Unknown)
            }
            Self::Ceil(inner) => inner.eval(env).map(Ratio::ceil),
            Self::Floor(inner) => inner.eval(env).map(Ratio::floor),
            Self::Apply(operator, operands) => operator.eval(operands, env),
            Self::If(conditional) => conditional.branch(*env)?.eval(env),
        }
    }
}

impl MeasureNode {
    fn eval(&self, env: &Env<'_>) -> Result<Ratio, Fault> {
        let stand_in = match env.finding(self.position) {
            Some(Finding::Reported(amount)) => return Ok(amount),
            Some(Finding::Partial(_)) if env.basis == Basis::Certain => return Err(Fault::Unknown),
            Some(Finding::Partial(amount)) => return Ok(amount),
            Some(Finding::Absent) if self.is_zero_if_absent => return Ok(Ratio::ZERO),
            Some(Finding::Absent | Finding::Unknown) => {
                self.otherwise.as_ref().unwrap_or(&self.estimate)
            }
            Some(Finding::LeftOut) | None => &self.estimate,
        };
        env.allow_estimate()?;
        stand_in.eval(env)
    }
}

impl Operator {
    #[inline]
    fn eval(self, operands: &Operands<Node>, env: &Env<'_>) -> Result<Ratio, Fault> {
        let left = operands.left.eval(env);
        let right = operands.right.eval(env);
        match (left, right) {
            // Zero times an unknown measure is zero, whatever the measure turns out to be.
            (Ok(known), Err(Fault::Unknown)) | (Err(Fault::Unknown), Ok(known))
                if env.basis != Basis::Estimated && self == Self::Times && known == Ratio::ZERO =>
            {
                Ok(known)
            }
            _ => self.apply(left?, right?).ok_or(Fault::Arithmetic),
        }
    }
}

impl Figure {
    /// Reads the figure. It has no value if the answer lacks the limit, or the limit lacks the
    /// figure.
    fn of(self, answer: &Answer<'_>, position: Option<usize>) -> Option<Ratio> {
        let limit = answer.limit(position);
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
        match self {
            Self::Constant(flag) => Ok(*flag),
            Self::Field(field) => match env.field(field) {
                Value::Boolean(flag) => Ok(*flag),
                _ => Err(field.missing()),
            },
            Self::Has(attribute) => Ok(env.inputs.has(*attribute)),
            Self::Reported(measure) => match env.finding(*measure) {
                Some(Finding::Reported(_)) => Ok(true),
                // A count that was cut stands at 0 even if its field never came.
                Some(Finding::Partial(amount)) if amount != Ratio::ZERO => Ok(true),
                Some(Finding::Absent) => Ok(false),
                Some(Finding::Partial(_) | Finding::Unknown | Finding::LeftOut) => {
                    env.allow_estimate().map(|()| false)
                }
                // The reservation is for a response that reports each measure at its estimate.
                None => env.allow_estimate().map(|()| true),
            },
            Self::Absent(measure) => match env.finding(*measure) {
                Some(Finding::Absent) => Ok(true),
                Some(Finding::Reported(_)) => Ok(false),
                _ => env.allow_estimate().map(|()| false),
            },
            Self::Not(inner) => inner.eval(env).map(|flag| !flag),
            Self::All(parts) => {
                for part in parts.iter() {
                    if !part.eval(env)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            Self::Any(parts) => {
                for part in parts.iter() {
                    if part.eval(env)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            Self::AnyItem { list, test } => {
                for value in env.items(*list)? {
                    let item = ListItem { list: *list, value };
                    if test.eval(env.with_item(&item))? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            Self::Compare(comparison, operands) => {
                let left = operands.left.eval(env)?;
                let right = operands.right.eval(env)?;
                Ok(comparison.holds_for(left.cmp(&right)))
            }
            Self::RowIn { attribute, rows } => {
                Ok(rows.binary_search(&env.row(*attribute)?).is_ok())
            }
            Self::If(conditional) => conditional.branch(env)?.eval(env),
            Self::SameText(operands) => Ok(operands.left.eval(env)? == operands.right.eval(env)?),
            Self::TextIn(text, values) => Ok(values.contains(&*text.eval(env)?)),
            Self::AddressIn {
                attribute,
                networks,
            } => {
                let address = env.address(*attribute)?;
                Ok(networks.iter().any(|network| network.contains(address)))
            }
        }
    }
}

impl Text {
    pub fn eval<'e>(&'e self, env: Env<'e>) -> Result<Cow<'e, [u8]>, Fault> {
        let answer = env.answer.ok_or(Fault::Unknown);
        match self {
            Self::Constant(text) => Ok(borrowed(text)),
            Self::Field(field) => match env.field(field) {
                Value::Text(text) => Ok(Cow::Borrowed(text)),
                _ => Err(field.missing()),
            },
            Self::Row { attribute, table } => Ok(borrowed(&table.rows[env.row(*attribute)?])),
            Self::Address(attribute) => Ok(owned(env.address(*attribute)?.to_string())),
            Self::Network { attribute, lengths } => {
                Ok(owned(network(*env.address(*attribute)?, *lengths)))
            }
            Self::Duration(seconds) => {
                let millis = seconds.eval(env)?.times(SECOND.into());
                let millis = millis.and_then(|millis| millis.ceil().to_whole());
                Ok(owned(duration::write(millis.ok_or(Fault::Arithmetic)?)))
            }
            Self::RouteName => {
                let route = env.inputs.route.ok_or(Fault::Unknown)?;
                Ok(borrowed(route.name))
            }
            Self::RoutePattern => {
                let route = env.inputs.route.ok_or(Fault::Unknown)?;
                match route.pattern {
                    Some(matched) => Ok(owned(pattern::spell(matched, env.inputs.attributes))),
                    None => Ok(borrowed(route.name)),
                }
            }
            Self::LimitName(position) => {
                let limit = answer?.limit(*position).ok_or(Fault::Unknown)?;
                Ok(borrowed(&limit.name))
            }
            Self::ResetTime(position) => {
                let limit = answer?.limit(*position).ok_or(Fault::Unknown)?;
                let reset = limit.reset.ok_or(Fault::Unknown)?;
                Ok(owned(rfc3339(ceil_seconds(reset) * SECOND)))
            }
            Self::RefusalCode => Ok(borrowed(answer?.code)),
            Self::RefusalMessage => Ok(borrowed(answer?.message)),
            Self::If(conditional) => conditional.branch(env)?.eval(env),
        }
    }
}

fn borrowed(text: &str) -> Cow<'_, [u8]> {
    Cow::Borrowed(text.as_bytes())
}

fn owned(text: String) -> Cow<'static, [u8]> {
    Cow::Owned(text.into_bytes())
}

/// Writes the network of `address`. A network of one address is written as that address.
fn network(address: IpAddr, lengths: PrefixLengths) -> String {
    let length = if address.is_ipv4() {
        lengths.v4
    } else {
        lengths.v6
    };
    match IpNet::new(address, length) {
        Ok(network) if length < network.max_prefix_len() => network.trunc().to_string(),
        _ => address.to_string(),
    }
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
