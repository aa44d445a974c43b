//! The routes for transcripts, backups of a device's settings, and scans.
//!
//! The work needs layers above this one, so it is done by an implementation of [`Tools`].

use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::access::Client;
use super::{Editor, WebState, viewer};
use crate::bridge::backup::{SavedSettings, SettingsBackup, SettingsOutcome, SettingsTask};
use crate::util::run_blocking;

/// The body of `POST /api/scan`. Each value is a text, as the flag of `fieldbridge scan` with that name takes it.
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

/// The state of the last scan, which may still be running.
#[derive(Serialize)]
pub struct ScanProgress {
    pub port: String,
    pub running: bool,
    /// How many of the `total` probes have been sent.
    pub done: u64,
    pub total: u64,
    /// What is being looked for now.
    pub step: String,
    /// The devices that have been found so far, as YAML for the configuration.
    pub block: Option<String>,
    /// The same devices, as the keys of each by its id.
    pub devices: serde_json::Value,
    pub error: Option<String>,
}

/// What the page needs from the layers above it.
pub trait Tools: Send + Sync {
    /// Returns the editor, which exists only with `web.edit`.
    fn editor(&self) -> Option<Arc<dyn Editor>>;

    /// Returns how many lines of the log were dropped because its reader was too slow.
    fn dropped_log_lines(&self) -> u64;

    /// Returns the recent frames on a device's line as a transcript, or `None` if there is no such device.
    fn transcript(&self, device: &str) -> Option<String>;

    /// Formats a backup of a device's settings as YAML.
    fn format_settings(&self, backup: &SavedSettings) -> String;

    /// Returns the last copy of a device's settings that the bridge has stored. This call blocks.
    fn latest_settings(&self, device: &str) -> Option<SavedSettings>;

    /// Returns the settings of the unit that a device has replaced, while those are offered. This call blocks.
    fn offered_settings(&self, device: &str) -> Result<SavedSettings, String>;

    /// Lists the serial ports that no device uses.
    fn free_ports(&self) -> Vec<String>;

    /// Lists the families that can be scanned for on a serial port.
    fn scannable_types(&self) -> Vec<&'static str>;

    /// Starts a scan in the background. Only one can run at a time.
    fn start_scan(&self, request: ScanRequest) -> Result<(), String>;

    fn stop_scan(&self);

    /// Returns `None` until the first scan has been started.
    fn scan_progress(&self) -> Option<ScanProgress>;
}

/// `GET /api/devices/{device}/transcript`
pub(super) async fn transcript(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path(id): Path<String>,
) -> impl IntoResponse {
    let headers = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"{id}-transcript.txt\""))];
    web.respond_blocking(move |web| {
        // A transcript's masks cannot be relied on for a frame that was damaged or cut short.
        let text = if client.may_act {
            web.tools.transcript(&id)
        } else {
            web.bridge.has_device(&id).then(|| viewer::NO_TRANSCRIPT.to_owned())
        };
        text.map(|text| (headers, text)).ok_or(StatusCode::NOT_FOUND)
    })
    .await
}

/// `GET /api/devices/{device}/settings`: reads the settings from the device, and returns them as a backup. For a
/// device that is offline, it returns the last stored copy.
pub(super) async fn settings(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path(id): Path<String>,
) -> impl IntoResponse {
    let device = web.bridge.settings_of(&id);
    let backup = async { SettingsBackup::new(&web.bridge, &id)?.save().await }.await;
    let headers = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"{id}-settings.yaml\""))];
    web.respond_blocking(move |web| {
        let backup = backup.or_else(|reason| web.tools.latest_settings(&id).ok_or(reason));
        let backup = if client.may_act { backup } else { viewer::restrict_settings(backup.ok(), device) };
        match backup {
            Ok(backup) => Ok((headers, web.tools.format_settings(&backup))),
            Err(message) => Err((StatusCode::CONFLICT, message)),
        }
    })
    .await
}

/// `GET /api/devices/{device}/old-settings`: the settings of the unit that the device has replaced.
pub(super) async fn old_settings(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> impl IntoResponse {
    let headers = [(header::CONTENT_DISPOSITION, format!("attachment; filename=\"{id}-old-settings.yaml\""))];
    web.respond_blocking(move |web| match web.tools.offered_settings(&id) {
        Ok(backup) => Ok((headers, web.tools.format_settings(&backup))),
        Err(message) => Err((StatusCode::CONFLICT, message)),
    })
    .await
}

/// `POST /api/devices/{device}/old-settings`: writes those settings to the device.
pub(super) async fn restore_old_settings(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path(id): Path<String>,
) -> Result<Json<serde_json::Value>, (StatusCode, String)> {
    let conflict = |message| (StatusCode::CONFLICT, message);
    let (state, device) = (web.clone(), id.clone());
    let backup = run_blocking(move || state.tools.offered_settings(&device)).await.map_err(conflict)?;
    tracing::info!(device = id, "the old unit's settings are restored from the page, by {}", client.name);
    let report = Mutex::new(Vec::new());
    let on_progress = |line| report.lock().unwrap_or_else(PoisonError::into_inner).push(line);
    let outcome = SettingsTask::Restore(backup).run(&web.bridge, &id, &on_progress).await.map_err(conflict)?;
    let is_same = matches!(outcome, SettingsOutcome::Compared { is_same: true });
    Ok(Json(json!({"ok": is_same, "report": report.into_inner().unwrap_or_default()})))
}

/// `GET /api/ports`: the choices in the form for a scan.
pub(super) async fn ports(State(web): State<Arc<WebState>>) -> impl IntoResponse {
    web.respond_blocking(|web| Json(json!({"ports": web.tools.free_ports(), "types": web.tools.scannable_types()})))
        .await
}

/// `GET /api/scan`
pub(super) async fn scan_progress(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
) -> Json<serde_json::Value> {
    let mut json = json!(web.tools.scan_progress());
    if !client.may_act && !json.is_null() {
        viewer::restrict_scan(&mut json);
    }
    Json(json)
}

/// `POST /api/scan`
pub(super) async fn start_scan(
    State(web): State<Arc<WebState>>,
    body: Bytes,
) -> Result<Json<Option<ScanProgress>>, (StatusCode, String)> {
    let bad_request = |message| (StatusCode::BAD_REQUEST, message);
    let request = serde_json::from_slice(&body)
        .map_err(|error| bad_request(format!(r#"send {{"port":"/dev/ttyUSB0"}}: {error}"#)))?;
    web.tools.start_scan(request).map_err(bad_request)?;
    Ok(Json(web.tools.scan_progress()))
}

/// `DELETE /api/scan`
pub(super) async fn stop_scan(State(web): State<Arc<WebState>>) -> Json<Option<ScanProgress>> {
    web.tools.stop_scan();
    Json(web.tools.scan_progress())
}
