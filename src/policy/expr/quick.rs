//! The quick form of an expression: plain 64-bit arithmetic, with the denominators worked out when
//! the policy is loaded wherever they can be.
//!
//! It gives the exact result or none at all. On an overflow, a missing attribute or arithmetic on
//! `unlimited`, the exact form takes over. The quick form knows nothing of overridden cells or
//! of the response.

use std::sync::Arc;

use num_integer::Integer;

use super::column::{BOUNDLESS, Numbers};
use super::names::Amount;
use super::{Cond, Env, Operator};
use crate::limit::{Micros, UNIT, UNLIMITED};
use crate::policy::Ratio;

type Closure<T> = dyn Fn(Env<'_>) -> Option<T> + Send + Sync;

/// The box spares each call the search for the closure inside an `Arc`.
#[derive(Clone)]
pub struct Quick<T>(Arc<Box<Closure<T>>>);

impl<T> Quick<T> {
    pub fn new(closure: impl Fn(Env<'_>) -> Option<T> + Send + Sync + 'static) -> Self {
        Self(Arc::new(Box::new(closure)))
    }

    #[inline(always)]
    pub fn get(&self, env: Env<'_>) -> Option<T> {
        (self.0)(env)
    }
}

impl<T> std::fmt::Debug for Quick<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Quick")
    }
}

#[derive(Clone)]
enum Whole {
    Constant(i64),
    /// An attribute times `scale`, plus `offset`, which spares a call for each.
    Linear {
        attribute: usize,
        scale: i64,
        offset: i64,
    },
    /// The cell for each of an attribute's rows. One that equals `barred` has no quick value.
    Cell {
        attribute: usize,
        cells: Arc<[i64]>,
        barred: i64,
    },
    /// One of a limit's figures, in millionths.
    Amount(Amount),
    Computed(Quick<i64>),
}

/// Expands `$body` once for each kind of operand, with `$get` reading that kind in place. Each
/// operation thus becomes a closure that dispatches on nothing.
macro_rules! specialize {
    ($whole:expr, |$get:ident| $body:expr) => {
        match $whole.clone() {
            Whole::Constant(number) => {
                let $get = move |_: Env<'_>| Some(number);
                $body
            }
            Whole::Linear { attribute, scale, offset } => {
                let $get = move |env: Env<'_>| {
                    env.facts.integer(attribute)?.checked_mul(scale)?.checked_add(offset)
                };
                $body
            }
            Whole::Cell { attribute, cells, barred } => {
                let $get = move |env: Env<'_>| {
                    env.facts.cell(attribute, &cells).filter(|cell| *cell != barred)
                };
                $body
            }
            Whole::Amount(amount) => {
                let $get = move |env: Env<'_>| amount.of(env).filter(|micros| *micros != UNLIMITED);
                $body
            }
            Whole::Computed(quick) => {
                let $get = move |env: Env<'_>| quick.get(env);
                $body
            }
        }
    };
}

fn unary<T>(operand: &Whole, apply: impl Fn(i64) -> Option<T> + Send + Sync + 'static) -> Quick<T> {
    specialize!(operand, |operand| Quick::new(move |env| apply(operand(env)?)))
}

fn binary<T>(
    left: &Whole,
    right: &Whole,
    apply: impl Fn(i64, i64) -> Option<T> + Send + Sync + 'static,
) -> Quick<T> {
    specialize!(left, |left| specialize!(right, |right| Quick::new(move |env| apply(
        left(env)?,
        right(env)?
    ))))
}

impl Whole {
    fn combine(
        &self,
        other: &Self,
        apply: impl Fn(i64, i64) -> Option<i64> + Send + Sync + 'static,
    ) -> Option<Self> {
        match (self, other) {
            (Self::Constant(a), Self::Constant(b)) => apply(*a, *b).map(Self::Constant),
            _ => Some(Self::Computed(binary(self, other, apply))),
        }
    }

    // These fold a constant into an attribute only where that hides no overflow along the way.

