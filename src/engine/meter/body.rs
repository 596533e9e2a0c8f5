//! Follows a response's body, and says how much of it has been read.

use super::content::Content;
use super::decoder::{Coding, Decoder};
use crate::engine::settle::Extent;

/// A body from its first byte to its last.
pub struct ResponseBody {
    coding: Coding,
    /// This waits for the first byte, which its decoder needs to know.
    waiting: Option<Content>,
    decoder: Option<Decoder<Content>>,
    /// The decoder has refused some bytes, and gets no more.
    is_undecodable: bool,
}

impl ResponseBody {
    pub fn new(coding: Coding, content: Content) -> Self {
        Self {
            coding,
            waiting: Some(content),
            decoder: None,
            is_undecodable: false,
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
            Some(decoder) => {
                decoder.output_mut().begin_chunk(bytes.len());
                decoder.feed(bytes).is_err()
            }
            None => true,
        };
    }

    pub fn is_compressed(&self) -> bool {
        !matches!(self.coding, Coding::Identity | Coding::Unknown)
    }

    /// What has been decoded. `None` if nothing could be.
    pub fn content(&self) -> Option<&Content> {
        let Some(decoder) = &self.decoder else {
            return self.waiting.as_ref();
        };
        let content = decoder.output();
        let is_no_json = content.is_unreadable() || content.is_plain_text();
        let is_still_encoded = self.coding == Coding::Unknown && is_no_json;
        let has_failed_at_once = self.is_undecodable && !content.has_begun();
        (!is_still_encoded && !has_failed_at_once).then_some(content)
    }

    pub fn content_mut(&mut self) -> Option<&mut Content> {
        match &mut self.decoder {
            Some(decoder) => Some(decoder.output_mut()),
            None => self.waiting.as_mut(),
        }
    }

    /// How much of it has been read. `has_ended` says that the response has ended as it should.
    pub fn extent(&self, has_ended: bool) -> Extent {
        let Some(content) = self.content() else {
            return Extent::Unreadable;
        };
        if self.is_undecodable || content.is_unreadable() {
            return Extent::Unreadable;
        }
        if content.is_unfinished() {
            return Extent::Cut;
        }
        if has_ended && content.is_plain_text() {
            return Extent::Unreadable;
        }
        if has_ended {
            Extent::Whole
        } else {
            Extent::Cut
        }
    }
}
