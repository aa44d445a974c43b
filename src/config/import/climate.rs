//! Converts a climate entity to the points that its thermostat is made of.

use std::collections::HashSet;

use indexmap::IndexMap;
use serde_json::{Map, Value as Json, json};

use super::draft::{Draft, address_value, number_value, read_poll, set_present};
use super::keys::{Keys, tag_argument};
use super::sensor::{REGISTER_TABLES, Scaling, read_block};
use super::structure::Content;
use crate::config::yaml::tree::Node;
use crate::model::quoted;

/// A block such as `hvac_mode_register`, which has an `address` and the `values` of some states.
struct StateRegister {
    key: &'static str,
    /// What messages put before the block's keys, and before those of its `values`.
    prefixes: [&'static str; 2],
    /// The key and the name of each state, in the order in which Home Assistant tries their codes.
    states: &'static [(&'static str, &'static str)],
    /// The type of its point.
    kind: &'static str,
}

const MODE: StateRegister = StateRegister {
    key: "hvac_mode_register",
    prefixes: ["hvac_mode_register.", "hvac_mode_register.values."],
    states: &[
        ("state_off", "off"),
        ("state_heat", "heat"),
        ("state_cool", "cool"),
        ("state_heat_cool", "heat_cool"),
        ("state_auto", "auto"),
        ("state_dry", "dry"),
        ("state_fan_only", "fan_only"),
    ],
    kind: "select",
};
const FAN_MODE: StateRegister = StateRegister {
    key: "fan_mode_register",
    prefixes: ["fan_mode_register.", "fan_mode_register.values."],
    states: &[
        ("state_fan_on", "on"),
        ("state_fan_off", "off"),
        ("state_fan_auto", "auto"),
        ("state_fan_low", "low"),
        ("state_fan_medium", "medium"),
        ("state_fan_high", "high"),
        ("state_fan_top", "top"),
        ("state_fan_middle", "middle"),
        ("state_fan_focus", "focus"),
        ("state_fan_diffuse", "diffuse"),
    ],
    kind: "select",
};
const SWING_MODE: StateRegister = StateRegister {
    key: "swing_mode_register",
    prefixes: ["swing_mode_register.", "swing_mode_register.values."],
    states: &[
        ("swing_mode_state_on", "on"),
        ("swing_mode_state_off", "off"),
        ("swing_mode_state_horizontal", "horizontal"),
        ("swing_mode_state_vertical", "vertical"),
        ("swing_mode_state_both", "both"),
    ],
    kind: "select",
};
const ACTION: StateRegister = StateRegister {
    key: "hvac_action_register",
    prefixes: ["hvac_action_register.", "hvac_action_register.values."],
    states: &[
        ("action_cooling", "cooling"),
        ("action_defrosting", "defrosting"),
        ("action_drying", "drying"),
        ("action_fan", "fan"),
        ("action_heating", "heating"),
        ("action_idle", "idle"),
        ("action_off", "off"),
        ("action_preheating", "preheating"),
    ],
    kind: "sensor",
};
/// The modes in the order in which a list under `target_temp_register` has their addresses.
const TARGET_MODES: [&str; 7] = ["auto", "cool", "dry", "fan_only", "heat", "heat_cool", "off"];

pub fn convert_climate(keys: &mut Keys) -> Result<Vec<Draft>, String> {
    let table = keys.choice("input_type", &REGISTER_TABLES)?.unwrap_or("holding");
    let address = usize::from(keys.address("address")?);
    let block = read_block(keys)?;
    let field = match &block.structure.fields[..] {
        [field] if field.content != Content::Text && field.bits() == 16 * block.structure.registers => field,
        _ => return Err(keys.message(block.key, "a temperature must be one number that fills its registers")),
    };
    let poll = read_poll(keys);
    let mut current = field.to_point().map_err(|reason| keys.message(block.key, reason))?;
    current["unit"] = read_temperature_unit(keys)?.into();
    current["device_class"] = "temperature".into();
    let scaling = Scaling::read(keys)?;
    let target = convert_target(keys, current.clone(), scaling);
    let scaling = scaling.overridden(keys, "current_temp_scale", "current_temp_offset")?;
    scaling.apply(&mut current, field, block.default_precision);
    current[table] = address_value(address);

    let mut mode = MODE.convert(keys);
    let mut power = convert_power(keys).transpose();
    if let (Some(Ok(mode)), Some(Ok(switch))) = (&mut mode, &power)
        && mode["holding"] == switch["holding"]
    {
        add_off_mode(keys, mode, &switch["values"]["OFF"]);
        power = None;
    }
    let modes = mode.as_ref().and_then(|mode| mode.as_ref().ok()?["values"].as_object());
    let mut drafts = vec![Draft::member("temperature", " temperature", Ok(current))];
    drafts.extend(place_targets(keys, target, modes));
    drafts.extend(mode.map(|mode| Draft::member("mode", " mode", mode)));
    drafts.extend(power.map(|power| Draft::member("power", " power", power)));
    drafts.extend(FAN_MODE.convert(keys).map(|fan| Draft::member("fan", " fan mode", fan)));
    drafts.extend(ACTION.convert(keys).map(|action| Draft::member("action", " action", action)));
    if let Some(swing) = SWING_MODE.convert(keys) {
        keys.note(SWING_MODE.key, "it is a select beside the thermostat");
        drafts.push(Draft { suffix: " swing mode".into(), point: swing, member: None });
    }
    for point in drafts.iter_mut().flat_map(|draft| &mut draft.point) {
        point["poll"] = poll.clone();
    }
    Ok(drafts)
}

/// The target without its address. `point` has the keys that both temperatures share.
fn convert_target(keys: &mut Keys, mut point: Json, scaling: Scaling) -> Result<Json, String> {
    // Without a `precision` of its own, the target is not rounded, so that it shows each step that can be set.
    scaling.overridden(keys, "target_temp_scale", "target_temp_offset")?.apply_given(&mut point);
    point["type"] = "number".into();
    // Home Assistant cuts the fractions off the limits.
    point["min"] = number_value(keys.number("min_temp")?.unwrap_or(5.0).trunc());
    point["max"] = number_value(keys.number("max_temp")?.unwrap_or(35.0).trunc());
    point["step"] = number_value(keys.optional(|keys| keys.number("temp_step")).unwrap_or(0.5));
    let is_written_as_multiple = keys.flag("target_temp_write_registers")? == Some(true);
    set_present(&mut point, "write_function", is_written_as_multiple.then_some(16));
    Ok(point)
}

/// A point for each address at which one of the `modes` has its target. Only a single one can be the thermostat's.
fn place_targets(keys: &mut Keys, target: Result<Json, String>, modes: Option<&Map<String, Json>>) -> Vec<Draft> {
    let at = |address: u16| {
        let mut point = target.clone()?;
        point["holding"] = address_value(address.into());
        Ok(point)
    };
    let addresses = match keys.wholes::<u16>("target_temp_register").map(Option::unwrap_or_default) {
        Ok(addresses) if addresses.len() == TARGET_MODES.len() => addresses,
        Ok(addresses) if addresses.len() == 1 => return vec![Draft::member("target", " target", at(addresses[0]))],
        other => {
            let reason = other.err().unwrap_or("it needs a `target_temp_register` with one address or seven".into());
            return vec![Draft::member("target", " target", Err(reason))];
        }
    };
    // Without a mode register, Home Assistant is always in `auto`.
    let is_used = |mode: &str| modes.map_or(mode == "auto", |modes| mode != "off" && modes.contains_key(mode));
    let mut mode_by_address = IndexMap::new();
    for (mode, address) in TARGET_MODES.into_iter().zip(addresses).filter(|(mode, _)| is_used(mode)) {
        mode_by_address.entry(address).or_insert(mode);
    }
    if let [address] = Vec::from_iter(mode_by_address.keys())[..] {
        return vec![Draft::member("target", " target", at(*address))];
    }
    keys.note("target_temp_register", "it depends on the mode, so each gets a number, and there is no thermostat");
    let draft = |(address, mode)| Draft { suffix: format!(" target {mode}"), point: at(address), member: None };
    mode_by_address.into_iter().map(draft).collect()
}

/// The switch of `hvac_onoff_coil` or `hvac_onoff_register`, if there is one.
fn convert_power(keys: &mut Keys) -> Result<Option<Json>, String> {
    let on = keys.whole::<u16>("hvac_on_value")?.unwrap_or(1);
    let off = keys.whole::<u16>("hvac_off_value")?.unwrap_or(0);
    let is_written_as_multiple = keys.flag("write_registers")? == Some(true);
    if let Some(coil) = keys.whole::<u16>("hvac_onoff_coil")? {
        return Ok(Some(json!({"type": "switch", "coil": address_value(coil.into())})));
    }
    let Some(register) = keys.whole::<u16>("hvac_onoff_register")? else { return Ok(None) };
    if on == off {
        return Err(keys.message("hvac_on_value", "it is the same as `hvac_off_value`"));
    }
    let mut point =
        json!({"type": "switch", "holding": address_value(register.into()), "values": {"ON": on, "OFF": off}});
    set_present(&mut point, "write_function", is_written_as_multiple.then_some(16));
    Ok(Some(point))
}

/// Where the on/off register is the mode's own, "off" is one more mode, and its code wins over any other's.
fn add_off_mode(keys: &mut Keys, mode: &mut Json, code: &Json) {
    let mut values = Map::from_iter([("off".to_owned(), json!([code]))]);
    for (name, codes) in mode["values"].as_object().into_iter().flatten().filter(|(name, _)| *name != "off") {
        if codes[0] == *code {
            keys.note("hvac_mode_register", &format!("the mode `{name}` has the code that switches the unit off"));
        } else {
            values.insert(name.clone(), codes.clone());
        }
    }
    mode["values"] = values.into();
}

impl StateRegister {
    /// The point for this block, if the entity has it.
    fn convert(&self, keys: &mut Keys) -> Option<Result<Json, String>> {
        let block = keys.node(self.key).filter(|block| **block != Node::Null)?;
        if tag_argument(block).is_some() {
            return Some(Err(keys.message(self.key, "its keys are not in this file; write them in")));
        }
        Some(keys.within(block, self.prefixes[0], |keys| self.read(keys)))
    }

