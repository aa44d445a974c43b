//! Builds a thermostat or a water heater from its keys, and gives its states the names that Home Assistant has.

use indexmap::{IndexMap, IndexSet};

use super::members::Members;
use crate::bridge::respell_unit;
use crate::driver::description::parse_state;
use crate::model::entity::{Control, Entity, EntityKeys, EntityType, MODE_OFF, Mode, NamedStates, Thermostat};
use crate::model::{ConfigError, Kind, Point, Range, format_list, quoted, suggest};

/// A target that goes past this, in either direction, has only the limits of its data type.
const MAX_PLAUSIBLE_TARGET: f64 = 600.0;

/// Home Assistant's names for the states of a member.
struct Vocabulary {
    /// The key that maps other states to these names.
    key: &'static str,
    names: &'static [&'static str],
    /// The name that a message gives as an example.
    example: &'static str,
    /// Home Assistant takes any other name too.
    is_open: bool,
}

const CLIMATE_MODES: Vocabulary = Vocabulary {
    key: "modes",
    names: &["off", "heat", "cool", "heat_cool", "auto", "dry", "fan_only"],
    example: "heat",
    is_open: false,
};
const WATER_HEATER_MODES: Vocabulary = Vocabulary {
    key: "modes",
    names: &["off", "eco", "electric", "gas", "heat_pump", "high_demand", "performance"],
    example: "eco",
    is_open: true,
};
const ACTIONS: Vocabulary = Vocabulary {
    key: "actions",
    names: &["off", "idle", "heating", "cooling", "drying", "fan", "preheating", "defrosting"],
    example: "heating",
    is_open: false,
};

impl Vocabulary {
    /// The name that a text stands for by itself, as `Fan only` does for `fan_only`.
    fn name_for(&self, text: &str) -> Option<String> {
        let plain = text.trim().to_lowercase().replace([' ', '-', '/'], "_");
        if self.names.contains(&plain.as_str()) {
            return Some(plain);
        }
        (self.is_open && parse_state(text, false).is_ok()).then(|| text.trim().to_owned())
    }

    fn unknown_name_error(&self, text: &str) -> String {
        format!("Home Assistant has no {}; {}", quoted(text), suggest(text, self.names))
    }

    /// Names each of a member's `states` that `given` maps, or that is a name already.
    fn name_states(
        &self,
        point: &str,
        states: &[String],
        given: Option<&IndexMap<String, String>>,
    ) -> Result<NamedStates, ConfigError> {
        let mut names = IndexMap::new();
        for (left, right) in given.into_iter().flatten() {
            let (state, name) =
                self.parse_pair(states, left, right).map_err(|message| ConfigError::at(self.key, message))?;
            names.insert(state, name);
        }
        // A state that has its name by itself is the one to write, so it goes ahead of those that are mapped to it.
        let unmapped = states.iter().filter(|state| !names.contains_key(*state));
        let mut all: Vec<_> = unmapped.filter_map(|state| Some((state.clone(), self.name_for(state)?))).collect();
        all.extend(names);
        Ok(NamedStates { point: point.to_owned(), names: all })
    }

    /// The state and the name in one entry of a mapping. People write them in either order.
    fn parse_pair(&self, states: &[String], left: &str, right: &str) -> Result<(String, String), String> {
        let find = |text: &str| {
            let exact = states.iter().find(|state| *state == text);
            exact.or_else(|| states.iter().find(|state| state.eq_ignore_ascii_case(text))).cloned()
        };
        let no_state = |text: &str| format!("the point has no state {}; {}", quoted(text), suggest(text, states));
        match (find(left), find(right), self.name_for(left), self.name_for(right)) {
            (Some(state), _, _, Some(name)) | (_, Some(state), Some(name), _) => Ok((state, name)),
            (Some(_), _, _, None) => Err(self.unknown_name_error(right)),
            (None, Some(_), None, None) => Err(self.unknown_name_error(left)),
            (None, None, Some(_), None) => Err(no_state(right)),
            (None, ..) => Err(no_state(left)),
        }
    }

    /// Fails if the member would only ever be off or unknown, and warns of any other state without a name.
    fn check_coverage(
        &self,
        key: &'static str,
        named: &NamedStates,
        states: &[String],
        members: &mut Members,
    ) -> Result<(), ConfigError> {
        let is_named = |state: &&String| named.names.iter().any(|(listed, _)| listed == *state);
        let unnamed: Vec<_> = states.iter().filter(|state| !is_named(state)).collect();
        let Some(example) = unnamed.first() else { return Ok(()) };
        let advice = format!(
            "Home Assistant has no name for {} of `{}`; map each to one of {}, like `{}: {{{example}: {}}}`",
            format_list(&unnamed),
            named.point,
            format_list(self.names),
            self.key,
            self.example
        );
        if named.names.iter().all(|(_, name)| name == MODE_OFF) {
            return Err(ConfigError::at(key, advice));
        }
        members.warnings.push((key, format!("{advice}, or it is shown as unknown")));
        Ok(())
    }
}

