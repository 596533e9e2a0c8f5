//! Records as a batch of CloudEvents, signed as Standard Webhooks describes.

use std::error::Error;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::header::{CONTENT_TYPE, USER_AGENT};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde_json::{Value as Json, json};

use crate::ledger::Chunk;
use crate::limit::{Millis, SECOND};
use crate::net::https;
use crate::policy::Name;
use crate::proto::{v1, v1_json};
use crate::server::config::WebhookOptions;
use crate::server::messages::ledger::record_messages;

/// The most bytes of a receiver's answer that are read.
const LARGEST_ANSWER: usize = 64 << 10;

/// The records of one chunk, ready to be posted.
pub struct Payload {
    /// The same for every attempt, so that the receiver can tell a repeat.
    id: String,
    /// A JSON array of CloudEvents.
    body: String,
}

impl Payload {
    pub fn of(chunk: &Chunk<Name>) -> Self {
        let events: Json = record_messages(chunk).iter().map(cloud_event).collect();
        Self {
            id: hex::encode(chunk.id),
            body: events.to_string(),
        }
    }
}

/// A record as a CloudEvent. Its `data` is the usage or the threshold, with the record's domain
/// and subject.
fn cloud_event(record: &v1::LedgerRecord) -> Json {
    let mut fields = v1_json("LedgerRecord", record);
    let is_usage = fields["usage"].is_object();
    let kind = if is_usage { "usage" } else { "threshold" };
    let time_field = if is_usage { "hour" } else { "time" };
    let mut data = fields[kind].take();
    data["domain"] = json!(record.domain);
    data["subject"] = json!(record.subject);
    let mut event = json!({
        "specversion": "1.0",
        "id": record.id,
        "source": format!("/weir/{}", record.domain),
        "type": format!("weir.{kind}.v1"),
        "time": data[time_field],
        "datacontenttype": "application/json",
    });
    // CloudEvents does not allow an empty subject.
    if !record.subject.is_empty() {
        event["subject"] = json!(record.subject);
    }
    event["data"] = data;
    event
}

/// A client for the operator's receiver.
pub struct Webhook {
    options: WebhookOptions,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

impl Webhook {
    pub fn new(options: WebhookOptions) -> std::io::Result<Self> {
        let connector = https::connector(options.url.scheme_str() == Some("https"), None)?;
        Ok(Self {
            options,
            client: Client::builder(TokioExecutor::new()).build(connector),
        })
    }

    /// Posts a payload once, and fails unless the receiver answers with a 2xx. The error does not
    /// name the URL, which may hold a secret.
    pub async fn post(&self, payload: Payload, now: Millis) -> Result<(), String> {
        let request = self
            .request(payload, now)
            .map_err(|error| error.to_string())?;
        let sent = self.client.request(request).await;
        let response = sent.map_err(|error| root_cause(&error).to_string())?;
        let status = response.status();
        // The body is read only so that the connection can be used again.
        let _ = Limited::new(response.into_body(), LARGEST_ANSWER)
            .collect()
            .await;
        if status.is_success() {
            Ok(())
        } else {
            Err(format!("the receiver answered {status}"))
        }
    }

    fn request(&self, payload: Payload, now: Millis) -> http::Result<http::Request<Full<Bytes>>> {
        let timestamp = now / SECOND;
        let signed = format!("{}.{timestamp}.{}", payload.id, payload.body);
        let signatures: Vec<_> = self
            .options
            .secrets
            .iter()
            .filter_map(|secret| signature(secret, &signed))
            .collect();
        let mut request = http::Request::post(&self.options.url)
            .header(CONTENT_TYPE, "application/cloudevents-batch+json")
            .header(USER_AGENT, concat!("weir/", env!("CARGO_PKG_VERSION")))
            .header("webhook-id", payload.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signatures.join(" "))
            .body(Full::from(payload.body))?;
        request
            .headers_mut()
            .extend(self.options.headers.iter().cloned());
        Ok(request)
    }
}

/// One entry of the `webhook-signature` header.
fn signature(secret: &[u8], signed: &str) -> Option<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret)
        .ok()?
        .chain_update(signed);
    Some(format!("v1,{}", BASE64.encode(mac.finalize().into_bytes())))
}

/// The innermost error. It says what went wrong, where the outer ones say only at which step.
fn root_cause<'a>(mut error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    while let Some(source) = error.source() {
        error = source;
    }
    error
}
