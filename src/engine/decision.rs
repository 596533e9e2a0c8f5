//! The engine's answer, in no particular protocol.

use serde_json::{Map, Value as Json};
use smallvec::SmallVec;

use crate::limit::{Micros, Millis, decimal};
use crate::policy::Name;
use crate::policy::facts::LimitStatus;
use crate::telemetry::Ruling;

/// What the engine decided about one request.
#[derive(Clone, Debug)]
pub struct Decision {
    pub(crate) time: Millis,
    pub(crate) ruling: Ruling,
    pub(crate) status: u16,
    pub(crate) cost: Micros,
    pub(crate) route: Name,
    pub(crate) limits: Vec<LimitStatus>,
    /// Which of `limits` the headers describe.
    pub(crate) reported: Option<usize>,
    pub(crate) headers: Headers,
    /// Boxed, because most decisions have none of it.
    pub(crate) extras: Option<Box<Extras>>,
}

#[derive(Clone, Debug, Default)]
pub struct Extras {
    /// Of the refusal, or in shadow mode of the one that was waived.
    pub code: Name,
    pub message: String,
    /// The limit that refused.
    pub limit: Name,
    /// In seconds.
    pub retry_after: Option<i64>,
    pub body: String,
    pub receipt: String,
    pub confirmation_token: String,
    /// Lets Envoy fetch this caller's usage.
    pub usage_token: String,
    /// The request id had been seen, so nothing was charged.
    pub is_retry: bool,
    /// Redis did not answer, and the policy's fallback did.
    pub is_degraded: bool,
    pub explanation: Vec<String>,
    /// Set for a `descriptors` file, which answers for each descriptor alone.
    pub compat: Option<CompatReply>,
}

#[derive(Clone, Debug, Default)]
pub struct CompatReply {
    pub statuses: Vec<CompatStatus>,
    pub metadata: Option<Map<String, Json>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CompatStatus {
    NoRule,
    Unlimited,
    /// `limit` is a position in [`Decision::limits`].
    Counted {
        limit: usize,
        unit: crate::policy::compat::Unit,
        multiplier: u32,
    },
}

pub const CONFIRMATION_HEADER: &str = "x-weir-confirmation-token";
pub const USAGE_HEADER: &str = "x-weir-usage-token";

impl Default for Decision {
    fn default() -> Self {
        let (ruling, route, limits, reported, headers, extras) = Default::default();
        Self { time: 0, status: 200, cost: 0, ruling, route, limits, reported, headers, extras }
    }
}

impl Decision {
    /// Whether the request may go on.
    pub fn is_allowed(&self) -> bool {
        !self.ruling.is_refusal()
    }

    /// The HTTP status that the policy wants.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// What was charged, as an exact decimal. Zero for a refusal.
    pub fn cost(&self) -> String {
        decimal(self.cost)
    }

    /// The response headers. Names are in lower case.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let text = |bytes| str::from_utf8(bytes).unwrap_or_default();
        self.headers.iter().map(move |(name, value)| (text(name), text(value)))
    }

    pub(crate) fn extras(&self) -> &Extras {
        static NONE: std::sync::LazyLock<Extras> = std::sync::LazyLock::new(Extras::default);
        self.extras.as_deref().unwrap_or_else(|| &NONE)
    }

    pub(crate) fn extras_mut(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Headers for the back end.
    pub(crate) fn request_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let Extras { confirmation_token, usage_token, .. } = self.extras();
        let all = [(CONFIRMATION_HEADER, &**confirmation_token), (USAGE_HEADER, &**usage_token)];
        all.into_iter().filter(|(_, value)| !value.is_empty())
    }
}

/// Names and values in one buffer.
#[derive(Clone, Debug, Default)]
pub struct Headers {
    text: Vec<u8>,
    /// Where each name and each value ends.
    ends: SmallVec<[(u32, u32); 6]>,
}

impl Headers {
    /// Adds a header unless `write` fails. Anything but printable ASCII is percent-encoded, so no
    /// value can end a header or start another.
    pub fn add<E>(&mut self, name: &str, write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) {
        if self.text.capacity() == 0 {
            self.text = Vec::with_capacity(192);
        }
        let start = self.text.len();
        self.text.extend_from_slice(name.as_bytes());
        let name_end = self.text.len();
        if write(&mut self.text).is_err() {
            return self.text.truncate(start);
        }
        if !self.text[name_end..].iter().all(|byte| (b' '..=b'~').contains(byte)) {
            let raw = self.text.split_off(name_end);
            self.text.extend(
                percent_encoding::percent_encode(&raw, percent_encoding::CONTROLS)
                    .flat_map(str::bytes),
            );
        }
        self.ends.push((name_end as u32, self.text.len() as u32));
    }

    pub fn add_text(&mut self, name: &str, value: &str) {
        self.add(name, |out| std::io::Write::write_all(out, value.as_bytes()));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.ends.iter().scan(0, |start, &(name_end, end)| {
            let name = std::mem::replace(start, end as usize)..name_end as usize;
            Some((&self.text[name], &self.text[name_end as usize..end as usize]))
        })
    }
}
