//! The numbers that a scan finds and adds up.

use std::ops::AddAssign;

use crate::limit::LARGEST_LIMIT;

/// How many decimal places an amount keeps.
const PLACES: usize = 9;
/// A float has this many digits that its writer meant. Any further ones are noise.
const MEANT_DIGITS: usize = 15;
/// Larger figures are cut to this, so that an absurd one is charged rather than lost to overflow.
const LARGEST: i128 = LARGEST_LIMIT as i128;

/// A number of 0 or more, in billionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amount(i128);

impl Amount {
    pub const ZERO: Self = Self(0);
    /// How many billionths make one.
    pub const UNIT: i128 = 1_000_000_000;

    pub fn whole(number: u64) -> Self {
        Self(i128::from(number).min(LARGEST) * Self::UNIT)
    }

    pub fn billionths(self) -> i128 {
        self.0
    }

    /// Reads `12`, `0.5` or `4.2e-4`. `None` for anything else, or for a number below zero.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?.trim();
        if let Ok(whole) = text.parse() {
            return Some(Self::whole(whole));
        }
        // `NaN` and `Infinity` are floats, but no amounts.
        if !text.contains(|letter: char| letter.is_ascii_digit()) {
            return None;
        }
        let number = text.parse::<f64>().ok().filter(|number| *number >= 0.0)?;
        if number >= LARGEST as f64 {
            return Some(Self(LARGEST * Self::UNIT));
        }
        // So 0.1 + 0.2, which is written as 0.30000000000000004, is read as 0.3.
        let whole_digits = (number as u64).checked_ilog10().map_or(0, |log| log + 1);
        let places = PLACES.min(MEANT_DIGITS - whole_digits as usize);
        let digits = (number * 10f64.powi(places as i32)).round() as i128;
        let billionths = digits * 10i128.pow((PLACES - places) as u32);
        // Something is never read as nothing.
        Some(Self(billionths.max((number > 0.0).into())))
    }

    /// Reads the largest of several with commas between, as a repeated header gives them.
    pub fn parse_largest(text: &[u8]) -> Option<Self> {
        let parts = text.split(|byte| *byte == b',');
        parts.filter_map(Self::parse).max()
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, more: Self) {
        self.0 = (self.0 + more.0).min(LARGEST * Self::UNIT);
    }
}