    fn read(&self, keys: &mut Keys) -> Result<Json, String> {
        // An address in a list asks for function 16.
        let is_listed = matches!(keys.node("address"), Some(Node::List(_)));
        let is_written_as_multiple = keys.flag("write_registers")? == Some(true) || is_listed;
        let values = keys.node("values").unwrap_or(&Node::Null);
        let values = keys.within(values, self.prefixes[1], |keys| self.read_values(keys))?;
        let address = keys.wholes::<u16>("address")?.and_then(|addresses| addresses.first().copied());
        let address = address.ok_or_else(|| keys.message("address", "it is missing"))?;
        let table = if self.kind == "sensor" { keys.choice("input_type", &REGISTER_TABLES)? } else { None };
        let mut point =
            json!({"type": self.kind, table.unwrap_or("holding"): address_value(address.into()), "values": values});
        set_present(&mut point, "write_function", (is_written_as_multiple && self.kind == "select").then_some(16));
        Ok(point)
    }

    /// A state whose first code is an earlier state's could be written but never shown, so it is left out.
    fn read_values(&self, keys: &mut Keys) -> Result<Map<String, Json>, String> {
        let mut values = Map::new();
        let mut used = HashSet::new();
        for (key, name) in self.states {
            let codes = keys.wholes::<u16>(key)?.unwrap_or_default();
            match codes.first() {
                None => {}
                Some(first) if used.contains(first) => keys.note(key, "an earlier state has its code"),
                Some(_) => {
                    used.extend(codes.iter().copied());
                    values.insert((*name).to_owned(), codes.into());
                }
            }
        }
        Ok(values)
    }
}

fn read_temperature_unit(keys: &mut Keys) -> Result<&'static str, String> {
    match keys.text("temperature_unit")? {
        Some("F") => return Ok("°F"),
        Some(other) if other.contains(['F', 'f']) => {
            let reason = format!("Home Assistant takes {} for Celsius; write `F` for Fahrenheit", quoted(other));
            keys.note("temperature_unit", &reason);
        }
        _ => {}
    }
    Ok("°C")
}
