//! The keys of discovery that join an entity to the topics of its members.
//!
//! Home Assistant talks to a member directly wherever one is enough. The entity's own topics carry what may take two:
//! a thermostat's mode, and a fan's state and speed.

use serde_json::{Map, Value as Json, json};

use super::templates;
use crate::model::entity::{Control, Entity, Levels, NamedStates, Speed, Thermostat};
use crate::mqtt::Topics;

/// The step of a target that has none of its own.
const DEFAULT_TEMPERATURE_STEP: f64 = 0.5;

/// Collects the keys of one entity of a device.
struct Keys<'a> {
    topics: &'a Topics,
    device: &'a str,
    json: Map<String, Json>,
}

impl Topics {
    pub(super) fn entity_keys(&self, device: &str, name: &str, entity: &Entity) -> Json {
        let mut keys = Keys { topics: self, device, json: Map::new() };
        match &entity.control {
            Control::Thermostat(thermostat) => keys.add_thermostat(name, entity, thermostat),
            Control::Fan(speed) => keys.add_fan(name, entity, speed),
        }
        keys.json.into()
    }
}

fn options(select: &NamedStates) -> Vec<&str> {
    select.names.iter().map(|(option, _)| option.as_str()).collect()
}

impl Keys<'_> {
    fn set(&mut self, key: &str, value: impl Into<Json>) {
        self.json.insert(key.to_owned(), value.into());
    }

    fn read(&mut self, topic_key: &str, point: &str, template_key: &str, template: String) {
        self.set(topic_key, self.topics.point(self.device, point));
        self.set(template_key, template);
    }

    fn write(&mut self, topic_key: &str, point: &str) {
        self.set(topic_key, self.topics.under(self.device, point, "set"));
    }

    fn add_thermostat(&mut self, name: &str, entity: &Entity, thermostat: &Thermostat) {
        self.set("modes", &*entity.states);
        self.read("mode_state_topic", name, "mode_state_template", templates::one_of(&entity.states));
        self.write("mode_command_topic", name);
        if let Some(power) = &entity.power {
            self.write("power_command_topic", power);
        }
        self.add_temperatures(thermostat);
        if let Some(fan) = &thermostat.fan {
            self.set("fan_modes", options(fan));
            self.read("fan_mode_state_topic", &fan.point, "fan_mode_state_template", templates::one_of(&options(fan)));
            self.write("fan_mode_command_topic", &fan.point);
        }
        if let Some(action) = &thermostat.action {
            let names = action.names.iter().map(|(state, name)| (state.as_str(), json!(name)));
            self.read("action_topic", &action.point, "action_template", templates::mapping(names));
        }
        if let Some(preset) = &entity.preset {
            // Home Assistant adds `none` to a thermostat's presets, and refuses a list that has it.
            self.add_presets(preset, |option| !option.eq_ignore_ascii_case("none"));
        }
    }

    fn add_temperatures(&mut self, thermostat: &Thermostat) {
        let Thermostat { target, target_range, unit, temperature, .. } = thermostat;
        self.read("temperature_state_topic", target, "temperature_state_template", templates::any_number());
        self.write("temperature_command_topic", target);
        self.set("min_temp", target_range.min);
        self.set("max_temp", target_range.max);
        self.set("temp_step", target_range.step.unwrap_or(DEFAULT_TEMPERATURE_STEP));
        self.set("temperature_unit", unit.map(String::from));
        // Home Assistant would round Fahrenheit to whole degrees.
        self.set("precision", 0.1);
        if let Some(point) = temperature {
            self.read("current_temperature_topic", point, "current_temperature_template", templates::any_number());
        }
    }

    fn add_presets(&mut self, preset: &NamedStates, is_listed: impl Fn(&&str) -> bool) {
        let listed: Vec<_> = options(preset).into_iter().filter(is_listed).collect();
        self.read("preset_mode_state_topic", &preset.point, "preset_mode_value_template", templates::one_of(&listed));
        self.write("preset_mode_command_topic", &preset.point);
        self.set("preset_modes", listed);
    }

    fn add_fan(&mut self, name: &str, entity: &Entity, speed: &Speed) {
        self.set("state_value_template", templates::one_of(&entity.states));
        self.set("speed_range_min", 1);
        self.set("speed_range_max", speed.levels.count());
        self.read("percentage_state_topic", &speed.point, "percentage_value_template", level_template(speed));
        self.write("percentage_command_topic", name);
        self.set("percentage_command_template", speed_template(&speed.levels));
        if let Some(preset) = &entity.preset {
            self.add_presets(preset, |_| true);
        }
    }
}

/// Returns the template that turns a speed into its level, which is 0 while the fan stands still.
fn level_template(speed: &Speed) -> String {
    match &speed.levels {
        Levels::Options(options) => {
            let running = options.iter().zip(1..).map(|(option, level)| (option.as_str(), json!(level)));
            templates::mapping(running.chain(speed.stop.as_deref().map(|stop| (stop, json!(0)))))
        }
        Levels::Numbers { origin, step, .. } => {
            let level = format!("((value | float - {origin}) / {step}) | round | int");
            let within_range = format!("[[{level}, 1] | max, {}] | min", speed.levels.count());
            format!("{{{{ 'None' if not is_number(value) else 0 if value | float <= 0 else {within_range} }}}}")
        }
    }
}

/// Returns the template that turns a level into the command for the entity.
fn speed_template(levels: &Levels) -> String {
    let speed = match levels {
        Levels::Options(options) => format!("{}[value - 1]", json!(options)),
        Levels::Numbers { origin, step, slowest, fastest } => {
            format!("[[({origin} + value * {step}) | round(9), {slowest}] | max, {fastest}] | min")
        }
    };
    format!("{{{{ 'OFF' if value == 0 else {speed} }}}}")
}
