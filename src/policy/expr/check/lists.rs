//! Checks the functions that walk over a list: `sum`, `any`, `all` and `count`.

use std::ops::Range;

use super::{Checked, Checker};
use crate::policy::expr::syntax::{Form, Syntax};
use crate::policy::expr::{Cond, Num, Typed, Uses};
use crate::policy::value::attribute::split_column;

/// A walk over a list counts as this many operations.
const LIST_WEIGHT: usize = 50;

/// A call of `sum`, `any`, `all` or `count` whose operand is being checked.
pub(super) struct ListWalk {
    /// The attribute that holds the list, once the operand has named it.
    list: Option<usize>,
}

impl Checker<'_> {
    /// Checks a call of the function `name`. In its operand, a list's name stands for each of the
    /// list's items in turn.
    pub(super) fn over_list(
        &mut self,
        name: &str,
        operands: &[Syntax<'_>],
        range: Range<usize>,
    ) -> Checked<Typed> {
        let misuse = || {
            let message = format!("`{name}` takes one expression that names one list");
            (range.start, message)
        };
        let [inner] = operands else {
            return Err(misuse());
        };
        // Evaluation keeps only one current item, so walks cannot nest.
        if self.walk.is_some() {
            return Err(misuse());
        }
        self.walk = Some(ListWalk { list: None });
        let names_before = self.names.len();
        let for_each_item = match (name, &inner.form) {
            ("count", Form::Name(_)) => {
                // A count is a sum of ones. The name is checked only to learn which list it is.
                self.any(inner)?;
                Typed::Number(Num::constant(1.into()))
            }
            ("count", _) => return Err((range.start, "`count` takes the name of a list".into())),
            ("sum", _) => Typed::Number(self.number(inner)?),
            _ => Typed::Boolean(self.condition(inner)?),
        };
        let Some(ListWalk { list: Some(list) }) = self.walk.take() else {
            return Err(misuse());
        };
        let any_item = |test: Cond| Cond::AnyItem {
            list,
            test: test.into(),
        };
        let call = match for_each_item {
            Typed::Number(term) => Typed::Number(term.sum_over(list)),
            Typed::Boolean(test) if name == "any" => Typed::Boolean(any_item(test)),
            // `all` holds if no item fails the test.
            Typed::Boolean(test) => Typed::Boolean(any_item(test.negated()).negated()),
            Typed::Text(_) => return Err(misuse()),
        };
        self.uses.weight += LIST_WEIGHT;
        // The names inside have no single value to show, so an explanation shows the whole call's.
        self.names.truncate(names_before);
        self.names.push((range, call.clone()));
        Ok(call)
    }

    /// Checks that a list is named only inside a walk, and that a walk reads only its own list.
    pub(super) fn check_list_use(&mut self, name: &str, uses: Uses, at: usize) -> Checked<()> {
        let (owner, _) = split_column(name);
        for index in uses.attributes.iter() {
            let attribute = &self.scope.attributes[index];
            if attribute.list.is_none() {
                continue;
            }
            // If it is not named itself, the list is read by a walk inside a `let` or an estimate.
            let is_named = attribute.name == owner;
            match &mut self.walk {
                None if is_named => {
                    let message =
                        format!("`{owner}` is a list; use it in `sum`, `any`, `all` or `count`");
                    return Err((at, message));
                }
                None => {}
                Some(walk) if is_named && walk.list.is_none_or(|list| list == index) => {
                    walk.list = Some(index);
                }
                Some(_) => {
                    let message = "one list at a time: this reads another, or a whole one";
                    return Err((at, message.into()));
                }
            }
        }
        Ok(())
    }
}
