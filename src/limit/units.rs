//! Whole-number units for amounts and time, so that no limit rounds or drifts.

/// Unix time, or a length of time, in milliseconds.
pub type Millis = i64;
/// An amount in millionths.
pub type Micros = i64;

/// One whole unit.
pub const UNIT: Micros = 1_000_000;
pub const UNLIMITED: Micros = Micros::MAX;
/// The largest size of a limit that is not unlimited, in whole units.
pub const LARGEST_LIMIT: i64 = 9_000_000_000_000;

/// The largest size of a limit with fractions on Redis, in whole units. In millionths this stays
/// below 2^53, up to which Lua's numbers are exact.
pub const LARGEST_FRACTIONAL_ON_REDIS: i64 = 9_000_000_000;

pub const SECOND: Millis = 1000;
pub const MINUTE: Millis = 60 * SECOND;
pub const HOUR: Millis = 60 * MINUTE;
pub const DAY: Millis = 24 * HOUR;
/// Clocks that differ by more than this are taken to have jumped.
pub const CLOCK_TOLERANCE: Millis = MINUTE;
/// A time later than any real one, which is still exact as a Lua number.
pub const NEVER: Millis = (1 << 53) - 1;

/// Rounds a time or a wait up to whole seconds.
pub fn ceil_seconds(time: Millis) -> i64 {
    (time.clamp(0, NEVER) + SECOND - 1) / SECOND
}

/// Writes an amount without trailing zeros: `20`, `0.000001`, `unlimited`.
pub fn decimal(amount: Micros) -> String {
    match amount {
        UNLIMITED => "unlimited".into(),
        _ if amount % UNIT == 0 => itoa::Buffer::new().format(amount / UNIT).into(),
        _ => with_fraction(amount.into()),
    }
}

/// As [`decimal`], for a sum that may not fit [`Micros`].
pub fn wide_decimal(sum: i128) -> String {
    match Micros::try_from(sum) {
        // A sum that happens to equal `UNLIMITED` is still a number.
        Ok(amount) if amount != UNLIMITED => decimal(amount),
        _ => with_fraction(sum),
    }
}

/// Writes millionths as a decimal, with as many places as it needs.
fn with_fraction(amount: i128) -> String {
    let sign = if amount < 0 { "-" } else { "" };
    let size = amount.unsigned_abs();
    let unit = UNIT as u128;
    format!("{sign}{}.{:06}", size / unit, size % unit)
        .trim_end_matches('0')
        .trim_end_matches('.')
        .into()
}

/// Adds `more` to a size. No sum of finite amounts becomes unlimited.
pub(super) fn raised(size: Micros, more: Micros) -> Micros {
    if size == UNLIMITED {
        UNLIMITED
    } else {
        size.saturating_add(more).min(UNLIMITED - 1)
    }
}
