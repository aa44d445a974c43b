//! The first device of a guarded run, which has every kind of guard, a shutter and a rule: its options and commands.

use std::time::Duration;

use serde_json::json;

use super::Simulation;
use super::checker::outputs::{Load, MAX_ON, MIN_OFF, TIMED_RUN, TRAVEL};
use super::site::{Site, pick};

/// How long an outage must last for the fail-safe to act.
const FAIL_SAFE_AFTER: Duration = Duration::from_secs(10);
/// The threshold of the alarm, which no ordinary reading comes near.
pub const ALARM_ABOVE: u32 = 900_000;

/// Returns the names of the device's outputs, in the order of [`Load::ALL`].
fn output_names(family: &str) -> [&'static str; 6] {
    match family {
        "laurent" => ["relay_3", "relay_4", "output_1", "output_2", "output_3", "output_5"],
        "swse" => ["contact_c", "contact_d", "contact_e", "contact_f", "contact_g", "contact_b"],
        "gsnet" => ["relay_2", "relay_3", "relay_4", "relay_5", "relay_6", "relay_7"],
        _ => ["out_1", "out_2", "out_3", "out_4", "out_5", "out_6"],
    }
}

/// Returns the input that has a wall button, if the family's first input is binary.
fn button_name(family: &str) -> Option<&'static str> {
    match family {
        "laurent" => Some("input_1"),
        "swse" => Some("contact_i"),
        _ => None,
    }
}

/// Whether the first input is a number with an alarm. Otherwise it is a wall button.
pub fn has_alarm(site: &Site) -> bool {
    button_name(site.family).is_none()
}

/// Returns the entries of the device's `points`, as YAML.
pub fn point_options(site: &Site) -> String {
    let [slow, fast, valve, up, down, pump] = output_names(site.family);
    let [max_on, travel, min_off, after] = [MAX_ON, TRAVEL, MIN_OFF, FAIL_SAFE_AFTER].map(|time| time.as_secs());
    let gauge = site.inputs[0].path.trim_start_matches("d0/");
    let rule = match button_name(site.family) {
        Some(button) => format!("{button}: {{when: {{'ON': {{{fast}: TOGGLE}}}}}}"),
        None => format!(
            "{gauge}: {{alarm: {{above: {ALARM_ABOVE}}}}}, {gauge}_alarm: {{when: {{'ON': {{{fast}: 'OFF'}}}}}}"
        ),
    };
    let enabling = if ["custom", "modbus"].contains(&site.family) { "'out_*': {enabled: true}, " } else { "" };
    let wiring = if site.has_direction { "direction" } else { "down" };
    let [as_valve, as_lock] = if site.layout.has_other_roles { ["as: valve", "as: lock"] } else { [""; 2] };
    format!(
        "{enabling}{slow}: {{interlock: fan}}, \
         {fast}: {{interlock: fan, fail_safe: {{value: 'OFF', after: {after}s}}}}, \
         {valve}: {{max_on: {max_on}s, {as_valve}}}, {pump}: {{min_off: {min_off}s, {as_lock}}}, \
         {up}: {{as: shutter, {wiring}: {down}, travel_time: {travel}s}}, {rule}"
    )
}

/// Returns the load and its new level, if this action of the simulator is a write to a guarded output.
pub fn parse_write(family: &str, action: &str) -> Option<(Load, bool)> {
    // An address may come before the point's name.
    let mut words = action.split(' ').skip_while(|word| !word.contains('_'));
    let point = words.next()?;
    let level = words.next()?;
    let index = output_names(family).iter().position(|name| *name == point)?;
    Some((Load::ALL[index], matches!(level, "1" | "ON")))
}

/// Returns the payload that sets `value` for a [`TIMED_RUN`].
pub fn timed(value: &str) -> String {
    json!({"value": value, "for": TIMED_RUN.as_secs()}).to_string()
}

impl Simulation {
    pub(super) fn send_random_guarded_command(&mut self) {
        let timed_on = timed("ON");
        let timed_off = timed("OFF");
        let choices: [(Load, &[&str]); 5] = [
            (Load::Slow, &[&timed_on, &timed_on, "OFF"]),
            (Load::Fast, &["ON", "OFF", "TOGGLE"]),
            (Load::Valve, &["ON", "ON", "OFF", "TOGGLE"]),
            (Load::Up, &["OPEN", "CLOSE", "STOP", "TOGGLE", "30", "80"]),
            (Load::Pump, &["ON", "ON", "OFF", &timed_off]),
        ];
        let (load, payloads) = pick(&mut self.random, &choices);
        let payload = pick(&mut self.random, payloads);
        self.command_load(load, payload);
    }

    /// Sends a command to a guarded output, and tells the checker which moves the command may cause.
    pub(super) fn command_load(&mut self, load: Load, payload: &str) {
        let point = output_names(self.site.family)[load as usize];
        self.checker.log(format!("command: {point} {payload}"));
        let outputs = self.checker.outputs();
        match payload {
            "OFF" | "STOP" => outputs.record_cause(load, false),
            "TOGGLE" if load != Load::Up => outputs.record_toggle(load),
            "CLOSE" => outputs.record_cause(Load::Down, true),
            // These may move the shutter either way.
            "TOGGLE" | "30" | "80" => {
                outputs.record_cause(Load::Up, true);
                outputs.record_cause(Load::Down, true);
            }
            _ if payload == timed("OFF") => outputs.record_timed_off(),
            _ => outputs.record_cause(load, true),
        }
        self.submit("d0", point, payload);
    }

    /// Tells the checker if an input's new state is a press of the wall button, whose rule toggles [`Load::Fast`].
    pub(super) fn record_input_cause(&mut self, path: &str, state: &str) {
        let is_button = button_name(self.site.family).is_some_and(|button| path == format!("d0/{button}"));
        let is_rising_edge = state == "ON" && !self.checker.is_true_state(path, state);
        if is_button && is_rising_edge {
            self.checker.outputs().record_toggle(Load::Fast);
        }
    }
}
