//! Receipts and tokens: encrypted, authenticated messages that Weir writes to itself, so that one
//! that never comes back costs no memory.
//!
//! Format: base64url of a version byte, a 16-byte nonce, and XChaCha20-Poly1305 over postcard.

pub mod retry;

use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use sha2::{Digest as _, Sha256};

use super::request::Request;
use super::request::binding::Binding;
use crate::counters::{Charge, Key};
use crate::digest::Digest;
use crate::limit::{DAY, MINUTE, Micros, Millis};
use crate::policy::Name;
use crate::random::UniqueIds;
use crate::store::Secret;
use crate::store::SigningKeys;
use crate::telemetry::TokenResult;
use retry::Reservation;

/// Far longer than any payment provider goes on retrying.
const GRANT_MEMORY: Millis = 90 * DAY;
const VERSION: u8 = 1;
const LONGEST: usize = 512 << 10;

pub trait Sealable: Serialize + DeserializeOwned {
    /// Authenticated along with the contents, so that one kind never passes for another.
    const KIND: &[u8];
}

#[derive(Serialize, Deserialize)]
pub struct Sealed<T> {
    pub domain: Name,
    pub id: Digest,
    pub expires: Millis,
    pub contents: T,
}

/// A request's route and attributes, to take it up again later.
#[derive(Serialize, Deserialize)]
pub struct Context {
    pub route: Name,
    hits: u64,
    attributes: Vec<(Name, Vec<u8>)>,
    has_fingerprints: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Receipt {
    pub context: Context,
    pub cost: Micros,
    /// Each counter that may be adjusted, what it was charged, and the tag for a refund.
    pub reserved: Vec<(Key, Micros, Millis)>,
    /// The counter beside which its use is marked.
    pub home: Option<Key>,
    /// If the request had an id. Receipts of 0.1 end before this field, and 0.1 ignores it.
    #[serde(deserialize_with = "if_present")]
    pub attempt: Option<Attempt>,
    /// If it was issued without Redis.
    #[serde(deserialize_with = "if_present")]
    pub replay_mark: Option<ReplayMark>,
    /// If the request counts as in flight: what it holds its places as.
    #[serde(deserialize_with = "if_present")]
    pub flight: Option<Digest>,
}

/// The mark that says whether Redis has had a reservation, and when that was made.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ReplayMark {
    pub id: Digest,
    pub at: Millis,
}

/// One of the attempts that share a reservation.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attempt {
    pub reservation: Reservation,
    /// Of this receipt alone. The sealed id is the same for all the attempts.
    pub id: Digest,
}

fn if_present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    rest: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(rest).unwrap_or(None))
}

/// The id of the `kind` of token that is issued for a charge made `at` a time.
pub fn id_of(kind: &[u8], origin: Digest, at: Millis) -> Digest {
    Digest::of_parts([kind, &origin.0, &at.to_le_bytes()])
}

#[derive(Serialize, Deserialize)]
pub struct Confirmation {
    /// The route that takes it.
    pub route: Name,
    /// The attributes that must be the same, and their values' digests.
    pub holder: Vec<(Name, Option<Digest>)>,
    pub deferred: Vec<(Name, Micros)>,
}

impl Sealable for Context {
    const KIND: &[u8] = b"usage";
}

impl Sealable for Receipt {
    const KIND: &[u8] = b"receipt";
}

impl Sealable for Confirmation {
    const KIND: &[u8] = b"confirmation";
}

impl Context {
    pub fn of(binding: &Binding<'_>, route: &Name) -> Self {
        let attributes = binding.policy.scope.attributes.iter().enumerate();
        let own = attributes
            .filter(|(index, attribute)| *binding.inputs.get(*index) != attribute.default);
        Self {
            route: route.clone(),
            hits: binding.inputs.hits as u64,
            attributes: own
                .map(|(index, attribute)| (attribute.name.clone(), binding.spell(index).into()))
                .collect(),
            has_fingerprints: binding.accepts_fingerprints,
        }
    }

    pub fn request(&self) -> Request<'_> {
        let entries = self
            .attributes
            .iter()
            .map(|(name, value)| (name.as_bytes(), &value[..]))
            .collect();
        Request {
            entries,
            hits: Some(self.hits),
            accepts_fingerprints: self.has_fingerprints,
            ..Request::default()
        }
    }
}

/// Lets the counter at `key` be granted once for `id`, whether by an event or by an operator.
pub fn grant_mark(key: Key, id: Digest, now: Millis) -> Charge {
    Charge::mark(
        Digest::of_parts([b"grant", &key.0.0[..], &id.0]),
        now + GRANT_MEMORY,
        Some(key),
    )
}

impl<T> Sealed<T> {
    /// The charge that uses this up. It outlasts the expiry on a replica whose clock is behind.
    /// `home` must come from the contents, so that no reload or other request can move the mark.
    pub fn mark(&self, home: Option<Key>) -> Charge {
        Charge::mark(self.id, self.expires + MINUTE, home)
    }
}

/// Seals and opens receipts and tokens.
pub struct Keyring {
    /// The first seals; all are accepted. If there are none, the generated keys are used.
    configured: Vec<Secret>,
    generated: Arc<SigningKeys>,
    ids: UniqueIds,
}

fn widen(nonce: &[u8; 16]) -> XNonce {
    std::array::from_fn::<u8, 24, _>(|index| nonce.get(index).copied().unwrap_or(0)).into()
}

impl Keyring {
    pub fn new(configured: &[String], generated: Arc<SigningKeys>) -> std::io::Result<Self> {
        Ok(Self {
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

    pub fn seal<T: Sealable>(&self, sealed: &Sealed<T>) -> String {
        let key = self
            .configured
            .first()
            .copied()
            .unwrap_or_else(|| self.generated.current());
        let nonce = self.unique().0;
        // Neither step can fail on a small value in memory.
        let plain = postcard::to_stdvec(sealed).unwrap_or_default();
        let cipher = XChaCha20Poly1305::new(&key.into()).encrypt(
            &widen(&nonce),
            Payload {
                msg: &plain,
                aad: T::KIND,
            },
        );
        BASE64.encode([&[VERSION], &nonce[..], &cipher.unwrap_or_default()].concat())
    }

    /// With no `domain`, any domain is accepted.
    pub fn open<T: Sealable>(
        &self,
        text: &[u8],
        domain: Option<&str>,
        now: Millis,
    ) -> Result<Sealed<T>, TokenResult> {
        let bytes = (text.len() <= LONGEST)
            .then(|| BASE64.decode(text).ok())
            .flatten()
            .unwrap_or_default();
        let (nonce, msg) = bytes
            .strip_prefix(&[VERSION])
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(TokenResult::Invalid)?;
        let generated = self
            .configured
            .is_empty()
            .then(|| self.generated.accepted());
        let decrypt = |key: &Secret| {
            XChaCha20Poly1305::new(key.into())
                .decrypt(&widen(nonce), Payload { msg, aad: T::KIND })
                .ok()
        };
        let plain = self
            .configured
            .iter()
            .chain(generated.iter().flatten())
            .find_map(decrypt)
            .ok_or(TokenResult::Invalid)?;
        match postcard::from_bytes::<Sealed<T>>(&plain).map_err(|_| TokenResult::Invalid)? {
            sealed if domain.is_some_and(|domain| sealed.domain != domain) => {
                Err(TokenResult::WrongDomain)
            }
            sealed if sealed.expires <= now => Err(TokenResult::Expired),
            sealed => Ok(sealed),
        }
    }
}
