//! Sends traces over OTLP. The library reads most of the `OTEL_*` variables itself.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry::{Key, KeyValue};
use opentelemetry_http::hyper::HyperClient;
use opentelemetry_otlp::{
    Protocol, SpanExporter as OtlpExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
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

/// How long a shutdown waits for the last spans to be sent.
const LAST_FLUSH: Duration = Duration::from_secs(2);
/// How long an export over HTTP may take, unless a variable says.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// `None` if it is unset or blank.
fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .filter(|value| !value.trim().is_empty())
}

/// One of the exporter's variables: the one for traces, or else the one for every signal.
fn exporter_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// `None` if traces are off. Call it on the runtime that is to own the connection.
pub fn start(options: &TraceOptions) -> Option<Tracer> {
    if !is_on(options) {
        return None;
    }
    let otlp = match otlp_exporter(options) {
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
        // A call that brings a trace keeps its caller's choice, so that traces stay whole.
        let by_ratio = Sampler::TraceIdRatioBased(ratio);
        builder = builder.with_sampler(Sampler::ParentBased(by_ratio.into()));
    }
    Some(Tracer::new(builder.build()))
}

/// Sends the spans that are still waiting.
pub async fn finish(shared: &Arc<Shared>) {
    let shared = shared.clone();
    // On another thread, since the export that it waits for needs this one's runtime.
    let flush = move || {
        if let Some(tracer) = &shared.tracer {
            tracer.finish(LAST_FLUSH);
        }
    };
    let _ = run_blocking(flush).await;
}

fn is_on(options: &TraceOptions) -> bool {
    let is_disabled = variable("OTEL_SDK_DISABLED").and_then(|value| parse_flag(&value));
    if is_disabled == Some(true) {
        return false;
    }
    if let Some(is_on) = options.is_on {
        return is_on;
    }
    match variable("OTEL_TRACES_EXPORTER") {
        Some(exporters) => exporters.contains("otlp"),
        None => exporter_variable("ENDPOINT").is_some(),
    }
}

/// What describes this service in every trace.
fn resource(options: &TraceOptions) -> Resource {
    // The library takes the name from the variables, and makes one up if they have none.
    let name = match Resource::builder().build().get(&Key::new("service.name")) {
        Some(name) if !name.as_str().starts_with("unknown_service") => name,
        _ => "weir".into(),
    };
    let attributes = options
        .attributes
        .iter()
        .map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
    // The operator's attributes come last, so that they win.
    Resource::builder()
        .with_service_name(name)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attributes(attributes)
        .build()
}

fn otlp_exporter(options: &TraceOptions) -> Result<OtlpExporter, Box<dyn Error>> {
    let is_tls = exporter_variable("ENDPOINT").is_some_and(|url| url.trim().starts_with("https:"));
    let ca = exporter_variable("CERTIFICATE").map(PathBuf::from);
    let is_grpc = match options.is_grpc {
        Some(is_grpc) => is_grpc,
        None => exporter_variable("PROTOCOL").is_some_and(|protocol| protocol.trim() == "grpc"),
    };
    if is_grpc {
        grpc_exporter(is_tls, ca.as_deref())
    } else {
        http_exporter(is_tls, ca.as_deref())
    }
}

fn grpc_exporter(is_tls: bool, ca: Option<&Path>) -> Result<OtlpExporter, Box<dyn Error>> {
    let mut builder = OtlpExporter::builder()
        .with_tonic()
        .with_protocol(Protocol::Grpc);
    if let Some(ca) = ca {
        let authority = Certificate::from_pem(read_pem(ca)?);
        builder = builder.with_tls_config(ClientTlsConfig::new().ca_certificate(authority));
    } else if is_tls {
        builder = builder.with_tls_config(ClientTlsConfig::new().with_native_roots());
    }
    Ok(builder.build()?)
}

fn http_exporter(is_tls: bool, ca: Option<&Path>) -> Result<OtlpExporter, Box<dyn Error>> {
    // The client is Weir's own, so the library cannot give it the timeout.
    let timeout = exporter_variable("TIMEOUT")
        .and_then(|millis| millis.trim().parse().ok())
        .map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let client = HyperClient::new(https::connector(is_tls, ca)?, timeout, None);
    let builder = OtlpExporter::builder()
        .with_http()
        .with_protocol(Protocol::HttpBinary)
        .with_http_client(client);
    Ok(builder.build()?)
}

/// Wraps the library's exporter, which runs on a thread that has no runtime, and logs no failures.
#[derive(Debug)]
struct Exporter {
    otlp: OtlpExporter,
    runtime: Handle,
    /// Whether the last export failed. Only a change is logged.
    is_failing: AtomicBool,
}

impl SpanExporter for Exporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let sent = self
            .runtime
            .block_on(async { self.otlp.export(batch).await });
        let was_failing = self.is_failing.swap(sent.is_err(), Relaxed);
        match &sent {
            Err(error) if !was_failing => tracing::warn!(%error, "traces are being dropped"),
            Ok(()) if was_failing => tracing::info!("traces are being sent again"),
            _ => {}
        }
        sent
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.otlp.set_resource(resource);
    }
}
