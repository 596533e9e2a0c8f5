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
    pub fn message(self) -> Option<v1::Subject> {
        Some(v1::Subject {
            domain: self.domain,
            attributes: self.attributes,
        })
    }
}

pub fn entry(text: &str) -> Result<v1::Entry, &'static str> {
    text.split_once('=')
        .map(|(key, value)| v1::Entry {
            key: key.into(),
            value: value.into(),
        })
        .ok_or("expected NAME=VALUE")
}
