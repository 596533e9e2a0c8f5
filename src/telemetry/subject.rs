//! The name of whoever usage is counted for, such as `account=a,api_key=sha256:...`.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::digest::Digest;

/// A longer name is cut, and a longer value is shown as its fingerprint.
const LONGEST_SHOWN: usize = 128;
/// Of a longer descriptor, only this many entries name the subject.
const MOST_ENTRIES: usize = 8;
/// This many bytes hold a fingerprint with its name, so that a usual subject needs no allocation.
const INLINE_BYTES: usize = 56;
/// What is percent-encoded in names and values, besides all that is not ASCII.
const SEPARATORS: &AsciiSet = &CONTROLS.add(b',').add(b'=').add(b'%');

/// Pairs of `name=value` with commas between them. It is always ASCII. Receipts hold its bytes.
#[derive(Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Subject(SmallVec<[u8; INLINE_BYTES]>);

impl Clone for Subject {
    fn clone(&self) -> Self {
        // The derived form would copy byte by byte.
        Self(SmallVec::from_slice(&self.0))
    }
}

impl Subject {
    /// Adds an attribute whose value may be shown.
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        if value.len() > LONGEST_SHOWN {
            return self.add_fingerprint(name, Digest::of(value));
        }
        self.start_pair(name);
        self.push_encoded(value);
    }

    /// Adds an attribute, showing only the fingerprint of its value.
    pub fn add_fingerprint(&mut self, name: &[u8], digest: Digest) {
        self.start_pair(name);
        self.0.extend_from_slice(&digest.fingerprint_bytes());
    }

    fn start_pair(&mut self, name: &[u8]) {
        if !self.0.is_empty() {
            self.0.push(b',');
        }
        self.push_encoded(&name[..name.len().min(LONGEST_SHOWN)]);
        self.0.push(b'=');
    }

    fn push_encoded(&mut self, text: &[u8]) {
        for piece in percent_encode(text, SEPARATORS) {
            self.0.extend_from_slice(piece.as_bytes());
        }
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.0.len()
    }
}

impl<'a> FromIterator<(&'a [u8], &'a [u8])> for Subject {
    /// Makes a subject of a descriptor's names and values.
    fn from_iter<I: IntoIterator<Item = (&'a [u8], &'a [u8])>>(entries: I) -> Self {
        let mut subject = Self::default();
        for (name, value) in entries.into_iter().take(MOST_ENTRIES) {
            subject.add(name, value);
        }
        subject
    }
}

impl From<Subject> for String {
    fn from(subject: Subject) -> Self {
        subject.as_str().into()
    }
}
