//! What the page asks for. It polls, so nothing is ever queued for a browser.

use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::Site;
use crate::bridge::{Happening, Order, Payload, ReplyTo, Verb};
use crate::model::{Category, PointSummary, is_name, printable};

fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub async fn devices(State(site): State<Arc<Site>>) -> Json<Value> {
    let devices = site.bridge.devices().into_iter().map(|device| {
        json!({
            "id": &*device.description.id,
            "name": device.description.name,
            "type": device.description.family,
            "identity": device.description.identity,
            "line": device.line.settings.name(),
            "online": device.online,
            "errors": device.errors,
            "last_error": device.last_error.map(|(time, message)| json!({"time": millis(time), "message": message})),
        })
    });
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "base_topic": site.base_topic,
        "broker_connected": site.bridge.is_connected(),
        "devices": devices.collect::<Value>(),
    }))
}

pub async fn device(State(site): State<Arc<Site>>, Path(id): Path<String>) -> Result<Json<Value>, StatusCode> {
    let (points, line) = site.bridge.points_and_line(&id).ok_or(StatusCode::NOT_FOUND)?;
    let points = points.into_iter().map(|view| {
        json!({
            "id": view.point.name,
            "about": PointSummary::of(&view.point),
            "primary": view.point.category == Category::Primary,
            "state": view.state,
            "history": view.history.into_iter().map(|(time, number)| json!([millis(time), number])).collect::<Value>(),
        })
    });
    let trace = line.meters.recorder.recent().into_iter().filter_map(|(number, entry)| {
        let (Happening::Sent(bytes) | Happening::Received(bytes)) = &entry.what else { return None };
        let time = millis(SystemTime::now() - entry.at.elapsed());
        let sent = matches!(entry.what, Happening::Sent(_));
        Some(json!({"number": number, "time": time, "device": &*entry.device, "sent": sent, "text": printable(bytes)}))
    });
    Ok(Json(
        json!({"now": millis(SystemTime::now()), "points": points.collect::<Value>(), "trace": trace.collect::<Value>()}),
    ))
}

pub async fn command(
    State(site): State<Arc<Site>>,
    Path((device, point, verb)): Path<(String, String, String)>,
    payload: Bytes,
) -> Result<Json<Value>, StatusCode> {
    // The names become a result's topic, where a wildcard would make the broker hang up.
    let verb = Verb::named(&verb).filter(|_| is_name(&device) && is_name(&point)).ok_or(StatusCode::NOT_FOUND)?;
    let (reply, result) = oneshot::channel();
    site.bridge.submit(Order {
        device: &device,
        point: &point,
        verb,
        payload: Payload::parse(&payload),
        retained: false,
        lifetime: None,
        reply: Some(ReplyTo::Caller(reply)),
    });
    result.await.map(Json).map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}
