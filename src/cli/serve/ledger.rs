//! The settings of the ledger's stream and its delivery.

use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use http::{HeaderName, HeaderValue, Uri};

use super::numbers::count;
use crate::ledger::StreamOptions;
use crate::limit::Millis;
use crate::policy::duration_flag;
use crate::server::WebhookOptions;

/// The fewest bytes that a webhook's secret may have, once decoded.
const SHORTEST_SECRET: usize = 24;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Ledger")]
pub struct Args {
    /// How long the ledger's stream keeps a record, or longer until it is delivered
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration_flag)]
    keep_records: Duration,
    /// The most that it keeps, delivered or not
    #[arg(long, value_name = "COUNT", default_value_t = StreamOptions::default().most_records as usize, value_parser = |text: &str| count(text, 1000, 4_000_000_000))]
    max_records: usize,
    /// Post the records to this URL, as CloudEvents
    #[arg(long, value_name = "URL", value_parser = url)]
    webhook_url: Option<Uri>,
    /// Signs them: `whsec_` and base64; repeatable
    #[arg(long, value_name = "SECRET", value_parser = secret)]
    webhook_secret: Vec<Secret>,
    /// A further header; repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
    webhook_header: Vec<(HeaderName, HeaderValue)>,
}

impl Args {
    /// Whether there is a webhook without a secret, or a secret without a webhook.
    pub fn is_webhook_unpaired(&self) -> bool {
        let has_secret = !self.webhook_secret.is_empty();
        self.webhook_url.is_some() != has_secret
    }

    pub fn stream_options(&self) -> StreamOptions {
        StreamOptions {
            keep_for: self.keep_records.as_millis() as Millis,
            most_records: self.max_records as u64,
            is_delivered: self.webhook_url.is_some(),
        }
    }

    /// `None` without `--webhook-url`.
    pub fn into_webhook_options(self) -> Option<WebhookOptions> {
        let secrets = self.webhook_secret.into_iter().map(|Secret(bytes)| bytes);
        Some(WebhookOptions {
            url: self.webhook_url?,
            secrets: secrets.collect(),
            headers: self.webhook_header,
        })
    }
}

/// A decoded secret. It has a type of its own because clap gives a list of lists another meaning.
#[derive(Clone)]
struct Secret(Vec<u8>);

fn url(text: &str) -> Result<Uri, &'static str> {
    let url = match text.trim().parse::<Uri>() {
        Ok(url) if matches!(url.scheme_str(), Some("http" | "https")) => url,
        _ => return Err("expected a URL that starts with http:// or https://"),
    };
    if let Some(authority) = url.authority()
        && authority.as_str().contains('@')
    {
        return Err("give credentials with --webhook-header, not in the URL");
    }
    Ok(url)
}

fn secret(text: &str) -> Result<Secret, &'static str> {
    let encoded = text.trim().trim_start_matches("whsec_");
    // The padding is cut off, so that a secret is accepted with it or without.
    match BASE64.decode(encoded.trim_end_matches('=')) {
        Ok(bytes) if bytes.len() >= SHORTEST_SECRET => Ok(Secret(bytes)),
        _ => {
            Err("expected at least 24 bytes in base64; try `echo whsec_$(openssl rand -base64 32)`")
        }
    }
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    const EXPECTED: &str = "expected a header as NAME=VALUE";
    let (name, value) = text.split_once('=').ok_or(EXPECTED)?;
    let name = name.trim().parse().map_err(|_| EXPECTED)?;
    let value = value.trim().parse().map_err(|_| EXPECTED)?;
    Ok((name, value))
}
