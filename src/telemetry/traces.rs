//! A span for each call, within the trace that its caller names.

use std::time::Duration;

use http::HeaderMap;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Span as _, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId,
    Tracer as _, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// Ends when it is dropped. Boxed, so that calls that have none stay small.
pub struct Span(Box<(Context, SdkTracer)>);

impl Tracer {
    pub fn new(provider: SdkTracerProvider) -> Self {
        Self {
            tracer: provider.tracer("weir"),
            provider,
        }
    }

    /// `None` if the call is not sampled. The name of a gRPC method is `package.Service/Method`.
    pub fn start(&self, name: &'static str, headers: &HeaderMap) -> Option<Span> {
        let mut parent = TraceContextPropagator::new()
            .extract_with_context(&Context::new(), &HeaderExtractor(headers));
        if !parent.has_active_span()
            && let Some(remote) = b3_parent(headers)
        {
            parent = parent.with_remote_span_context(remote);
        }
        let mut span = self
            .tracer
            .span_builder(name)
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent);
        if !span.is_recording() {
            return None;
        }
        if let Some((service, method)) = name
            .split_once('/')
            .filter(|(service, _)| service.contains('.'))
        {
            let attributes = [
                ("rpc.system", "grpc"),
                ("rpc.service", service),
                ("rpc.method", method),
            ];
            span.set_attributes(attributes.map(|(key, value)| KeyValue::new(key, value)));
        }
        Some(Span((parent.with_span(span), self.tracer.clone()).into()))
    }

    /// Sends what is waiting. Blocks.
    pub fn finish(&self, timeout: Duration) {
        let _ = self.provider.shutdown_with_timeout(timeout);
    }
}

impl Span {
    pub fn child(&self, name: &'static str) -> Self {
        let (context, tracer) = &*self.0;
        Self(
            (
                context.with_span(tracer.start_with_context(name, context)),
                tracer.clone(),
            )
                .into(),
        )
    }

    pub fn set(&self, key: &'static str, value: impl Into<opentelemetry::Value>) {
        self.0.0.span().set_attribute(KeyValue::new(key, value));
    }

    pub fn fail(&self, why: &str) {
        self.0.0.span().set_status(Status::error(why.to_owned()));
    }
}

/// Zipkin's headers, which Istio uses by default: `b3: TRACE-SPAN-SAMPLED`, or one for each part.
fn b3_parent(headers: &HeaderMap) -> Option<SpanContext> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let [trace, span, sampled] = match header("b3").map(|all| all.split('-')) {
        Some(mut parts) => [parts.next(), parts.next(), parts.next()],
        None => ["x-b3-traceid", "x-b3-spanid", "x-b3-sampled"].map(header),
    };
    let flags = TraceFlags::default().with_sampled(!matches!(sampled, Some("0" | "false")));
    let trace = TraceId::from_hex(trace?).ok()?;
    let span = SpanId::from_hex(span?).ok()?;
    Some(SpanContext::new(
        trace,
        span,
        flags,
        true,
        Default::default(),
    ))
    .filter(SpanContext::is_valid)
}
