//! The routes by which the page adds, changes and removes devices.
//!
//! The work needs the configuration, which lies above this layer, so it is done by an implementation of [`Editor`].

use std::collections::HashSet;
use std::pin::Pin;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::WebState;
use super::access::Client;
use crate::bridge::{DeviceSettings, PointView, forms};
use crate::model::{Kind, Point, find_row};
use crate::util::{run_blocking, run_parsing};

/// What the user wants to do with the devices that the page manages.
#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum Edit {
    /// Adds the device, or replaces its keys. A device keeps its stored password if the keys have none.
    Save {
        id: String,
        keys: Map<String, Value>,
    },
    /// Tries to reach a device with these keys, and saves nothing.
    Test {
        id: String,
        keys: Map<String, Value>,
    },
    Remove {
        id: String,
    },
    /// Reverts the last change.
    Undo,
}

/// The body of `POST /api/edit`.
#[derive(Deserialize)]
pub struct EditRequest {
    #[serde(flatten)]
    pub edit: Edit,
    /// The revision that the user has seen, by which a concurrent change is detected. It is the device's own revision,
    /// or for an undo the revision of all devices. A new device has none.
    pub revision: Option<String>,
    /// Whether the user has agreed to lose the entities that [`EditReply::Vanishing`] listed.
    #[serde(default)]
    pub confirmed: bool,
}

/// The response to an edit that has not failed.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EditReply {
    Saved {
        warnings: Vec<String>,
    },
    /// Nothing is saved yet, because these entities would vanish from Home Assistant and the user must confirm that.
    Vanishing(Vec<String>),
    Tested {
        has_answered: bool,
        report: String,
    },
}

/// Why an edit has failed.
pub enum EditError {
    /// The keys are wrong.
    Invalid {
        /// The keys within the device that lead to the error, joined by dots. An empty path stands for the id.
        field: Option<String>,
        message: String,
    },
    /// Another edit is in the way.
    Conflict(String),
    /// The bridge could not read, write or reload the devices.
    Failure(String),
}

/// Reads and changes the devices that the page manages.
pub trait Editor: Send + Sync {
    /// Returns the devices without their secrets, and all that the forms are built from. This call blocks.
    fn overview(&self) -> Result<Value, EditError>;

    /// Returns the devices as YAML, without their secrets. This call blocks.
    fn download(&self) -> Result<String, EditError>;

    /// Returns a backup of the whole site, with its secrets. This call blocks.
    fn backup(&self) -> Result<Bytes, EditError>;

    /// Carries out an edit. `client_name` is for the log.
    fn edit(
        self: Arc<Self>,
        request: EditRequest,
        client_name: String,
    ) -> Pin<Box<dyn Future<Output = Result<EditReply, EditError>> + Send>>;
}

impl IntoResponse for EditError {
    fn into_response(self) -> Response {
        let (status, field, message) = match self {
            Self::Invalid { field, message } => (StatusCode::UNPROCESSABLE_ENTITY, field, message),
            Self::Conflict(message) => (StatusCode::CONFLICT, None, message),
            Self::Failure(message) => (StatusCode::INTERNAL_SERVER_ERROR, None, message),
        };
        (status, Json(json!({"field": field, "message": message}))).into_response()
    }
}

