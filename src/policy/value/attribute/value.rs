//! The value of an attribute or of a table's cell.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use crate::policy::Ratio;
use crate::text::parse_flag;

/// A typed value. Its text may be borrowed from the request.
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

impl Value<'_> {
    pub fn number(&self) -> Option<Ratio> {
        if let Self::Number(number) = self {
            Some(*number)
        } else {
            None
        }
    }

    pub fn row(&self) -> Option<usize> {
        if let Self::Row(row) = self {
            Some(*row)
        } else {
            None
        }
    }

    /// Clones the value without copying its text.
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

    /// Reads a table's cell as a value of the same type as `self`. The error says what was
    /// expected.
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
