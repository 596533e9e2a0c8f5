//! What an override assigns to an attribute, or to a cell of its table.

use super::{Attribute, Value, find, find_column, split_column};
use crate::limit::LARGEST_LIMIT;

/// One override: an attribute's value, or with `column` a cell of its table.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub attribute: usize,
    pub column: Option<usize>,
    pub value: Value<'static>,
}

impl Assignment {
    /// Returns the positions of the attribute and the column that `tier` or `tier.per_minute`
    /// names, if an override may set it.
    pub fn target(attributes: &[Attribute], name: &str) -> Result<(usize, Option<usize>), String> {
        let (owner, column) = split_column(name);
        let index = find(attributes, owner)?;
        if attributes[index].is_key {
            return Err(format!(
                "`{owner}` is worked out, so an override cannot set it"
            ));
        }
        if attributes[index].secret {
            return Err(format!("`{owner}` is secret, so an override cannot set it"));
        }
        let Some(column) = column else {
            return Ok((index, None));
        };
        let (position, _) = find_column(&attributes[index], column)?;
        Ok((index, Some(position)))
    }

    /// Reads `tier: pro` or `tier.per_minute: 500`. A number with a fraction may be at most
    /// `largest_fractional`.
    pub fn parse(
        attributes: &[Attribute],
        name: &str,
        text: &str,
        largest_fractional: i64,
    ) -> Result<Self, String> {
        let (index, column) = Self::target(attributes, name)?;
        let attribute = &attributes[index];
        // The column's first cell shows which type the value must have.
        let first_cell = column.and_then(|column| attribute.table()?.columns[column].cells.first());
        let value = match first_cell {
            Some(cell) => cell
                .parse_like(text)
                .map_err(|kind| format!("`{name}` must be {kind}"))?,
            None => attribute.parse_from_operator(text)?,
        };
        if let Some(number) = value.number()
            && !number.is_unlimited()
        {
            // Only fractions have to be counted in millionths, of which Redis can hold fewer.
            let largest = if number.is_whole() {
                LARGEST_LIMIT
            } else {
                largest_fractional
            };
            if number > largest.into() {
                return Err(format!(
                    "`{name}` is above {largest}, the most that this store counts exactly"
                ));
            }
        }
        Ok(Self {
            attribute: index,
            column,
            value,
        })
    }
}
