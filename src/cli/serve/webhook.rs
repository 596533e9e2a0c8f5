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

#[derive(Clone)]
struct Secret(Vec<u8>);

fn url(text: &str) -> Result<Uri, &'static str> {
    let url = text.trim().parse::<Uri>().ok();
    let url = url.filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    match url.ok_or("expected a URL that starts with http:// or https://")? {
        url if url
            .authority()
            .is_some_and(|own| own.as_str().contains('@')) =>
        {
            Err("give credentials with --webhook-header, not in the URL")
        }
        url => Ok(url),
    }
}

fn secret(text: &str) -> Result<Secret, &'static str> {
    let bytes = BASE64.decode(
        text.trim()
            .trim_start_matches("whsec_")
            .trim_end_matches('='),
    );
    let secret = bytes.ok().filter(|bytes| bytes.len() >= 24).map(Secret);
    secret
        .ok_or("expected at least 24 bytes in base64; try `echo whsec_$(openssl rand -base64 32)`")
}

fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parse =
        |(name, value): (&str, &str)| name.trim().parse().ok().zip(value.trim().parse().ok());
    text.split_once('=')
        .and_then(parse)
        .ok_or("expected a header as NAME=VALUE")
}

impl Args {
    pub fn is_unpaired(&self) -> bool {
        self.webhook_url.is_some() == self.webhook_secret.is_empty()
    }

    pub fn into_options(self) -> (StreamOptions, Option<WebhookOptions>) {
        let stream = StreamOptions {
            keep_for: self.keep_records.as_millis() as Millis,
            most_records: self.max_records as u64,
            is_delivered: self.webhook_url.is_some(),
        };
        let secrets = self
            .webhook_secret
            .into_iter()
            .map(|secret| secret.0)
            .collect();
        let headers = self.webhook_header;
        (
            stream,
            self.webhook_url.map(|url| WebhookOptions {
                url,
                secrets,
                headers,
            }),
        )
    }
}
