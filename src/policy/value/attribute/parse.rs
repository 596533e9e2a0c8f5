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

impl Attribute {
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
