//! Whom usage is reported for, such as `account=a,api_key=sha256:...`.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use smallvec::SmallVec;

use crate::digest::Digest;

/// A longer name is cut, and a longer value is shown as its fingerprint.
const LONGEST_SHOWN: usize = 128;
const SEPARATORS: &AsciiSet = &CONTROLS.add(b',').add(b'=').add(b'%');

/// ASCII, and in place for a fingerprint with its name, so that an event allocates nothing.
#[derive(Debug, Default, PartialEq, Hash)]
pub struct Subject(SmallVec<[u8; 56]>);

impl Clone for Subject {
    /// The derived form copies byte by byte.
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

impl Subject {
    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        if value.len() > LONGEST_SHOWN {
            return self.add_fingerprint(name, Digest::of(value));
        }
        self.start_part(name);
        self.push_encoded(value);
    }

    pub fn add_fingerprint(&mut self, name: &[u8], digest: Digest) {
        self.start_part(name);
        self.0.extend_from_slice(&digest.fingerprint_bytes());
    }

    fn start_part(&mut self, name: &[u8]) {
        if !self.0.is_empty() {
            self.0.push(b',');
        }
        self.push_encoded(&name[..name.len().min(LONGEST_SHOWN)]);
        self.0.push(b'=');
    }

    fn push_encoded(&mut self, text: &[u8]) {
        percent_encode(text, SEPARATORS)
            .for_each(|piece| self.0.extend_from_slice(piece.as_bytes()));
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }
}

impl<'a> FromIterator<(&'a [u8], &'a [u8])> for Subject {
    /// Of a long descriptor, the first eight entries.
    fn from_iter<I: IntoIterator<Item = (&'a [u8], &'a [u8])>>(entries: I) -> Self {
        let mut subject = Self::default();
        entries
            .into_iter()
            .take(8)
            .for_each(|(name, value)| subject.add(name, value));
        subject
    }
}

impl From<Subject> for String {
    fn from(subject: Subject) -> Self {
        subject.as_str().into()
    }
}