/// An error response in plain text.
type HttpError = (StatusCode, &'static str);

/// Returns the editor, if editing is on.
fn editor(web: &WebState) -> Result<Arc<dyn Editor>, HttpError> {
    web.tools.editor().ok_or((StatusCode::FORBIDDEN, "Editing is off; set `web.edit: true` and restart.\n"))
}

/// `GET /api/edit`
pub(super) async fn overview(State(web): State<Arc<WebState>>) -> Result<Response, HttpError> {
    let editor = editor(&web)?;
    Ok(run_parsing(move || editor.overview().map(Json).into_response()).await)
}

/// `GET /api/edit/devices.yaml`
pub(super) async fn download(State(web): State<Arc<WebState>>) -> Result<Response, HttpError> {
    let editor = editor(&web)?;
    let yaml = run_parsing(move || editor.download()).await;
    let headers = [(header::CONTENT_DISPOSITION, "attachment; filename=\"devices.yaml\"")];
    Ok(yaml.map(|yaml| (headers, yaml)).into_response())
}

/// `GET /api/edit/backup`
pub(super) async fn backup(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
) -> Result<Response, HttpError> {
    let editor = editor(&web)?;
    tracing::info!("a backup is downloaded from the page, by {}", client.name);
    let archive = run_blocking(move || editor.backup()).await;
    let headers = [
        (header::CONTENT_TYPE, "application/gzip"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"fieldbridge-backup.tar.gz\""),
    ];
    Ok(archive.map(|archive| (headers, archive)).into_response())
}

/// `POST /api/edit`
pub(super) async fn edit(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    body: Bytes,
) -> Result<Response, HttpError> {
    let editor = editor(&web)?;
    let Ok(request) = run_blocking(move || serde_json::from_slice(&body)).await else {
        return Err((StatusCode::BAD_REQUEST, "Send JSON whose `action` is save, test, remove or undo.\n"));
    };
    // The edit has a task of its own, so that a browser that disconnects does not leave a save half done.
    match tokio::spawn(editor.edit(request, client.name)).await {
        Ok(result) => Ok(result.map(Json).into_response()),
        Err(_) => Err((StatusCode::INTERNAL_SERVER_ERROR, "The edit has failed; see the log.\n")),
    }
}

/// Returns a device's settings and its live points, which are those that the bridge publishes now.
fn settings_and_live_points(web: &WebState, id: &str) -> Result<(DeviceSettings, Vec<PointView>), StatusCode> {
    let settings = web.bridge.settings_of(id).ok_or(StatusCode::NOT_FOUND)?;
    let (live_points, _) = web.bridge.points_and_line(id).ok_or(StatusCode::NOT_FOUND)?;
    Ok((settings, live_points))
}

/// `GET /api/edit/points/{device}`: every point that the device may have, with its live points first.
pub(super) async fn points(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> Response {
    web.respond_blocking(move |web| list_points(web, &id)).await
}

fn point_json(point: &Point, is_live: bool) -> Value {
    json!({
        "id": point.name,
        "name": point.label,
        "is_live": is_live,
        "is_output": matches!(point.kind, Kind::Switch | Kind::Gate | Kind::Shutter),
        "is_contact": point.kind.is_binary(),
    })
}

fn list_points(web: &WebState, id: &str) -> Result<Json<Value>, StatusCode> {
    let (device, live_points) = settings_and_live_points(web, id)?;
    let live_names: HashSet<_> = live_points.iter().map(|view| &view.point.name).collect();
    let mut list: Vec<_> = live_points.iter().map(|view| point_json(&view.point, true)).collect();
    for row in device.catalog.iter() {
        for slot in row.slots.all() {
            let point = row.point(&slot);
            if !live_names.contains(&point.name) {
                list.push(point_json(&point, false));
            }
        }
    }
    Ok(Json(list.into()))
}

/// `GET /api/edit/points/{device}/{point}`: the options that the form for a point offers.
pub(super) async fn point_form(
    State(web): State<Arc<WebState>>,
    Path((id, name)): Path<(String, String)>,
) -> Result<Json<Value>, StatusCode> {
    let (device, live_points) = settings_and_live_points(&web, &id)?;
    let (row, mut point) = find_row(&device.catalog, &name).ok_or(StatusCode::NOT_FOUND)?;
    let mut row = row.clone();
    // If a point can be an input or an output, its live kind says which it is on this device. That does not hold with
    // `read_only`, which makes an output look like an input.
    let is_read_only = device.options.merged(&point).is_some_and(|options| options.is_read_only());
    if row.may_be_input
        && !is_read_only
        && let Some(live) = live_points.iter().find(|view| view.point.name == name)
    {
        row.may_be_input = false;
        if live.point.kind == Kind::BinarySensor {
            point.kind = Kind::BinarySensor;
        }
    }
    Ok(Json(forms(&row, &point)))
}
