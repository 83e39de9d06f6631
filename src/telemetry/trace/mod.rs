//! OpenTelemetry spans: one for each request, with children for the app, a refresh and the store.
//!
//! Each attribute is named here or at its span. No query, credential or event goes into a span, so no
//! token or cookie can.

mod export;

use std::pin::pin;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use opentelemetry::context::FutureExt;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{
    Span as _, SpanContext, SpanKind, Status, TraceContextExt, Tracer as _,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, Span};

use super::Access;
pub use export::Tracing;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

/// The span of a request. It ends when it is dropped.
pub struct RequestSpan {
    span: Span,
    /// What children are made from. It holds only the span's ids, so work that outlives the request
    /// does not keep the span open. `None` unless the span is recorded.
    context: Option<Context>,
    /// Whether the request's `tracestate` belongs to this trace.
    has_parent: bool,
}

struct Headers<'h>(&'h HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        // `tracestate` is the client's text. It goes on to the app, and stays out of the span.
        if TRACEPARENT == key { self.0.get(key)?.to_str().ok() } else { None }
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent"]
    }
}

impl Tracing {
    pub fn begin(&self, head: &Parts) -> RequestSpan {
        let parent = match head.headers.contains_key(TRACEPARENT) {
            true => TraceContextPropagator::new()
                .extract_with_context(&Context::new(), &Headers(&head.headers)),
            false => Context::new(),
        };
        let span = self
            .tracer
            .span_builder("HTTP")
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent);
        let context = span.is_recording().then(|| {
            Context::new()
                .with_value(self.tracer.clone())
                .with_remote_span_context(span.span_context().clone())
        });
        RequestSpan { span, context, has_parent: parent.has_active_span() }
    }
}

impl RequestSpan {
    /// While this is attached, the spans that start are children of this one.
    pub fn context(&self) -> Option<Context> {
        self.context.clone()
    }

    /// Starts the span of the exchange with the app, and names it to the app as the parent. In a
    /// trace that is not recorded, the app is only told so.
    pub fn begin_exchange(
        &self,
        head: &mut Parts,
        upstream: impl FnOnce() -> String,
    ) -> Option<Span> {
        let exchange = self.context.as_ref().and_then(|context| {
            let attributes = [
                KeyValue::new("http.request.method", method_name(&head.method)),
                KeyValue::new("doorward.upstream", upstream()),
            ];
            child_of(context, method_name(&head.method), SpanKind::Client, attributes)
        });
        let parent = exchange.as_ref().unwrap_or(&self.span).span_context();
        head.headers.insert(TRACEPARENT, traceparent(parent));
        if !self.has_parent {
            head.headers.remove(TRACESTATE);
        }
        exchange
    }

    /// `route` is the pattern of the route that matched.
    pub fn describe(
        &mut self,
        access: &Access<'_>,
        method: &Method,
        scheme: &'static str,
        route: Option<&str>,
    ) {
        if self.context.is_none() {
            return;
        }
        let (span, method) = (&mut self.span, method_name(method));
        let name = if method == OTHER_METHOD { "HTTP" } else { method };
        span.update_name(route.map_or(name.into(), |route| format!("{name} {route}")));
        let host = access.host.and_then(crate::request::Host::from_text);
        // Java apps put a session's id after a `;`.
        let path = access.path.split(';').next();
        let texts = [
            ("http.request.method", Some(method)),
            ("http.route", route),
            ("url.path", path),
            ("url.scheme", Some(scheme)),
            ("server.address", host.as_ref().map(|host| host.name()).as_deref()),
            ("client.address", Some(&crate::request::client_text(access.client))),
            ("doorward.decision", Some(access.decision.as_str())),
            ("doorward.rule", access.rule),
            ("doorward.request_id", Some(access.id)),
            ("gen_ai.tool.name", access.tool),
        ]
        .map(|(key, text)| text.map(|text| KeyValue::new(key, text.to_owned())));
        span.set_attributes(texts.into_iter().flatten());
        note_status(span, access.status, 500);
    }
}

/// Ends the span of an exchange with the app, with its status or the name of its error.
pub fn end_exchange(mut span: Span, outcome: Result<StatusCode, &'static str>) {
    match outcome {
        Ok(status) => note_status(&mut span, status.as_u16(), 400),
        Err(error) => note_error(&mut span, error.into()),
    }
}

/// Runs `work` in a span, if the request that it is for is being traced.
pub async fn in_span<T, E>(
    name: &'static str,
    kind: SpanKind,
    attributes: impl FnOnce() -> Vec<KeyValue>,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let (parent, work) = (Context::current(), pin!(work));
    let span =
        if parent.has_active_span() { child_of(&parent, name, kind, attributes()) } else { None };
    let Some(mut span) = span else { return work.await };
    let outcome =
        work.with_context(parent.with_remote_span_context(span.span_context().clone())).await;
    if outcome.is_err() {
        note_error(&mut span, "_OTHER".into());
    }
    outcome
}

fn child_of(
    parent: &Context,
    name: &'static str,
    kind: SpanKind,
    attributes: impl IntoIterator<Item = KeyValue>,
) -> Option<Span> {
    let tracer = parent.get::<SdkTracer>()?;
    Some(
        tracer
            .span_builder(name)
            .with_kind(kind)
            .with_attributes(attributes)
            .start_with_context(tracer, parent),
    )
}

/// A server fails from 500 on, and a client from 400 on.
fn note_status(span: &mut Span, status: u16, fails_from: u16) {
    span.set_attribute(KeyValue::new("http.response.status_code", i64::from(status)));
    if status >= fails_from {
        note_error(span, status.to_string());
    }
}

fn note_error(span: &mut Span, kind: String) {
    span.set_attribute(KeyValue::new("error.type", kind));
    span.set_status(Status::error(""));
}

const OTHER_METHOD: &str = "_OTHER";

/// A client can make up any number of methods, and each would be a new kind of span.
fn method_name(method: &Method) -> &'static str {
    const KNOWN: [&str; 10] =
        ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "QUERY"];
    KNOWN.into_iter().find(|known| *known == method.as_str()).unwrap_or(OTHER_METHOD)
}

/// W3C Trace Context, §3.2.
fn traceparent(ids: &SpanContext) -> HeaderValue {
    let mut text = *b"00-00000000000000000000000000000000-0000000000000000-00";
    data_encoding::HEXLOWER.encode_mut(&ids.trace_id().to_bytes(), &mut text[3..35]);
    data_encoding::HEXLOWER.encode_mut(&ids.span_id().to_bytes(), &mut text[36..52]);
    text[54] += u8::from(ids.is_sampled());
    HeaderValue::from_bytes(&text).expect("it is ASCII")
}
