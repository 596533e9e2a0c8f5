//! Checks operators, and the functions that take single values.

use super::{Checked, Checker};
use crate::policy::Ratio;
use crate::policy::expr::syntax::{Form, Syntax};
use crate::policy::expr::{Cond, Num, Operator, Text, Typed};
use crate::text::suggest;

impl Checker<'_> {
    /// A long sum recurses through here, so this keeps its stack frame small.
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

    /// `None` for what is left to arithmetic.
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
                let answers = [name.contains('<'), name.contains('='), name.contains('>')];
                self.number(left)?.compare(answers, self.number(right)?)
            }
            (
                "in",
                [
                    left,
                    Syntax {
                        form: Form::List(items),
                        ..
                    },
                ],
            ) => self.among(left, items)?,
            ("in", [left, right]) => self.among(left, std::slice::from_ref(right))?,
            (
                "has",
                [
                    Syntax {
                        form: Form::Name(name),
                        range,
                    },
                ],
            ) => self.has(name, range.start)?,
            _ => return Ok(None),
        };
        Ok(Some(Typed::Boolean(condition)))
    }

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
            (
                "/" | "%",
                [
                    _,
                    Syntax {
                        form: Form::Number(divisor),
                        range,
                    },
                ],
            ) if *divisor == Ratio::ZERO => {
                return Err((range.start, "division by zero".into()));
            }
            ("/", _) => Operator::Over,
            ("%", _) => Operator::Modulo,
            ("min", [_, _, ..]) => Operator::Min,
            ("max", [_, _, ..]) => Operator::Max,
            ("min" | "max", _) => return Err((at, format!("`{name}` takes two or more numbers"))),
            ("ceil" | "floor", _) => return Err((at, format!("`{name}` takes one number"))),
            ("has", _) => return Err((at, "`has` takes the name of an attribute".into())),
            _ => {
                let hint = suggest(
                    name,
                    [
                        "ceil", "floor", "min", "max", "has", "sum", "any", "all", "count",
                        "network", "duration",
                    ],
                );
                return Err((at, format!("unknown function `{name}`; {hint}")));
            }
        };
        let first = self.number(&operands[0])?;
        operands[1..].iter().try_fold(first, |left, right| {
            Ok(left.apply(operator, self.number(right)?))
        })
    }

    fn choose(
        &mut self,
        condition: &Syntax<'_>,
        then: &Syntax<'_>,
        otherwise: &Syntax<'_>,
    ) -> Checked<Typed> {
        let condition = self.condition(condition)?;
        Ok(match self.any(then)? {
            Typed::Number(then) => {
                Typed::Number(Num::choose(condition, then, self.number(otherwise)?))
            }
            Typed::Text(then) => {
                Typed::Text(Text::If((condition, then, self.text(otherwise)?).into()))
            }
            Typed::Boolean(then) => Typed::Boolean(Cond::If(
                [condition, then, self.condition(otherwise)?].into(),
            )),
        })
    }

    pub(super) fn text_function(
        &mut self,
        name: &str,
        operands: &[Syntax<'_>],
        at: usize,
    ) -> Checked<Text> {
        let length = |operand: &Syntax<'_>, most: i64| match operand.form {
            Form::Number(bits) => bits
                .to_whole()
                .filter(|bits| *bits <= most)
                .map(|bits| bits as u8),
            _ => None,
        };
        let lengths = match (name, operands) {
            ("duration", [seconds]) => return Ok(Text::Duration(self.number(seconds)?.into())),
            ("duration", _) => return Err((at, "`duration` takes a number of seconds".into())),
            (_, [_]) => Some((32, 64)),
            (_, [_, v4, v6]) => length(v4, 32).zip(length(v6, 128)),
            _ => None,
        };
        match (lengths, operands.first().map(|first| self.any(first)).transpose()?) {
            (Some(lengths), Some(Typed::Text(Text::Address(index)))) => {
                Ok(Text::Network(index, lengths.into()))
            }
            _ => Err((at, "`network` takes an attribute of type ip, and perhaps the prefix lengths for IPv4 and IPv6".into())),
        }
    }
}
