//! Numeric expressions. Each operation becomes a closure made for its kinds of operand, so that
//! evaluating it dispatches on nothing.

use std::sync::Arc;

use super::eval::Run;
use super::{Cond, Variable};
use crate::policy::Ratio;
use crate::policy::attribute::Value;

pub type Evaluator<T> = Arc<dyn Fn(&Run<'_>) -> Option<T> + Send + Sync>;

#[derive(Clone)]
pub struct Num {
    operand: Operand,
    /// Whether every value is a whole number: if the cost is not, and if it is.
    whole: [bool; 2],
    /// The largest finite value that the policy's own figures give, if they decide it.
    pub largest: Option<Ratio>,
}

#[derive(Clone)]
enum Operand {
    Constant(Ratio),
    Attribute(usize),
    Cell { attribute: usize, column: usize, cells: Arc<[Ratio]> },
    Computed(Evaluator<Ratio>),
}

impl std::fmt::Debug for Num {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Num").field("largest", &self.largest).finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Plus,
    Minus,
    Times,
    Over,
    Modulo,
    Min,
    Max,
}

/// Expands `$body` once for each kind of operand, with `$get` reading that kind in place.
macro_rules! specialize {
    ($number:expr, |$get:ident| $body:expr) => {
        match $number.operand.clone() {
            Operand::Constant(number) => {
                let $get = move |_: &Run<'_>| Some(number);
                $body
            }
            Operand::Attribute(index) => {
                let $get = move |run: &Run<'_>| run.number(index);
                $body
            }
            Operand::Cell { attribute, column, cells } => {
                let $get = move |run: &Run<'_>| run.cell(attribute, column, &cells);
                $body
            }
            Operand::Computed(evaluator) => {
                let $get = move |run: &Run<'_>| evaluator(run);
                $body
            }
        }
    };
}

fn unary(inner: &Num, apply: impl Fn(Ratio) -> Ratio + Send + Sync + 'static) -> Evaluator<Ratio> {
    specialize!(inner, |inner| Arc::new(move |run| inner(run).map(&apply)))
}

fn binary<T>(
    left: &Num,
    right: &Num,
    apply: impl Fn(Ratio, Ratio) -> Option<T> + Send + Sync + 'static,
) -> Evaluator<T> {
    specialize!(left, |left| specialize!(right, |right| Arc::new(move |run| apply(
        left(run)?,
        right(run)?
    ))))
}

impl Num {
    pub fn constant(number: Ratio) -> Self {
        Self {
            operand: Operand::Constant(number),
            whole: [number.is_whole(); 2],
            largest: (!number.is_unlimited()).then_some(number),
        }
    }

    pub(super) fn attribute(index: usize, whole: bool) -> Self {
        Self { operand: Operand::Attribute(index), whole: [whole; 2], largest: None }
    }

    pub(super) fn cell(attribute: usize, column: usize, cells: &[Value<'_>]) -> Self {
        let cells: Arc<[Ratio]> =
            cells.iter().map(|cell| cell.number().unwrap_or(Ratio::ZERO)).collect();
        let largest = cells.iter().copied().filter(|cell| !cell.is_unlimited()).max();
        Self {
            whole: [cells.iter().all(|cell| cell.is_whole()); 2],
            largest,
            operand: Operand::Cell { attribute, column, cells },
        }
    }

    pub(super) fn variable(variable: Variable) -> Self {
        Self {
            operand: Operand::Computed(variable.evaluator()),
            whole: [variable != Variable::Cost, true],
            largest: None,
        }
    }

    /// A position in the response's measures, and what to use while that is unknown.
    pub(super) fn measure(index: usize, estimate: Self) -> Self {
        let whole = estimate.whole;
        let measured = move |run: &Run<'_>| {
            run.facts.response.get(index).copied().flatten().or_else(|| estimate.value(run))
        };
        Self { operand: Operand::Computed(Arc::new(measured)), whole, largest: None }
    }

    pub(super) fn ceil(&self) -> Self {
        Self {
            operand: Operand::Computed(unary(self, Ratio::ceil)),
            whole: [true; 2],
            largest: self.largest,
        }
    }

    pub(super) fn floor(&self) -> Self {
        Self {
            operand: Operand::Computed(unary(self, Ratio::floor)),
            whole: [true; 2],
            largest: self.largest,
        }
    }

    pub(super) fn choose(condition: Cond, then: &Self, otherwise: &Self) -> Self {
        let evaluator: Evaluator<Ratio> =
            specialize!(then, |then| specialize!(otherwise, |otherwise| {
                Arc::new(
                    move |run| if run.condition(&condition)? { then(run) } else { otherwise(run) },
                )
            }));
        Self {
            operand: Operand::Computed(evaluator),
            whole: then.both_whole(otherwise),
            largest: then.largest.max(otherwise.largest),
        }
    }

    pub(super) fn apply(&self, operator: Operator, right: &Self) -> Self {
        // A bound on the right bounds the result only if the result grows with it.
        let grows = !matches!(operator, Operator::Minus | Operator::Over) || right.is_constant();
        let bounds =
            self.largest.zip(right.largest).filter(|_| grows && operator != Operator::Modulo);
        macro_rules! by {
            ($apply:expr) => {
                (
                    binary(self, right, $apply),
                    bounds.map(|(a, b)| $apply(a, b).unwrap_or(i64::MAX.into())),
                )
            };
        }
        let (evaluator, largest) = match operator {
            Operator::Plus => by!(Ratio::plus),
            Operator::Minus => by!(Ratio::minus),
            Operator::Times => by!(Ratio::times),
            Operator::Over => by!(Ratio::over),
            Operator::Modulo => by!(Ratio::modulo),
            Operator::Min => by!(|a: Ratio, b| Some(a.min(b))),
            Operator::Max => by!(|a: Ratio, b| Some(a.max(b))),
        };
        let whole = if operator == Operator::Over { [false; 2] } else { self.both_whole(right) };
        Self { operand: Operand::Computed(evaluator), whole, largest }
    }

    /// `answers` are for when this is less than `right`, equal to it, and greater.
    pub(super) fn compare(&self, answers: [bool; 3], right: &Self) -> Cond {
        Cond::Compare(Comparison(binary(self, right, move |a, b| {
            Some(answers[(a.cmp(&b) as isize + 1) as usize])
        })))
    }

    fn both_whole(&self, other: &Self) -> [bool; 2] {
        [0, 1].map(|case| self.whole[case] && other.whole[case])
    }

    pub fn is_whole(&self, cost_is_whole: bool) -> bool {
        self.whole[usize::from(cost_is_whole)]
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.operand, Operand::Constant(_))
    }

    #[inline(always)]
    pub(super) fn value(&self, run: &Run<'_>) -> Option<Ratio> {
        match &self.operand {
            Operand::Constant(number) => Some(*number),
            Operand::Attribute(index) => run.number(*index),
            Operand::Cell { attribute, column, cells } => run.cell(*attribute, *column, cells),
            Operand::Computed(evaluator) => evaluator(run),
        }
    }
}

#[derive(Clone)]
pub struct Comparison(pub(super) Evaluator<bool>);

impl std::fmt::Debug for Comparison {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Comparison")
    }
}
