//! The table of an attribute whose values are a fixed choice, such as tiers or models.

use std::sync::Arc;

use super::value::Value;
use crate::policy::{Name, NameMap, Ratio};

/// Named rows. A plain list of allowed values is a table with no columns.
#[derive(Debug, Default)]
pub struct Table {
    pub rows: Vec<Name>,
    /// Each row under its own spelling, and unless it `is_exact` in lower case.
    pub index: NameMap<usize>,
    pub is_exact: bool,
    /// The row for a request's value that is not listed.
    pub otherwise: Option<usize>,
    pub columns: Vec<Column>,
}

#[derive(Debug)]
pub struct Column {
    pub name: Name,
    /// One for each row, all of one type.
    pub cells: Arc<[Value<'static>]>,
    /// Of a column of numbers: whether all are whole, and the largest that is finite.
    pub is_whole: bool,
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
    pub fn row(&self, name: &[u8]) -> Option<usize> {
        match self.index.get(name) {
            None if !self.is_exact => self
                .index
                .get(&*name.trim_ascii().to_ascii_lowercase())
                .copied(),
            found => found.copied(),
        }
    }
}
