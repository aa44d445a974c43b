//! Builds the discovery messages, from which Home Assistant makes an entity for each point.

use serde_json::{Value as Json, json};

use super::templates;
use crate::bridge::{DeviceInfo, FAILURE_EVENT, OWN_ID, RELOAD, failure_point};
use crate::model::entity::EntityType;
use crate::model::{Appearance, Category, Kind, Point};
use crate::mqtt::Topics;
use crate::mqtt::request::{Message, Role};
use crate::mqtt::topics::{AVAILABILITY, OFFLINE, ONLINE, Statistic};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// This template sends a user's text as a JSON string, so that the text can be empty or look like a command.
const TEXT_COMMAND: &str = r#"{"value":{{ value | tojson }}}"#;
const SIREN_COMMAND: &str = r#"{"value":"{{ value }}"{% if duration is defined %},"for":{{ duration }}{% endif %}}"#;
/// The part of a dimmer's command templates that passes on the time of a fade.
const TRANSITION: &str = r#"{% if transition is defined %},"transition":{{ transition }}{% endif %}"#;

/// Returns the platforms of Home Assistant that a point is announced on.
pub fn platforms(point: &Point) -> &'static [&'static str] {
    match point.kind {
        Kind::Button | Kind::Message(_) if point.read_only => &[],
        Kind::Gate if point.read_only => &["binary_sensor"],
        Kind::Sensor | Kind::TextSensor | Kind::EnumSensor(_) | Kind::Counter(_) => &["sensor"],
        Kind::BinarySensor => &["binary_sensor"],
        Kind::Switch => match point.appearance {
            Appearance::Switch | Appearance::Gate | Appearance::Shutter => &["switch"],
            Appearance::Light => &["light"],
            Appearance::Fan => &["fan"],
            Appearance::Valve => &["valve"],
            Appearance::Siren => &["siren"],
            Appearance::Lock => &["lock"],
            Appearance::Button => &["button"],
        },
        Kind::Dimmer => &["light"],
        Kind::Number(_) => &["number"],
        Kind::Select(_) => &["select"],
        Kind::Text(_) => &["text"],
        Kind::Button => &["button"],
        Kind::Message(_) => &["notify"],
        Kind::Gate | Kind::Shutter => &["cover"],
        Kind::Event(_) => &["event"],
        Kind::Tag => &["event", "tag"],
        Kind::Entity(ref entity) => match entity.kind() {
            EntityType::Climate => &["climate"],
            EntityType::WaterHeater => &["water_heater"],
            EntityType::Fan => &["fan"],
        },
    }
}

/// Removes the keys whose value is `null`. Home Assistant rejects that where it would accept a missing key.
fn without_nulls(mut json: Json) -> Json {
    if let Some(object) = json.as_object_mut() {
        object.retain(|_, value| !value.is_null());
    }
    json
}

/// Adds the keys of `more` to `json`. A `null` in `more` removes its key.
fn merged(mut json: Json, more: Json) -> Json {
    if let (Some(object), Json::Object(more)) = (json.as_object_mut(), more) {
        object.extend(more);
    }
    without_nulls(json)
}

