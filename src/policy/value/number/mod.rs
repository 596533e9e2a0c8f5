//! Exact fractions with overflow checked.

mod parse;

use std::cmp::Ordering;
use std::fmt;
use std::num::NonZeroI64;

use num_integer::Integer;

use crate::json::Amount;
use crate::limit::{Micros, UNIT, UNLIMITED, decimal};
pub use parse::{duration_flag, parse_duration};

const ONE: NonZeroI64 = NonZeroI64::new(1).unwrap();
const MILLION: NonZeroI64 = NonZeroI64::new(UNIT).unwrap();

/// The exact number `num / den`. It is reduced only when it would not otherwise fit. Its arithmetic
/// gives `None` on overflow, or where the result is not defined.
///
/// A `den` below zero marks `unlimited`. It is never zero, so that an `Option<Ratio>` travels in
/// two registers.
#[derive(Clone, Copy, Debug)]
pub struct Ratio {
    num: i64,
    den: NonZeroI64,
}

/// A [`Ratio`] in 128 bits, where products of its parts cannot overflow. `unlimited` is 1 / 0.
struct Wide {
    num: i128,
    den: i128,
}

impl Default for Ratio {
    fn default() -> Self {
        Self::ZERO
    }
}

impl From<i64> for Ratio {
    fn from(num: i64) -> Self {
        Self { num, den: ONE }
    }
}

impl From<Amount> for Ratio {
    fn from(amount: Amount) -> Self {
        let billionths = amount.billionths();
        // A fraction of many billions may not fit, and is then rounded up.
        let whole = Integer::div_ceil(&billionths, &Amount::UNIT) as i64;
        if billionths % Amount::UNIT == 0 {
            return whole.into();
        }
        Self::reduced(billionths, Amount::UNIT).unwrap_or(whole.into())
    }
}

impl Ratio {
    pub const ZERO: Self = Self { num: 0, den: ONE };
    pub const UNLIMITED: Self = Self {
        num: 1,
        den: NonZeroI64::MIN,
    };

    /// Takes the results of checked arithmetic. Returns `None` unless both are there and `den` is
    /// above zero.
    fn new(num: Option<i64>, den: Option<i64>) -> Option<Self> {
        Some(Self {
            num: num?,
            den: NonZeroI64::new(den.filter(|den| *den > 0)?)?,
        })
    }

    /// Puts a fraction in its lowest terms, if those fit 64 bits. `den` must be above zero.
    fn reduced(num: i128, den: i128) -> Option<Self> {
        let common = num.gcd(&den);
        Self::new(
            (num / common).try_into().ok(),
            (den / common).try_into().ok(),
        )
    }

    fn wide(self) -> Wide {
        Wide {
            num: self.num.into(),
            den: self.den.get().max(0).into(),
        }
    }

    pub fn from_micros(micros: Micros) -> Self {
        match micros {
            UNLIMITED => Self::UNLIMITED,
            _ if micros % UNIT == 0 => Self::from(micros / UNIT),
            _ => Self {
                num: micros,
                den: MILLION,
            },
        }
    }

