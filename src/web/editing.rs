//! The routes by which the page adds, changes and removes devices. The work is done above this layer.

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
use crate::bridge::forms;
use crate::model::{Kind, find_row};
use crate::util::{run_blocking, run_parsing};

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum Edit {
    /// Adds the device, or gives it these keys. Without a `password` it keeps its own.
    Save {
        id: String,
        keys: Map<String, Value>,
    },
    /// Says what answers to these keys, and saves nothing.
    Test {
        id: String,
        keys: Map<String, Value>,
    },
    Remove {
        id: String,
    },
    Undo,
}

#[derive(Deserialize)]
pub struct EditRequest {
    #[serde(flatten)]
    pub edit: Edit,
    /// Of the device as its form was filled from, or for an undo of all. None for a new device.
    pub revision: Option<String>,
    /// The user has been told what will vanish.
    #[serde(default)]
    pub confirmed: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EditReply {
    Saved {
        warnings: Vec<String>,
    },
    /// Nothing is saved yet, since these entities would go from Home Assistant.
    Vanishing(Vec<String>),
    Tested {
        has_answered: bool,
        report: String,
    },
}

pub enum EditError {
    /// With the keys that lead to it within the device, joined by dots.
    Invalid {
        field: Option<String>,
        message: String,
    },
    /// Somebody else has been quicker.
    Conflict(String),
    Failure(String),
}

pub trait Editor: Send + Sync {
    /// The page's devices without their secrets, and what the forms are made from. This and the download block.
    fn overview(&self) -> Result<Value, EditError>;
    fn download(&self) -> Result<String, EditError>;
    fn edit(
        self: Arc<Self>,
        request: EditRequest,
        by: String,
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

type Denial = (StatusCode, &'static str);

fn editor(web: &WebState, client: &Client) -> Result<Arc<dyn Editor>, Denial> {
    let editor =
        web.tools.editor().ok_or((StatusCode::FORBIDDEN, "Editing is off; set `web.edit: true` and restart.\n"))?;
    client.may_act.then_some(editor).ok_or((StatusCode::FORBIDDEN, "This token can only look.\n"))
}

pub(super) async fn overview(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
) -> impl IntoResponse {
    let editor = editor(&web, &client)?;
    Ok::<_, Denial>(run_parsing(move || editor.overview().map(Json).into_response()).await)
}

pub(super) async fn download(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
) -> impl IntoResponse {
    let name = [(header::CONTENT_DISPOSITION, "attachment; filename=\"devices.yaml\"")];
    let editor = editor(&web, &client)?;
    Ok::<_, Denial>(run_parsing(move || editor.download().map(|text| (name, text))).await)
}

pub(super) async fn edit(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    body: Bytes,
) -> Result<Response, Denial> {
    let editor = editor(&web, &client)?;
    let advice = "Send JSON whose `action` is save, test, remove or undo.\n";
    let request = run_blocking(move || serde_json::from_slice(&body)).await;
    let request = request.map_err(|_| (StatusCode::BAD_REQUEST, advice))?;
    // A browser that goes away must not leave a save half done.
    let editing = tokio::spawn(editor.edit(request, client.name));
    Ok(editing
        .await
        .map_err(|_| (StatusCode::INTERNAL_SERVER_ERROR, "The edit has failed; see the log.\n"))?
        .map(Json)
        .into_response())
}

pub(super) async fn points(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> Response {
    web.respond_blocking(move |web| list_points(web, &id)).await
}

/// Every point that the device may have, those that it is known to have first.
fn list_points(web: &WebState, id: &str) -> Result<Json<Value>, StatusCode> {
    let (device, (live, _)) =
        web.bridge.settings_of(id).zip(web.bridge.points_and_line(id)).ok_or(StatusCode::NOT_FOUND)?;
    let all = device.catalog.iter().flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot)));
    let live_names: HashSet<_> = live.iter().map(|view| &view.point.name).collect();
    let others = all.filter(|point| !live_names.contains(&point.name)).map(|point| (point, false));
    let listed = live.iter().map(|view| ((*view.point).clone(), true)).chain(others).map(|(point, is_live)| {
        let is_output = matches!(point.kind, Kind::Switch | Kind::Gate | Kind::Shutter);
        json!({"id": point.name, "name": point.label, "is_live": is_live, "is_output": is_output, "is_contact": point.kind.is_binary()})
    });
    Ok(Json(listed.collect()))
}

pub(super) async fn point_form(
    State(web): State<Arc<WebState>>,
    Path((id, name)): Path<(String, String)>,
) -> Result<Json<Value>, StatusCode> {
    let (device, (live, _)) =
        web.bridge.settings_of(&id).zip(web.bridge.points_and_line(&id)).ok_or(StatusCode::NOT_FOUND)?;
    let (row, mut point) = find_row(&device.catalog, &name).ok_or(StatusCode::NOT_FOUND)?;
    let mut row = row.clone();
    // The device has said which of the two it is.
    let is_read_only = device.options.of(&point).is_some_and(|options| options.read_only == Some(true));
    if let Some(view) = live.iter().find(|view| view.point.name == name).filter(|_| row.may_be_input && !is_read_only) {
        row.may_be_input = false;
        if view.point.kind == Kind::BinarySensor {
            point.kind = Kind::BinarySensor;
        }
    }
    Ok(Json(forms(&row, &point)))
}
