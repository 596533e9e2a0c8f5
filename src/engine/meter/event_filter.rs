//! Takes events out of a stream on its way to the client.

use std::sync::Arc;

use super::event_stream::EventStream;
use crate::json::Scan;
use crate::policy::HiddenEvents;

/// An event that is longer than this is passed on, whatever it has.
const LONGEST_HELD: usize = 64 << 10;

/// Holds each event until its end shows whether to pass it on. A client acts on none before then.
pub struct EventFilter {
    hidden: Arc<HiddenEvents>,
    stream: EventStream,
    json: Scan,
    /// What has come of the present event.
    held: Vec<u8>,
    /// Part of the present event has been passed on, so the rest must be too.
    is_passing: bool,
    /// Whether the last event was passed on. It is `None` once the next has begun.
    was_passed: Option<bool>,
    /// What the client is to get next.
    output: Vec<u8>,
}

impl EventFilter {
    pub fn new(hidden: Arc<HiddenEvents>) -> Self {
        Self {
            json: Scan::new(hidden.query.clone()),
            hidden,
            stream: EventStream::default(),
            held: Vec::new(),
            is_passing: false,
            was_passed: None,
            output: Vec::new(),
        }
    }

    /// Passes on bytes that are not part of any event.
    pub fn pass(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
    }

    /// Reads the next piece of the stream.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            // An event ends at a carriage return, but a line feed after that still belongs to it.
            if let Some(was_passed) = self.was_passed.take()
                && self.stream.is_after_return()
                && let Some(rest) = bytes.strip_prefix(b"\n")
            {
                self.stream.feed(b"\n", &mut self.json);
                if was_passed {
                    self.pass(b"\n");
                }
                bytes = rest;
                continue;
            }
            let end = self.stream.feed_one_event(bytes, &mut self.json);
            let (read, rest) = bytes.split_at(end.unwrap_or(bytes.len()));
            self.held.extend_from_slice(read);
            self.is_passing |= self.held.len() > LONGEST_HELD;
            if end.is_some() {
                self.end_event();
            } else if self.is_passing || self.holds_only_comment() {
                self.output.append(&mut self.held);
            }
            bytes = rest;
        }
    }

    /// Ends the stream, whose last event may lack the empty line after it.
    pub fn end(&mut self) {
        self.end_event();
    }

    /// What the client is to get in place of all that has been fed since the last call.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// A comment keeps the connection alive, so it must not wait for an event.
    fn holds_only_comment(&self) -> bool {
        self.held.starts_with(b":") && self.held.ends_with(b"\n") && !self.stream.is_in_data
    }

    fn end_event(&mut self) {
        let is_hidden = self
            .hidden
            .pattern
            .last_match(self.json.answers())
            .is_some();
        let is_passed = self.is_passing || !is_hidden;
        if is_passed {
            self.output.append(&mut self.held);
        }
        self.held.clear();
        self.json.forget();
        self.is_passing = false;
        self.was_passed = Some(is_passed);
    }
}
