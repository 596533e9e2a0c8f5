//! Typed attributes, their tables, and the values a request gives them.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashMap;

use super::notation::Notation;
use super::source::Source;
use super::{list, path};
use crate::digest::Digest;
use crate::limit::{LARGEST_LIMIT, time_zone};
use crate::policy::{Name, NameMap, Ratio};
use crate::text::{parse_flag, suggest};

/// The most bytes in one attribute's value; a path is measured without its query string.
pub const LONGEST_VALUE: usize = 4096;

/// Some of a policy's attributes, one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct AttributeSet(u64);

impl AttributeSet {
    pub const CAPACITY: usize = 64;
    pub const ALL: Self = Self(u64::MAX);

    pub fn insert(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// In the order of declaration.
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let index = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(index)
        })
    }
}

impl FromIterator<usize> for AttributeSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indexes: I) -> Self {
        Self(indexes.into_iter().fold(0, |bits, index| bits | 1 << index))
    }
}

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

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value<'a> {
    #[default]
    Missing,
    Number(Ratio),
    Boolean(bool),
    Text(Cow<'a, [u8]>),
    Ip(IpAddr),
    /// A row of the attribute's table.
    Row(usize),
    List(Arc<[Value<'static>]>),
}

/// One override: an attribute's value, or with `column` a cell of its table.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub attribute: usize,
    pub column: Option<usize>,
    pub value: Value<'static>,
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

impl Value<'_> {
    pub fn number(&self) -> Option<Ratio> {
        if let Self::Number(number) = self {
            Some(*number)
        } else {
            None
        }
    }

    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            other => other.clone(),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Text(text) => Value::Text(Cow::Owned(text.into_owned())),
            Self::Missing => Value::Missing,
            Self::Number(number) => Value::Number(number),
            Self::Boolean(flag) => Value::Boolean(flag),
            Self::Ip(address) => Value::Ip(address),
            Self::Row(row) => Value::Row(row),
            Self::List(items) => Value::List(items),
        }
    }

    /// Reads a table's cell as a value of the same type as `self`.
    pub fn parse_like(&self, text: &str) -> Result<Value<'static>, &'static str> {
        match self {
            Self::Number(_) => Ratio::parse_literal(text)
                .map(Value::Number)
                .ok_or("a number or `unlimited`"),
            Self::Boolean(_) => parse_flag(text).map(Value::Boolean).ok_or("true or false"),
            _ => Ok(Value::Text(text.as_bytes().to_vec().into())),
        }
    }
}

impl Attribute {
    pub fn table(&self) -> Option<&Arc<Table>> {
        match &self.kind {
            Kind::Choice(table) => Some(table),
            _ => None,
        }
    }

