//! `/healthz`, `/readyz` and `/metrics`.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context as _;
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::exposition;
use super::metrics::{Metrics, Phase};

/// Serves until the handle is dropped.
pub async fn serve(address: SocketAddr, metrics: Arc<Metrics>) -> anyhow::Result<AbortOnDropHandle<()>> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!(url = format!("http://{}", listener.local_addr()?), "serving probes and metrics");
    // A restart mends neither an engine nor the API server, so liveness depends on neither.
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(scrape))
        .with_state(metrics);
    Ok(AbortOnDropHandle::new(tokio::spawn(async {
        if let Err(error) = axum::serve(listener, router).await {
            tracing::error!(%error, "cannot serve probes and metrics");
        }
    })))
}

/// A standby is ready too, or a rolling update would wait for ever.
async fn readiness(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    let (status, text) = match (metrics.phase(), metrics.failing_watch()) {
        (Phase::CutOff, _) => (StatusCode::SERVICE_UNAVAILABLE, "cannot reach the Lease".to_owned()),
        (Phase::Standby, _) => (StatusCode::OK, "standing by".to_owned()),
        (Phase::Listing, _) => (StatusCode::SERVICE_UNAVAILABLE, "listing the resources".to_owned()),
        (Phase::Serving, Some(kind)) => (StatusCode::SERVICE_UNAVAILABLE, format!("cannot watch the kind {kind}")),
        (Phase::Serving, None) => (StatusCode::OK, "leading".to_owned()),
    };
    (status, text + "\n")
}

async fn scrape(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    exposition::render(metrics)
        .map(|text| ([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], text))
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
}
