//! The status page, health and metrics.

mod api;
mod connections;
mod editing;
mod guard;
mod metrics;
mod tools;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use url::Url;

use crate::bridge::Bridge;
use crate::model::{ConfigError, Secret};
use crate::util::run_blocking;

pub use editing::{Edit, EditRequest, Editor, Refusal, Reply};
pub use tools::{ScanProgress, ScanRequest, Tools};

/// Each thread keeps the memory of its largest answer. With two, one slow answer does not hold up the rest.
const MOST_THREADS: usize = 2;

/// The status page. Without this block nothing listens.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Web")]
pub struct Settings {
    /// An IP address and a port, such as 127.0.0.1:8099.
    pub listen: SocketAddr,
    /// Asked of every request. Required off loopback, unless only `trusted_proxy` is to be let in.
    pub token: Option<Secret>,
    /// A second token, which can look and do nothing else.
    pub view_token: Option<Secret>,
    /// Let the page add, change and remove devices. It keeps them in `devices.yaml` beside the state file.
    #[serde(default)]
    pub edit: bool,
    /// The host names that the page is opened by, beside `localhost` and IP addresses.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// The page's address as a browser opens it, for the link in Home Assistant and for a proxy.
    #[schemars(with = "Option<String>")]
    pub url: Option<Url>,
    /// The IP address of a proxy that logs users in itself. Its requests need no token, and may name any host.
    pub trusted_proxy: Option<IpAddr>,
}

impl Settings {
    /// How a browser on another machine opens the page that listens on `address`, if that is known.
    pub fn link(&self, address: SocketAddr) -> Option<String> {
        match (&self.url, self.hosts.first()) {
            (Some(url), _) => Some(url.to_string()),
            _ if address.ip().is_loopback() => None,
            (None, Some(host)) => Url::parse(&format!("http://{host}:{}/", address.port())).ok().map(String::from),
            (None, None) => (!address.ip().is_unspecified()).then(|| format!("http://{address}/")),
        }
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        let is_plain = |url: &Url| {
            let has_extras =
                !url.username().is_empty() || url.password().is_some() || url.query().or(url.fragment()).is_some();
            matches!(url.scheme(), "http" | "https") && !has_extras
        };
        if self.url.as_ref().is_some_and(|url| !is_plain(url)) {
            return Err(ConfigError::at(
                "url",
                "write it like http://bridge.local:8099/, without a password, `?` or `#`",
            ));
        }
        if self.trusted_proxy.is_some_and(|proxy| proxy.is_loopback() || proxy.is_unspecified()) {
            let why = "this address would let in every program and browser on this machine; have the proxy send the token instead";
            return Err(ConfigError::at("trusted_proxy", why));
        }
        if self.view_token.as_ref().is_some_and(|token| token.expose().is_empty() || Some(token) == self.token.as_ref())
        {
            return Err(ConfigError::at(
                "view_token",
                "it must differ from `token`, and not be empty; make one with `openssl rand -hex 16`",
            ));
        }
        match &self.token {
            Some(token) if token.expose().is_empty() => {
                Err(ConfigError::at("token", "it is empty; make one with `openssl rand -hex 16`"))
            }
            None if !self.listen.ip().is_loopback() && self.trusted_proxy.is_none() => Err(ConfigError::at(
                "listen",
                "other machines can reach this address, so anyone could switch your outputs; set `token` or `token_file`",
            )),
            _ => Ok(()),
        }
    }
}

struct Site {
    settings: Settings,
    bridge: Arc<Bridge>,
    /// What a point's topic starts with.
    base_topic: String,
    tools: Box<dyn Tools>,
    threads: Arc<Semaphore>,
}

impl Site {
    /// Makes and serialises an answer on a blocking thread. That is for each answer that grows with the configuration.
    async fn answer<R: IntoResponse>(self: Arc<Self>, make: impl FnOnce(&Self) -> R + Send + 'static) -> Response {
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
    let site = Arc::new(Site { settings, bridge, base_topic, tools, threads: Arc::new(Semaphore::new(MOST_THREADS)) });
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
        .layer(middleware::from_fn(connections::read_whole))
        .with_state(site.clone());
    // A router around the routes, so that the prefix is gone before they are matched.
    let router = Router::new()
        .fallback_service(routes)
        .layer(middleware::from_fn_with_state(site.clone(), drop_prefix))
        .layer(middleware::from_fn_with_state(site, guard::admit));
    tokio::spawn(crate::util::vital("the status page", connections::accept(listener, router)));
    Ok(address)
}

/// For a proxy that passes on the path of `web.url`.
async fn drop_prefix(State(site): State<Arc<Site>>, mut request: Request, next: Next) -> Response {
    let prefix = site.settings.url.as_ref().map_or("", |url| url.path().trim_end_matches('/'));
    match request.uri().path().strip_prefix(prefix) {
        // The page's links are relative, so they need the slash.
        Some("") => return Redirect::temporary(&format!("{prefix}/")).into_response(),
        Some(rest) if rest.starts_with('/') => *request.uri_mut() = rest.parse().unwrap_or_default(),
        _ => {}
    }
    next.run(request).await
}

/// A device that is offline is no reason to restart the bridge, so only the broker decides.
async fn health(State(site): State<Arc<Site>>) -> impl IntoResponse {
    let devices = site.bridge.devices();
    let online = devices.iter().filter(|device| device.online).count();
    let outage = site.bridge.broker_outage();
    let mut report =
        json!({"broker_connected": site.bridge.is_connected(), "devices": devices.len(), "devices_online": online});
    let Some(cause) = outage else { return (StatusCode::OK, Json(report)) };
    report["broker_outage"] = cause.into();
    (StatusCode::SERVICE_UNAVAILABLE, Json(report))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_link_is_given_only_where_another_machine_could_follow_it() {
        for (keys, link) in [
            ("listen: '127.0.0.1:80'", None),
            ("listen: '0.0.0.0:80'", None),
            ("listen: '192.0.2.1:81'", Some("http://192.0.2.1:81/")),
            ("listen: '0.0.0.0:81', hosts: [pi.local]", Some("http://pi.local:81/")),
            ("listen: '127.0.0.1:80', url: 'https://home.example/bridge/'", Some("https://home.example/bridge/")),
        ] {
            let web = crate::test_support::config(format!("devices: {{}}\nweb: {{token: t, {keys}}}").as_bytes())
                .unwrap()
                .web
                .unwrap();
            assert_eq!(web.link(web.listen).as_deref(), link);
        }
    }
}