pub fn build(kind: EntityType, keys: &EntityKeys, members: &mut Members) -> Result<Entity, ConfigError> {
    let is_water_heater = kind == EntityType::WaterHeater;
    let (target, target_range) = find_target(keys, members)?;
    let find_temperature = |name| members.find("temperature", name, "a sensor with a number", Kind::is_numeric);
    let temperature = keys.temperature.as_deref().map(find_temperature).transpose()?;
    let power = members.power(keys.power.as_deref())?;
    let mode = build_mode(is_water_heater, keys, members)?;

    let mut states: IndexSet<String> = power.iter().map(|_| MODE_OFF.to_owned()).collect();
    match &mode {
        Mode::Fixed(name) => _ = states.insert(name.clone()),
        Mode::Select(select) => states.extend(select.names.iter().map(|(_, name)| name.clone())),
    }
    let thermostat = Thermostat {
        is_water_heater,
        unit: common_unit(&target, temperature.as_ref())?,
        target: target.name,
        target_range,
        temperature: temperature.map(|point| point.name),
        mode,
        fan: members.plain_select("fan", keys.fan.as_deref())?,
        action: build_action(keys, &states, members)?,
    };
    Ok(Entity {
        states: states.into_iter().collect(),
        power,
        preset: members.plain_select("preset", keys.preset.as_deref())?,
        control: Control::Thermostat(Box::new(thermostat)),
    })
}

fn find_target(keys: &EntityKeys, members: &mut Members) -> Result<(Point, Range), ConfigError> {
    let name =
        keys.target.as_ref().ok_or("`target` is missing; name the number that sets the temperature".to_owned())?;
    let target = members.find("target", name, "a number that can be set", |kind| matches!(kind, Kind::Number(_)))?;
    let range = target.kind.range().ok_or(ConfigError::at("target", "it has no range"))?;
    if range.max.max(-range.min) > MAX_PLAUSIBLE_TARGET {
        let warning = format!("it can be set from {} to {}; give `{name}` a `min` and a `max`", range.min, range.max);
        members.warnings.push(("target", warning));
    }
    Ok((target, range))
}

/// Home Assistant has one unit for both temperatures.
fn common_unit(target: &Point, temperature: Option<&Point>) -> Result<Option<char>, ConfigError> {
    let of_target = temperature_unit("target", target)?;
    let measured = temperature.map(|point| temperature_unit("temperature", point)).transpose()?.flatten();
    if of_target.zip(measured).is_some_and(|(of_target, measured)| of_target != measured) {
        return Err(ConfigError::at(
            "temperature",
            "its unit is not that of `target`; convert one with `scale` and `offset`",
        ));
    }
    Ok(of_target.or(measured))
}

fn temperature_unit(key: &str, point: &Point) -> Result<Option<char>, ConfigError> {
    let Some(unit) = point.unit.as_deref() else { return Ok(None) };
    match respell_unit("temperature", unit).unwrap_or(unit.trim()) {
        "°C" | "℃" => Ok(Some('C')),
        "°F" | "℉" => Ok(Some('F')),
        _ => Err(ConfigError::at(key, format!("`{}` is in {}; give it `unit: °C` or `°F`", point.name, quoted(unit)))),
    }
}

fn build_mode(is_water_heater: bool, keys: &EntityKeys, members: &mut Members) -> Result<Mode, ConfigError> {
    let (vocabulary, default) = if is_water_heater { (WATER_HEATER_MODES, "on") } else { (CLIMATE_MODES, "heat") };
    let Some(name) = &keys.mode else {
        if keys.modes.is_some() {
            return Err(ConfigError::at("modes", "it is for the options of a `mode`; add that, or use `fixed_mode`"));
        }
        let fixed = keys.fixed_mode.as_deref().unwrap_or(default);
        return match vocabulary.name_for(fixed) {
            None => Err(ConfigError::at("fixed_mode", vocabulary.unknown_name_error(fixed))),
            Some(name) if name == MODE_OFF => {
                Err(ConfigError::at("fixed_mode", "name the mode in which the unit runs"))
            }
            Some(name) => Ok(Mode::Fixed(name)),
        };
    };
    if keys.fixed_mode.is_some() {
        return Err(ConfigError::at("fixed_mode", "it is for an entity without a `mode`; remove one of them"));
    }
    let select = members.select("mode", name)?;
    let named = vocabulary.name_states(name, select.kind.choices(), keys.modes.as_ref())?;
    vocabulary.check_coverage("mode", &named, select.kind.choices(), members)?;
    Ok(Mode::Select(named))
}

/// `modes` are those of the entity. If it can only heat or only cool, that is what a binary action means by ON.
fn build_action(
    keys: &EntityKeys,
    modes: &IndexSet<String>,
    members: &mut Members,
) -> Result<Option<NamedStates>, ConfigError> {
    let Some(name) = &keys.action else {
        let is_misplaced = keys.actions.is_some();
        return if is_misplaced {
            Err(ConfigError::at("actions", "it is for an `action`; add that"))
        } else {
            Ok(None)
        };
    };
    let has_states =
        |kind: &Kind| matches!(kind, Kind::EnumSensor(_) | Kind::Select(_) | Kind::BinarySensor | Kind::Switch);
    let point = members.find("action", name, "a point with `values`, or one that is ON or OFF", has_states)?;
    let mut given = keys.actions.clone().unwrap_or_default();
    let mut states = point.kind.choices().to_vec();
    if point.kind.is_binary() {
        states = vec!["ON".to_owned(), "OFF".to_owned()];
        let running_modes: Vec<_> = modes.iter().map(String::as_str).filter(|mode| *mode != MODE_OFF).collect();
        let when_on = match running_modes[..] {
            ["heat"] => Some("heating"),
            ["cool"] => Some("cooling"),
            _ => None,
        };
        if when_on.is_none() && given.is_empty() {
            return Err(ConfigError::at("action", "say what its ON means, like `actions: {'ON': heating}`"));
        }
        let defaults = when_on.map(|action| ("ON", action)).into_iter().chain([("OFF", "idle")]);
        given = defaults.map(|(state, action)| (state.to_owned(), action.to_owned())).chain(given).collect();
    }
    let named = ACTIONS.name_states(name, &states, Some(&given))?;
    ACTIONS.check_coverage("action", &named, &states, members)?;
    Ok(Some(named))
}
