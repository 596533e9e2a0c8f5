//! Reads a response's measures as it passes, in bounded memory.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

use std::io::{self, Write};

use flate2::write::MultiGzDecoder;

use super::event_stream::EventStream;
use super::json_scan::{JsonScan, Wanted};
use super::summary::{ResponseSummary, measured};
use crate::engine::request::Entry;
use crate::policy::value::source::Source;
use crate::policy::{Name, Policy};

/// Gathers one response's status and measures. It is given the head first, and then the body.
pub struct Meter {
    /// `None` until the head has been read.
    pub status: Option<u16>,
    /// One for each of the policy's measures, in their order.
    readings: Vec<Reading>,
    /// `None` unless a measure is still to be found in the body.
    body: Option<Decoder>,
}

/// One measure. Its name and sources are copies, since a response may outlast a reload.
struct Reading {
    name: Name,
    sources: Vec<Source>,
    /// What a header or metadata has said. That wins over the body.
    stated: Option<u64>,
}

/// Undoes the body's `Content-Encoding`.
enum Decoder {
    Plain(Content),
    Gzip(Box<MultiGzDecoder<Content>>),
}

/// Takes the decoded body. It is a `Write` so that the gzip decoder can feed it.
struct Content {
    /// `None` unless the body is server-sent events, with the JSON inside them.
    events: Option<EventStream>,
    json: Box<JsonScan>,
}

impl Content {
    fn feed(&mut self, bytes: &[u8]) {
        match &mut self.events {
            Some(events) => events.feed(bytes, &mut self.json),
            None => self.json.feed(bytes),
        }
    }
}

impl Write for Content {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.feed(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Meter {
    pub fn new(policy: &Policy) -> Self {
        let readings = policy.scope.measures.iter().map(|measure| Reading {
            name: measure.name.clone(),
            sources: measure.sources.clone(),
            stated: None,
        });
        Self {
            status: None,
            readings: readings.collect(),
            body: None,
        }
    }

    /// Reads the measures that are in headers, and gets ready to look for the rest in the body.
    pub fn read_head(&mut self, status: Option<u16>, headers: &[Entry<'_>]) {
        self.status = status;
        self.read_stated(|source| match source {
            Source::Header(name) => values(headers, name).filter_map(measured).max(),
            Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize
            | Source::Count(_) => None,
        });
        self.body = self.decoder(headers);
    }

    /// A decoder for a body with these headers, unless no measure is left to find in it.
    fn decoder(&self, headers: &[Entry<'_>]) -> Option<Decoder> {
        let mut wanted = Vec::new();
        for (index, reading) in self.readings.iter().enumerate() {
            if reading.stated.is_none() {
                let sources = reading.sources.iter();
                wanted.extend(sources.filter_map(|source| wanted_in_body(index, source)));
            }
        }
        let json = JsonScan::new(wanted)?;
        let has_events = header_starts_with(headers, "content-type", "text/event-stream");
        let content = Content {
            events: has_events.then(EventStream::default),
            json: json.into(),
        };
        if header_starts_with(headers, "content-encoding", "gzip") {
            Some(Decoder::Gzip(MultiGzDecoder::new(content).into()))
        } else {
            Some(Decoder::Plain(content))
        }
    }

    /// Reads the measures that are in Envoy's metadata. `find` gives the text at a filter's
    /// namespace and keys.
    pub fn read_metadata(&mut self, find: impl Fn(&str, &[String]) -> Option<String>) {
        self.read_stated(|source| match source {
            Source::Metadata(filter, keys) => measured(find(filter, keys)?.as_bytes()),
            Source::Header(_)
            | Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize
            | Source::Count(_) => None,
        });
    }

    /// Gives each measure the amount of its first source for which `read` has one.
    fn read_stated(&mut self, read: impl Fn(&Source) -> Option<u64>) {
        for reading in &mut self.readings {
            if let Some(amount) = reading.sources.iter().find_map(&read) {
                reading.stated = Some(amount);
            }
        }
    }

    /// Whether the head has left a measure to the body.
    pub fn wants_body(&self) -> bool {
        self.body.is_some()
    }

    /// Reads the next piece of the body. After anything unreadable, the values seen so far stand.
    pub fn read_chunk(&mut self, chunk: &[u8]) {
        match &mut self.body {
            Some(Decoder::Plain(content)) => content.feed(chunk),
            Some(Decoder::Gzip(gzip)) => {
                // The decoder holds output back until it is flushed, and no more may come.
                let _ = gzip.write_all(chunk).and_then(|()| gzip.flush());
            }
            None => {}
        }
    }

    /// What to settle with: the status, and the last amount seen of each measure.
    pub fn summary<'r>(&'r self, domain: &'r [u8], receipt: &'r [u8]) -> ResponseSummary<'r> {
        let mut measures = Vec::new();
        for (index, reading) in self.readings.iter().enumerate() {
            if let Some(amount) = reading.stated.or_else(|| self.amount_in_body(index)) {
                measures.push((reading.name.as_bytes(), amount));
            }
        }
        ResponseSummary {
            domain,
            receipt,
            status: self.status,
            measures,
            ..ResponseSummary::default()
        }
    }

    fn amount_in_body(&self, measure: usize) -> Option<u64> {
        let content = match self.body.as_ref()? {
            Decoder::Plain(content) => content,
            Decoder::Gzip(gzip) => gzip.get_ref(),
        };
        content.json.amount(measure)
    }
}

/// Every value of the header `wanted`.
fn values<'h>(headers: &[Entry<'h>], wanted: &str) -> impl Iterator<Item = &'h [u8]> {
    headers
        .iter()
        .filter(move |(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()))
        .map(|(_, value)| value.trim_ascii())
}

/// Whether some value of the header `name` begins with `start`, which is in lower case.
fn header_starts_with(headers: &[Entry<'_>], name: &str, start: &str) -> bool {
    values(headers, name).any(|value| value.to_ascii_lowercase().starts_with(start.as_bytes()))
}

/// What to look for in the body, if `source` is there. `measure` is its measure's position.
fn wanted_in_body(measure: usize, source: &Source) -> Option<Wanted> {
    match source.place() {
        Source::Body(keys) => Some(Wanted {
            measure,
            keys: keys.clone(),
            is_count: source.is_count(),
        }),
        Source::Header(_)
        | Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::BodySize
        | Source::Count(_) => None,
    }
}
