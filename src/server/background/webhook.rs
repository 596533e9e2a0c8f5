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

pub struct Batch {
    /// The same for every attempt.
    id: String,
    pub time: Millis,
    body: String,
}

pub struct Webhook {
    options: WebhookOptions,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

fn cloud_event(record: &v1::LedgerRecord) -> Json {
    let mut fields = v1_json("LedgerRecord", record);
    let (kind, time) = if fields["usage"].is_object() {
        ("usage", "hour")
    } else {
        ("threshold", "time")
    };
    let mut data = fields[kind].take();
    data["domain"] = json!(record.domain);
    data["subject"] = json!(record.subject);
    let mut event = json!({
        "specversion": "1.0",
        "id": record.id,
        "source": format!("/weir/{}", record.domain),
        "type": format!("weir.{kind}.v1"),
        "time": data[time],
        "datacontenttype": "application/json",
    });
    // CloudEvents allows no empty one.
    if !record.subject.is_empty() {
        event["subject"] = json!(record.subject);
    }
    event["data"] = data;
    event
}

impl Batch {
    pub fn of(chunk: &Chunk<Name>) -> Self {
        let events: Json = record_messages(chunk).iter().map(cloud_event).collect();
        Self {
            id: hex::encode(chunk.id),
            time: chunk.time,
            body: events.to_string(),
        }
    }
}

fn signature(secret: &[u8], signed: &str) -> Option<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret)
        .ok()?
        .chain_update(signed);
    Some(format!("v1,{}", BASE64.encode(mac.finalize().into_bytes())))
}

impl Webhook {
    pub fn new(options: WebhookOptions) -> std::io::Result<Self> {
        let connector = https::connector(options.url.scheme_str() == Some("https"), None)?;
        Ok(Self {
            options,
            client: Client::builder(TokioExecutor::new()).build(connector),
        })
    }

    /// The error does not name the URL, which may hold a secret.
    pub async fn post(&self, batch: Batch, now: Millis) -> Result<(), String> {
        let signed = format!("{}.{}.{}", batch.id, now / SECOND, batch.body);
        let signatures = self
            .options
            .secrets
            .iter()
            .filter_map(|secret| signature(secret, &signed));
        let mut request = http::Request::post(&self.options.url)
            .header(CONTENT_TYPE, "application/cloudevents-batch+json")
            .header(USER_AGENT, concat!("weir/", env!("CARGO_PKG_VERSION")))
            .header("webhook-id", batch.id)
            .header("webhook-timestamp", now / SECOND)
            .header(
                "webhook-signature",
                signatures.collect::<Vec<_>>().join(" "),
            )
            .body(Full::from(batch.body))
            .map_err(|error| error.to_string())?;
        request
            .headers_mut()
            .extend(self.options.headers.iter().cloned());
        let response = self.client.request(request).await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn Error), |own| (*own).source());
            causes.last().unwrap_or(&error).to_string()
        })?;
        let status = response.status();
        // Read so that the connection can be used again.
        let _ = Limited::new(response.into_body(), 64 << 10).collect().await;
        if status.is_success() {
            Ok(())
        } else {
            Err(format!("the receiver answered {status}"))
        }
    }
}
