//! Sends spans to a collector over OTLP/HTTP. They wait in a bounded queue for a thread of their
//! own, and are dropped when that is full, so a collector that is down or slow holds up no request.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracer, SdkTracerProvider};
use tokio::runtime::Handle;

use crate::config::TracingConfig;
use crate::request::causes;

const EXPORT_DEADLINE: Duration = Duration::from_secs(10);
const FLUSH_DEADLINE: Duration = Duration::from_secs(1);

pub struct Tracing {
    provider: SdkTracerProvider,
    pub(super) tracer: SdkTracer,
}

/// Posts with Doorward's own TLS set-up, on the main thread's runtime.
#[derive(Debug)]
struct Collector {
    client: reqwest::Client,
    runtime: Handle,
    is_failing: AtomicBool,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .filter(|value| !value.is_empty())
        .map(|value| value.to_ascii_lowercase())
}

impl Tracing {
    /// `None` unless the config or the `OTEL_*` variables ask for traces. Variables that cannot be
    /// followed are logged, since they may be meant for the app and must not stop the gateway.
    pub fn start(config: Option<&TracingConfig>) -> Option<Self> {
        let of_traces = |key| {
            variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{key}"))
                .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{key}")))
        };
        let is_off = variable("OTEL_SDK_DISABLED").is_some_and(|value| value == "true")
            || variable("OTEL_TRACES_EXPORTER").is_some_and(|value| !value.contains("otlp"));
        if is_off || config.is_none() && of_traces("ENDPOINT").is_none() {
            return None;
        }
        let config = config.cloned().unwrap_or_default();
        if config.endpoint.is_none()
            && of_traces("PROTOCOL").is_some_and(|protocol| protocol == "grpc")
        {
            tracing::warn!(
                "traces are off, as the OTEL_* variables ask for gRPC; name the collector's HTTP port in `tracing.otlp`"
            );
            return None;
        }
        // The library's error can quote the URL, which may hold a key.
        let provider = provider(config)
            .inspect_err(|_| tracing::warn!("traces are off, as an OTEL_* variable is not valid"))
            .ok()?;
        Some(Self { tracer: provider.tracer("doorward"), provider })
    }

    /// Sends what is waiting, for a second at most.
    pub async fn flush(&self) {
        let provider = self.provider.clone();
        let _ = tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(FLUSH_DEADLINE))
            .await;
    }
}

fn provider(config: TracingConfig) -> Result<SdkTracerProvider, HttpError> {
    let client = crate::tls::http_client(&[]).timeout(EXPORT_DEADLINE).build()?;
    let collector = Collector { client, runtime: Handle::current(), is_failing: false.into() };
    let mut exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(Protocol::HttpBinary)
        .with_http_client(collector);
    if let Some(endpoint) = config.endpoint {
        exporter = exporter.with_endpoint(endpoint);
    }
    let mut resource = Resource::builder()
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
    let is_named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    if !is_named {
        resource = resource.with_service_name("doorward");
    }
    let mut provider = SdkTracerProvider::builder()
        .with_batch_exporter(exporter.build()?)
        .with_resource(resource.build());
    if let Some(share) = config.sample {
        provider = provider
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(share))));
    }
    Ok(provider.build())
}

#[async_trait]
impl HttpClient for Collector {
    async fn send_bytes(
        &self,
        request: http::Request<Bytes>,
    ) -> Result<http::Response<Bytes>, HttpError> {
        let (client, request) = (self.client.clone(), reqwest::Request::try_from(request)?);
        let sent = self.runtime.spawn(async move { client.execute(request).await }).await?;
        let sent = sent.map_err(|error| causes(&error.without_url()));
        let failure = match &sent {
            Ok(response) if response.status().is_success() => None,
            Ok(response) => Some(format!("the collector answered {}", response.status())),
            Err(cause) => Some(cause.clone()),
        };
        match (self.is_failing.swap(failure.is_some(), Relaxed), failure) {
            (false, Some(cause)) => tracing::warn!(cause, "spans cannot be sent, and are dropped"),
            (true, None) => tracing::info!("spans are sent again"),
            _ => {}
        }
        let (response, mut answer) = (sent?, http::Response::new(Bytes::new()));
        *answer.status_mut() = response.status();
        *answer.headers_mut() = response.headers().clone();
        Ok(answer)
    }
}
