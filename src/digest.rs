//! Fixed-size digests that stand for identities, so that no client's text reaches a store.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// The first 128 bits of a SHA-256.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Digest(pub [u8; 16]);

const FINGERPRINT_PREFIX: &str = "sha256:";
/// How many hex digits a digest has.
const DIGITS: usize = 32;
/// How many hex digits a whole SHA-256 has.
const SHA256_DIGITS: usize = 64;
const FINGERPRINT_LENGTH: usize = FINGERPRINT_PREFIX.len() + DIGITS;

impl Digest {
    pub fn of(value: &[u8]) -> Self {
        Self::truncate(Sha256::digest(value).into())
    }

    /// Digests several parts as one. Each is preceded by its length, so `(a_b, c)` and `(a, b_c)`
    /// differ.
    pub fn of_parts<P: AsRef<[u8]>>(parts: impl IntoIterator<Item = P>) -> Self {
        let mut hasher = Sha256::new();
        for part in parts {
            hasher.update((part.as_ref().len() as u32).to_le_bytes());
            hasher.update(part);
        }
        Self::truncate(hasher.finalize().into())
    }

    fn truncate(full: [u8; 32]) -> Self {
        Self(std::array::from_fn(|index| full[index]))
    }

    /// Returns the form in which a secret value is shown: `sha256:` and 32 hex digits.
    pub fn fingerprint(self) -> String {
        String::from_utf8_lossy(&self.fingerprint_bytes()).into_owned()
    }

    /// Returns the fingerprint without allocating.
    pub fn fingerprint_bytes(self) -> [u8; FINGERPRINT_LENGTH] {
        let mut text = [0; FINGERPRINT_LENGTH];
        let (prefix, digits) = text.split_at_mut(FINGERPRINT_PREFIX.len());
        prefix.copy_from_slice(FINGERPRINT_PREFIX.as_bytes());
        digits.copy_from_slice(&self.hex());
        text
    }

    /// Reads a fingerprint, or a whole SHA-256 written the same way.
    pub fn from_fingerprint(text: &[u8]) -> Option<Self> {
        let digits = text.strip_prefix(FINGERPRINT_PREFIX.as_bytes())?;
        if !matches!(digits.len(), DIGITS | SHA256_DIGITS) {
            return None;
        }
        let mut bytes = [0; 16];
        hex::decode_to_slice(&digits[..DIGITS], &mut bytes).ok()?;
        Some(Self(bytes))
    }

    pub fn hex(self) -> [u8; DIGITS] {
        let mut digits = [0; DIGITS];
        // The lengths match, so this cannot fail.
        let _ = hex::encode_to_slice(self.0, &mut digits);
        digits
    }

    /// Returns the digest as one number, whose highest bits are its first byte.
    pub fn bits(self) -> u128 {
        u128::from_be_bytes(self.0)
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_unambiguous() {
        assert_ne!(
            Digest::of_parts(["a_b", "c"]),
            Digest::of_parts(["a", "b_c"])
        );
        assert_ne!(Digest::of_parts(["ab", ""]), Digest::of_parts(["a", "b"]));
    }

    #[test]
    fn a_fingerprint_is_the_start_of_the_sha256() {
        let digest = Digest::of(b"abc");
        assert_eq!(
            digest.fingerprint(),
            "sha256:ba7816bf8f01cfea414140de5dae2223"
        );
        assert_eq!(
            Digest::from_fingerprint(digest.fingerprint().as_bytes()),
            Some(digest)
        );
        assert_eq!(Digest::from_fingerprint(b"sha256:ba78"), None);
    }
}
