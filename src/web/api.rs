//! What the page asks for. It polls, so nothing is ever queued for a browser.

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

use super::WebState;
use super::access::Client;
use crate::bridge::{Order, Payload, PointView, ReplyTo, Verb};
use crate::line::Happening;
use crate::model::{self, Category, Kind, Point, PointSummary, is_name, printable, quoted};

fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn trouble((time, message): &(SystemTime, String)) -> Value {
    json!({"time": millis(*time), "message": message})
}

fn group(point: &Point) -> &'static str {
    match point.kind {
        _ if point.category != Category::Primary => "settings",
        Kind::Event(_) | Kind::Tag => "events",
        Kind::Counter(_) => "measurements",
        Kind::Button => "actions",
        _ if point.writable() => "outputs",
        _ if point.kind.is_binary() => "inputs",
        _ => "measurements",
    }
}

/// What a slip of the finger could not undo: loading a counter, and each of the device's own buttons, which reset,
/// restart or start something. A relay that is shown as a button is none of those.
fn asks_first(point: &Point) -> bool {
    matches!(point.kind, Kind::Button | Kind::Counter(_))
}

/// Each change as its time and a height in the plot, and its word if it is no number.
fn history(view: &PointView) -> Value {
    let mut words = IndexSet::new();
    let change = |(time, value): &(SystemTime, model::Value)| match *value {
        model::Value::Number(number) => json!([millis(*time), number]),
        model::Value::Bool(open) if view.point.kind == Kind::Gate => {
            json!([millis(*time), u8::from(open), if open { "open" } else { "closed" }])
        }
        model::Value::Bool(on) => json!([millis(*time), u8::from(on), value.to_string()]),
        _ => json!([millis(*time), words.insert_full(value.to_string()).0, value.to_string()]),
    };
    view.history.iter().map(change).collect()
}

fn point(view: PointView) -> Value {
    json!({
        "id": view.point.name,
        "about": PointSummary::of(&view.point),
        "primary": view.point.category == Category::Primary,
        "group": group(&view.point),
        "asks_first": asks_first(&view.point),
        "state": view.state,
        "event_time": view.event_time.map(millis),
        "history": history(&view),
    })
}

pub async fn devices(State(web): State<Arc<WebState>>, Extension(client): Extension<Client>) -> Response {
    web.respond_blocking(move |web| list_devices(web, &client)).await
}

fn list_devices(web: &WebState, client: &Client) -> Json<Value> {
    let devices = web.bridge.devices().into_iter().map(|device| {
        json!({
            "id": &*device.description.id,
            "name": device.description.name,
            "type": device.description.family,
            "identity": device.description.identity,
            "line": device.line.settings.name(),
            "online": device.online,
            "alarms": device.alarms,
            "errors": device.errors,
            "last_error": device.troubles.last_error().map(trouble),
            "recent": device.troubles.recent().map(trouble).collect::<Value>(),
            "outage": device.outage,
            "line_busy_seconds": device.line.meters.busy_time.seconds(),
        })
    });
    let backlog = web.bridge.with_journal(|journal| journal.backlog());
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": millis(SystemTime::now()),
        "base_topic": web.base_topic,
        "may_act": client.may_act,
        "may_edit": client.may_act && web.tools.editor().is_some(),
        "broker_connected": web.bridge.is_connected(),
        "broker_outage": web.bridge.broker_outage(),
        "record": {"rows": backlog.rows, "since": backlog.since.map(millis), "stored_bytes": backlog.stored_bytes, "dropped": backlog.dropped},
        "devices": devices.collect::<Value>(),
    }))
}

pub async fn device(State(web): State<Arc<WebState>>, Path(id): Path<String>) -> Response {
    web.respond_blocking(move |web| show_device(web, &id)).await
}

fn show_device(web: &WebState, id: &str) -> Result<Json<Value>, StatusCode> {
    let (points, line) = web.bridge.points_and_line(id).ok_or(StatusCode::NOT_FOUND)?;
    let points = points.into_iter().map(point);
    let profiles = web.bridge.line_of(id).map(|(_, devices)| devices).unwrap_or_default();
    let trace = line.meters.recorder.recent().into_iter().filter_map(|(number, entry)| {
        let (Happening::Sent(bytes) | Happening::Received(bytes)) = &entry.what else { return None };
        if bytes == b"\n" {
            return None;
        }
        let owner = profiles.iter().find(|device| device.station.id == entry.device);
        let text = owner.map_or_else(|| printable(bytes), |device| device.station.profile.show(bytes));
        let time = millis(SystemTime::now() - entry.at.elapsed());
        let sent = matches!(entry.what, Happening::Sent(_));
        Some(json!({"number": number, "time": time, "device": &*entry.device, "sent": sent, "text": text}))
    });
    Ok(Json(
        json!({"now": millis(SystemTime::now()), "points": points.collect::<Value>(), "trace": trace.collect::<Value>()}),
    ))
}

pub async fn command(
    State(web): State<Arc<WebState>>,
    Extension(client): Extension<Client>,
    Path((device, point, verb)): Path<(String, String, String)>,
    payload: Bytes,
) -> Result<Json<Value>, StatusCode> {
    // The names become a result's topic, where a wildcard would make the broker hang up.
    let verb = Verb::named(&verb).filter(|_| is_name(&device) && is_name(&point)).ok_or(StatusCode::NOT_FOUND)?;
    if verb == Verb::Set {
        let shown = if web.bridge.takes_text(&device, &point) {
            "a text".into()
        } else {
            quoted(&Payload::parse(&payload).value())
        };
        tracing::info!(device, "`{point}` is sent {shown} from the page, by {}", client.name);
    }
    let (reply, result) = oneshot::channel();
    let order = Order::new(&device, &point, verb, Payload::parse(&payload));
    web.bridge.submit(Order { reply: Some(ReplyTo::Caller(reply)), ..order });
    result.await.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}
