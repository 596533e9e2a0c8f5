//! Reads a response's measures as it passes, in bounded memory.
//!
//! ```text
//! chunks -> body -> decoder -> content -> event_stream -> json::Scan -> findings
//!                                     '-> event_filter -> the client
//! ```

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

mod body;
mod content;
mod decoder;
mod event_filter;
mod event_stream;
mod findings;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::request::Entry;
use super::settle::{Extent, ResponseSummary};
use crate::json::{Amount, Scan};
use crate::policy::expr::inputs::Finding;
use crate::policy::value::source::Source;
use crate::policy::{HiddenEvents, MeteredMeasure, Metering, Policy};
use body::ResponseBody;
use content::Content;
use decoder::Coding;
use event_filter::EventFilter;
use findings::BodyFindings;

const SWITCHING_PROTOCOLS: u16 = 101;

/// Gathers one response's status and measures. It is given the head first, then the body, and then
/// the end if that comes.
pub struct Meter {
    /// `None` until the head has been read.
    pub status: Option<u16>,
    metering: Arc<Metering>,
    /// What a header or metadata has said of each measure, in their order. That wins over the body.
    stated: Vec<Option<Finding>>,
    /// The events that the client is not to get.
    hidden: Option<Arc<HiddenEvents>>,
    /// `None` unless something is to be done with the body, and it can be decoded.
    body: Option<Box<ResponseBody>>,
    has_ended: bool,
}

impl Meter {
    pub fn new(policy: &Policy) -> Self {
        Self {
            status: None,
            metering: policy.metering.clone(),
            stated: vec![None; policy.metering.measures.len()],
            hidden: None,
            body: None,
            has_ended: false,
        }
    }

    /// Takes these events out of a successful response. Call it before [`Self::read_head`].
    pub fn hide_events(&mut self, hidden: Arc<HiddenEvents>) {
        self.hidden = Some(hidden);
    }