    /// `None` if `raw` is not what [`Self::complaint`] describes.
    pub fn parse<'a>(&self, raw: &'a [u8]) -> Option<Value<'a>> {
        match self.list {
            Some(_) => self.parse_list(&list::split(raw, self.separator)?),
            None => self.parse_one(raw),
        }
    }

    pub fn parse_list(&self, entries: &[Cow<'_, [u8]>]) -> Option<Value<'static>> {
        self.list
            .as_ref()
            .filter(|lengths| lengths.contains(&entries.len()))?;
        let items = entries
            .iter()
            .map(|entry| self.parse_one(entry).map(Value::into_owned));
        let list = Value::List(items.collect::<Option<_>>()?);
        (self.spell(&list).len() <= list::LONGEST_LIST).then_some(list)
    }

    fn parse_one<'a>(&self, raw: &'a [u8]) -> Option<Value<'a>> {
        let trimmed = || str::from_utf8(raw.trim_ascii()).ok();
        Some(match &self.kind {
            Kind::Path => Value::Text(path::normalize(raw, LONGEST_VALUE)?),
            _ if raw.len() > LONGEST_VALUE => return None,
            Kind::String => Value::Text(raw.into()),
            Kind::Number {
                whole,
                min,
                max,
                notation,
            } => {
                let number = notation.parse(raw.trim_ascii())?;
                let is_exact = if *whole {
                    number.is_whole()
                } else {
                    number.is_decimal()
                };
                (is_exact && (*min..=*max).contains(&number)).then_some(Value::Number(number))?
            }
            Kind::Boolean => Value::Boolean(parse_flag(trimmed()?)?),
            Kind::TimeZone => Value::Text(time_zone(raw)?.iana_name()?.as_bytes().to_vec().into()),
            Kind::Ip => Value::Ip(trimmed()?.parse::<IpAddr>().ok()?.to_canonical()),
            Kind::Choice(table) => Value::Row(table.row(raw).or(table.otherwise)?),
        })
    }

    /// Reads a value that an operator wrote, with a hint if it is wrong.
    pub fn parse_setting(&self, text: &str) -> Result<Value<'static>, String> {
        match self.list {
            Some(_) => self
                .parse(text.as_bytes())
                .map(Value::into_owned)
                .ok_or_else(|| self.complaint()),
            None => self.parse_literal(text),
        }
    }

    /// As [`Self::parse_setting`], but for a list it reads one item.
    pub fn parse_literal(&self, text: &str) -> Result<Value<'static>, String> {
        let literal =
            Ratio::parse_literal(text).filter(|_| matches!(self.kind, Kind::Number { .. }));
        let plain = literal
            .filter(|number| number.is_decimal())
            .map(|number| number.to_string());
        let value = self
            .parse_one(plain.as_deref().unwrap_or(text).as_bytes())
            .map(Value::into_owned);
        // An operator's slip must not become the fallback row.
        let value = value.filter(|_| {
            self.table()
                .is_none_or(|table| table.row(text.as_bytes()).is_some())
        });
        value.ok_or_else(|| match self.table() {
            Some(table) => {
                format!(
                    "`{}` has no such value; {}",
                    self.name,
                    suggest(text, &table.rows)
                )
            }
            None => self.complaint(),
        })
    }

    /// Says what a valid value is.
    pub fn complaint(&self) -> String {
        let list = self.list.as_ref().map(|lengths| {
            format!(
                "a list of {} to {} values, each ",
                lengths.start(),
                lengths.end()
            )
        });
        format!(
            "`{}` must be {}{}",
            self.name,
            list.unwrap_or_default(),
            self.expectation()
        )
    }

    fn expectation(&self) -> String {
        match &self.kind {
            Kind::String | Kind::Path => format!("at most {LONGEST_VALUE} bytes long"),
            Kind::Number {
                notation: Notation::Timestamp,
                ..
            } => "Unix seconds, or a time such as 2026-03-01T00:00:00Z".into(),
            Kind::Number {
                whole, min, max, ..
            } => {
                let what = if *whole {
                    "a whole number"
                } else {
                    "a number with at most 6 decimals"
                };
                match max.is_unlimited() {
                    true => format!("{what}, {min} or more"),
                    false => format!("{what} from {min} to {max}"),
                }
            }
            Kind::Boolean => "true or false".into(),
            Kind::Ip => "an IP address".into(),
            Kind::TimeZone => "a time zone such as America/Los_Angeles".into(),
            Kind::Choice(table) if table.otherwise.is_some() => "a name".into(),
            Kind::Choice(table) if table.rows.len() > 20 => "one of the listed values".into(),
            Kind::Choice(table) => format!("one of: {}", table.rows.join(", ")),
        }
    }

    /// The one spelling of a value, which [`Self::parse`] reads back. Empty if it is missing.
    pub fn spell<'v>(&'v self, value: &'v Value<'_>) -> Cow<'v, [u8]> {
        match value {
            Value::Missing => Cow::Borrowed(b""),
            Value::Text(text) => Cow::Borrowed(text),
            Value::Row(row) => self
                .table()
                .map_or(&b""[..], |table| table.rows[*row].as_bytes())
                .into(),
            Value::Number(number) => number.to_string().into_bytes().into(),
            Value::Boolean(flag) => flag.to_string().into_bytes().into(),
            Value::Ip(address) => address.to_string().into_bytes().into(),
            Value::List(items) => list::join(items.iter().map(|item| self.spell(item))).into(),
        }
    }

    /// The identity that an operator means by `text`, which for a secret may be its fingerprint.
    pub fn identify(&self, text: &str) -> Result<Digest, String> {
        match Digest::from_fingerprint(text.as_bytes()) {
            Some(digest) if self.secret => Ok(digest),
            _ => self
                .parse_setting(text)
                .map(|value| Digest::of(&self.spell(&value))),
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
