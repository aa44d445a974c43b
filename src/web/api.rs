//! The JSON API behind the status page. The page polls it, so nothing is ever queued for a browser.

use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use indexmap::IndexSet;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::access::Client;
use super::{WebState, viewer};
use crate::bridge::{CommandRequest, DeviceSettings, DeviceView, Payload, PointView, ReplyTo, Verb};
use crate::line::{Entry, RecordedEvent};
use crate::model::{
    self, Category, Cause, Kind, Origin, Point, PointSummary, RequestFailure, is_valid_name, printable,
};

fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn message_json((time, message): &(SystemTime, String)) -> Value {
    json!({"time": millis(*time), "message": message})
}

/// Returns the section of the page in which a point is shown.
fn group(point: &Point) -> &'static str {
    match point.kind {
        _ if point.category != Category::Primary => "settings",
        Kind::Event(_) | Kind::Tag => "events",
        Kind::Counter(_) => "measurements",
        Kind::Button => "actions",
        _ if point.is_writable() => "outputs",
        _ if point.kind.is_binary() => "inputs",
        _ => "measurements",
    }
}

/// Whether the page asks for confirmation before it sends a command, because a mistaken tap could not be undone.
///
/// That is so for loading a counter, and for each of the device's own buttons, which reset, restart or start something.
/// A relay that is only shown as a button needs no confirmation.
fn needs_confirmation(point: &Point) -> bool {
    matches!(point.kind, Kind::Button | Kind::Counter(_))
}

/// Lists each change of a point as its time, its height in the plot and, if the state is not a number, its text.
fn history_json(view: &PointView) -> Value {
    // The height of a text is its position among the texts that have occurred.
    let mut texts = IndexSet::new();
    let mut changes = Vec::new();
    for (time, value) in view.history.iter() {
        let time = millis(*time);
        changes.push(match *value {
            model::Value::Number(number) => json!([time, number]),
            model::Value::LongNumber(_) => json!([time, value.as_number()]),
            model::Value::Bool(is_open) if view.point.kind == Kind::Gate => {
                json!([time, u8::from(is_open), if is_open { "open" } else { "closed" }])
            }
            model::Value::Bool(is_on) => json!([time, u8::from(is_on), value.to_string()]),
            _ => {
                let (height, _) = texts.insert_full(value.to_string());
                json!([time, height, value.to_string()])
            }
        });
    }
    changes.into()
}

fn point_json(view: &PointView, device: &DeviceSettings, client: &Client) -> Value {
    let mut json = json!({
        "id": view.point.name,
        "about": PointSummary::new(&view.point),
        "primary": view.point.category == Category::Primary,
        "group": group(&view.point),
        "asks_first": needs_confirmation(&view.point),
        "state": view.state,
        "event_time": view.event_time.map(millis),
        "history": history_json(view),
    });
    if !client.may_act {
        viewer::restrict_point(&mut json, view, device);
    }
    json
}

fn last_hour_json(device: &DeviceView) -> Value {
    let counts = &device.last_hour;
    let mut json = json!({"requests": counts.requests, "failed_percent": counts.failed_percent()});
    for kind in RequestFailure::ALL {
        json[kind.name()] = counts.failures(kind).into();
    }
    json
}

fn device_json(device: &DeviceView, client: &Client) -> Value {
    let mut json = json!({
        "id": &*device.info.id,
        "name": device.info.name,
        "type": device.info.family,
        "identity": device.info.identity,
        "line": device.line.settings.name(),
        "online": device.online,
        "alarms": device.alarms,
        "errors": device.errors,
        "last_hour": last_hour_json(device),
        "last_error": device.messages.last_error().map(message_json),
        "recent": device.messages.recent().map(message_json).collect::<Value>(),
        "replacement": device.replacement,
        "outage": device.offline_reason,
        "line_busy_seconds": device.line.meters.busy_time.seconds(),
    });
    if !client.may_act {
        viewer::restrict_device(&mut json, device);
    }
    json
}

