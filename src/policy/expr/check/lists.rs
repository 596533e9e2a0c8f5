//! Checks the functions that walk over a list: `sum`, `any`, `all` and `count`.

use std::ops::Range;

use super::{Checked, Checker};
use crate::policy::expr::syntax::{Form, Syntax};
use crate::policy::expr::{Cond, Num, Typed, Uses};

/// A walk over a list counts as this many operations.
const LIST_WEIGHT: usize = 50;

impl Checker<'_> {
    /// In the operand, a list's name stands for each of its items in turn.
    pub(super) fn over_list(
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

    pub(super) fn check_list_use(&mut self, name: &str, uses: Uses, at: usize) -> Checked<()> {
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
}
