//! Reads numbers as spreadsheets write them, such as `1,000`, `1 000` or `2,5`.

/// The spaces that may group digits: the plain one, the no-break one and the narrow no-break one.
const SPACES: [char; 3] = [' ', '\u{a0}', '\u{202f}'];

/// The marks with which one part of the world writes numbers.
#[derive(Clone, Copy)]
struct Notation {
    thousands: char,
    decimals: char,
}

const DECIMAL_POINT: Notation = Notation {
    thousands: ',',
    decimals: '.',
};
const DECIMAL_COMMA: Notation = Notation {
    thousands: '.',
    decimals: ',',
};

impl Notation {
    /// The number as Weir writes it, if `cell` is one in this notation.
    fn read(self, cell: &str) -> Option<String> {
        let (whole, fraction) = cell.split_once(self.decimals).unwrap_or((cell, "0"));
        let is_number =
            (is_digits(whole) || is_grouped(whole, self.thousands)) && is_digits(fraction);
        is_number.then(|| cell.replace(self.thousands, "").replace(self.decimals, "."))
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `text` is a whole number with `mark` between its groups of three digits.
fn is_grouped(text: &str, mark: char) -> bool {
    let Some((first, rest)) = text.split_once(mark) else {
        return false;
    };
    is_digits(first)
        && first.len() <= 3
        && !first.starts_with('0')
        && rest
            .split(mark)
            .all(|group| group.len() == 3 && is_digits(group))
}

/// Rewrites a number as Weir reads it, and leaves any other cell as it is. `delimiter` is that of
/// the CSV file, or `None` for JSON Lines.
pub fn plain(cell: &str, delimiter: Option<u8>) -> Result<String, String> {
    if let Some(space) = SPACES.into_iter().find(|space| is_grouped(cell, *space)) {
        return Ok(cell.replace(space, ""));
    }
    let number = match delimiter {
        None => None,
        Some(b',') => DECIMAL_POINT.read(cell),
        // Files with another delimiter often come from places that write `2,5` and `1.000`.
        Some(_) => read_in_either_notation(cell)?,
    };
    Ok(number.unwrap_or_else(|| cell.into()))
}

/// Fails for a number that has another value in each notation, such as `1,000`.
fn read_in_either_notation(cell: &str) -> Result<Option<String>, String> {
    let with_point = DECIMAL_POINT.read(cell);
    let with_comma = DECIMAL_COMMA.read(cell);
    if let Some(one) = &with_point
        && let Some(other) = &with_comma
        && one != other
    {
        return Err(format!(
            "`{cell}` may be {one} or {other}; write it without separators"
        ));
    }
    Ok(with_point.or(with_comma))
}
