//! Typed attributes, their tables, and the values a request gives them.

mod assignment;
mod parse;
mod set;
mod table;
mod value;

use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;

use super::notation::Notation;
use super::source::Source;
use crate::digest::Digest;
use crate::policy::{Name, Ratio};
use crate::text::suggest;
pub use assignment::Assignment;
pub use set::AttributeSet;
pub use table::{Column, Table};
pub use value::Value;

/// The most bytes in one attribute's value; a path is measured without its query string.
pub const LONGEST_VALUE: usize = 4096;

#[derive(Debug)]
pub struct Attribute {
    pub name: Name,
    /// Digest of the domain and the name, under which run-time overrides are kept.
    pub id: Digest,
    pub kind: Kind,
    pub default: Value<'static>,
    pub optional: bool,
    pub secret: bool,
    /// A value that has no override is refused.
    pub known_only: bool,
    /// Not declared: it stands for an expression that a limit is kept `by`, and is named after it.
    pub is_key: bool,
    /// All that have a value must agree.
    pub sources: Vec<Source>,
    /// Set if it is a list of values of its kind: how many there may be.
    pub list: Option<RangeInclusive<usize>>,
    /// Between the entries of a list, or of what is counted.
    pub separator: u8,
    /// What the policy file sets for particular values of this attribute.
    pub overrides: HashMap<Digest, Vec<Assignment>>,
}

#[derive(Clone, Debug)]
pub enum Kind {
    String,
    Number {
        whole: bool,
        min: Ratio,
        max: Ratio,
        notation: Notation,
    },
    Boolean,
    Ip,
    Path,
    TimeZone,
    Choice(Arc<Table>),
}

impl Attribute {
    pub fn table(&self) -> Option<&Arc<Table>> {
        match &self.kind {
            Kind::Choice(table) => Some(table),
            _ => None,
        }
    }
}

/// The attribute called `name`, or a hint.
pub fn find(attributes: &[Attribute], name: &str) -> Result<usize, String> {
    attributes
        .iter()
        .position(|attribute| attribute.name == name)
        .ok_or_else(|| {
            let hint = suggest(name, attributes.iter().map(|attribute| &attribute.name));
            format!(
                "unknown attribute `{}`; {hint}",
                crate::text::excerpt(name.as_bytes())
            )
        })
}

/// The column called `name` in the table of `attribute`, or a hint.
pub fn find_column<'a>(
    attribute: &'a Attribute,
    name: &str,
) -> Result<(usize, &'a Column), String> {
    let columns = attribute.table().map_or(&[][..], |table| &table.columns);
    columns
        .iter()
        .enumerate()
        .find(|(_, column)| column.name == name)
        .ok_or_else(|| {
            let hint = suggest(name, columns.iter().map(|column| &column.name));
            format!(
                "`{}` has no column `{}`; {hint}",
                attribute.name,
                crate::text::excerpt(name.as_bytes())
            )
        })
}
