//! Lists what a client with only the `view_token` is shown. Whatever is not listed here is withheld.
//!
//! A tag, a keypad code or the text of an SMS may open a door. It can stand in any frame, in a message that quotes a
//! frame or a command, and in the details of an event. So a viewer gets none of those, whatever they hold.
//!
//! A serial number is withheld too. With a Laurent's, a stranger could dial in as the module and be sent its password,
//! or make the text of an SMS pass for the module's own frames.

use indexmap::IndexMap;
use serde_json::Value;

use crate::bridge::backup::SavedSettings;
use crate::bridge::{DeviceSettings, DeviceView, PointView};
use crate::model::{DeviceErrorKind, Kind, Point, Secret, find_row};

/// Stands in for a message.
pub const WITHHELD: &str = "the details are shown only with `web.token`";
/// Stands in for a transcript.
pub const NO_TRANSCRIPT: &str = "# Frames may hold tags and codes, so they are shown only with `web.token`.\n";

const BRIDGE_KEYS: [&str; 8] =
    ["version", "now", "base_topic", "may_act", "may_edit", "broker_connected", "record", "devices"];
const DEVICE_KEYS: [&str; 9] =
    ["id", "name", "type", "identity", "online", "alarms", "errors", "last_hour", "line_busy_seconds"];
const IDENTITY_KEYS: [&str; 3] = ["manufacturer", "model", "firmware"];
const SCAN_KEYS: [&str; 5] = ["port", "running", "done", "total", "step"];
const POINT_KEYS: [&str; 6] = ["id", "about", "primary", "group", "asks_first", "event_time"];

/// Empties the value of each key that is not listed. The key stays, so that a program finds the form that it expects.
fn keep_only(json: &mut Value, keys: &[&str]) {
    let entries = json.as_object_mut().into_iter().flatten();
    for (_, value) in entries.filter(|(key, _)| !keys.contains(&key.as_str())) {
        *value = if value.is_array() { Value::Array(Vec::new()) } else { Value::Null };
    }
}

/// Whether a viewer may see a point's values.
fn is_state_shown(point: &Point, device: &DeviceSettings) -> bool {
    match point.kind {
        _ if point.is_secret => false,
        Kind::Sensor
        | Kind::BinarySensor
        | Kind::EnumSensor(_)
        | Kind::Counter(_)
        | Kind::Switch
        | Kind::Dimmer
        | Kind::Number(_)
        | Kind::Select(_)
        | Kind::Gate
        | Kind::Shutter
        | Kind::Entity(_) => true,
        Kind::TextSensor if point.device_class.as_deref() == Some("timestamp") => true,
        // With `read_only`, this may be a text that can be written. On a reader, a card may be taken for its reply.
        Kind::TextSensor => !point.read_only && !device.station.profile.privacy().is_anywhere(),
        Kind::Text(_) | Kind::Message(_) | Kind::Button | Kind::Event(_) | Kind::Tag => false,
    }
}

/// As [`keep_only`], but shows whether there is a message under `message_key`.
fn keep_without_message(json: &mut Value, keys: &[&str], message_key: &str) {
    let has_message = !json[message_key].is_null();
    keep_only(json, keys);
    json[message_key] = has_message.then_some(WITHHELD).into();
}

pub fn restrict_bridge(json: &mut Value) {
    keep_without_message(json, &BRIDGE_KEYS, "broker_outage");
}

pub fn restrict_scan(json: &mut Value) {
    keep_without_message(json, &SCAN_KEYS, "error");
}

/// Says why a device is offline in fixed words.
fn describe_outage(kind: DeviceErrorKind) -> &'static str {
    match kind {
        DeviceErrorKind::NoReply => "no reply",
        DeviceErrorKind::BadReply | DeviceErrorKind::BadFrame => "bad reply",
        DeviceErrorKind::LateReply => "slow reply",
        DeviceErrorKind::Other => "it cannot be reached or used",
    }
}

/// The name of a device's line, with the device's id in place of the serial number by which it dials in.
pub fn line_name(device: &DeviceView) -> String {
    let line = &device.line.settings;
    if line.dial_in_name.is_some() { format!("{}/{}", line.port, device.info.id) } else { line.name() }
}

pub fn restrict_device(json: &mut Value, device: &DeviceView) {
    keep_only(json, &DEVICE_KEYS);
    keep_only(&mut json["identity"], &IDENTITY_KEYS);
    json["line"] = line_name(device).into();
    json["outage"] = device.offline_kind.map(|kind| format!("{}; {WITHHELD}", describe_outage(kind))).into();
}

pub fn restrict_point(json: &mut Value, view: &PointView, device: &DeviceSettings) {
    if is_state_shown(&view.point, device) {
        keep_only(json, &[&POINT_KEYS[..], &["state", "history"]].concat());
    } else {
        keep_only(json, &POINT_KEYS);
        let mask = view.state.as_ref().map(|_| Secret::MASK);
        // The events of a keypad may spell its code, key by key.
        let event_type = view.event_type.as_deref().filter(|_| !device.station.profile.privacy().is_anywhere());
        json["state"] = event_type.or(mask).into();
    }
}

/// Lists the settings that a viewer may not see as unread, so that nobody takes the backup for a whole one.
pub fn restrict_settings(
    backup: Option<SavedSettings>,
    device: Option<DeviceSettings>,
) -> Result<SavedSettings, String> {
    let (Some(mut backup), Some(device)) = (backup, device) else {
        return Err(format!("the settings cannot be read; {WITHHELD}"));
    };
    let is_shown =
        |name: &str| find_row(&device.catalog, name).is_some_and(|(_, point)| is_state_shown(&point, &device));
    let (shown, withheld): (IndexMap<_, _>, _) =
        std::mem::take(&mut backup.settings).into_iter().partition(|(name, _)| is_shown(name));
    backup.identity.serial = None;
    backup.settings = shown;
    backup.assumed.retain(|name| !withheld.contains_key(name));
    backup.unread.extend(withheld.into_keys());
    Ok(backup)
}
