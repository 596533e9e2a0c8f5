//! The fixed text around a wildcard that is only part of a segment.

use std::ops::Range;

use super::folding::{fold, unfolded_length};

/// What a segment such as `v{version}.json` begins and ends with. One of the two may be empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub before: String,
    pub after: String,
    folded_before: Vec<u8>,
    folded_after: Vec<u8>,
}

impl Frame {
    pub fn new(before: String, after: String) -> Self {
        Self {
            folded_before: fold(before.as_bytes(), false).into(),
            folded_after: fold(after.as_bytes(), false).into(),
            before,
            after,
        }
    }

    /// The text before the wildcard, in the spelling that segments are compared in.
    pub(super) fn start(&self, is_exact: bool) -> &[u8] {
        if is_exact {
            self.before.as_bytes()
        } else {
            &self.folded_before
        }
    }

    /// As [`Self::start`], for the text after the wildcard.
    pub(super) fn end(&self, is_exact: bool) -> &[u8] {
        if is_exact {
            self.after.as_bytes()
        } else {
            &self.folded_after
        }
    }

    /// The part of `segment` that the wildcard takes, which is never empty. `None` if the segment
    /// does not fit.
    pub(super) fn inside(&self, segment: &[u8], is_exact: bool) -> Option<Range<usize>> {
        let folded = fold(segment, is_exact);
        let middle = folded
            .strip_prefix(self.start(is_exact))?
            .strip_suffix(self.end(is_exact))?;
        if middle.is_empty() {
            return None;
        }
        let start = self.start(is_exact).len();
        let end = start + middle.len();
        if is_exact || (segment.is_ascii() && !segment.contains(&b'%')) {
            return Some(start..end);
        }
        Some(unfolded_length(segment, start)?..unfolded_length(segment, end)?)
    }

    /// All of `segment` that follows the text before the wildcard, however that is spelt. `None` if
    /// the segment begins otherwise, or nothing follows.
    pub(super) fn past_start(&self, segment: &[u8]) -> Option<Range<usize>> {
        if !fold(segment, false).starts_with(&self.folded_before) {
            return None;
        }
        let start = unfolded_length(segment, self.folded_before.len())?;
        (start < segment.len()).then_some(start..segment.len())
    }

    /// Whether this fixes at least as much of a segment as `other` does, at both ends.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.folded_before.len() >= other.folded_before.len()
            && self.folded_after.len() >= other.folded_after.len()
    }
}