/// Joins words into an entity id, in lower case and with single underscores.
fn entity_id(platform: &str, words: &[&str]) -> String {
    let joined = words.join("_").to_lowercase().replace('-', "_");
    format!("{platform}.{}", joined.split('_').filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_"))
}

/// Returns a point's label without the words that repeat the end of its device's name.
///
/// Home Assistant puts the device's name before an entity's. With `None` it shows the device's name alone.
fn entity_name(point: &Point, device_name: &str) -> Option<String> {
    if point.is_whole_device {
        return None;
    }
    let device_words: Vec<_> = device_name.split_whitespace().map(str::to_lowercase).collect();
    let words: Vec<_> = point.label.split_whitespace().collect();
    let lower: Vec<_> = words.iter().map(|word| word.to_lowercase()).collect();
    let repeated = (1..=words.len()).rev().find(|count| device_words.ends_with(&lower[..*count])).unwrap_or(0);
    let rest = words[repeated..].join(" ");
    let first = rest.chars().next()?;
    // `Relay 1` on a device called `Relay` is still best left as it is.
    if repeated == 0 || !first.is_alphabetic() {
        return Some(point.label.clone());
    }
    Some(first.to_uppercase().chain(rest.chars().skip(1)).collect())
}

/// Returns a point's unit. Of the two characters for micro, a device class accepts only the Greek letter.
fn unit(point: &Point) -> Option<String> {
    let unit = point.unit.as_deref()?;
    Some(if point.device_class.is_some() { unit.replace('µ', "μ") } else { unit.to_owned() })
}

/// Returns the keys of a discovery message that depend on the kind of point.
fn kind_keys(point: &Point, platform: &str) -> Json {
    match &point.kind {
        Kind::Sensor | Kind::Counter(_) => json!({
            "unit_of_measurement": unit(point),
            "state_class": point.state_class,
            "suggested_display_precision": point.decimals,
        }),
        Kind::EnumSensor(options) => json!({"device_class": "enum", "options": &**options}),
        Kind::Dimmer => json!({
            "schema": "template",
            "command_on_template": format!(
                r#"{{"value":{{% if brightness is defined %}}{{{{ [1, (brightness / 2.55) | round | int] | max }}}}{{% else %}}"ON"{{% endif %}}{TRANSITION}}}"#
            ),
            "command_off_template": format!(r#"{{"value":0{TRANSITION}}}"#),
            "state_template": templates::DIMMER_STATE,
            "brightness_template": templates::DIMMER_BRIGHTNESS,
        }),
        Kind::Number(range) => json!({
            "min": range.min,
            "max": range.max,
            "step": range.step.unwrap_or_default().max(0.001),
            "mode": "box",
            "unit_of_measurement": unit(point),
        }),
        Kind::Select(options) => json!({"options": &**options}),
        Kind::Text(max_length) => json!({"max": max_length, "command_template": TEXT_COMMAND}),
        Kind::Message(_) => json!({"command_template": TEXT_COMMAND}),
        Kind::Gate if platform == "cover" => json!({"payload_open": "OPEN", "payload_close": "CLOSE"}),
        Kind::Gate => json!({"payload_on": "open", "payload_off": "closed", "device_class": "opening"}),
        Kind::Event(_) | Kind::Tag => json!({"event_types": point.kind.choices()}),
        Kind::Switch if platform == "valve" => json!({"state_open": "ON", "state_closed": "OFF"}),
        Kind::Switch if platform == "lock" => json!({"state_unlocked": "ON", "state_locked": "OFF"}),
        Kind::Switch if platform == "siren" => {
            json!({"command_template": SIREN_COMMAND, "support_duration": true, "support_volume_set": false})
        }
        Kind::TextSensor | Kind::BinarySensor | Kind::Switch | Kind::Button | Kind::Shutter | Kind::Entity(_) => {
            json!({})
        }
    }
}

impl Topics {
    fn origin() -> Json {
        json!({"name": "fieldbridge", "sw_version": VERSION})
    }

    /// Returns the `device` object, by which Home Assistant groups a device's entities.
    fn device_block(&self, device: &DeviceInfo) -> Json {
        without_nulls(json!({
            "identifiers": [format!("{}-{}", self.node_id, device.id)],
            "name": device.name,
            "manufacturer": device.identity.manufacturer.as_ref().or(device.manufacturer.as_ref()),
            "model": device.identity.model.as_deref().unwrap_or(device.title),
            "sw_version": device.identity.firmware,
            "serial_number": device.identity.serial,
            "suggested_area": device.area,
            "via_device": self.node_id,
            "configuration_url": self.page_url.as_ref().map(|page| format!("{page}#{}", device.id)),
        }))
    }

    fn discovery_message(&self, platform: &str, device: &str, point: &str, config: &Json) -> Message {
        Message::new(Role::Discovery, self.discovery(platform, &format!("{device}-{point}")), config.to_string())
    }

    /// Returns a point's discovery message for one of its [`platforms`].
    pub(super) fn announce_point(&self, device: &DeviceInfo, point: &Point, platform: &str) -> Message {
        let state_topic = self.point(&device.id, &point.name);
        let value_template = templates::value_template(point, platform);
        if platform == "tag" {
            let config = json!({
                "topic": state_topic,
                "value_template": value_template,
                "device": self.device_block(device),
            });
            return self.discovery_message(platform, &device.id, &point.name, &config);
        }
        let is_settable = point.is_writable() && platform != "sensor";
        let category = match point.category {
            Category::Primary => None,
            Category::Config if is_settable => Some("config"),
            Category::Config | Category::Diagnostic => Some("diagnostic"),
        };
        let template_key = if platform == "siren" { "state_value_template" } else { "value_template" };
        let has_state_topic = !matches!(platform, "button" | "notify");
        // The node id goes into entity ids only if it or the base topic is not the default.
        let site = if self.base == "fieldbridge" && self.node_id == self.base { "" } else { &self.node_id };
        let mut availability = vec![json!({"topic": self.bridge_state()})];
        // A command to an offline device fails too, and that must be seen.
        // A point that wakes its device must stay usable.
        if point.name != FAILURE_EVENT && !point.can_wake {
            availability.push(json!({"topic": self.point(&device.id, AVAILABILITY)}));
        }
        let common = json!({
            "unique_id": format!("{}-{}-{}", self.node_id, device.id, point.name),
            "default_entity_id": entity_id(platform, &[site, &device.id, &point.name]),
            "state_topic": has_state_topic.then_some(state_topic),
            template_key: value_template,
            "command_topic": is_settable.then(|| self.under(&device.id, &point.name, "set")),
            "availability": availability,
            "availability_mode": "all",
            "device_class": point.device_class,
            "entity_category": category,
            "enabled_by_default": point.starts_disabled.then_some(false),
            "icon": point.icon,
            "force_update": (point.repeats && platform.ends_with("sensor")).then_some(true),
            "optimistic": (point.assumed && point.is_writable()).then_some(true),
            "device": self.device_block(device),
            "origin": Self::origin(),
        });
        let mut config = merged(common, kind_keys(point, platform));
        if point.kind == Kind::Shutter {
            config = merged(config, self.shutter_keys(device, point));
        }
        if let Some(entity) = point.kind.as_entity() {
            config = merged(config, self.entity_keys(&device.id, &point.name, entity));
        }
        config["name"] = entity_name(point, &device.name).into();
        if point.kind == Kind::Gate && platform == "cover" {
            // Here `null` is how the stop button is left out.
            config["payload_stop"] = Json::Null;
        }
        self.discovery_message(platform, &device.id, &point.name, &config)
    }

    /// Returns the keys that give a shutter's position, and say what its state `stopped` means.
    ///
    /// Home Assistant would interpret `stopped` by the last position that it had, however old. A template sees only its
    /// own topic, so the meaning is fixed in the discovery message.
    /// At position 0 the bridge publishes `closed` instead.
    fn shutter_keys(&self, device: &DeviceInfo, shutter: &Point) -> Json {
        let position = format!("{}_position", shutter.name);
        if device.points.iter().all(|point| point.name != position) {
            return json!({});
        }
        let is_position_unknown = device.shutters_without_position.contains(&shutter.name);
        json!({
            "value_template": templates::cover_state(if is_position_unknown { "None" } else { "open" }),
            // A new encoding makes Home Assistant subscribe again, and read the retained state with the new template.
            "encoding": is_position_unknown.then_some("ascii"),
            "position_topic": self.point(&device.id, &position),
            "position_template": templates::POSITION,
            "set_position_topic": self.under(&device.id, &shutter.name, "set"),
        })
    }

    /// Returns the discovery message for one of the bridge's own entities.
    fn announce_own(&self, platform: &str, point: &str, keys: Json) -> Message {
        let name = if self.base == "fieldbridge" { self.base.clone() } else { format!("fieldbridge {}", self.base) };
        let common = json!({
            "unique_id": format!("{}-{OWN_ID}-{point}", self.node_id),
            "default_entity_id": entity_id(platform, &[&self.node_id, OWN_ID, point]),
            "state_topic": self.point(OWN_ID, point),
            "entity_category": "diagnostic",
            "device": without_nulls(json!({
                "identifiers": [self.node_id],
                "name": name,
                "model": "fieldbridge",
                "sw_version": VERSION,
                "configuration_url": self.page_url,
            })),
            "origin": Self::origin(),
        });
        self.discovery_message(platform, OWN_ID, point, &merged(common, keys))
    }

    /// Announces the sensor that shows whether the bridge is online.
    pub(super) fn announce_bridge(&self) -> Message {
        let keys =
            json!({"name": "Connection", "device_class": "connectivity", "payload_on": ONLINE, "payload_off": OFFLINE});
        self.announce_own("binary_sensor", "state", keys)
    }

    /// Announces the button that reloads the configuration.
    pub(super) fn announce_reload(&self) -> Message {
        let keys = json!({
            "name": "Reload configuration",
            "state_topic": null,
            "command_topic": self.under(OWN_ID, RELOAD, "set"),
            "entity_category": "config",
            "icon": "mdi:reload",
            "availability": [{"topic": self.bridge_state()}],
        });
        self.announce_own("button", RELOAD, keys)
    }

    /// Announces the event that reports a failed reload.
    pub(super) fn announce_failures(&self) -> Message {
        let keys = json!({
            "name": "Reload failed",
            "event_types": failure_point().kind.choices(),
            "icon": "mdi:alert",
            "availability": [{"topic": self.bridge_state()}],
        });
        self.announce_own("event", FAILURE_EVENT, keys)
    }

    /// Announces the sensor that has a figure about a device.
    pub(super) fn announce_statistic(&self, device: &DeviceInfo, statistic: Statistic) -> Message {
        let keys = match statistic {
            Statistic::Errors => json!({
                "name": format!("{} errors", device.name),
                "state_class": "total_increasing",
                "icon": "mdi:alert-circle-outline",
            }),
            Statistic::FailedRequests => json!({
                "name": format!("{} failed requests", device.name),
                "state_class": "measurement",
                "unit_of_measurement": "%",
                "suggested_display_precision": 1,
                "icon": "mdi:lan-disconnect",
            }),
        };
        let availability = json!({"availability": [{"topic": self.bridge_state()}]});
        self.announce_own("sensor", &statistic.point(&device.id), merged(keys, availability))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entitys_name_does_not_repeat_its_devices() {
        for (device, label, name) in [
            ("Front gate", "Gate", None),
            ("Front gate", "Gate contact", Some("Contact")),
            ("Garage door", "garage  door", None),
            ("Floodgate", "Gate", Some("Gate")),
            ("Relay", "Relay 1", Some("Relay 1")),
            ("Press", "", None),
        ] {
            assert_eq!(entity_name(&Point::new("p", label, Kind::Sensor), device).as_deref(), name, "{device} {label}");
        }
    }
}
