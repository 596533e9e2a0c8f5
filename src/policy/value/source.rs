//! Where in an HTTP request or response a value is found.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use std::fmt;

use crate::json::{Operation, Question};

/// The header that [`Source::Bearer`] reads.
pub const BEARER_HEADER: &str = "authorization";

/// One entry of an attribute's or a measure's `from`.
///
/// Every place that reads a source, or has Envoy send one, matches all of the variants by name.
/// So after adding one, follow the compiler's errors: each is a place that needs a decision.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    /// A header, by its name in lower case. For a measure it is one of the response's.
    Header(String),
    /// A header that an authentication filter sets. It is removed from what clients send.
    TrustedHeader(String),
    /// The token of `Authorization: Bearer TOKEN`.
    Bearer,
    /// A parameter of the query string.
    Query(String),
    /// Envoy's dynamic metadata: a filter's namespace, then the keys down to the value.
    Metadata(String, Vec<String>),
    Path,
    Method,
    /// The IP address of the client's connection.
    RemoteAddress,
    /// The keys down to a value in a JSON body. A number also stands for a position in an array.
    Body(Vec<String>),
    /// How many bytes the request's body has, whether it is JSON or not.
    BodySize,
    /// How many entries a header, a parameter or a JSON array has.
    Count(Box<Source>),
    /// A `sum`, `last sum`, `length` or `has` of a field of a JSON body.
    Aggregate(Question),
}

impl Source {
    /// The source without its `count`, if it has one. Counts do not nest, so this is never a count.
    pub fn place(&self) -> &Self {
        if let Self::Count(inner) = self {
            inner
        } else {
            self
        }
    }

    pub fn is_count(&self) -> bool {
        matches!(self, Self::Count(_))
    }

    /// Whether the value cannot be read from the head of a request or response.
    pub fn needs_body(&self) -> bool {
        match self {
            Self::Body(_) | Self::BodySize | Self::Aggregate(_) => true,
            Self::Count(inner) => inner.needs_body(),
            Self::Header(_)
            | Self::TrustedHeader(_)
            | Self::Bearer
            | Self::Query(_)
            | Self::Metadata(..)
            | Self::Path
            | Self::Method
            | Self::RemoteAddress => false,
        }
    }

    /// What a scan of the body must ask to read this source, if it is in the JSON there.
    pub fn question(&self) -> Option<Question> {
        let operation = if self.is_count() {
            Operation::Count
        } else {
            Operation::Number
        };
        match self.place() {
            Self::Body(keys) => Some(Question {
                operation,
                keys: keys.clone(),
            }),
            Self::Aggregate(question) => Some(question.clone()),
            Self::Header(_)
            | Self::TrustedHeader(_)
            | Self::Bearer
            | Self::Query(_)
            | Self::Metadata(..)
            | Self::Path
            | Self::Method
            | Self::RemoteAddress
            | Self::BodySize
            | Self::Count(_) => None,
        }
    }

    /// The header that is read, if clients can set it.
    pub fn client_header(&self) -> Option<&str> {
        match self {
            Self::Header(name) => Some(name),
            Self::Bearer => Some(BEARER_HEADER),
            Self::Count(inner) => inner.client_header(),
            Self::TrustedHeader(_)
            | Self::Query(_)
            | Self::Metadata(..)
            | Self::Path
            | Self::Method
            | Self::RemoteAddress
            | Self::Body(_)
            | Self::BodySize
            | Self::Aggregate(_) => None,
        }
    }

    /// The query parameter that is read, if any.
    pub fn query_parameter(&self) -> Option<&str> {
        match self {
            Self::Query(name) => Some(name),
            Self::Count(inner) => inner.query_parameter(),
            Self::Header(_)
            | Self::TrustedHeader(_)
            | Self::Bearer
            | Self::Metadata(..)
            | Self::Path
            | Self::Method
            | Self::RemoteAddress
            | Self::Body(_)
            | Self::BodySize
            | Self::Aggregate(_) => None,
        }
    }
}

/// Spells a source as a policy writes it.
impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "header {name}"),
            Self::TrustedHeader(name) => write!(f, "trusted_header {name}"),
            Self::Bearer => f.write_str("bearer"),
            Self::Query(name) => write!(f, "query {name}"),
            Self::Metadata(filter, keys) => write!(f, "metadata {filter} {}", keys.join(" ")),
            Self::Path => f.write_str("path"),
            Self::Method => f.write_str("method"),
            Self::RemoteAddress => f.write_str("remote_address"),
            Self::Body(keys) => f.write_str(format!("body {}", keys.join(".")).trim_end()),
            Self::BodySize => f.write_str("body_size"),
            Self::Count(inner) => write!(f, "count {inner}"),
            Self::Aggregate(question) => question.fmt(f),
        }
    }
}