    /// Reads the measures that are in headers, and gets ready to look for the rest in the body.
    pub fn read_head(&mut self, status: Option<u16>, headers: &[Entry<'_>]) {
        self.status = status;
        self.read_stated(|source| match source {
            Source::Header(name) => stated(values(headers, name)),
            Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize
            | Source::Count(_)
            | Source::Aggregate(_) => None,
        });
        let coding = Coding::of(values(headers, "content-encoding"));
        if !matches!(status, Some(200..300)) || coding == Coding::Unknown {
            self.hidden = None;
        }
        if !self.is_upgraded() && (self.hidden.is_some() || self.has_measures_left()) {
            let json = Scan::new(self.metering.query.clone());
            let filter = self.hidden.clone().map(EventFilter::new);
            let content = Content::new(announces_events(headers), json, filter);
            self.body = Some(ResponseBody::new(coding, content).into());
        }
    }

    /// Whether what follows the head is another protocol, such as WebSocket, and not a body.
    pub fn is_upgraded(&self) -> bool {
        self.status == Some(SWITCHING_PROTOCOLS)
    }

    /// Whether a small chunk may be much work.
    pub fn is_compressed(&self) -> bool {
        self.body.as_ref().is_some_and(|body| body.is_compressed())
    }

    /// The measures for which no header or metadata has given an amount.
    fn unstated(&self) -> impl Iterator<Item = &MeteredMeasure> {
        let measures = self.metering.measures.iter().zip(&self.stated);
        measures
            .filter(|(_, stated)| stated.and_then(Finding::amount).is_none())
            .map(|(metered, _)| metered)
    }

    /// Whether the head has left a measure to the body.
    fn has_measures_left(&self) -> bool {
        self.unstated().any(|metered| !metered.questions.is_empty())
    }

    /// Whether a measure may still come in metadata.
    pub fn awaits_metadata(&self) -> bool {
        let mut unstated = self.unstated();
        !self.has_ended && unstated.any(|metered| metered.measure.reads_metadata())
    }

    /// Reads the measures that are in Envoy's metadata. `find` gives the text at a filter's
    /// namespace and keys.
    pub fn read_metadata(&mut self, find: impl Fn(&str, &[String]) -> Option<String>) {
        self.read_stated(|source| match source {
            Source::Metadata(filter, keys) => stated([find(filter, keys)?.as_bytes()]),
            Source::Header(_)
            | Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Body(_)
            | Source::BodySize
            | Source::Count(_)
            | Source::Aggregate(_) => None,
        });
    }

    /// Gives each measure the finding of its first source for which `read` has an amount.
    fn read_stated(&mut self, read: impl Fn(&Source) -> Option<Finding>) {
        for (metered, stated) in self.metering.measures.iter().zip(&mut self.stated) {
            for finding in metered.measure.sources.iter().filter_map(&read) {
                if finding.amount().is_some() {
                    *stated = Some(finding);
                    break;
                }
                // Something that is no amount shows that the measure is not absent.
                stated.get_or_insert(finding);
            }
        }
    }

    /// Says, after the head, that the body is not to be read.
    pub fn ignore_body(&mut self) {
        self.body = None;
    }

    /// Whether there is a reason to read the body, and a way to.
    pub fn wants_body(&self) -> bool {
        self.body.is_some()
    }

    /// Whether the client is to get [`Self::take_output`] in place of what is left of the body. That
    /// is decoded, and may have another length.
    pub fn replaces_body(&self) -> bool {
        self.hidden.is_some() && self.body.is_some() && !self.has_ended
    }

    /// Reads the next piece of the body.
    pub fn read_chunk(&mut self, chunk: &[u8]) {
        if let Some(body) = &mut self.body {
            body.feed(chunk);
        }
    }

    /// Notes that the response has ended as it should.
    pub fn end(&mut self) {
        if !self.has_ended
            && let Some(body) = &mut self.body
            && let Some(content) = body.content_mut()
        {
            content.end();
        }
        self.has_ended = true;
    }

    /// What the client is to get in place of the chunks since the last call. `None` if the body is
    /// not replaced.
    pub fn take_output(&mut self) -> Option<Vec<u8>> {
        let filter = self.body.as_mut()?.content_mut()?.filter.as_mut()?;
        Some(filter.take_output())
    }

    /// What to settle with: the status, and what has been found of each measure.
    pub fn summary<'r>(&'r self, domain: &'r [u8], receipt: &'r [u8]) -> ResponseSummary<'r> {
        let body = self.body_findings();
        let mut measures = Vec::with_capacity(self.stated.len());
        for (metered, stated) in self.metering.measures.iter().zip(&self.stated) {
            let finding = self.finding(metered, *stated, &body);
            measures.push((metered.measure.name.as_bytes(), finding));
        }
        let mut extent = body.extent;
        if extent == Extent::Whole && self.awaits_metadata() {
            extent = Extent::Cut;
        }
        ResponseSummary {
            domain,
            receipt,
            status: self.status,
            measures,
            extent,
            ..ResponseSummary::default()
        }
    }

    fn finding(
        &self,
        metered: &MeteredMeasure,
        stated: Option<Finding>,
        body: &BodyFindings<'_>,
    ) -> Finding {
        if let Some(reported @ Finding::Reported(_)) = stated {
            return reported;
        }
        if self.status.is_none() {
            return Finding::Unknown;
        }
        let in_body = body.finding(metered);
        if in_body != Finding::Absent {
            return in_body;
        }
        if !self.has_ended && metered.measure.reads_metadata() {
            return Finding::Unknown;
        }
        stated.unwrap_or(Finding::Absent)
    }

    fn body_findings(&self) -> BodyFindings<'_> {
        if let Some(body) = &self.body {
            let scan = body.content().map(|content| &content.json);
            return BodyFindings::new(&self.metering, scan, body.extent(self.has_ended));
        }
        let extent = if self.is_upgraded() && self.has_measures_left() {
            Extent::Unreadable
        } else if self.status.is_none() {
            Extent::Cut
        } else {
            Extent::Whole
        };
        BodyFindings::new(&self.metering, None, extent)
    }
}

/// Every value of the header `wanted`.
fn values<'h>(headers: &[Entry<'h>], wanted: &str) -> impl Iterator<Item = &'h [u8]> {
    headers
        .iter()
        .filter(move |(name, _)| name.eq_ignore_ascii_case(wanted.as_bytes()))
        .map(|(_, value)| value.trim_ascii())
}

/// The finding for the values of a header or of metadata. `None` if there are none.
fn stated<'v>(values: impl IntoIterator<Item = &'v [u8]>) -> Option<Finding> {
    let largest = values.into_iter().map(Amount::parse_largest).max()?;
    Some(largest.map_or(Finding::Unknown, |amount| Finding::Reported(amount.into())))
}

fn announces_events(headers: &[Entry<'_>]) -> bool {
    values(headers, "content-type")
        .any(|value| value.to_ascii_lowercase().starts_with(b"text/event-stream"))
}
