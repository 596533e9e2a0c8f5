//! Type-checks a parsed expression and builds its tree.

mod lists;
mod membership;
mod operators;

use std::ops::Range;

use super::names::Meaning;
use super::syntax::{self, Form, Mistake, Syntax};
use super::{Cond, Field, Formula, Num, Scope, Stage, Text, Typed, Uses};
use crate::policy::value::attribute;
use lists::ListWalk;
pub use membership::membership;

/// Bounds the work of one evaluation, which `let`s naming each other could otherwise double.
const HEAVIEST: usize = 1000;

/// Checks one expression, and collects what it names and reads.
pub struct Checker<'c> {
    scope: &'c Scope,
    stage: Stage,
    /// This becomes [`Formula::names`].
    names: Vec<(Range<usize>, Typed)>,
    uses: Uses,
    /// This is set inside `sum`, `any`, `all` and `count`.
    walk: Option<ListWalk>,
}

type Checked<T> = Result<T, Mistake>;

impl<'c> Checker<'c> {
    /// Compiles `source`. Pass [`Self::number`], [`Self::condition`], [`Self::text`] or
    /// [`Self::any`] as `check`, for the type that it must have.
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
            walk: None,
        };
        let tree = check(&mut checker, &syntax::parse(source)?)?;
        if checker.uses.weight > HEAVIEST {
            return Err((
                0,
                format!("more than {HEAVIEST} operations once every `let` is written out"),
            ));
        }
        // Operands are not always checked from left to right: `==` may swap its sides.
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

    /// Checks an expression that may be of any type.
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
            Form::Apply(name @ ("reported" | "absent"), operands) => {
                self.about_measure(name, operands, syntax.range.clone())
            }
            Form::Apply("network", operands) => {
                self.network(operands, syntax.range.start).map(Typed::Text)
            }
            Form::Apply("duration", operands) => {
                self.duration(operands, syntax.range.start).map(Typed::Text)
            }
            Form::Apply(name, operands) => self.apply(name, operands, syntax.range.start),
        }
    }

    /// Checks `has(name)`.
    fn has(&mut self, name: &str, at: usize) -> Checked<Cond> {
        if self.scope.measure_position(name).is_some() {
            return Err((at, format!("`{name}` is a measure; ask `reported({name})`")));
        }
        let index = attribute::find(&self.scope.attributes, name).map_err(|hint| (at, hint))?;
        // A body is read, and a default worked out, only for what a route uses, so
        // testing such an attribute has to count as using it.
        let read_on_demand = self.scope.from_body.with(self.scope.computed);
        if read_on_demand.contains(index) {
            if !self.scope.attributes[index].optional {
                return Err((at, format!("to test `{name}`, declare it `optional: true`")));
            }
            self.uses.attributes.insert(index);
        }
        Ok(Cond::Has(index))
    }

    /// Checks `reported(measure)` or `absent(measure)`.
    fn about_measure(
        &mut self,
        function: &str,
        operands: &[Syntax<'_>],
        range: Range<usize>,
    ) -> Checked<Typed> {
        let misuse = || {
            let message = format!("`{function}` takes the name of a measure");
            (range.start, message)
        };
        let [operand] = operands else {
            return Err(misuse());
        };
        let Form::Name(name) = operand.form else {
            return Err(misuse());
        };
        // This finds a misspelt name, and a measure that cannot be known at this stage.
        self.name(name, operand.range.clone())?;
        let position = self.scope.measure_position(name).ok_or_else(misuse)?;
        let call = Typed::Boolean(if function == "reported" {
            Cond::Reported(position)
        } else {
            Cond::Absent(position)
        });
        // An explanation shows the call's value, and not the measure's.
        self.names.pop();
        self.names.push((range, call.clone()));
        Ok(call)
    }

    /// Resolves a name, and checks that it may be used here.
    fn name(&mut self, name: &str, range: Range<usize>) -> Checked<Typed> {
        let Meaning { typed, uses } = self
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
        // An explanation shows the value of each of `names`, so a secret stays out of them.
        if !shows_secret {
            self.names.push((range, typed.clone()));
        }
        self.uses.include(uses);
        Ok(typed)
    }
}

/// Describes an expression that is of the wrong type.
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
