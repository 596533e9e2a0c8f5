//! Numeric expressions: their exact form, and what is known of them when the policy is loaded.

use std::sync::Arc;

use super::eval::Run;
use super::names::Amount;
use super::quick::{Fraction, Quick};
use super::{Cond, Env, Fault, Listed, Numbers};
use crate::limit::Micros;
use crate::policy::Ratio;

type Exact = Arc<dyn Fn(&Run<'_>) -> Option<Ratio> + Send + Sync>;

/// Reads a built-in number, which the request may not have.
pub trait Variable: Fn(Env<'_>) -> Option<i64> + Copy + Send + Sync + 'static {}

impl<F: Fn(Env<'_>) -> Option<i64> + Copy + Send + Sync + 'static> Variable for F {}

#[derive(Clone)]
pub struct Num {
    operand: Operand,
    /// What the quick form of a larger expression is built from.
    quick: Option<Arc<Fraction>>,
    /// Whether every value is a whole number: if the cost is not, and if it is.
    whole: [bool; 2],
    /// The largest finite value that the policy's own figures give, if they decide it.
    pub largest: Option<Ratio>,
}

#[derive(Clone)]
#[repr(u8)]
enum Operand {
    Constant(Ratio),
    Attribute(usize),
    Cell {
        attribute: usize,
        column: usize,
        numbers: Arc<Numbers>,
    },
    Cost,
    Computed(Exact, Option<Quick<Ratio>>),
    /// Computed, and always whole.
    Integer(Exact, Quick<i64>),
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

impl Operator {
    fn apply(self, left: Ratio, right: Ratio) -> Option<Ratio> {
        match self {
            Self::Plus => left.plus(right),
            Self::Minus => left.minus(right),
            Self::Times => left.times(right),
            Self::Over => left.over(right),
            Self::Modulo => left.modulo(right),
            Self::Min => Some(left.min(right)),
            Self::Max => Some(left.max(right)),
        }
    }
}

impl Num {
    pub fn constant(number: Ratio) -> Self {
        Self {
            operand: Operand::Constant(number),
            quick: Fraction::constant(number).map(Arc::new),
            whole: [number.is_whole(); 2],
            largest: (!number.is_unlimited()).then_some(number),
        }
    }

    pub(super) fn attribute(index: usize, whole: bool) -> Self {
        let quick = whole.then(|| Fraction::attribute(index).into());
        Self { operand: Operand::Attribute(index), quick, whole: [whole; 2], largest: None }
    }

    pub(super) fn cell(attribute: usize, column: usize, numbers: &Arc<Numbers>) -> Self {
        Self {
            operand: Operand::Cell { attribute, column, numbers: numbers.clone() },
            quick: Fraction::column(attribute, numbers).map(Arc::new),
            whole: [numbers.is_whole; 2],
            largest: numbers.largest,
        }
    }

    pub(super) fn cost() -> Self {
        Self { operand: Operand::Cost, quick: None, whole: [false, true], largest: None }
    }

    /// A whole number of the request or its answer.
    pub(super) fn count(read: impl Variable) -> Self {
        Self::variable(read, Ratio::from, Fraction::read(Quick::new(read), 1))
    }

    pub(super) fn amount(amount: Amount) -> Self {
        Self::variable(move |env| amount.of(env), Ratio::from_micros, Fraction::amount(amount))
    }

    fn variable(
        read: impl Variable,
        convert: impl Fn(i64) -> Ratio + Copy + Send + Sync + 'static,
        quick: Fraction,
    ) -> Self {
        let exact: Exact =
            Arc::new(move |run| read(run.env).map(convert).or_else(|| run.fail(Fault::Unknown)));
        let operand = Operand::Computed(exact, Some(Quick::new(move |env| read(env).map(convert))));
        Self { operand, quick: Some(quick.into()), whole: [true; 2], largest: None }
    }

    fn computed(
        exact: impl Fn(&Run<'_>) -> Option<Ratio> + Send + Sync + 'static,
        quick: Option<Fraction>,
        whole: [bool; 2],
        largest: Option<Ratio>,
    ) -> Self {
        let operand = match quick.as_ref().and_then(Fraction::integer) {
            Some(integer) => Operand::Integer(Arc::new(exact), integer),
            None => Operand::Computed(Arc::new(exact), quick.as_ref().map(Fraction::ratio)),
        };
        Self { operand, quick: quick.map(Arc::new), whole, largest }
    }

    /// A position in the response's measures, and what to use while that is unknown.
    pub(super) fn measure(index: usize, estimate: Self) -> Self {
        let (whole, quick) = (estimate.whole, estimate.quick.as_deref().cloned());
        let measured = move |run: &Run<'_>| {
            let facts = run.env.facts;
            match facts.response().get(index).copied().flatten() {
                None if facts.has_estimates() => estimate.operand.value(run),
                None => run.fail(Fault::Unknown),
                known => known,
            }
        };
        Self::computed(measured, quick, whole, None)
    }

    pub(super) fn ceil(&self) -> Self {
        self.rounded(Ratio::ceil, Fraction::ceil)
    }

    pub(super) fn floor(&self) -> Self {
        self.rounded(Ratio::floor, Fraction::floor)
    }

    fn rounded(&self, exact: fn(Ratio) -> Ratio, quick: fn(&Fraction) -> Option<Fraction>) -> Self {
        let (inner, quick) = (self.operand.clone(), self.quick.as_deref().and_then(quick));
        Self::computed(move |run| inner.value(run).map(exact), quick, [true; 2], self.largest)
    }

    pub(super) fn choose(condition: Cond, then: &Self, otherwise: &Self) -> Self {
        let quick = then.both_quick(otherwise, |a, b| Fraction::choose(condition.clone(), a, b));
        let branches = [otherwise.operand.clone(), then.operand.clone()];
        Self::computed(
            move |run| branches[usize::from(run.condition(&condition)?)].value(run),
            quick,
            then.both_whole(otherwise),
            then.largest.max(otherwise.largest),
        )
    }

    pub(super) fn apply(&self, operator: Operator, right: &Self) -> Self {
        // A bound on the right bounds the result only if the result grows with it.
        let grows = !matches!(operator, Operator::Minus | Operator::Over) || right.is_constant();
        let bounds =
            self.largest.zip(right.largest).filter(|_| grows && operator != Operator::Modulo);
        let (a, b) = (self.operand.clone(), right.operand.clone());
        Self::computed(
            move |run| match operator {
                // Nothing times an unknown measure is still nothing.
                Operator::Times if !run.env.facts.has_estimates() => {
                    match (a.value(run), b.value(run)) {
                        (Some(a), Some(b)) => a.times(b),
                        (a, b) => a.or(b).filter(|known| *known == Ratio::ZERO),
                    }
                }
                _ => operator.apply(a.value(run)?, b.value(run)?),
            },
            self.both_quick(right, |a, b| a.apply(operator, b)),
            if operator == Operator::Over { [false; 2] } else { self.both_whole(right) },
            bounds.map(|(a, b)| operator.apply(a, b).unwrap_or(i64::MAX.into())),
        )
    }

    /// `answers` are for when this is less than `right`, equal to it, and greater.
    pub(super) fn compare(&self, answers: [bool; 3], right: &Self) -> Cond {
        let exact = Comparison { sides: [self.clone(), right.clone()], answers };
        Cond::Compare(exact.into()).with_quick(self.both_quick(right, |a, b| a.compare(answers, b)))
    }

    fn both_quick<T>(
        &self,
        other: &Self,
        join: impl FnOnce(&Fraction, &Fraction) -> Option<T>,
    ) -> Option<T> {
        join(self.quick.as_ref()?, other.quick.as_ref()?)
    }

    fn both_whole(&self, other: &Self) -> [bool; 2] {
        [0, 1].map(|case| self.whole[case] && other.whole[case])
    }

    pub fn is_whole(&self, cost_is_whole: bool) -> bool {
        self.whole[usize::from(cost_is_whole)]
    }

    pub fn is_cost(&self) -> bool {
        matches!(self.operand, Operand::Cost)
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.operand, Operand::Constant(_))
    }

    #[inline(always)]
    pub fn eval(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        let quick = match &self.operand {
            Operand::Constant(number) => Some(*number),
            Operand::Cost => Some(env.facts.cost),
            Operand::Attribute(index) => env.facts.number(*index),
            _ if !env.is_plain() => None,
            Operand::Cell { attribute, numbers, .. } => env.facts.cell(*attribute, &numbers.exact),
            Operand::Integer(_, quick) => quick.get(env).map(Ratio::from),
            Operand::Computed(_, quick) => quick.as_ref().and_then(|quick| quick.get(env)),
        };
        quick.map_or_else(|| self.exact(env), Ok)
    }

    /// Its value as the [size](Ratio::to_size) of a limit, if it is a constant or a cell.
    pub fn listed(&self) -> Option<Listed> {
        match &self.operand {
            Operand::Constant(number) => Some(Listed::Fixed(number.to_size())),
            Operand::Cell { attribute, numbers, .. } => {
                Some(Listed::ByRow(*attribute, numbers.sizes.clone()))
            }
            _ => None,
        }
    }

    /// A quick form that gives its value in millionths, rounded up.
    pub fn micros_up(&self) -> Quick<Micros> {
        let (quick, number) =
            (self.quick.as_deref().and_then(Fraction::whole_in_micros), self.clone());
        quick.unwrap_or_else(|| Quick::new(move |env| Some(number.eval(env).ok()?.micros_up())))
    }

    /// Its value, if it has one and that is a whole number.
    pub fn whole_value(&self, env: Env<'_>) -> Option<i64> {
        self.eval(env).ok()?.to_whole()
    }

    /// A quick form that gives its value whenever that is a whole number.
    pub fn when_whole(&self) -> Quick<i64> {
        let (quick, number) = (self.quick.as_deref().map(Fraction::when_whole), self.clone());
        quick.unwrap_or_else(|| Quick::new(move |env| number.whole_value(env)))
    }

    pub(super) fn exact(&self, env: Env<'_>) -> Result<Ratio, Fault> {
        env.run(|run| self.operand.value(run))
    }
}

impl Operand {
    #[inline(always)]
    fn value(&self, run: &Run<'_>) -> Option<Ratio> {
        match self {
            Self::Constant(number) => Some(*number),
            Self::Attribute(index) => run.number(*index),
            Self::Cell { attribute, column, numbers } => {
                run.cell(*attribute, *column, &numbers.exact)
            }
            Self::Cost => Some(run.env.facts.cost),
            Self::Computed(exact, _) | Self::Integer(exact, _) => exact(run),
        }
    }
}

#[derive(Debug)]
pub struct Comparison {
    sides: [Num; 2],
    answers: [bool; 3],
}

impl Comparison {
    pub(super) fn holds(&self, run: &Run<'_>) -> Option<bool> {
        let [left, right] = &self.sides;
        let order = left.operand.value(run)?.cmp(&right.operand.value(run)?);
        Some(self.answers[(order as isize + 1) as usize])
    }
}