    fn plus(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (&Self::Linear { attribute, scale, offset: 0 }, &Self::Constant(offset))
            | (&Self::Constant(offset), &Self::Linear { attribute, scale, offset: 0 }) => {
                Some(Self::Linear { attribute, scale, offset })
            }
            _ => self.combine(other, i64::checked_add),
        }
    }

    fn minus(&self, other: &Self) -> Option<Self> {
        match other {
            Self::Constant(number) => self.plus(&Self::Constant(number.checked_neg()?)),
            _ => self.combine(other, i64::checked_sub),
        }
    }

    fn times(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::Constant(1), only) | (only, Self::Constant(1)) => Some(only.clone()),
            (&Self::Linear { attribute, scale, offset: 0 }, &Self::Constant(factor @ 1..))
            | (&Self::Constant(factor @ 1..), &Self::Linear { attribute, scale, offset: 0 }) => {
                Some(Self::Linear { attribute, scale: scale.checked_mul(factor)?, offset: 0 })
            }
            _ => self.combine(other, i64::checked_mul),
        }
    }

    /// One side of a comparison, multiplied by the other side's denominator.
    fn across(&self, den: &Self) -> Option<Self> {
        match (self, den) {
            // Unlimited compares as the number that stands for it.
            (Self::Cell { attribute, cells, .. }, Self::Constant(1)) => {
                Some(Self::Cell { attribute: *attribute, cells: cells.clone(), barred: i64::MIN })
            }
            (_, Self::Constant(1..)) => self.times(den),
            _ => self.combine(den, |num, den| num.checked_mul(den).filter(|_| den > 0)),
        }
    }
}

/// Whatever divides gives up unless `den` turns out to be above zero.
#[derive(Clone)]
pub struct Fraction {
    num: Whole,
    den: Whole,
}

/// The least common multiple of two numbers above zero.
pub(super) fn common_multiple(a: i64, b: i64) -> Option<i64> {
    a.checked_mul(b / a.gcd(&b))
}

impl Fraction {
    fn fixed(num: Whole, den: i64) -> Self {
        Self { num, den: Whole::Constant(den) }
    }

    pub fn constant(number: Ratio) -> Option<Self> {
        number.parts().map(|(num, den)| Self::fixed(Whole::Constant(num), den))
    }

    /// An attribute that holds whole numbers.
    pub fn attribute(attribute: usize) -> Self {
        Self::fixed(Whole::Linear { attribute, scale: 1, offset: 0 }, 1)
    }

    pub fn column(attribute: usize, numbers: &Numbers) -> Option<Self> {
        let (cells, den) = numbers.scaled.clone()?;
        Some(Self::fixed(Whole::Cell { attribute, cells, barred: BOUNDLESS }, den))
    }

    /// What `read` gives, over `den`.
    pub fn read(read: Quick<i64>, den: i64) -> Self {
        Self::fixed(Whole::Computed(read), den)
    }

    pub fn amount(amount: Amount) -> Self {
        Self::fixed(Whole::Amount(amount), UNIT)
    }

    fn fixed_den(&self) -> Option<i64> {
        if let Whole::Constant(den @ 1..) = self.den { Some(den) } else { None }
    }

    /// Both numerators over one denominator. It must be fixed, or it would be worked out twice,
    /// and in a long sum exponentially often.
    fn aligned(&self, other: &Self) -> Option<(Whole, Whole, i64)> {
        let (own, others) = (self.fixed_den()?, other.fixed_den()?);
        let den = common_multiple(own, others)?;
        let scale = |num: &Whole, from: i64| num.times(&Whole::Constant(den / from));
        Some((scale(&self.num, own)?, scale(&other.num, others)?, den))
    }

    fn combine(
        &self,
        other: &Self,
        apply: impl Fn(i64, i64) -> Option<i64> + Send + Sync + 'static,
    ) -> Option<Self> {
        self.join(other, |left, right| left.combine(right, apply))
    }

