//! A span for each call, within the trace that its caller names.

use std::time::Duration;

use http::HeaderMap;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{
    Span as _, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceId,
    TraceState, Tracer as _, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

/// Starts spans, and owns the provider that exports them.
pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// A span that ends when it is dropped. It is boxed, so that calls that have none stay small.
pub struct Span(Box<OpenSpan>);

/// A span that has not ended yet.
struct OpenSpan {
    /// The context whose active span this is.
    context: Context,
    /// Starts its children.
    tracer: SdkTracer,
}

impl Tracer {
    pub fn new(provider: SdkTracerProvider) -> Self {
        Self {
            tracer: provider.tracer("weir"),
            provider,
        }
    }

    /// Starts the span of a call, unless the call is not sampled. The name of a gRPC method is
    /// `package.Service/Method`.
    pub fn start(&self, name: &'static str, headers: &HeaderMap) -> Option<Span> {
        let parent = parent_context(headers);
        let mut span = self
            .tracer
            .span_builder(name)
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent);
        if !span.is_recording() {
            return None;
        }
        if let Some((service, method)) = name.split_once('/')
            && service.contains('.')
        {
            span.set_attributes([
                KeyValue::new("rpc.system", "grpc"),
                KeyValue::new("rpc.service", service),
                KeyValue::new("rpc.method", method),
            ]);
        }
        Some(Span::new(parent.with_span(span), &self.tracer))
    }

    /// Sends the spans that are waiting, and blocks for up to `timeout` to do so.
    pub fn finish(&self, timeout: Duration) {
        let _ = self.provider.shutdown_with_timeout(timeout);
    }
}

impl Span {
    fn new(context: Context, tracer: &SdkTracer) -> Self {
        Self(Box::new(OpenSpan {
            context,
            tracer: tracer.clone(),
        }))
    }

    /// Starts a span within this one.
    pub fn child(&self, name: &'static str) -> Self {
        let OpenSpan { context, tracer } = &*self.0;
        let child = tracer.start_with_context(name, context);
        Self::new(context.with_span(child), tracer)
    }

    pub fn set(&self, key: &'static str, value: impl Into<opentelemetry::Value>) {
        self.0
            .context
            .span()
            .set_attribute(KeyValue::new(key, value));
    }

    /// Marks the span as failed.
    pub fn fail(&self, why: &str) {
        self.0
            .context
            .span()
            .set_status(Status::error(why.to_owned()));
    }
}

/// The trace that a caller names, by W3C's `traceparent` or else by Zipkin's headers.
fn parent_context(headers: &HeaderMap) -> Context {
    let context = TraceContextPropagator::new()
        .extract_with_context(&Context::new(), &HeaderExtractor(headers));
    if !context.has_active_span()
        && let Some(remote) = b3_parent(headers)
    {
        return context.with_remote_span_context(remote);
    }
    context
}

/// Reads Zipkin's headers, which Istio uses by default: `b3: TRACE-SPAN-SAMPLED`, or one for each part.
fn b3_parent(headers: &HeaderMap) -> Option<SpanContext> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    if let Some(combined) = header("b3") {
        let mut parts = combined.split('-');
        let trace_id = parts.next()?;
        let span_id = parts.next()?;
        return remote_span(trace_id, span_id, parts.next());
    }
    remote_span(
        header("x-b3-traceid")?,
        header("x-b3-spanid")?,
        header("x-b3-sampled"),
    )
}

/// The caller's span, if its ids are valid. It counts as sampled unless the caller says otherwise.
fn remote_span(trace_id: &str, span_id: &str, sampled: Option<&str>) -> Option<SpanContext> {
    let trace_id = TraceId::from_hex(trace_id).ok()?;
    let span_id = SpanId::from_hex(span_id).ok()?;
    let is_sampled = !matches!(sampled, Some("0" | "false"));
    let flags = TraceFlags::default().with_sampled(is_sampled);
    let is_remote = true;
    let span = SpanContext::new(trace_id, span_id, flags, is_remote, TraceState::default());
    span.is_valid().then_some(span)
}
