//! Checks `==` and `in`, which both ask whether a value is among some others.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Checked, Checker};
use crate::policy::expr::syntax::{Form, Mistake, Syntax};
use crate::policy::expr::{
    Comparison, Cond, Conditional, Field, Num, Operands, Scope, Text, Typed,
};
use crate::policy::value::attribute::{Kind, Value};

impl Checker<'_> {
    /// Checks `left == right`.
    pub(super) fn equals(&mut self, left: &Syntax<'_>, right: &Syntax<'_>) -> Checked<Cond> {
        // Quoted text goes on the right, where it is checked against the attribute's type.
        if matches!(left.form, Form::Text(_)) {
            self.among(right, std::slice::from_ref(left))
        } else {
            self.among(left, std::slice::from_ref(right))
        }
    }

    /// Checks `left in [items]`.
    pub(super) fn among(&mut self, left: &Syntax<'_>, items: &[Syntax<'_>]) -> Checked<Cond> {
        let weight_before = self.uses.weight;
        let tested = self.any(left)?;
        if let Typed::Text(text) = &tested
            && let Some(literals) = text_literals(items)
        {
            return among_literals(self.scope, text, literals)
                .map_err(|(item, hint)| (items[item].range.start, hint));
        }
        // The left side is evaluated once for each item.
        let left_weight = self.uses.weight - weight_before;
        self.uses.weight += left_weight * items.len().saturating_sub(1);
        let mut tests = Vec::new();
        for item in items {
            tests.push(self.same_as(tested.clone(), item)?);
        }
        Ok(Cond::Any(tests.into()))
    }

    /// Builds the test that `item` has the same value as `tested`.
    fn same_as(&mut self, tested: Typed, item: &Syntax<'_>) -> Checked<Cond> {
        Ok(match tested {
            Typed::Number(number) => number.compare(Comparison::EQUAL, self.number(item)?),
            Typed::Text(text) => Cond::SameText(Operands::new(text, self.text(item)?)),
            Typed::Boolean(flag) => {
                // For truth values, `a == b` is `a ? b : !b`.
                let other = self.condition(item)?;
                Cond::If(Conditional::new(flag, other.clone(), other.negated()))
            }
        })
    }
}

/// Returns the texts of `items`, if all of them are quoted text.
fn text_literals(items: &[Syntax<'_>]) -> Option<Vec<String>> {
    let mut literals = Vec::new();
    for item in items {
        let Form::Text(text) = item.form else {
            return None;
        };
        literals.push(text.to_owned());
    }
    Some(literals)
}

/// Builds the test that `text` is one of `literals`. It fails as [`membership`] does.
fn among_literals(scope: &Scope, text: &Text, literals: Vec<String>) -> Result<Cond, Mistake> {
    match text {
        Text::Row { attribute, .. }
        | Text::Address(attribute)
        | Text::Field(Field::Attribute(attribute)) => membership(scope, *attribute, &literals),
        _ => {
            let values = literals
                .into_iter()
                .map(|literal| literal.into_bytes().into());
            Ok(Cond::TextIn(text.clone(), Arc::new(values.collect())))
        }
    }
}

/// Builds the test that the attribute at `index` has one of `values`, each read as the attribute's
/// type. An address is tested against CIDR ranges. A mistake holds the position of the bad value in
/// `values`, in place of a byte offset.
pub fn membership(scope: &Scope, index: usize, values: &[String]) -> Result<Cond, Mistake> {
    let attribute = &scope.attributes[index];
    if matches!(attribute.kind, Kind::Ip) {
        let networks = parse_each(values, parse_network)?.into();
        return Ok(Cond::AddressIn {
            attribute: index,
            networks,
        });
    }
    let values = parse_each(values, |text| attribute.parse_literal(text))?;
    Ok(match &attribute.kind {
        Kind::Choice(_) => {
            let mut rows: Vec<_> = values.iter().filter_map(Value::row).collect();
            // Evaluation finds a row by binary search.
            rows.sort_unstable();
            Cond::RowIn {
                attribute: index,
                rows: rows.into(),
            }
        }
        Kind::Number { .. } | Kind::Boolean => {
            Cond::Any(values.iter().map(|value| has_value(index, value)).collect())
        }
        _ => {
            let text = Text::Field(Field::Attribute(index));
            let spellings = values.iter().map(|value| attribute.spell(value).into());
            Cond::TextIn(text, Arc::new(spellings.collect()))
        }
    })
}

/// Parses all of `values`, or gives the position of the first that is wrong.
fn parse_each<T>(
    values: &[String],
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, Mistake> {
    let mut parsed = Vec::new();
    for (position, text) in values.iter().enumerate() {
        parsed.push(parse(text).map_err(|hint| (position, hint))?);
    }
    Ok(parsed)
}

/// Reads a CIDR range, or an address as a range of one.
fn parse_network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    if let Ok(network) = text.parse() {
        return Ok(network);
    }
    match text.parse::<IpAddr>() {
        // A request's address is made canonical too, so `::ffff:10.0.0.1` matches `10.0.0.1`.
        Ok(address) => Ok(address.to_canonical().into()),
        Err(_) => Err("expected an address or a range such as 10.0.0.0/8".into()),
    }
}

/// Builds the test that the attribute at `index`, a number or a boolean, is `value`.
fn has_value(index: usize, value: &Value<'_>) -> Cond {
    match value {
        Value::Number(number) => {
            Num::attribute(index, false).compare(Comparison::EQUAL, Num::constant(*number))
        }
        Value::Boolean(true) => Cond::Field(Field::Attribute(index)),
        _ => Cond::Field(Field::Attribute(index)).negated(),
    }
}
