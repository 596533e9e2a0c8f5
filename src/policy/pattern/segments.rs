//! A request's path, cut into segments to be compared with patterns.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

use super::syntax::{MOST_SEGMENTS, Pattern, Segment};
use crate::digest::Digest;
use crate::policy::value::attribute::Attribute;
use crate::policy::value::path;

/// A segment up to its `;parameters`. The semicolon may be escaped as `%3B`.
fn without_parameters(segment: &[u8]) -> &[u8] {
    for end in 0..segment.len() {
        if matches!(segment[end..], [b';', ..] | [b'%', b'3', b'b' | b'B', ..]) {
            return &segment[..end];
        }
    }
    segment
}

/// The one spelling of all segments that some common framework takes for the same: in lower case,
/// and without escapes or parameters. With `is_exact`, the segment stays as it is.
pub fn fold(segment: &[u8], is_exact: bool) -> Cow<'_, [u8]> {
    // Most segments have nothing to fold, and need no allocation.
    let may_change = |byte: &u8| matches!(byte, b'A'..=b'Z' | b'%' | b';' | 0x80..);
    if is_exact || !segment.iter().any(may_change) {
        return segment.into();
    }
    let decoded = percent_decode(without_parameters(segment)).decode_utf8_lossy();
    decoded.to_lowercase().into_bytes().into()
}

/// The segments of a normalized path, as far as a pattern can reach.
pub struct Segments<'p> {
    /// Each segment as the request spells it.
    spelt: SmallVec<[&'p [u8]; 8]>,
    /// Whether letter case, escapes and parameters count, as with the policy's `exact_paths`.
    is_exact: bool,
}

impl<'p> Segments<'p> {
    /// Gives `None` for a path with `..;`, which some servers take for `..` and others for a name.
    pub fn new(path: &'p [u8], is_exact: bool) -> Option<Self> {
        let mut spelt = SmallVec::new();
        for segment in path::segments(path) {
            let name = if is_exact {
                segment
            } else {
                without_parameters(segment)
            };
            if matches!(name, b"." | b"..") {
                return None;
            }
            // One segment beyond the longest pattern is enough to show that the path goes on.
            if !name.is_empty() && spelt.len() <= MOST_SEGMENTS {
                spelt.push(segment);
            }
        }
        Some(Self { spelt, is_exact })
    }

    /// What `{name}` captures. Parameters are left out, or each would get a counter of its own.
    pub fn get(&self, position: usize) -> Option<&'p [u8]> {
        let segment = *self.spelt.get(position)?;
        if self.is_exact {
            Some(segment)
        } else {
            Some(without_parameters(segment))
        }
    }

    /// The segment at `position` in the spelling that literals are looked up by.
    #[inline]
    pub(super) fn folded(&self, position: usize) -> Option<Cow<'p, [u8]>> {
        Some(fold(self.spelt.get(position)?, self.is_exact))
    }

    /// The path with a fingerprint in place of each secret, or `None` if it has none. A secret is
    /// a segment at which one of the [`secret_prefixes`] ends.
    pub fn masked(&self, prefixes: &[Pattern]) -> Option<Vec<u8>> {
        let mut shown: Vec<Cow<'_, [u8]>> = self.spelt.iter().copied().map(Cow::from).collect();
        let mut has_secret = false;
        for prefix in prefixes {
            let position = prefix.len() - 1;
            if self.loosely_fits(prefix)
                && let Some(secret) = self.get(position)
            {
                // A path that is masked already stays the same.
                let digest = Digest::from_fingerprint(secret).unwrap_or_else(|| Digest::of(secret));
                shown[position] = digest.fingerprint().into_bytes().into();
                has_secret = true;
            }
        }
        if !has_secret {
            return None;
        }
        let mut masked = Vec::with_capacity(shown.iter().map(|segment| 1 + segment.len()).sum());
        for segment in &shown {
            masked.push(b'/');
            masked.extend_from_slice(segment);
        }
        Some(masked)
    }

    /// Whether the path fits `prefix` as far as both go. Spelling does not count even with
    /// `exact_paths`, since a path that no route takes may still hold a secret.
    fn loosely_fits(&self, prefix: &Pattern) -> bool {
        let mut pairs = prefix.iter().zip(&self.spelt);
        pairs.all(|(segment, spelt)| match segment {
            Segment::Literal(text) => fold(text.as_bytes(), false) == fold(spelt, false),
            Segment::Any(_) | Segment::Rest => true,
        })
    }

    /// Whether the path spells each literal exactly as `pattern` does. The pattern must fit.
    pub fn is_spelt_as(&self, pattern: &Pattern) -> bool {
        let mut pairs = pattern.iter().zip(&self.spelt);
        !pairs.any(|(segment, spelt)| is_spelt_otherwise(segment, spelt))
    }

    /// Whether `exact` has a literal, and not a wildcard, wherever `loose` spells the path
    /// otherwise. Both patterns must fit.
    pub fn is_spelt_better(&self, exact: &Pattern, loose: &Pattern) -> bool {
        for (position, (segment, spelt)) in loose.iter().zip(&self.spelt).enumerate() {
            if is_spelt_otherwise(segment, spelt)
                && !matches!(exact.get(position), Some(Segment::Literal(_)))
            {
                return false;
            }
        }
        true
    }
}

fn is_spelt_otherwise(segment: &Segment, spelt: &[u8]) -> bool {
    matches!(segment, Segment::Literal(text) if text.as_bytes() != spelt)
}

/// The beginnings of patterns that end where a secret is captured, each once.
pub fn secret_prefixes<'p>(
    patterns: impl Iterator<Item = &'p Pattern>,
    attributes: &[Attribute],
) -> Vec<Pattern> {
    let mut prefixes = hashbrown::HashSet::new();
    for pattern in patterns {
        for (position, segment) in pattern.iter().enumerate() {
            if matches!(segment, Segment::Any(Some(index)) if attributes[*index].secret) {
                prefixes.insert(&pattern[..=position]);
            }
        }
    }
    prefixes.into_iter().map(Vec::from).collect()
}
