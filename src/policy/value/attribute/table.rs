//! The table of an attribute whose values are a fixed choice, such as tiers or models.

use std::sync::Arc;

use super::value::Value;
use crate::policy::{Name, NameMap, Ratio};

/// A table of named rows. A plain list of allowed values is a table with no columns.
#[derive(Debug, Default)]
pub struct Table {
    pub rows: Vec<Name>,
    /// Finds a row by its own spelling and, unless the table `is_exact`, by its name in lower case.
    pub index: NameMap<usize>,
    /// Letter case and surrounding spaces matter in a row's name.
    pub is_exact: bool,
    /// The row for a request's value that is not listed.
    pub otherwise: Option<usize>,
    pub columns: Vec<Column>,
}

/// One column of a table.
#[derive(Debug)]
pub struct Column {
    pub name: Name,
    /// There is one cell for each row, and all are of one type.
    pub cells: Arc<[Value<'static>]>,
    /// Every number in the column is whole.
    pub is_whole: bool,
    /// The largest finite number in the column.
    pub largest: Option<Ratio>,
}

impl Column {
    pub fn new(name: Name, cells: Arc<[Value<'static>]>) -> Self {
        let numbers = || cells.iter().filter_map(Value::number);
        let largest = numbers().filter(|number| !number.is_unlimited()).max();
        Self {
            name,
            is_whole: numbers().all(Ratio::is_whole),
            largest,
            cells,
        }
    }
}

impl Table {
    /// Finds the row that is listed as `name`. It does not fall back on [`Self::otherwise`].
    pub fn row(&self, name: &[u8]) -> Option<usize> {
        // The name is tried as it is first, since putting it in lower case allocates.
        let row = self.index.get(name).copied();
        if row.is_some() || self.is_exact {
            return row;
        }
        let lower_case = name.trim_ascii().to_ascii_lowercase();
        self.index.get(&*lower_case).copied()
    }
}
