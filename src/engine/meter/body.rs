//! Follows a response's body, and says how much of it has been read.

use super::content::Content;
use super::decoder::{Coding, Decoder};
use crate::engine::settle::Extent;

/// A body from its first byte to its last.
pub struct Body {
    coding: Coding,
    /// This waits for the first byte, which its decoder needs to know.
    waiting: Option<Content>,
    decoder: Option<Decoder<Content>>,
    /// The decoder has refused some bytes, and gets no more.
    is_undecodable: bool,
    pub has_ended: bool,
}

impl Body {
    pub fn new(coding: Coding, content: Content) -> Self {
        Self {
            coding,
            waiting: Some(content),
            decoder: None,
            is_undecodable: false,
            has_ended: false,
        }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let Some(&first_byte) = bytes.first() else {
            return;
        };
        if self.is_undecodable {
            return;
        }
        if let Some(content) = self.waiting.take() {
            self.decoder = Decoder::new(self.coding, first_byte, content).ok();
        }
        self.is_undecodable = match &mut self.decoder {
            Some(decoder) => decoder.feed(bytes).is_err(),
            None => true,
        };
    }

    pub fn end(&mut self) {
        if !self.has_ended
            && let Some(content) = self.content_mut()
        {
            content.end();
        }
        self.has_ended = true;
    }

    /// What has been decoded. `None` if the decoder has failed before it gave anything.
    pub fn content(&self) -> Option<&Content> {
        let Some(decoder) = &self.decoder else {
            return self.waiting.as_ref();
        };
        let content = decoder.output();
        (content.has_begun() || !self.is_undecodable).then_some(content)
    }

    pub fn content_mut(&mut self) -> Option<&mut Content> {
        match &mut self.decoder {
            Some(decoder) => Some(decoder.output_mut()),
            None => self.waiting.as_mut(),
        }
    }

    /// How much of it has been read.
    pub fn extent(&self) -> Extent {
        let Some(content) = self.content() else {
            return Extent::Unreadable;
        };
        if self.is_undecodable || content.is_unreadable() {
            return Extent::Unreadable;
        }
        if content.is_unfinished() {
            return Extent::Cut;
        }
        if self.has_ended && content.is_plain_text() {
            return Extent::Unreadable;
        }
        // A client may hang up as soon as it has the document, before Envoy has seen the end.
        if self.has_ended || content.has_had_its_document() {
            Extent::Whole
        } else {
            Extent::Cut
        }
    }
}
