//! The status page, health and metrics.

mod access;
mod api;
mod connections;
mod editing;
mod metrics;
mod settings;
mod tools;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::bridge::Bridge;
use crate::util::run_blocking;

pub use editing::{Edit, EditRequest, Editor, EditError, EditReply};
pub use settings::Settings;
pub use tools::{ScanProgress, ScanRequest, Tools};

/// Each thread keeps the memory of its largest answer. With two, one slow answer does not hold up the rest.
const MAX_BLOCKING_THREADS: usize = 2;

struct WebState {
    settings: Settings,
    bridge: Arc<Bridge>,
    /// What a point's topic starts with.
    base_topic: String,
    tools: Box<dyn Tools>,
    threads: Arc<Semaphore>,
}

impl WebState {
    /// Makes and serialises an answer on a blocking thread. That is for each answer that grows with the configuration.
    async fn respond_blocking<R: IntoResponse>(self: Arc<Self>, make: impl FnOnce(&Self) -> R + Send + 'static) -> Response {
        // The work holds the permit, since it goes on when its browser has left.
        let permit = self.threads.clone().acquire_owned().await;
        run_blocking(move || {
            let _permit = permit;
            make(&self).into_response()
        })
        .await
    }
}

/// Serves in the background, and returns where.
pub async fn start(
    settings: Settings,
    base_topic: String,
    bridge: Arc<Bridge>,
    tools: Box<dyn Tools>,
) -> Result<SocketAddr, String> {
    let failed =
        |error| format!("cannot serve the status page on {}: {error}; choose another `web.listen`", settings.listen);
    let listener = TcpListener::bind(settings.listen).await.map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    let web = Arc::new(WebState { settings, bridge, base_topic, tools, threads: Arc::new(Semaphore::new(MAX_BLOCKING_THREADS)) });
    let file =
        |kind: &'static str, text: &'static str| get(move || async move { ([(header::CONTENT_TYPE, kind)], text) });
    let script = |text| file("text/javascript; charset=utf-8", text);
    let routes = Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/style.css", file("text/css; charset=utf-8", include_str!("page/style.css")))
        .route("/page.js", script(include_str!("page/page.js")))
        .route("/common.js", script(include_str!("page/common.js")))
        .route("/points.js", script(include_str!("page/points.js")))
        .route("/scan.js", script(include_str!("page/scan.js")))
        .route("/edit.js", script(include_str!("page/edit.js")))
        .route("/fields.js", script(include_str!("page/fields.js")))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics::report))
        .route("/api/devices", get(api::devices))
        .route("/api/devices/{device}", get(api::device))
        .route("/api/devices/{device}/{point}/{verb}", post(api::command))
        .route("/api/devices/{device}/transcript", get(tools::transcript))
        .route("/api/devices/{device}/settings", get(tools::settings))
        .route("/api/ports", get(tools::ports))
        .route("/api/scan", get(tools::scan_progress).post(tools::start_scan).delete(tools::stop_scan))
        .route("/api/edit", get(editing::overview).post(editing::edit))
        .route("/api/edit/devices.yaml", get(editing::download))
        .route("/api/edit/points/{device}", get(editing::points))
        .route("/api/edit/points/{device}/{point}", get(editing::point_form))
        .layer(middleware::from_fn(connections::read_whole_body))
        .with_state(web.clone());
    // A router around the routes, so that the prefix is gone before they are matched.
    let router = Router::new()
        .fallback_service(routes)
        .layer(middleware::from_fn_with_state(web.clone(), strip_url_prefix))
        .layer(middleware::from_fn_with_state(web, access::admit));
    tokio::spawn(crate::util::vital("the status page", connections::accept(listener, router)));
    Ok(address)
}

/// For a proxy that passes on the path of `web.url`.
async fn strip_url_prefix(State(web): State<Arc<WebState>>, mut request: Request, next: Next) -> Response {
    let prefix = web.settings.url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    match request.uri().path().strip_prefix(prefix) {
        // The page's links are relative, so they need the slash.
        Some("") => return Redirect::temporary(&format!("{prefix}/")).into_response(),
        Some(rest) if rest.starts_with('/') => *request.uri_mut() = rest.parse().unwrap_or_default(),
        _ => {}
    }
    next.run(request).await
}

/// A device that is offline is no reason to restart the bridge, so only the broker decides.
async fn health(State(web): State<Arc<WebState>>) -> impl IntoResponse {
    let devices = web.bridge.devices();
    let online = devices.iter().filter(|device| device.online).count();
    let outage = web.bridge.broker_outage();
    let mut report =
        json!({"broker_connected": web.bridge.is_connected(), "devices": devices.len(), "devices_online": online});
    let Some(cause) = outage else { return (StatusCode::OK, Json(report)) };
    report["broker_outage"] = cause.into();
    (StatusCode::SERVICE_UNAVAILABLE, Json(report))
}
