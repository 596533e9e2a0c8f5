//! Type-checks a parsed expression and builds its tree.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use ipnet::IpNet;

use super::syntax::{self, Form, Mistake, Syntax};
use super::{Cond, Field, Formula, Num, Operator, Scope, Stage, Text, Typed, Uses};
use crate::policy::Ratio;
use crate::policy::value::attribute::{self, Kind, Value};
use crate::text::suggest;

/// Bounds the work of one evaluation, which `let`s naming each other could otherwise double.
const HEAVIEST: usize = 1000;

/// A walk over a list counts as this many operations.
const LIST_WEIGHT: usize = 50;

const EQUAL: [bool; 3] = [false, true, false];

pub struct Checker<'c> {
    scope: &'c Scope,
    stage: Stage,
    names: Vec<(Range<usize>, Typed)>,
    uses: Uses,
    /// Set inside `sum`, `any`, `all` and `count`: the list, once it has been named.
    list: Option<Option<usize>>,
}

type Checked<T> = Result<T, Mistake>;

impl<'c> Checker<'c> {
    /// Compiles `source` with one of [`Self::any`], [`Self::number`] and [`Self::condition`].
    pub fn compile<T>(
        scope: &'c Scope,
        stage: Stage,
        source: &str,
        check: impl FnOnce(&mut Self, &Syntax<'_>) -> Checked<T>,
    ) -> Checked<Formula<T>> {
        let mut checker = Self {
            scope,
            stage,
            names: Vec::new(),
            uses: Uses::default(),
            list: None,
        };
        let tree = check(&mut checker, &syntax::parse(source)?)?;
        if checker.uses.weight > HEAVIEST {
            return Err((
                0,
                format!("more than {HEAVIEST} operations once every `let` is written out"),
            ));
        }
        checker.names.sort_by_key(|(range, _)| range.start);
        Ok(Formula {
            tree,
            source: source.into(),
            names: checker.names.into(),
            uses: checker.uses,
        })
    }

    pub fn number(&mut self, syntax: &Syntax<'_>) -> Checked<Num> {
        match self.any(syntax)? {
            Typed::Number(number) => Ok(number),
            other => Err(mismatch(syntax, "a number", &other)),
        }
    }

    pub fn condition(&mut self, syntax: &Syntax<'_>) -> Checked<Cond> {
        match self.any(syntax)? {
            Typed::Boolean(condition) => Ok(condition),
            other => Err(mismatch(syntax, "true or false", &other)),
        }
    }

    pub fn text(&mut self, syntax: &Syntax<'_>) -> Checked<Text> {
        match self.any(syntax)? {
            Typed::Text(text) => Ok(text),
            other => Err(mismatch(syntax, "text", &other)),
        }
    }

    pub fn any(&mut self, syntax: &Syntax<'_>) -> Checked<Typed> {
        self.uses.weight += 1;
        match &syntax.form {
            Form::Number(number) => Ok(Typed::Number(Num::constant(*number))),
            Form::Text(text) => Ok(Typed::Text(Text::Constant((*text).into()))),
            Form::Name(name) => self.name(name, syntax.range.clone()),
            Form::List(_) => Err((syntax.range.start, "a list can only follow `in`".into())),
            Form::Apply(name @ ("sum" | "any" | "all" | "count"), operands) => {
                self.over_list(name, operands, syntax.range.clone())
            }
            Form::Apply(name @ ("network" | "duration"), operands) => self
                .text_function(name, operands, syntax.range.start)
                .map(Typed::Text),
            Form::Apply(name, operands) => self.apply(name, operands, syntax.range.start),
        }
    }

    fn text_function(&mut self, name: &str, operands: &[Syntax<'_>], at: usize) -> Checked<Text> {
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

    /// In the operand, a list's name stands for each of its items in turn.
    fn over_list(
        &mut self,
        name: &str,
        operands: &[Syntax<'_>],
        range: Range<usize>,
    ) -> Checked<Typed> {
        let misuse = || {
            (
                range.start,
                format!("`{name}` takes one expression that names one list"),
            )
        };
        let ([inner], None) = (operands, self.list.replace(None)) else {
            return Err(misuse());
        };
        let named = self.names.len();
        let item = match (name, &inner.form) {
            ("count", Form::Name(_)) => self
                .any(inner)
                .map(|_| Typed::Number(Num::constant(1.into())))?,
            ("count", _) => return Err((range.start, "`count` takes the name of a list".into())),
            ("sum", _) => Typed::Number(self.number(inner)?),
            _ => Typed::Boolean(self.condition(inner)?),
        };
        let list = self.list.take().flatten().ok_or_else(misuse)?;
        let whole = match item {
            Typed::Number(term) => Typed::Number(term.sum_over(list)),
            Typed::Boolean(test) if name == "any" => {
                Typed::Boolean(Cond::AnyItem(list, test.into()))
            }
            Typed::Boolean(test) => {
                Typed::Boolean(Cond::AnyItem(list, test.negated().into()).negated())
            }
            Typed::Text(_) => return Err(misuse()),
        };
        self.uses.weight += LIST_WEIGHT;
        self.names.truncate(named);
        self.names.push((range, whole.clone()));
        Ok(whole)
    }

    fn check_list_use(&mut self, name: &str, uses: Uses, at: usize) -> Checked<()> {
        let lists = uses
            .attributes
            .iter()
            .filter(|index| self.scope.attributes[*index].list.is_some());
        let owner = name.split('.').next().unwrap_or_default();
        for index in lists {
            let is_named = self.scope.attributes[index].name == owner;
            match &mut self.list {
                None if is_named => {
                    return Err((
                        at,
                        format!("`{owner}` is a list; use it in `sum`, `any`, `all` or `count`"),
                    ));
                }
                Some(list) if is_named && list.is_none_or(|own| own == index) => {
                    *list = Some(index)
                }
                Some(_) => {
                    return Err((
                        at,
                        "one list at a time: this reads another, or a whole one".into(),
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn has(&mut self, name: &str, at: usize) -> Checked<Cond> {
        let index = attribute::find(&self.scope.attributes, name).map_err(|hint| (at, hint))?;
        // A body is read, and a default worked out, only for what a route uses.
        if self
            .scope
            .from_body
            .with(self.scope.computed)
            .contains(index)
        {
            if !self.scope.attributes[index].optional {
                return Err((at, format!("to test `{name}`, declare it `optional: true`")));
            }
            self.uses.attributes.insert(index);
        }
        Ok(Cond::Has(index))
    }

    fn name(&mut self, name: &str, range: Range<usize>) -> Checked<Typed> {
        let (typed, uses) = self
            .scope
            .resolve(name)
            .map_err(|hint| (range.start, hint))?;
        if let Some(objection) = self.stage.objection(uses) {
            return Err((range.start, format!("`{name}` {objection}")));
        }
        self.check_list_use(name, uses, range.start)?;
        let is_secret = |index: usize| self.scope.attributes[index].secret;
        let shows_secret = matches!(typed, Typed::Text(_)) && uses.attributes.iter().any(is_secret);
        if shows_secret && self.stage == Stage::Reply {
            return Err((
                range.start,
                format!("`{name}` is secret, so it cannot go into a reply"),
            ));
        }
        if !shows_secret {
            self.names.push((range, typed.clone()));
        }
        self.uses = Uses {
            attributes: self.uses.attributes.with(uses.attributes),
            cost: self.uses.cost || uses.cost,
            response: self.uses.response || uses.response,
            measures: self.uses.measures || uses.measures,
            answer: self.uses.answer || uses.answer,
            refusal: self.uses.refusal || uses.refusal,
            weight: self.uses.weight + uses.weight,
        };
        Ok(typed)
    }

    /// A long sum recurses through here, so this keeps its stack frame small.
    fn apply(&mut self, name: &str, operands: &[Syntax<'_>], at: usize) -> Checked<Typed> {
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

    fn equals(&mut self, left: &Syntax<'_>, right: &Syntax<'_>) -> Checked<Cond> {
        let (left, right) = if matches!(left.form, Form::Text(_)) {
            (right, left)
        } else {
            (left, right)
        };
        self.among(left, std::slice::from_ref(right))
    }

    fn among(&mut self, left: &Syntax<'_>, items: &[Syntax<'_>]) -> Checked<Cond> {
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

fn mismatch(syntax: &Syntax<'_>, wanted: &str, found: &Typed) -> Mistake {
    let found = match found {
        Typed::Number(_) => "a number",
        Typed::Boolean(_) => "true or false",
        Typed::Text(Text::Field(Field::Attribute(_))) => {
            "text; is the attribute's `type` declared?"
        }
        Typed::Text(_) => "text",
    };
    (
        syntax.range.start,
        format!("expected {wanted}, but this is {found}"),
    )
}
