//! Checks `==` and `in`, which both ask whether a value is among some others.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Checked, Checker};
use crate::policy::expr::syntax::{Form, Mistake, Syntax};
use crate::policy::expr::{Cond, Field, Num, Scope, Text, Typed};
use crate::policy::value::attribute::{Kind, Value};

const EQUAL: [bool; 3] = [false, true, false];

impl Checker<'_> {
    pub(super) fn equals(&mut self, left: &Syntax<'_>, right: &Syntax<'_>) -> Checked<Cond> {
        let (left, right) = if matches!(left.form, Form::Text(_)) {
            (right, left)
        } else {
            (left, right)
        };
        self.among(left, std::slice::from_ref(right))
    }

    pub(super) fn among(&mut self, left: &Syntax<'_>, items: &[Syntax<'_>]) -> Checked<Cond> {
        let weight_before = self.uses.weight;
        let subject = self.any(left)?;
        let literal = |item: &Syntax<'_>| {
            if let Form::Text(text) = item.form {
                Some(text.to_owned())
            } else {
                None
            }
        };
        let literals: Option<Vec<String>> = items.iter().map(literal).collect();
        if let (Typed::Text(text), Some(literals)) = (&subject, literals) {
            let (Text::Row(index, _) | Text::Address(index) | Text::Field(Field::Attribute(index))) =
                text
            else {
                let values = literals
                    .into_iter()
                    .map(|text| text.into_bytes().into())
                    .collect();
                return Ok(Cond::TextIn(text.clone(), Arc::new(values)));
            };
            return membership(self.scope, *index, &literals)
                .map_err(|(item, hint)| (items[item].range.start, hint));
        }
        // The subject is evaluated once for each item.
        self.uses.weight += (self.uses.weight - weight_before) * items.len().saturating_sub(1);
        let same = |item| match subject.clone() {
            Typed::Number(number) => Ok(number.compare(EQUAL, self.number(item)?)),
            Typed::Text(text) => Ok(Cond::SameText([text, self.text(item)?].into())),
            Typed::Boolean(flag) => {
                let other = self.condition(item)?;
                Ok(Cond::If([flag, other.clone(), other.negated()].into()))
            }
        };
        items
            .iter()
            .map(same)
            .collect::<Checked<_>>()
            .map(Cond::Any)
    }
}

/// Whether an attribute has one of `values`, each read as the attribute's type. An address is
/// tested against CIDR ranges. A mistake comes with the position of its value.
pub fn membership(scope: &Scope, index: usize, values: &[String]) -> Result<Cond, Mistake> {
    let attribute = &scope.attributes[index];
    if matches!(attribute.kind, Kind::Ip) {
        let network = |(item, text): (usize, &String)| {
            let single = || {
                text.trim()
                    .parse::<IpAddr>()
                    .map(|address| address.to_canonical().into())
            };
            let network = text.trim().parse::<IpNet>().or_else(|_| single());
            network.map_err(|_| {
                (
                    item,
                    "expected an address or a range such as 10.0.0.0/8".into(),
                )
            })
        };
        return Ok(Cond::AddressIn(
            index,
            values
                .iter()
                .enumerate()
                .map(network)
                .collect::<Result<_, _>>()?,
        ));
    }
    let parse =
        |(item, text): (usize, &String)| attribute.parse_literal(text).map_err(|hint| (item, hint));
    let values: Vec<Value<'_>> = values
        .iter()
        .enumerate()
        .map(parse)
        .collect::<Result<_, _>>()?;
    let field = Field::Attribute(index);
    let is = |value: &Value<'_>| match value {
        Value::Number(number) => {
            Num::attribute(index, false).compare(EQUAL, Num::constant(*number))
        }
        Value::Boolean(true) => Cond::Field(field.clone()),
        _ => Cond::Field(field.clone()).negated(),
    };
    Ok(match &attribute.kind {
        Kind::Choice(_) => {
            let row = |value: &Value<'_>| {
                if let Value::Row(row) = value {
                    Some(*row)
                } else {
                    None
                }
            };
            let mut rows: Vec<_> = values.iter().filter_map(row).collect();
            rows.sort_unstable();
            Cond::RowIn(index, rows.into())
        }
        Kind::Number { .. } | Kind::Boolean => Cond::Any(values.iter().map(is).collect()),
        _ => {
            let spellings = values.iter().map(|value| attribute.spell(value).into());
            Cond::TextIn(Text::Field(field.clone()), Arc::new(spellings.collect()))
        }
    })
}
