//! The quick form of an expression: plain 64-bit arithmetic, with the denominators worked out when
//! the policy is loaded wherever they can be.
//!
//! It gives the exact result or none at all. On an overflow, a missing attribute or arithmetic on
//! `unlimited`, the exact form takes over. The quick form knows nothing of overridden cells.

use std::cmp::Ordering;
use std::sync::Arc;

use num_integer::Integer;

use super::{Cond, Env, Operator};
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
    Attribute(usize),
    /// An attribute, and the cell for each of its rows. `None` is unlimited.
    Cell(usize, Arc<[Option<i64>]>),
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
            Whole::Attribute(index) => {
                let $get = move |env: Env<'_>| env.facts.integer(index);
                $body
            }
            Whole::Cell(attribute, cells) => {
                let $get = move |env: Env<'_>| *cells.get(env.facts.row(attribute)?)?;
                $body
            }
            Whole::Computed(quick) => {
                let $get = move |env: Env<'_>| quick.get(env);
                $body
            }
        }
    };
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

    fn times(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::Constant(1), only) | (only, Self::Constant(1)) => Some(only.clone()),
            _ => self.combine(other, i64::checked_mul),
        }
    }

    /// One side of a comparison, multiplied by the other side's denominator.
    fn across(&self, den: &Self) -> Option<Self> {
        match (self, den) {
            (Self::Cell(attribute, cells), Self::Constant(1)) if cells.contains(&None) => {
                let saturated = cells.iter().map(|cell| cell.or(Some(i64::MAX)));
                Some(Self::Cell(*attribute, saturated.collect()))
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
fn common_multiple(a: i64, b: i64) -> Option<i64> {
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
    pub fn attribute(index: usize) -> Self {
        Self::fixed(Whole::Attribute(index), 1)
    }

    pub fn column(attribute: usize, cells: &[Ratio]) -> Option<Self> {
        let mut dens = cells.iter().filter_map(|cell| cell.parts()).map(|(_, den)| den);
        let common = dens.try_fold(1, common_multiple)?;
        let scaled = |cell: &Ratio| match cell.parts() {
            Some((num, den)) => num.checked_mul(common / den).map(Some),
            None => Some(None),
        };
        let cells = cells.iter().map(scaled).collect::<Option<_>>()?;
        Some(Self::fixed(Whole::Cell(attribute, cells), common))
    }

    /// What `read` gives, over `den`.
    pub fn read(read: Quick<i64>, den: i64) -> Self {
        Self::fixed(Whole::Computed(read), den)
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
        let (left, right, den) = self.aligned(other)?;
        Some(Self::fixed(left.combine(&right, apply)?, den))
    }

    pub fn apply(&self, operator: Operator, right: &Self) -> Option<Self> {
        let product = |num: &Whole, den: &Whole| {
            Some(Self { num: self.num.times(num)?, den: self.den.times(den)? })
        };
        match operator {
            Operator::Plus => self.combine(right, i64::checked_add),
            Operator::Minus => self.combine(right, i64::checked_sub),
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
            match a.cmp(&b) {
                Ordering::Less => Some(less),
                // That number may stand for `unlimited`.
                Ordering::Equal => (a != i64::MAX).then_some(equal),
                Ordering::Greater => Some(greater),
            }
        }))
    }

    pub fn ratio(&self) -> Quick<Ratio> {
        binary(&self.num, &self.den, |num, den| Ratio::new(Some(num), Some(den)))
    }
}

impl Cond {
    /// The commonest conditions are answered in place.
    #[inline(always)]
    pub(super) fn quick(&self, env: Env<'_>) -> Option<bool> {
        match self {
            Self::Compare(_, Some(quick)) => quick.get(env),
            Self::RowIn(attribute, rows) => rows.get(env.facts.row(*attribute)?).copied(),
            _ => self.quick_otherwise(env),
        }
    }

    #[inline(never)]
    fn quick_otherwise(&self, env: Env<'_>) -> Option<bool> {
        let (parts, decisive) = match self {
            Self::All(parts) => (parts, false),
            Self::Any(parts) => (parts, true),
            Self::Not(inner) => return inner.quick(env).map(|flag| !flag),
            _ => return self.exact(env).ok(),
        };
        for part in parts.iter() {
            if part.quick(env)? == decisive {
                return Some(decisive);
            }
        }
        Some(!decisive)
    }
}
