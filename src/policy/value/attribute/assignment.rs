//! What an override assigns to an attribute, or to a cell of its table.

use super::{Attribute, Value, find, find_column};
use crate::limit::LARGEST_LIMIT;
use crate::policy::Ratio;

/// One override: an attribute's value, or with `column` a cell of its table.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub attribute: usize,
    pub column: Option<usize>,
    pub value: Value<'static>,
}

impl Assignment {
    /// The attribute and the column that `tier` or `tier.per_minute` names.
    pub fn target(attributes: &[Attribute], name: &str) -> Result<(usize, Option<usize>), String> {
        let (owner, column) = name
            .split_once('.')
            .map_or((name, None), |(a, b)| (a, Some(b)));
        let index = find(attributes, owner)?;
        if attributes[index].is_key {
            return Err(format!(
                "`{owner}` is worked out, so an override cannot set it"
            ));
        }
        if attributes[index].secret {
            return Err(format!("`{owner}` is secret, so an override cannot set it"));
        }
        let column = column
            .map(|column| find_column(&attributes[index], column))
            .transpose()?;
        Ok((index, column.map(|(position, _)| position)))
    }

    /// Reads `tier: pro` or `tier.per_minute: 500`. No number with a fraction may be above `largest`.
    pub fn parse(
        attributes: &[Attribute],
        name: &str,
        text: &str,
        largest: i64,
    ) -> Result<Self, String> {
        let (index, column) = Self::target(attributes, name)?;
        let attribute = &attributes[index];
        let value = match column.and_then(|column| attribute.table()?.columns[column].cells.first())
        {
            Some(cell) => cell
                .parse_like(text)
                .map_err(|kind| format!("`{name}` must be {kind}"))?,
            None => attribute.parse_setting(text)?,
        };
        let largest = if value.number().is_some_and(Ratio::is_whole) {
            LARGEST_LIMIT
        } else {
            largest
        };
        if matches!(value, Value::Number(number) if !number.is_unlimited() && number > largest.into())
        {
            return Err(format!(
                "`{name}` is above {largest}, the most that this store counts exactly"
            ));
        }
        Ok(Self {
            attribute: index,
            column,
            value,
        })
    }
}
