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

pub struct Meter {
    pub status: Option<u16>,
    /// Each measure, with what a header or metadata has said. That wins over the body.
    measures: Vec<(Name, Vec<Source>, Option<u64>)>,
    body: Option<Decoder>,
}

enum Decoder {
    Plain(Content),
    Gzip(Box<MultiGzDecoder<Content>>),
}

struct Content {
    events: Option<EventStream>,
    json: Box<JsonScan>,
}

impl Write for Content {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.events {
            Some(events) => events.feed(bytes, &mut self.json),
            None => self.json.feed(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Meter {
    pub fn new(policy: &Policy) -> Self {
        let measures = policy
            .scope
            .measures
            .iter()
            .map(|own| (own.name.clone(), own.sources.clone(), None));
        Self {
            status: None,
            measures: measures.collect(),
            body: None,
        }
    }

    pub fn read_head(&mut self, status: Option<u16>, headers: &[Entry<'_>]) {
        let values = |wanted: &str| -> Vec<&[u8]> {
            let own = headers
                .iter()
                .filter(|(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()));
            own.map(|(_, value)| value.trim_ascii()).collect()
        };
        self.status = status;
        self.read_stated(|source| match source {
            Source::Header(name) => values(name).into_iter().filter_map(measured).max(),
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
        let starts = |name, start: &str| {
            values(name)
                .iter()
                .any(|value| value.to_ascii_lowercase().starts_with(start.as_bytes()))
        };
        let open = self
            .measures
            .iter()
            .enumerate()
            .filter(|(_, (.., stated))| stated.is_none());
        let wanted = open.flat_map(|(index, (_, sources, _))| {
            sources
                .iter()
                .filter_map(move |source| wanted_in_body(index, source))
        });
        let events = starts("content-type", "text/event-stream").then(EventStream::default);
        self.body = JsonScan::new(wanted.collect())
            .map(|json| Content {
                events,
                json: json.into(),
            })
            .map(|content| match starts("content-encoding", "gzip") {
                true => Decoder::Gzip(MultiGzDecoder::new(content).into()),
                false => Decoder::Plain(content),
            });
    }

    /// `find` gives the text at a filter's namespace and keys.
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

    fn read_stated(&mut self, read: impl Fn(&Source) -> Option<u64>) {
        for (_, sources, stated) in &mut self.measures {
            *stated = sources.iter().find_map(&read).or(*stated);
        }
    }

    /// Whether the head has left a measure to the body.
    pub fn wants_body(&self) -> bool {
        self.body.is_some()
    }

    /// After anything unreadable, the values seen so far stand.
    pub fn read_chunk(&mut self, chunk: &[u8]) {
        let _ = match &mut self.body {
            Some(Decoder::Plain(content)) => content.write_all(chunk),
            Some(Decoder::Gzip(gzip)) => gzip.write_all(chunk).and_then(|()| gzip.flush()),
            None => Ok(()),
        };
    }

    /// With the last values seen.
    pub fn summary<'r>(&'r self, domain: &'r [u8], receipt: &'r [u8]) -> ResponseSummary<'r> {
        let json = self.body.as_ref().map(|body| match body {
            Decoder::Plain(content) => &content.json,
            Decoder::Gzip(gzip) => &gzip.get_ref().json,
        });
        let measures = self
            .measures
            .iter()
            .enumerate()
            .filter_map(|(index, (name, _, stated))| {
                Some((name.as_bytes(), stated.or_else(|| json?.amount(index))?))
            });
        ResponseSummary {
            domain,
            receipt,
            status: self.status,
            measures: measures.collect(),
            ..ResponseSummary::default()
        }
    }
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
