//! Encrypts and authenticates receipts and tokens.
//!
//! The text is base64url of a version byte, a 16-byte nonce, and XChaCha20-Poly1305 over postcard.

use std::io;
use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use sha2::{Digest as _, Sha256};

use super::sealed::{Sealable, Sealed};
use crate::digest::Digest;
use crate::limit::Millis;
use crate::random::UniqueIds;
use crate::store::{Secret, SigningKeys};
use crate::telemetry::TokenResult;

const VERSION: u8 = 1;
const NONCE_LENGTH: usize = 16;
/// Text of more bytes than this is invalid, and no work is spent on it.
const LONGEST_TEXT: usize = 512 << 10;

/// Seals and opens receipts and tokens.
pub struct Keyring {
    /// The first seals; all are accepted. If there are none, the generated keys are used.
    configured: Vec<Secret>,
    generated: Arc<SigningKeys>,
    ids: UniqueIds,
}

impl Keyring {
    /// Fails only if the system has no random numbers to give.
    pub fn new(configured: &[String], generated: Arc<SigningKeys>) -> io::Result<Self> {
        Ok(Self {
            // An operator's key may have any length, and the cipher needs 32 bytes.
            configured: configured
                .iter()
                .map(|key| Sha256::digest(key).into())
                .collect(),
            generated,
            ids: UniqueIds::new()?,
        })
    }

    /// An id that never repeats, and cannot be guessed.
    pub fn unique(&self) -> Digest {
        self.ids.next()
    }

    /// The text to hand out, which only a holder of the key can read or alter.
    pub fn seal<T: Sealable>(&self, sealed: &Sealed<T>) -> String {
        let key = match self.configured.first() {
            Some(key) => *key,
            None => self.generated.current(),
        };
        let nonce = self.unique().0;
        // Neither encoding nor encrypting can fail on a small value in memory.
        let plain = postcard::to_stdvec(sealed).unwrap_or_default();
        let payload = Payload {
            msg: &plain,
            aad: T::KIND,
        };
        let encrypted = XChaCha20Poly1305::new(&key.into())
            .encrypt(&widen(&nonce), payload)
            .unwrap_or_default();
        BASE64.encode([&[VERSION], &nonce[..], &encrypted].concat())
    }

    /// Reads what [`Self::seal`] wrote, if it is for `domain` and has not expired. With no `domain`,
    /// any is accepted. Whether it has been used already is for its mark to say.
    pub fn open<T: Sealable>(
        &self,
        text: &[u8],
        domain: Option<&str>,
        now: Millis,
    ) -> Result<Sealed<T>, TokenResult> {
        let plain = self.decrypt(text, T::KIND).ok_or(TokenResult::Invalid)?;
        let sealed: Sealed<T> = postcard::from_bytes(&plain).map_err(|_| TokenResult::Invalid)?;
        if domain.is_some_and(|domain| sealed.domain != domain) {
            return Err(TokenResult::WrongDomain);
        }
        if sealed.expires <= now {
            return Err(TokenResult::Expired);
        }
        Ok(sealed)
    }

    /// `None` unless one of the accepted keys sealed `text` as this `kind`.
    fn decrypt(&self, text: &[u8], kind: &[u8]) -> Option<Vec<u8>> {
        if text.len() > LONGEST_TEXT {
            return None;
        }
        let bytes = BASE64.decode(text).ok()?;
        let (nonce, encrypted) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        // The text does not say which key sealed it, so each is tried.
        let try_key = |key: &Secret| {
            let payload = Payload {
                msg: encrypted,
                aad: kind,
            };
            XChaCha20Poly1305::new(key.into())
                .decrypt(&widen(nonce), payload)
                .ok()
        };
        if self.configured.is_empty() {
            self.generated.accepted().iter().find_map(try_key)
        } else {
            self.configured.iter().find_map(try_key)
        }
    }
}

/// Pads a nonce with zeros to the 24 bytes that the cipher takes.
fn widen(nonce: &[u8; NONCE_LENGTH]) -> XNonce {
    let mut wide = XNonce::default();
    wide[..NONCE_LENGTH].copy_from_slice(nonce);
    wide
}