/// Returns `None` for an entry that is not a frame, and for a line feed that came by itself.
fn frame_json(number: u64, entry: &Entry, devices_on_line: &[DeviceSettings]) -> Option<Value> {
    let (RecordedEvent::Sent(bytes) | RecordedEvent::Received(bytes)) = &entry.event else { return None };
    if bytes == b"\n" {
        return None;
    }
    let text = match devices_on_line.iter().find(|device| device.station.id == entry.device) {
        Some(device) => device.station.profile.show(bytes),
        None => printable(bytes),
    };
    Some(json!({
        "number": number,
        "time": millis(SystemTime::now() - entry.at.elapsed()),
        "device": &*entry.device,
        "sent": matches!(entry.event, RecordedEvent::Sent(_)),
        "text": text,
    }))
}

/// `GET /api/devices`: the state of the bridge, and a summary of each device.
pub async fn devices(State(web): State<Arc<WebState>>, Extension(client): Extension<Client>) -> Response {
    web.respond_blocking(move |web| list_devices(web, &client)).await
}

fn list_devices(web: &WebState, client: &Client) -> Json<Value> {
    let devices: Value = web.bridge.devices().iter().map(|device| device_json(device, client)).collect();
    let backlog = web.bridge.with_journal(|journal| journal.backlog());
    let mut json = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": millis(SystemTime::now()),
        "base_topic": web.base_topic,
        "may_act": client.may_act,
        "may_edit": client.may_act && web.tools.editor().is_some(),
        "broker_connected": web.bridge.is_connected(),
        "broker_outage": web.bridge.broker_outage(),
        "missing_devices": web.bridge.missing_page_file_notice().filter(|_| client.may_act),
        "record": {
            "rows": backlog.rows,
            "since": backlog.since.map(millis),
            "stored_bytes": backlog.stored_bytes,
            "dropped": backlog.dropped,
        },
        "devices": devices,
    });
    if !client.may_act {
        viewer::restrict_bridge(&mut json);
    }
    Json(json)
}

/// `GET /api/devices/{device}`: a device's points, their recent changes, and the recent frames on its line.
pub async fn device(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path(id): Path<String>,
) -> Response {
    web.respond_blocking(move |web| device_details(web, &id, &client)).await
}

fn device_details(web: &WebState, id: &str, client: &Client) -> Result<Json<Value>, StatusCode> {
    let (points, line) = web.bridge.points_and_line(id).ok_or(StatusCode::NOT_FOUND)?;
    let devices_on_line = web.bridge.line_of(id).map(|(_, devices)| devices).unwrap_or_default();
    let device = devices_on_line.iter().find(|device| *device.station.id == *id).ok_or(StatusCode::NOT_FOUND)?;
    let entries = if client.may_act { line.meters.recorder.recent() } else { Vec::new() };
    let frames = entries.iter().filter_map(|(number, entry)| frame_json(*number, entry, &devices_on_line));
    let mut changes = if client.may_act { web.bridge.causes_of(id) } else { Vec::new() };
    changes.reverse();
    Ok(Json(json!({
        "now": millis(SystemTime::now()),
        "points": points.iter().map(|view| point_json(view, device, client)).collect::<Value>(),
        "changes": changes,
        "trace": frames.collect::<Value>(),
    })))
}

/// `POST /api/devices/{device}/{point}/{verb}`: runs a command as if it had come over MQTT, and returns its result.
pub async fn command(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path((device, point, verb)): Path<(String, String, String)>,
    body: Bytes,
) -> Result<Json<Value>, StatusCode> {
    let verb = Verb::parse(&verb).ok_or(StatusCode::NOT_FOUND)?;
    // The names become part of the result's topic, where a wildcard would make the broker disconnect.
    if !is_valid_name(&device) || !is_valid_name(&point) {
        return Err(StatusCode::NOT_FOUND);
    }
    let payload = Payload::parse(&body);
    if verb == Verb::Set {
        web.bridge.log_page_command(&device, &point, &payload, &client.name);
    }
    let (reply, result) = oneshot::channel();
    let request = CommandRequest::new(&device, &point, verb, payload);
    let origin = Origin { by: Some(client.name.into()), ..Origin::new(Cause::Page) };
    web.bridge.submit(CommandRequest { reply: Some(ReplyTo::Page(reply)), origin, ..request });
    result.await.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}