    /// Appends the number as text, with at most six places, rounded up.
    pub fn write(self, out: &mut Vec<u8>) {
        match self.to_whole() {
            Some(whole) => out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes()),
            None => out.extend_from_slice(decimal(self.micros_up()).as_bytes()),
        }
    }

    pub fn is_unlimited(self) -> bool {
        self.den.is_negative()
    }

    /// Whether it has no fraction, which is also true of `unlimited`.
    pub fn is_whole(self) -> bool {
        self.is_unlimited() || self.to_whole().is_some()
    }

    /// Whether it has at most six decimal places.
    pub fn is_decimal(self) -> bool {
        let Wide { num, den } = self.wide();
        den <= 1 || num * i128::from(UNIT) % den == 0
    }

    /// Returns the integer that this is, or `None` for a fraction or `unlimited`.
    pub fn to_whole(self) -> Option<i64> {
        match self.den.get() {
            1 => Some(self.num),
            ..=0 => None,
            den => (self.num % den == 0).then(|| self.num / den),
        }
    }

    /// Converts to millionths, rounding up. Too large a number saturates, past every finite limit.
    pub fn micros_up(self) -> Micros {
        self.whole_micros()
            .unwrap_or_else(|| self.divide_micros(Integer::div_ceil))
    }

    /// Converts to millionths, rounding down.
    pub fn micros_down(self) -> Micros {
        self.whole_micros()
            .unwrap_or_else(|| self.divide_micros(Integer::div_floor))
    }

    /// Converts to the size of a limit, which is rounded down and not below zero.
    pub fn to_size(self) -> Micros {
        self.micros_down().max(0)
    }

    /// Converts a plain integer, which needs no division.
    fn whole_micros(self) -> Option<Micros> {
        if self.den == ONE {
            self.num.checked_mul(UNIT)
        } else {
            None
        }
    }

    /// Converts to millionths, rounding as `divide` does.
    fn divide_micros(self, divide: fn(&i128, &i128) -> i128) -> Micros {
        let Wide { num, den } = self.wide();
        if den == 0 {
            return UNLIMITED;
        }
        let micros = divide(&(num * i128::from(UNIT)), &den);
        // However large it is, a finite number must not turn into `UNLIMITED`.
        micros.clamp((1 - UNLIMITED).into(), (UNLIMITED - 1).into()) as Micros
    }

    // Each operation first tries 64 bits. That fails on overflow and on `unlimited`, whose
    // denominator makes any product overflow or negative; then 128 bits take over.

    pub fn plus(self, other: Self) -> Option<Self> {
        self.narrow_sum(other).or_else(|| self.exact_sum(other, 1))
    }

    /// Adds in 64 bits.
    fn narrow_sum(self, other: Self) -> Option<Self> {
        if self.den == other.den {
            return Self::new(self.num.checked_add(other.num), Some(self.den.get()));
        }
        let left = self.num.checked_mul(other.den.get())?;
        let right = other.num.checked_mul(self.den.get())?;
        Self::new(
            left.checked_add(right),
            self.den.get().checked_mul(other.den.get()),
        )
    }

    /// Works out `self + sign * other` in 128 bits.
    fn exact_sum(self, other: Self, sign: i128) -> Option<Self> {
        let left = self.wide();
        let right = other.wide();
        let den = left.den * right.den;
        if den == 0 {
            return Some(Self::UNLIMITED);
        }
        Self::reduced(left.num * right.den + sign * right.num * left.den, den)
    }

    pub fn minus(self, other: Self) -> Option<Self> {
        if other.is_unlimited() {
            return None;
        }
        match other.num.checked_neg() {
            Some(num) => self.plus(Self { num, ..other }),
            // `i64::MIN` cannot be negated in 64 bits.
            None => self.exact_sum(other, -1),
        }
    }

    pub fn times(self, other: Self) -> Option<Self> {
        Self::new(
            self.num.checked_mul(other.num),
            self.den.get().checked_mul(other.den.get()),
        )
        .or_else(|| self.exact_product(other))
    }

    /// Multiplies in 128 bits.
    fn exact_product(self, other: Self) -> Option<Self> {
        let left = self.wide();
        let right = other.wide();
        let den = left.den * right.den;
        if den == 0 {
            // `unlimited` times zero or less has no value.
            return (left.num > 0 && right.num > 0).then_some(Self::UNLIMITED);
        }
        Self::reduced(left.num * right.num, den)
    }

    /// Divides by `other`.
    pub fn over(self, other: Self) -> Option<Self> {
        // This multiplies by the reciprocal, whose sign has to be in its numerator. The reciprocal
        // of `unlimited` is zero.
        let num = other.den.get().max(0) * other.num.signum();
        self.times(Self::new(Some(num), other.num.checked_abs())?)
    }

    /// Returns what is left after dividing, with the sign of `other`.
    pub fn modulo(self, other: Self) -> Option<Self> {
        let left = self.wide();
        let right = other.wide();
        let den = left.den * right.den;
        if den == 0 || right.num == 0 {
            return None;
        }
        let remainder = (left.num * right.den).mod_floor(&(right.num * left.den));
        Self::reduced(remainder, den)
    }

    pub fn floor(self) -> Self {
        if self.den <= ONE {
            self
        } else {
            self.num.div_euclid(self.den.get()).into()
        }
    }

    pub fn ceil(self) -> Self {
        let den = self.den.get();
        if den <= 1 {
            self
        } else {
            Integer::div_ceil(&self.num, &den).into()
        }
    }
}

impl Ord for Ratio {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.den == other.den {
            return self.num.cmp(&other.num);
        }
        // With `unlimited` as 1 / 0, cross-multiplying puts it above every other number.
        let left = self.wide();
        let right = other.wide();
        (left.num * right.den).cmp(&(right.num * left.den))
    }
}

impl PartialOrd for Ratio {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Ratio {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Ratio {}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        String::from_utf8_lossy(&text).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_numbers_as_people_write_them() {
        for (text, shown) in [
            ("1_000", "1000"),
            ("1,000,000.5", "1000000.5"),
            ("-.25", "-0.25"),
            ("1e-06", "0.000001"),
            ("2.50E3", "2500"),
            ("7d", "604800"),
            ("Unlimited", "unlimited"),
        ] {
            assert_eq!(Ratio::parse_literal(text).unwrap().to_string(), shown);
        }
        for text in [
            "",
            "abc",
            "1e999",
            "1,5",
            "0,100",
            "_1",
            "1..2",
            "-",
            "NaN",
            "9223372036854775808",
        ] {
            assert_eq!(Ratio::parse_literal(text), None, "{text}");
        }
    }

    #[test]
    fn narrow_and_wide_arithmetic_agree() {
        let texts = [
            "0",
            "1",
            "-1",
            "3",
            "0.2",
            "-2.5",
            "1e-18",
            "4e18",
            "-9e18",
            "unlimited",
        ];
        let numbers = texts.map(|text| Ratio::parse_literal(text).unwrap());
        for (a, b) in numbers.iter().flat_map(|a| numbers.map(|b| (*a, b))) {
            assert_eq!(
                (a.plus(b), a.times(b)),
                (a.exact_sum(b, 1), a.exact_product(b)),
                "{a} and {b}"
            );
        }
    }

    #[test]
    fn overflow_and_undefined_results_are_caught() {
        let largest = Ratio::from(i64::MAX);
        let one = Ratio::from(1);
        assert_eq!(largest.plus(one), None);
        assert_eq!(largest.times(largest), None);
        assert_eq!(one.over(Ratio::ZERO), None);
        assert_eq!(Ratio::UNLIMITED.over(Ratio::UNLIMITED), None);
        assert_eq!(one.minus(Ratio::UNLIMITED), None);
        assert_eq!(one.over(Ratio::UNLIMITED), Some(Ratio::ZERO));
        assert_eq!(largest.over(largest), Some(one));
        assert_eq!(Ratio::from(-1).minus(i64::MIN.into()), Some(largest));
        assert_eq!(Ratio::from(-i64::MAX).modulo(10.into()), Some(3.into()));
        assert_eq!(
            [Ratio::ZERO, Ratio::UNLIMITED].map(|by| one.modulo(by)),
            [None; 2]
        );
        assert!(largest < Ratio::UNLIMITED && largest.micros_up() < UNLIMITED);
    }
}
