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
use crate::json::Query;
use crate::policy::{Name, Ratio};
use crate::text::{excerpt, suggest};
pub use assignment::Assignment;
pub use set::AttributeSet;
pub use table::{Column, Table};
pub use value::Value;

/// The most bytes in one attribute's value; a path is measured without its query string.
pub const LONGEST_VALUE: usize = 4096;

/// The declaration of one thing that a policy knows about a request, such as its API key or tier.
#[derive(Debug)]
pub struct Attribute {
    pub name: Name,
    /// The digest of the domain and the name, under which run-time overrides are kept.
    pub id: Digest,
    pub kind: Kind,
    /// This is `Missing` if there is no default, or if the default is an expression.
    pub default: Value<'static>,
    /// A request may leave it out.
    pub optional: bool,
    /// Its values are shown only as fingerprints.
    pub secret: bool,
    /// A value that has no override is refused.
    pub known_only: bool,
    /// It is a computed key. The policy did not declare it: it stands for an expression that a
    /// limit is kept `by`, and is named after that expression.
    pub is_key: bool,
    /// Where in an HTTP request it is found. All the sources that have a value must agree.
    pub sources: Vec<Source>,
    /// Asks for those of its sources that are a `sum` or a `length`, which are added up.
    pub aggregates: Option<Arc<Query>>,
    /// If it is a list of values of its kind, this is how many there may be.
    pub list: Option<RangeInclusive<usize>>,
    /// The byte between the entries of a list, or of something that is counted.
    pub separator: u8,
    /// The overrides in the policy file, under the digest of the value that they are for.
    pub overrides: HashMap<Digest, Vec<Assignment>>,
}

/// The type of an attribute, or of each item if it is a list.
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
    /// The name of one of the table's rows.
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

/// Splits `tier.burst` into the attribute's name and the column's. A plain name has no column.
pub fn split_column(name: &str) -> (&str, Option<&str>) {
    match name.split_once('.') {
        Some((owner, column)) => (owner, Some(column)),
        None => (name, None),
    }
}

/// Returns the position of the attribute called `name`, or an error with a hint.
pub fn find(attributes: &[Attribute], name: &str) -> Result<usize, String> {
    if let Some(index) = attributes
        .iter()
        .position(|attribute| attribute.name == name)
    {
        return Ok(index);
    }
    let hint = suggest(name, attributes.iter().map(|attribute| &attribute.name));
    let name = excerpt(name.as_bytes());
    Err(format!("unknown attribute `{name}`; {hint}"))
}

/// Returns the column called `name` in the table of `attribute`, and its position, or an error with
/// a hint.
pub fn find_column<'a>(
    attribute: &'a Attribute,
    name: &str,
) -> Result<(usize, &'a Column), String> {
    let columns = attribute.table().map_or(&[][..], |table| &table.columns);
    if let Some(position) = columns.iter().position(|column| column.name == name) {
        return Ok((position, &columns[position]));
    }
    let hint = suggest(name, columns.iter().map(|column| &column.name));
    let name = excerpt(name.as_bytes());
    Err(format!(
        "`{}` has no column `{name}`; {hint}",
        attribute.name
    ))
}
