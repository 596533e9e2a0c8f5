//! A request's path, cut into segments to be compared with patterns.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::folding::{fold, without_parameters};
use super::syntax::{MOST_SEGMENTS, Pattern, Segment};
use crate::digest::Digest;
use crate::policy::value::attribute::Attribute;
use crate::policy::value::path;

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

    /// What the `{name}` at `position` of `pattern` captures.
    pub fn captured(&self, pattern: &Pattern, position: usize) -> Option<&'p [u8]> {
        let segment = self.get(position)?;
        match pattern.get(position)? {
            Segment::Framed(_, frame) => segment.get(frame.inside(segment, self.is_exact)?),
            _ => Some(segment),
        }
    }

    /// The segment at `position`. Parameters are left out, or each would get a counter of its own.
    fn get(&self, position: usize) -> Option<&'p [u8]> {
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
    /// what one of the [`secret_prefixes`] captures at its end.
    pub fn masked(&self, prefixes: &[Pattern]) -> Option<Vec<u8>> {
        if !prefixes.iter().any(|prefix| self.loosely_fits(prefix)) {
            return None;
        }
        let mut masked = Vec::new();
        let mut has_secret = false;
        for (position, spelt) in self.spelt.iter().enumerate() {
            masked.push(b'/');
            let segment = self.get(position)?;
            let Some(range) = self.secret_in(position, prefixes) else {
                masked.extend_from_slice(spelt);
                continue;
            };
            let secret = &segment[range.clone()];
            // A path that is masked already stays the same.
            let digest = Digest::from_fingerprint(secret).unwrap_or_else(|| Digest::of(secret));
            masked.extend_from_slice(&segment[..range.start]);
            masked.extend_from_slice(digest.fingerprint().as_bytes());
            masked.extend_from_slice(&segment[range.end..]);
            has_secret = true;
        }
        has_secret.then_some(masked)
    }

    /// Where the segment at `position` has a secret. If the prefixes disagree, the shortest is
    /// taken: what it leaves is text of the policy's own, which the path needs to find its route.
    fn secret_in(&self, position: usize, prefixes: &[Pattern]) -> Option<Range<usize>> {
        let segment = self.get(position)?;
        prefixes
            .iter()
            .filter(|prefix| prefix.len() == position + 1 && self.loosely_fits(prefix))
            .filter_map(|prefix| match &prefix[position] {
                // A segment with the wrong ending takes no route, but has the secret all the same.
                Segment::Framed(_, frame) => frame
                    .inside(segment, self.is_exact)
                    .or_else(|| frame.past_start(segment)),
                _ => Some(0..segment.len()),
            })
            .min_by_key(|range| (range.len(), range.start))
    }

    /// Whether the path fits `prefix` as far as both go. Spelling does not count even with
    /// `exact_paths`, since a path that no route takes may still hold a secret.
    fn loosely_fits(&self, prefix: &Pattern) -> bool {
        let mut pairs = prefix.iter().zip(&self.spelt);
        pairs.all(|(segment, spelt)| match segment {
            Segment::Literal(text) => fold(text.as_bytes(), false) == fold(spelt, false),
            Segment::Framed(_, frame) => frame.past_start(spelt).is_some(),
            Segment::Any(_) | Segment::Rest => true,
        })
    }

    /// Whether the path spells all fixed text exactly as `pattern` does. The pattern must fit.
    pub fn is_spelt_as(&self, pattern: &Pattern) -> bool {
        let mut segments = pattern.iter().enumerate();
        !segments.any(|(position, segment)| self.is_spelt_otherwise(position, segment))
    }

    /// Whether `exact` has fixed text, and not a wildcard, wherever `loose` spells the path
    /// otherwise. Both patterns must fit.
    pub fn is_spelt_better(&self, exact: &Pattern, loose: &Pattern) -> bool {
        for (position, segment) in loose.iter().enumerate() {
            let is_fixed = match (exact.get(position), segment) {
                (Some(Segment::Literal(_)), _) => true,
                (Some(Segment::Framed(_, frame)), Segment::Framed(_, other)) => frame.covers(other),
                _ => false,
            };
            if !is_fixed && self.is_spelt_otherwise(position, segment) {
                return false;
            }
        }
        true
    }

    fn is_spelt_otherwise(&self, position: usize, segment: &Segment) -> bool {
        match segment {
            Segment::Literal(text) => self.spelt.get(position) != Some(&text.as_bytes()),
            Segment::Framed(_, frame) => self
                .get(position)
                .is_none_or(|spelt| frame.inside(spelt, true).is_none()),
            Segment::Any(_) | Segment::Rest => false,
        }
    }
}

/// The beginnings of patterns that end where a secret is captured, each once.
pub fn secret_prefixes<'p>(
    patterns: impl Iterator<Item = &'p Pattern>,
    attributes: &[Attribute],
) -> Vec<Pattern> {
    let mut prefixes = hashbrown::HashSet::new();
    for pattern in patterns {
        for (position, segment) in pattern.iter().enumerate() {
            if segment
                .attribute()
                .is_some_and(|index| attributes[index].secret)
            {
                prefixes.insert(&pattern[..=position]);
            }
        }
    }
    prefixes.into_iter().map(Vec::from).collect()
}