    fn join(
        &self,
        other: &Self,
        nums: impl FnOnce(&Whole, &Whole) -> Option<Whole>,
    ) -> Option<Self> {
        let (left, right, den) = self.aligned(other)?;
        Some(Self::fixed(nums(&left, &right)?, den))
    }

    pub fn apply(&self, operator: Operator, right: &Self) -> Option<Self> {
        let product = |num: &Whole, den: &Whole| {
            Some(Self { num: self.num.times(num)?, den: self.den.times(den)? })
        };
        match operator {
            Operator::Plus => self.join(right, Whole::plus),
            Operator::Minus => self.join(right, Whole::minus),
            Operator::Min => self.combine(right, |a, b| Some(a.min(b))),
            Operator::Max => self.combine(right, |a, b| Some(a.max(b))),
            Operator::Modulo => self.combine(right, |a, b| (b > 0).then(|| a.rem_euclid(b))),
            Operator::Times => product(&right.num, &right.den),
            // A denominator that is not fixed may be zero, which would go unseen in a numerator.
            Operator::Over => product(&Whole::Constant(right.fixed_den()?), &right.num),
        }
    }

    fn rounded(&self, divide: impl Fn(i64, i64) -> i64 + Send + Sync + 'static) -> Option<Self> {
        if self.fixed_den() == Some(1) {
            return Some(self.clone());
        }
        let divide = move |num, den| (den > 0).then(|| divide(num, den));
        Some(Self::fixed(self.num.combine(&self.den, divide)?, 1))
    }

    pub fn floor(&self) -> Option<Self> {
        self.rounded(i64::div_euclid)
    }

    pub fn ceil(&self) -> Option<Self> {
        self.rounded(|num, den| Integer::div_ceil(&num, &den))
    }

    pub fn choose(condition: Cond, then: &Self, otherwise: &Self) -> Option<Self> {
        let (then, otherwise, den) = then.aligned(otherwise)?;
        let chosen = specialize!(then, |then| specialize!(otherwise, |otherwise| {
            Quick::new(move |env| if condition.quick(env)? { then(env) } else { otherwise(env) })
        }));
        Some(Self::read(chosen, den))
    }

    /// `answers` are for when this is less than `right`, equal to it, and greater.
    pub fn compare(&self, answers: [bool; 3], right: &Self) -> Option<Quick<bool>> {
        let [less, equal, greater] = answers;
        Some(binary(&self.num.across(&right.den)?, &right.num.across(&self.den)?, move |a, b| {
            match a == b {
                true => (a != BOUNDLESS).then_some(equal),
                false => Some(if a < b { less } else { greater }),
            }
        }))
    }

    pub fn ratio(&self) -> Quick<Ratio> {
        binary(&self.num, &self.den, |num, den| Ratio::new(Some(num), Some(den)))
    }

    /// Its value, if that is whole whatever the request.
    pub fn integer(&self) -> Option<Quick<i64>> {
        (self.fixed_den()? == 1).then(|| match &self.num {
            Whole::Computed(quick) => quick.clone(),
            leaf => unary(leaf, Some),
        })
    }

    /// As [`Self::integer`], in millionths.
    pub fn whole_in_micros(&self) -> Option<Quick<Micros>> {
        (self.fixed_den()? == 1).then(|| unary(&self.num, |whole| whole.checked_mul(UNIT)))
    }

    /// Its value if that is whole, though it may give up below zero. A limit's figures are in
    /// millionths, and dividing by a constant takes only a multiplication.
    pub fn when_whole(&self) -> Quick<i64> {
        self.integer().unwrap_or_else(|| match self.fixed_den() {
            Some(UNIT) => unary(&self.num, |num| quotient(num, UNIT)),
            _ => binary(&self.num, &self.den, quotient),
        })
    }
}

/// `None` if anything is left over, or below zero.
#[inline(always)]
fn quotient(num: i64, den: i64) -> Option<i64> {
    let (num, den) = (u64::try_from(num).ok()?, u64::try_from(den).ok()?);
    (den > 0 && num % den == 0).then(|| (num / den) as i64)
}
