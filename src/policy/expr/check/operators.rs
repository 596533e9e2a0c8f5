//! Checks operators, and the functions that take single values.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Checked, Checker};
use crate::policy::Ratio;
use crate::policy::expr::syntax::{Form, Syntax};
use crate::policy::expr::{
    Comparison, Cond, Conditional, Num, Operator, PrefixLengths, Text, Typed,
};
use crate::text::suggest;

/// Every function's name, for the hint after a misspelt one.
const FUNCTIONS: [&str; 13] = [
    "ceil", "floor", "min", "max", "has", "sum", "any", "all", "count", "network", "duration",
    "reported", "absent",
];

/// `network(address)` gives a single IPv4 address, or an IPv6 /64.
const DEFAULT_PREFIX_LENGTHS: PrefixLengths = PrefixLengths { v4: 32, v6: 64 };

impl Checker<'_> {
    /// Checks the operator or function `name`. A long sum recurses through here, so the work is
    /// divided between two functions to keep the stack frames small.
    pub(super) fn apply(
        &mut self,
        name: &str,
        operands: &[Syntax<'_>],
        at: usize,
    ) -> Checked<Typed> {
        match self.logic(name, operands)? {
            Some(typed) => Ok(typed),
            None => self.arithmetic(name, operands, at).map(Typed::Number),
        }
    }

    /// Checks a condition or a `? :`. Returns `None` for anything else.
    fn logic(&mut self, name: &str, operands: &[Syntax<'_>]) -> Checked<Option<Typed>> {
        let condition = match (name, operands) {
            ("?", [condition, then, otherwise]) => {
                return self.choose(condition, then, otherwise).map(Some);
            }
            ("!", [inner]) => self.condition(inner)?.negated(),
            ("&&", [left, right]) => {
                Cond::All([self.condition(left)?, self.condition(right)?].into())
            }
            ("||", [left, right]) => {
                Cond::Any([self.condition(left)?, self.condition(right)?].into())
            }
            ("==", [left, right]) => self.equals(left, right)?,
            ("!=", [left, right]) => self.equals(left, right)?.negated(),
            ("<" | "<=" | ">" | ">=", [left, right]) => {
                let comparison = Comparison::from_symbol(name);
                self.number(left)?.compare(comparison, self.number(right)?)
            }
            ("in", [left, right]) => match &right.form {
                Form::List(items) => self.among(left, items)?,
                _ => self.among(left, std::slice::from_ref(right))?,
            },
            ("has", [operand]) => match operand.form {
                Form::Name(attribute) => self.has(attribute, operand.range.start)?,
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        Ok(Some(Typed::Boolean(condition)))
    }

    /// Checks what gives a number. Any call that nothing else has accepted gets its error here.
    fn arithmetic(&mut self, name: &str, operands: &[Syntax<'_>], at: usize) -> Checked<Num> {
        let operator = match (name, operands) {
            ("ceil", [inner]) => return Ok(self.number(inner)?.ceil()),
            ("floor", [inner]) => return Ok(self.number(inner)?.floor()),
            ("-", [inner]) => {
                return Ok(Num::constant(Ratio::ZERO).apply(Operator::Minus, self.number(inner)?));
            }
            ("+", _) => Operator::Plus,
            ("-", _) => Operator::Minus,
            ("*", _) => Operator::Times,
            ("/" | "%", [_, divisor]) if is_literal_zero(divisor) => {
                return Err((divisor.range.start, "division by zero".into()));
            }
            ("/", _) => Operator::Over,
            ("%", _) => Operator::Modulo,
            ("min", [_, _, ..]) => Operator::Min,
            ("max", [_, _, ..]) => Operator::Max,
            ("min" | "max", _) => return Err((at, format!("`{name}` takes two or more numbers"))),
            ("ceil" | "floor", _) => return Err((at, format!("`{name}` takes one number"))),
            ("has", _) => return Err((at, "`has` takes the name of an attribute".into())),
            _ => {
                let hint = suggest(name, FUNCTIONS);
                return Err((at, format!("unknown function `{name}`; {hint}")));
            }
        };
        // `min` and `max` may have more than two operands.
        let mut result = self.number(&operands[0])?;
        for operand in &operands[1..] {
            result = result.apply(operator, self.number(operand)?);
        }
        Ok(result)
    }

    /// Checks `condition ? then : otherwise`.
    fn choose(
        &mut self,
        condition: &Syntax<'_>,
        then: &Syntax<'_>,
        otherwise: &Syntax<'_>,
    ) -> Checked<Typed> {
        let condition = self.condition(condition)?;
        // The first branch decides the type that the second must have.
        Ok(match self.any(then)? {
            Typed::Number(then) => {
                let otherwise = self.number(otherwise)?;
                Typed::Number(Num::choose(condition, then, otherwise))
            }
            Typed::Text(then) => {
                let otherwise = self.text(otherwise)?;
                Typed::Text(Text::If(Conditional::new(condition, then, otherwise)))
            }
            Typed::Boolean(then) => {
                let otherwise = self.condition(otherwise)?;
                Typed::Boolean(Cond::If(Conditional::new(condition, then, otherwise)))
            }
        })
    }

    /// Checks `duration(seconds)`.
    pub(super) fn duration(&mut self, operands: &[Syntax<'_>], at: usize) -> Checked<Text> {
        let [seconds] = operands else {
            return Err((at, "`duration` takes a number of seconds".into()));
        };
        Ok(Text::Duration(self.number(seconds)?.into()))
    }

    /// Checks `network(address)` or `network(address, v4, v6)`.
    pub(super) fn network(&mut self, operands: &[Syntax<'_>], at: usize) -> Checked<Text> {
        if let [address, lengths @ ..] = operands
            && let Typed::Text(Text::Address(attribute)) = self.any(address)?
            && let Some(lengths) = prefix_lengths(lengths)
        {
            return Ok(Text::Network { attribute, lengths });
        }
        let message = "`network` takes an attribute of type ip, \
                       and perhaps the prefix lengths for IPv4 and IPv6";
        Err((at, message.into()))
    }
}

fn is_literal_zero(syntax: &Syntax<'_>) -> bool {
    matches!(syntax.form, Form::Number(number) if number == Ratio::ZERO)
}

/// Reads the operands of `network` that follow the address.
fn prefix_lengths(operands: &[Syntax<'_>]) -> Option<PrefixLengths> {
    match operands {
        [] => Some(DEFAULT_PREFIX_LENGTHS),
        [v4, v6] => Some(PrefixLengths {
            v4: prefix_length(v4, Ipv4Addr::BITS)?,
            v6: prefix_length(v6, Ipv6Addr::BITS)?,
        }),
        _ => None,
    }
}

fn prefix_length(operand: &Syntax<'_>, address_bits: u32) -> Option<u8> {
    let Form::Number(length) = operand.form else {
        return None;
    };
    let length = length.to_whole()?;
    (length <= address_bits.into()).then_some(length as u8)
}
