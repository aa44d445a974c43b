//! The part of a run in which the first device has every kind of guard, a shutter and a rule, and the bridge crashes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use super::site::{Site, pick};
use super::checker::outputs::{Load, MAX_ON, MIN_OFF, TIMED_RUN, TRAVEL};
use super::{Simulation, new_bridge};
use crate::bridge::site::store::{Restored, StoredDevice};
use crate::bridge::{Bridge, Lines, Order, Payload, Verb};
use crate::config::read_connection;
use crate::model::Trust;

/// How long an outage must last for the fail-safe to act.
const FAIL_SAFE_AFTER: Duration = Duration::from_secs(10);
/// No other reading comes near this bound of the alarm.
pub const ALARM_ABOVE: u32 = 900_000;

/// The device's outputs for [`Load::ALL`], and its input for a wall button.
fn points(family: &str) -> ([&'static str; 6], Option<&'static str>) {
    match family {
        "laurent" => (["relay_3", "relay_4", "output_1", "output_2", "output_3", "output_5"], Some("input_1")),
        "swse" => (["contact_c", "contact_d", "contact_e", "contact_f", "contact_g", "contact_b"], Some("contact_i")),
        "gsnet" => (["relay_2", "relay_3", "relay_4", "relay_5", "relay_6", "relay_7"], None),
        _ => (["out_1", "out_2", "out_3", "out_4", "out_5", "out_6"], None),
    }
}

/// Whether the first input is a number with an alarm. Otherwise it is a wall button.
pub fn has_alarm(site: &Site) -> bool {
    points(site.family).1.is_none()
}

pub fn options(site: &Site) -> String {
    let ([slow, fast, valve, up, down, pump], button) = points(site.family);
    let [max_on, travel, rest, after] = [MAX_ON, TRAVEL, MIN_OFF, FAIL_SAFE_AFTER].map(|time| time.as_secs());
    let gauge = site.inputs[0].path.trim_start_matches("d0/");
    let rule = match button {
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
         {valve}: {{max_on: {max_on}s, {as_valve}}}, {pump}: {{min_off: {rest}s, {as_lock}}}, \
         {up}: {{as: shutter, {wiring}: {down}, travel_time: {travel}s}}, {rule}"
    )
}

/// The load and the level in a line of the simulator's record.
pub fn action(family: &str, line: &str) -> Option<(Load, bool)> {
    let mut words = line.split(' ').skip_while(|word| !word.contains('_'));
    let (point, level) = (words.next()?, words.next()?);
    let (load, _) = Load::ALL.into_iter().zip(points(family).0).find(|(_, name)| *name == point)?;
    Some((load, matches!(level, "1" | "ON")))
}

pub fn timed(value: &str) -> String {
    json!({"value": value, "for": TIMED_RUN.as_secs()}).to_string()
}

/// Stands for the state file, on a state_file that is slow at times.
#[derive(Clone, Default)]
pub struct MockStateFile(Arc<Mutex<Vec<StoredDevice>>>);

impl MockStateFile {
    pub fn serve(&self, bridge: Arc<Bridge>, mut random: Rng) -> tokio::task::JoinHandle<()> {
        let stored = self.0.clone();
        let with_settings = |StoredDevice { record, connection }: StoredDevice| {
            let settings = connection.map(|keys| read_connection(&record, &keys, "bridge.yaml".as_ref()).unwrap());
            (record, settings)
        };
        let devices = stored.lock().unwrap().iter().cloned().map(with_settings).collect();
        bridge.restore(Restored { devices, trust: Trust::Full });
        tokio::spawn(async move {
            loop {
                bridge.saved_state_changed().await;
                let (kept, receipts) = bridge.take_saved_state();
                tokio::time::sleep(Duration::from_millis(pick(&mut random, &[1, 1, 30, 400]))).await;
                *stored.lock().unwrap() = kept;
                receipts.answer(&Ok(()));
            }
        })
    }
}

impl Simulation {
    pub(super) fn start_storage(&mut self) {
        self.store =
            self.site.is_recorded.then(|| super::checker::record::Store::open(self.folder.path(), self.bridge.clone()));
        self.state_file_task.take().inspect(|state_file_task| state_file_task.abort());
        self.state_file_task = self.site.is_guarded.then(|| self.state_file.serve(self.bridge.clone(), self.random.fork()));
    }

    pub(super) fn command_guarded(&mut self) {
        let (timed, timed_off) = (timed("ON"), timed("OFF"));
        let choices = [
            (Load::Slow, &[&*timed, &*timed, "OFF"][..]),
            (Load::Fast, &["ON", "OFF", "TOGGLE"]),
            (Load::Valve, &["ON", "ON", "OFF", "TOGGLE"]),
            (Load::Up, &["OPEN", "CLOSE", "STOP", "TOGGLE", "30", "80"]),
            (Load::Pump, &["ON", "ON", "OFF", &*timed_off]),
        ];
        let (load, payloads) = pick(&mut self.random, &choices);
        let payload = pick(&mut self.random, payloads);
        self.command_load(load, payload);
    }

    pub(super) fn command_load(&mut self, load: Load, payload: &str) {
        let point = points(self.site.family).0[load as usize];
        self.judge.note(format!("command: {point} {payload}"));
        let warden = self.judge.outputs();
        match payload {
            "OFF" | "STOP" => warden.record_cause(load, false),
            "TOGGLE" if load != Load::Up => [true, false].into_iter().for_each(|is_on| warden.record_cause(load, is_on)),
            "CLOSE" => warden.record_cause(Load::Down, true),
            "TOGGLE" | "30" | "80" => [Load::Up, Load::Down].into_iter().for_each(|load| warden.record_cause(load, true)),
            _ if payload == timed("OFF") => warden.record_timed_off(),
            _ => warden.record_cause(load, true),
        }
        self.bridge.submit(Order::new(
            &self.site.current_id("d0"),
            point,
            Verb::Set,
            Payload::parse(payload.as_bytes()),
        ));
    }

    pub(super) fn record_input_cause(&mut self, path: &str, state: &str) {
        let is_press = state == "ON" && !self.judge.is_true_state(path, state);
        if is_press && points(self.site.family).1.is_some_and(|button| path == format!("d0/{button}")) {
            [true, false].into_iter().for_each(|is_on| self.judge.outputs().record_cause(Load::Fast, is_on));
        }
    }

    pub(super) async fn crash(&mut self, lines: &mut Lines) {
        self.judge.note("the bridge crashes".into());
        let bridge = new_bridge();
        std::mem::replace(lines, Lines::new(bridge.clone())).abort();
        self.state_file_task.take().inspect(|state_file_task| state_file_task.abort());
        self.feed_checker();
        self.judge.record_crash();
        self.start_again(bridge, lines).await;
    }
}
