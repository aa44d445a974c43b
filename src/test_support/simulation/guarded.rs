//! The part of a run in which the first device has timers, an interlock, a shutter and a rule, and the bridge crashes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use tokio::time::Instant;

use super::site::pick;
use super::warden::{Load, MAX_ON, RUN, TRAVEL};
use super::{RECOVERY, Simulation, new_bridge};
use crate::bridge::site::store::{Restored, StoredDevice, Trust};
use crate::bridge::{Bridge, Lines, Order, Payload, Verb};
use crate::config::read_connection;

/// The device's outputs for [`Load::ALL`], and its input for a wall button.
fn points(family: &str) -> ([&'static str; 5], Option<&'static str>) {
    match family {
        "laurent" => (["relay_3", "relay_4", "output_1", "output_2", "output_3"], Some("input_1")),
        "swse" => (["contact_c", "contact_d", "contact_e", "contact_f", "contact_g"], Some("contact_i")),
        "gsnet" => (["relay_2", "relay_3", "relay_4", "relay_5", "relay_6"], None),
        _ => (["out_1", "out_2", "out_3", "out_4", "out_5"], None),
    }
}

pub fn options(family: &str) -> String {
    let ([slow, fast, valve, up, down], button) = points(family);
    let (max_on, travel) = (MAX_ON.as_secs(), TRAVEL.as_secs());
    let rule = button.map(|button| format!("{button}: {{when: {{'ON': {{{fast}: TOGGLE}}}}}}"));
    let enabling = if ["custom", "modbus"].contains(&family) { "'out_*': {enabled: true}, " } else { "" };
    format!(
        "{enabling}{slow}: {{interlock: fan}}, {fast}: {{interlock: fan}}, {valve}: {{max_on: {max_on}s}}, \
         {up}: {{as: shutter, down: {down}, travel_time: {travel}s}}, {}",
        rule.unwrap_or_default()
    )
}

/// The load and the level in a line of the simulator's record.
pub fn deed(family: &str, line: &str) -> Option<(Load, bool)> {
    let mut words = line.split(' ').skip_while(|word| !word.contains('_'));
    let (point, level) = (words.next()?, words.next()?);
    let (load, _) = Load::ALL.into_iter().zip(points(family).0).find(|(_, name)| *name == point)?;
    Some((load, matches!(level, "1" | "ON")))
}

fn timed_on() -> String {
    json!({"value": "ON", "for": RUN.as_secs()}).to_string()
}

/// Stands for the state file, on a card that is slow at times.
#[derive(Clone, Default)]
pub struct Card(Arc<Mutex<Vec<StoredDevice>>>);

impl Card {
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
    pub(super) fn start_keeping(&mut self) {
        self.store =
            self.site.is_recorded.then(|| super::historian::Store::open(self.folder.path(), self.bridge.clone()));
        self.keeper.take().inspect(|keeper| keeper.abort());
        self.keeper = self.site.is_guarded.then(|| self.card.serve(self.bridge.clone(), self.random.fork()));
    }

    pub(super) fn command_guarded(&mut self) {
        let timed = timed_on();
        let choices = [
            (Load::Slow, &[&*timed, &*timed, "OFF"][..]),
            (Load::Fast, &["ON", "OFF", "TOGGLE"]),
            (Load::Valve, &["ON", "ON", "OFF", "TOGGLE"]),
            (Load::Up, &["OPEN", "CLOSE", "STOP", "TOGGLE", "30", "80"]),
        ];
        let (load, payloads) = pick(&mut self.random, &choices);
        let payload = pick(&mut self.random, payloads);
        self.command_load(load, payload);
    }

    fn command_load(&mut self, load: Load, payload: &str) {
        let point = points(self.site.family).0[load as usize];
        self.judge.note(format!("command: {point} {payload}"));
        let warden = self.judge.warden();
        match payload {
            "OFF" | "STOP" => warden.note_cause(load, false),
            "TOGGLE" if load != Load::Up => [true, false].into_iter().for_each(|is_on| warden.note_cause(load, is_on)),
            "CLOSE" => warden.note_cause(Load::Down, true),
            "TOGGLE" | "30" | "80" => [Load::Up, Load::Down].into_iter().for_each(|load| warden.note_cause(load, true)),
            _ => warden.note_cause(load, true),
        }
        self.bridge.submit(Order::new("d0", point, Verb::Set, Payload::parse(payload.as_bytes())));
    }

    pub(super) fn note_input(&mut self, path: &str, state: &str) {
        let is_press = state == "ON" && !self.judge.is_so(path, state);
        if is_press && points(self.site.family).1.is_some_and(|button| path == format!("d0/{button}")) {
            [true, false].into_iter().for_each(|is_on| self.judge.warden().note_cause(Load::Fast, is_on));
        }
    }

    pub(super) async fn crash(&mut self, lines: &mut Lines) {
        self.judge.note("the bridge crashes".into());
        let bridge = new_bridge();
        std::mem::replace(lines, Lines::new(bridge.clone())).abort();
        self.keeper.take().inspect(|keeper| keeper.abort());
        self.show_the_judge();
        self.judge.note_crash();
        self.start_again(bridge, lines).await;
    }

    /// Times are kept to the second on a calm line, also through one reload, crash or break.
    pub(super) async fn prove_punctual(&mut self, lines: &mut Lines) {
        self.judge.warden().set_calm(true);
        for _ in 0..3 {
            self.command_guarded();
            self.pass_up_to(10_000).await;
        }
        self.pass(MAX_ON + Duration::from_secs(10)).await;
        self.judge.check_all_are_answered();

        self.command_load(Load::Valve, "ON");
        let way = pick(&mut self.random, &["OPEN", "CLOSE"]);
        self.command_load(Load::Up, way);
        self.command_load(Load::Slow, &timed_on());
        // The upset comes just as the timed output has gone on, or else half way through its run.
        let (is_at_once, half_way) = (self.random.bool(), Instant::now() + RUN / 2);
        while Instant::now() < half_way && !(is_at_once && self.judge.warden().is_on(Load::Slow)) {
            self.pass(Duration::from_millis(20)).await;
        }
        match self.random.u8(..4) {
            0 => self.command_load(Load::Valve, "ON"),
            1 => self.load(lines).await,
            2 => self.crash(lines).await,
            _ => self.wire.hang_up(),
        }
        self.pass(RECOVERY).await;
        self.judge.check_all_are_answered();
        self.judge.warden().set_calm(false);
    }
}
