//! Sends traces over OTLP. The library reads most of the `OTEL_*` variables itself.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry::{Key, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter};
use tokio::runtime::Handle;
use tonic::transport::{Certificate, ClientTlsConfig};

use crate::net::https;
use crate::server::config::TraceOptions;
use crate::server::shared::{Shared, run_blocking};
use crate::telemetry::Tracer;
use crate::text::{parse_flag, read_pem};

const LAST_FLUSH: Duration = Duration::from_secs(2);

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .filter(|value| !value.trim().is_empty())
}

/// The variable for traces, or else the one for every signal.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// `None` if traces are off. Call it on the runtime that is to own the connection.
pub fn start(options: &TraceOptions) -> Option<Tracer> {
    let is_asked = || {
        variable("OTEL_TRACES_EXPORTER").map_or(setting("ENDPOINT").is_some(), |exporters| {
            exporters.contains("otlp")
        })
    };
    let is_disabled = variable("OTEL_SDK_DISABLED").and_then(|value| parse_flag(&value));
    if is_disabled == Some(true) || !options.is_on.unwrap_or_else(is_asked) {
        return None;
    }
    let otlp = match exporter(options) {
        Ok(otlp) => otlp,
        Err(error) => {
            tracing::error!(%error, "running without traces; check the OTEL_* variables");
            return None;
        }
    };
    let exporter = Exporter {
        otlp,
        runtime: Handle::current(),
        is_failing: false.into(),
    };
    let mut builder = SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_resource(resource(options));
    if let Some(ratio) = options.ratio {
        builder = builder.with_sampler(Sampler::ParentBased(
            Sampler::TraceIdRatioBased(ratio).into(),
        ));
    }
    Some(Tracer::new(builder.build()))
}

/// Sends the spans that are still waiting.
pub async fn finish(shared: &Arc<Shared>) {
    let shared = shared.clone();
    let _ = run_blocking(move || {
        shared
            .tracer
            .iter()
            .for_each(|tracer| tracer.finish(LAST_FLUSH))
    })
    .await;
}

fn resource(options: &TraceOptions) -> Resource {
    let name = Resource::builder().build().get(&Key::new("service.name"));
    let name = name.filter(|name| !name.as_str().starts_with("unknown_service"));
    let own = options
        .attributes
        .iter()
        .map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
    Resource::builder()
        .with_service_name(name.unwrap_or("weir".into()))
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attributes(own)
        .build()
}

fn exporter(options: &TraceOptions) -> Result<opentelemetry_otlp::SpanExporter, Box<dyn Error>> {
    let is_tls = setting("ENDPOINT").is_some_and(|url| url.trim().starts_with("https:"));
    let ca = setting("CERTIFICATE").map(PathBuf::from);
    let builder = opentelemetry_otlp::SpanExporter::builder();
    if !options
        .is_grpc
        .unwrap_or_else(|| setting("PROTOCOL").is_some_and(|own| own.trim() == "grpc"))
    {
        let millis = setting("TIMEOUT")
            .and_then(|millis| millis.trim().parse().ok())
            .unwrap_or(10_000);
        let client = HyperClient::new(
            https::connector(is_tls, ca.as_deref())?,
            Duration::from_millis(millis),
            None,
        );
        return Ok(builder
            .with_http()
            .with_protocol(Protocol::HttpBinary)
            .with_http_client(client)
            .build()?);
    }
    let builder = builder.with_tonic().with_protocol(Protocol::Grpc);
    let tls = match ca {
        Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read_pem(&ca)?)),
        None if is_tls => ClientTlsConfig::new().with_native_roots(),
        None => return Ok(builder.build()?),
    };
    Ok(builder.with_tls_config(tls).build()?)
}

/// The library exports from a thread of its own, which has no runtime, and says nothing of failures.
#[derive(Debug)]
struct Exporter {
    otlp: opentelemetry_otlp::SpanExporter,
    runtime: Handle,
    is_failing: AtomicBool,
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let sent = self
            .runtime
            .block_on(async { self.otlp.export(batch).await });
        match (self.is_failing.swap(sent.is_err(), Relaxed), &sent) {
            (false, Err(error)) => tracing::warn!(%error, "traces are being dropped"),
            (true, Ok(())) => tracing::info!("traces are being sent again"),
            _ => {}
        }
        sent
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}
