//! Reads an attribute's values from text, and writes them back.

use std::borrow::Cow;
use std::net::IpAddr;

use super::{Attribute, Kind, LONGEST_VALUE, Value};
use crate::digest::Digest;
use crate::limit::time_zone;
use crate::policy::Ratio;
use crate::policy::value::notation::Notation;
use crate::policy::value::{list, path};
use crate::text::{parse_flag, suggest};

/// An error message lists the rows of a table only if there are at most this many.
const MOST_ROWS_LISTED: usize = 20;

impl Attribute {
    /// Reads a value from a request. Returns `None` unless it is what [`Self::complaint`]
    /// describes.
    pub fn parse<'a>(&self, raw: &'a [u8]) -> Option<Value<'a>> {
        match self.list {
            Some(_) => self.parse_list(&list::split(raw, self.separator)?),
            None => self.parse_one(raw),
        }
    }

    /// Reads a list that is already split into its entries.
    pub fn parse_list(&self, entries: &[Cow<'_, [u8]>]) -> Option<Value<'static>> {
        if !self.list.as_ref()?.contains(&entries.len()) {
            return None;
        }
        let items = entries
            .iter()
            .map(|entry| self.parse_one(entry).map(Value::into_owned));
        let list = Value::List(items.collect::<Option<_>>()?);
        // The spelling is what goes into a receipt, and it can be longer than what the request
        // wrote.
        (self.spell(&list).len() <= list::LONGEST_LIST).then_some(list)
    }

    /// Reads a single value, or one item of a list.
    fn parse_one<'a>(&self, raw: &'a [u8]) -> Option<Value<'a>> {
        let trimmed = || str::from_utf8(raw.trim_ascii()).ok();
        Some(match &self.kind {
            // A path comes before the test of length, because its query string does not count.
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
                if !is_exact || !(*min..=*max).contains(&number) {
                    return None;
                }
                Value::Number(number)
            }
            Kind::Boolean => Value::Boolean(parse_flag(trimmed()?)?),
            Kind::TimeZone => {
                let zone = time_zone(raw)?;
                Value::Text(zone.iana_name()?.as_bytes().to_vec().into())
            }
            // An IPv4 address that is mapped into IPv6 must count as the same client.
            Kind::Ip => Value::Ip(trimmed()?.parse::<IpAddr>().ok()?.to_canonical()),
            Kind::Choice(table) => Value::Row(table.row(raw).or(table.otherwise)?),
        })
    }

    /// Reads a value that an operator wrote, with a hint if it is wrong.
    pub fn parse_from_operator(&self, text: &str) -> Result<Value<'static>, String> {
        match self.list {
            Some(_) => self
                .parse(text.as_bytes())
                .map(Value::into_owned)
                .ok_or_else(|| self.complaint()),
            None => self.parse_literal(text),
        }
    }

    /// As [`Self::parse_from_operator`], but for a list it reads one item.
    pub fn parse_literal(&self, text: &str) -> Result<Value<'static>, String> {
        let value = self.parse_one_literal(text);
        value.ok_or_else(|| match self.table() {
            Some(table) => {
                let hint = suggest(text, &table.rows);
                format!("`{}` has no such value; {hint}", self.name)
            }
            None => self.complaint(),
        })
    }

    fn parse_one_literal(&self, text: &str) -> Option<Value<'static>> {
        // An operator's misspelling must not become the `otherwise` row.
        if let Some(table) = self.table()
            && table.row(text.as_bytes()).is_none()
        {
            return None;
        }
        // An operator may write `1,000` or `7d`, which a request may not. Such a number is spelt
        // plainly, so that it passes the same checks. One that is too fine would be rounded by that.
        if matches!(self.kind, Kind::Number { .. })
            && let Some(number) = Ratio::parse_literal(text)
            && number.is_decimal()
        {
            let plain = number.to_string();
            return self.parse_one(plain.as_bytes()).map(Value::into_owned);
        }
        self.parse_one(text.as_bytes()).map(Value::into_owned)
    }

    /// Says what a valid value is.
    pub fn complaint(&self) -> String {
        let name = &self.name;
        let expectation = self.expectation();
        let Some(lengths) = &self.list else {
            return format!("`{name}` must be {expectation}");
        };
        let fewest = lengths.start();
        let most = lengths.end();
        format!("`{name}` must be a list of {fewest} to {most} values, each {expectation}")
    }

    /// Describes a valid single value, in words that can follow "must be".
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
                if max.is_unlimited() {
                    format!("{what}, {min} or more")
                } else {
                    format!("{what} from {min} to {max}")
                }
            }
            Kind::Boolean => "true or false".into(),
            Kind::Ip => "an IP address".into(),
            Kind::TimeZone => "a time zone such as America/Los_Angeles".into(),
            Kind::Choice(table) if table.otherwise.is_some() => "a name".into(),
            Kind::Choice(table) if table.rows.len() > MOST_ROWS_LISTED => {
                "one of the listed values".into()
            }
            Kind::Choice(table) => format!("one of: {}", table.rows.join(", ")),
        }
    }

    /// Returns the one spelling of a value, which [`Self::parse`] reads back. It is empty for a
    /// missing value.
    pub fn spell<'v>(&'v self, value: &'v Value<'_>) -> Cow<'v, [u8]> {
        match value {
            Value::Missing => Cow::Borrowed(b""),
            Value::Text(text) => Cow::Borrowed(text),
            Value::Row(row) => match self.table() {
                Some(table) => Cow::Borrowed(table.rows[*row].as_bytes()),
                None => Cow::Borrowed(b""),
            },
            Value::Number(number) => number.to_string().into_bytes().into(),
            Value::Boolean(flag) => flag.to_string().into_bytes().into(),
            Value::Ip(address) => address.to_string().into_bytes().into(),
            Value::List(items) => list::join(items.iter().map(|item| self.spell(item))).into(),
        }
    }

    /// Returns the digest of the value that an operator means by `text`. A secret may be given by
    /// its fingerprint.
    pub fn identify(&self, text: &str) -> Result<Digest, String> {
        if self.secret
            && let Some(digest) = Digest::from_fingerprint(text.as_bytes())
        {
            return Ok(digest);
        }
        let value = self.parse_from_operator(text)?;
        Ok(Digest::of(&self.spell(&value)))
    }
}
