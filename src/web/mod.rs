//! The HTTP server: the status page with its API, the health check and the metrics.

mod access;
mod api;
mod connections;
mod editing;
mod metrics;
mod settings;
mod tools;
mod viewer;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Json, Router, middleware};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::access::Client;
use crate::bridge::Bridge;
use crate::util::run_blocking;

pub use editing::{Edit, EditError, EditReply, EditRequest, Editor};
pub use settings::Settings;
pub use tools::{ScanProgress, ScanRequest, Tools};

/// Each thread keeps the memory of its largest response, so there are few. With two, one slow response does not hold
/// up all others.
const MAX_BLOCKING_THREADS: usize = 2;

/// What all request handlers share.
struct WebState {
    settings: Settings,
    bridge: Arc<Bridge>,
    /// What a point's topic starts with.
    base_topic: String,
    tools: Box<dyn Tools>,
    blocking_threads: Arc<Semaphore>,
}

impl WebState {
    /// Builds and serialises a response on a blocking thread, so that the lines do not wait for it. Each response whose
    /// size grows with the configuration is made in this way.
    async fn respond_blocking<R: IntoResponse>(
        self: Arc<Self>,
        build: impl FnOnce(&Self) -> R + Send + 'static,
    ) -> Response {
        let permit = self.blocking_threads.clone().acquire_owned().await;
        run_blocking(move || {
            // The thread holds the permit, because the thread goes on working when the browser has disconnected.
            let _permit = permit;
            build(&self).into_response()
        })
        .await
    }
}

/// Starts the server in the background, and returns the address that it listens on.
pub async fn start(
    settings: Settings,
    base_topic: String,
    bridge: Arc<Bridge>,
    tools: Box<dyn Tools>,
) -> Result<SocketAddr, String> {
    let bind_error =
        |error| format!("cannot serve the status page on {}: {error}; choose another `web.listen`", settings.listen);
    let listener = TcpListener::bind(settings.listen).await.map_err(bind_error)?;
    let address = listener.local_addr().map_err(bind_error)?;
    let blocking_threads = Arc::new(Semaphore::new(MAX_BLOCKING_THREADS));
    let web = Arc::new(WebState { settings, bridge, base_topic, tools, blocking_threads });
    // The routes lie within a second router, so that the prefix is stripped before they are matched.
    let router = Router::new()
        .fallback_service(routes(web.clone()))
        .layer(middleware::from_fn_with_state(web.clone(), strip_url_prefix))
        .layer(middleware::from_fn_with_state(web, access::check));
    tokio::spawn(crate::util::critical_task("the status page", connections::serve(listener, router)));
    Ok(address)
}

fn static_file(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<WebState>> {
    get(move || async move { ([(header::CONTENT_TYPE, content_type)], text) })
}

/// The routes that the `view_token` opens too. Each gives a viewer only what [`viewer`] lists.
fn routes_open_to_viewers() -> Router<Arc<WebState>> {
    let script = |text| static_file("text/javascript; charset=utf-8", text);
    Router::new()
        .route("/", static_file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/style.css", static_file("text/css; charset=utf-8", include_str!("page/style.css")))
        .route("/page.js", script(include_str!("page/page.js")))
        .route("/common.js", script(include_str!("page/common.js")))
        .route("/points.js", script(include_str!("page/points.js")))
        .route("/causes.js", script(include_str!("page/causes.js")))
        .route("/replacement.js", script(include_str!("page/replacement.js")))
        .route("/scan.js", script(include_str!("page/scan.js")))
        .route("/edit.js", script(include_str!("page/edit.js")))
        .route("/fields.js", script(include_str!("page/fields.js")))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics::report))
        .route("/api/devices", get(api::devices))
        .route("/api/devices/{device}", get(api::device))
        .route("/api/devices/{device}/transcript", get(tools::transcript))
        .route("/api/devices/{device}/settings", get(tools::settings))
        .route("/api/ports", get(tools::ports))
        .route("/api/scan", get(tools::scan_progress))
}

fn routes(web: Arc<WebState>) -> Router {
    Router::new()
        .route("/api/devices/{device}/{point}/{verb}", post(api::command))
        .route("/api/devices/{device}/old-settings", get(tools::old_settings).post(tools::restore_old_settings))
        .route("/api/scan", post(tools::start_scan).delete(tools::stop_scan))
        .route("/api/edit", get(editing::overview).post(editing::edit))
        .route("/api/edit/devices.yaml", get(editing::download))
        .route("/api/edit/backup", get(editing::backup))
        .route("/api/edit/points/{device}", get(editing::points))
        .route("/api/edit/points/{device}/{point}", get(editing::point_form))
        .route_layer(middleware::from_fn(access::refuse_viewers))
        .merge(routes_open_to_viewers())
        .layer(middleware::from_fn(connections::read_whole_body))
        .with_state(web)
}

/// Removes the path of `web.url` from the start of a request's path, for a proxy that passes that path on.
async fn strip_url_prefix(State(web): State<Arc<WebState>>, mut request: Request, next: Next) -> Response {
    let prefix = web.settings.url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    match request.uri().path().strip_prefix(prefix) {
        // The page's links are relative, so its own address must end in a slash.
        Some("") => return Redirect::temporary(&format!("{prefix}/")).into_response(),
        Some(rest) if rest.starts_with('/') => *request.uri_mut() = rest.parse().unwrap_or_default(),
        _ => {}
    }
    next.run(request).await
}

/// `GET /healthz`. A device that is offline is no reason to restart the bridge, so only the broker decides the status.
async fn health(State(web): State<Arc<WebState>>, Extension(client): Extension<Client>) -> impl IntoResponse {
    let devices = web.bridge.devices();
    let online_count = devices.iter().filter(|device| device.online).count();
    let outage = web.bridge.broker_outage();
    let mut report = json!({
        "broker_connected": web.bridge.is_connected(),
        "devices": devices.len(),
        "devices_online": online_count,
    });
    let Some(reason) = outage else { return (StatusCode::OK, Json(report)) };
    report["broker_outage"] = if client.may_act { &reason } else { viewer::WITHHELD }.into();
    (StatusCode::SERVICE_UNAVAILABLE, Json(report))
}
