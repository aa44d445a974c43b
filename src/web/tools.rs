//! The page's transcripts, saved settings and scans. The work is done above this layer.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Editor, WebState};
use crate::bridge::copy::{Copier, SavedSettings};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScanRequest {
    pub port: String,
    #[serde(rename = "type")]
    pub family: Option<String>,
    pub baud: Option<String>,
    pub parity: Option<String>,
    pub timeout: Option<String>,
    pub addresses: Option<String>,
}

/// The last scan, which may still be running.
#[derive(Serialize)]
pub struct ScanProgress {
    pub port: String,
    pub running: bool,
    pub done: u64,
    pub total: u64,
    pub step: String,
    /// What has been found so far, as it goes into the configuration.
    pub block: Option<String>,
    /// The same, as each device's keys.
    pub devices: serde_json::Value,
    pub error: Option<String>,
}

pub trait Tools: Send + Sync {
    /// Only with `web.edit`.
    fn editor(&self) -> Option<Arc<dyn Editor>>;
    fn dropped_log_lines(&self) -> u64;
    /// The recent frames of a device's line.
    fn transcript(&self, device: &str) -> Option<String>;
    fn print_settings(&self, file: &SavedSettings) -> String;
    fn free_ports(&self) -> Vec<String>;
    fn scannable_types(&self) -> Vec<&'static str>;
    fn start_scan(&self, request: ScanRequest) -> Result<(), String>;
    fn stop_scan(&self);
    fn scan_progress(&self) -> Option<ScanProgress>;
}

pub(super) async fn transcript(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> impl IntoResponse {
    let name = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"{id}-transcript.txt\""))];
    web.respond_blocking(move |web| web.tools.transcript(&id).map(|text| (name, text)).ok_or(StatusCode::NOT_FOUND)).await
}

pub(super) async fn settings(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> impl IntoResponse {
    let saved = async { Copier::new(&web.bridge, &id)?.save().await }.await;
    let name = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"{id}-settings.yaml\""))];
    let saved = saved.map_err(|message| (StatusCode::CONFLICT, message));
    web.respond_blocking(|web| saved.map(|file| (name, web.tools.print_settings(&file)))).await
}

pub(super) async fn ports(State(web): State<Arc<WebState>>) -> impl IntoResponse {
    web.respond_blocking(|web| Json(json!({"ports": web.tools.free_ports(), "types": web.tools.scannable_types()}))).await
}

pub(super) async fn scan_progress(State(web): State<Arc<WebState>>) -> Json<Option<ScanProgress>> {
    Json(web.tools.scan_progress())
}

pub(super) async fn start_scan(State(web): State<Arc<WebState>>, body: Bytes) -> impl IntoResponse {
    let request = serde_json::from_slice(&body).map_err(|error| format!(r#"send {{"port":"/dev/ttyUSB0"}}: {error}"#));
    match request.and_then(|request| web.tools.start_scan(request)) {
        Ok(()) => Ok(Json(web.tools.scan_progress())),
        Err(message) => Err((StatusCode::BAD_REQUEST, message)),
    }
}

pub(super) async fn stop_scan(State(web): State<Arc<WebState>>) -> Json<Option<ScanProgress>> {
    web.tools.stop_scan();
    Json(web.tools.scan_progress())
}
