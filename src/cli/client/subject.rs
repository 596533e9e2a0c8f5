//! How a subject and its attributes are written on the command line.

use crate::proto::v1;

/// A domain and some of its attributes.
#[derive(clap::Args)]
pub struct Subject {
    pub domain: String,
    /// A secret may be given as its fingerprint
    #[arg(value_name = "NAME=VALUE", value_parser = entry)]
    pub attributes: Vec<v1::Entry>,
}

impl Subject {
    /// The subject that one attribute names.
    pub fn with_one(domain: String, attribute: v1::Entry) -> Self {
        Self {
            domain,
            attributes: vec![attribute],
        }
    }

    /// The subject as a request's field, which protobuf makes optional. It is never `None`.
    pub fn message(self) -> Option<v1::Subject> {
        Some(v1::Subject {
            domain: self.domain,
            attributes: self.attributes,
        })
    }
}

/// Parses `NAME=VALUE`.
pub fn entry(text: &str) -> Result<v1::Entry, &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok(v1::Entry {
        key: key.into(),
        value: value.into(),
    })
}
