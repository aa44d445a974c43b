//! Checks what the bridge publishes and what the devices do against what was commanded and what is true.
//!
//! The [`Checker`] receives everything that can be observed from outside the bridge, and passes it on to a checker for
//! each kind of invariant. When one is broken, it panics with the seed and the last steps of the run.

mod commands;
pub mod outputs;
mod record;
mod states;
mod stats;
mod trace;

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value as Json;
use tokio::time::Instant;

pub use stats::Stats;

use super::broker::{Observation, Quirks};
use super::guarded;
use super::network::BASE;
use super::packets::Message;
use super::site::{Site, Write, original_id};
use super::wire::REQUEST_END_LOST;
use crate::bridge::Change;
use commands::CommandChecker;
use outputs::OutputChecker;
use record::RecordChecker;
use states::StateChecker;
use trace::Trace;

/// How long after it was true a state or an event may still be published.
const MAX_AGE: Duration = Duration::from_secs(15);
/// Through a broker a state may be much older, since the last reading is republished and retried until it is accepted.
const MAX_STATE_AGE_WITH_BROKER: Duration = Duration::from_secs(3600);
/// Once a board has been reachable for this long, the bridge must be feeding its watchdog.
const TIME_TO_FIND_A_BOARD: Duration = Duration::from_secs(40);

/// The error says which invariant is broken.
type CheckResult = Result<(), String>;

fn ensure(holds: bool, message: impl FnOnce() -> String) -> CheckResult {
    if holds { Ok(()) } else { Err(message()) }
}

/// Keeps `since` at the time from which a condition has held without a break.
fn update_since(since: &mut Option<Instant>, holds: bool) {
    if holds {
        since.get_or_insert_with(Instant::now);
    } else {
        *since = None;
    }
}

/// Whether a line of the simulators' log is one of a Laurent's timed reports, which would crowd all else out of the
/// trace.
fn is_timed_report(line: &str) -> bool {
    let is_of_interest = ["(", "RFID", "ISMS", "EIN"].iter().any(|mark| line.contains(mark));
    line.starts_with("> #M,") && !is_of_interest
}

pub struct Checker {
    trace: Trace,
    stats: Stats,
    commands: CommandChecker,
    states: StateChecker,
    outputs: OutputChecker,
    record: Option<RecordChecker>,
    /// The availability that was last published for each device, by its original id.
    is_online: BTreeMap<String, bool>,
    /// The tags that have been read and not yet published, each with the time of its reading.
    unpublished_tags: BTreeMap<String, Instant>,
    /// Since when a running bridge could have reached the devices.
    reachable_since: Option<Instant>,
    last_result: String,
    family: &'static str,
    is_guarded: bool,
}

/// The methods by which the simulation records what it does.
impl Checker {
    /// `quirks` are those of the model broker, if the run has one.
    pub fn new(seed: u64, site: &Site, quirks: Option<&Quirks>) -> Self {
        Self {
            trace: Trace::new(format!("seed {seed}\n{}{:?}\n{quirks:?}", site.yaml(0), site.controls)),
            stats: Stats::default(),
            commands: CommandChecker::default(),
            states: StateChecker::new(if quirks.is_some() { MAX_STATE_AGE_WITH_BROKER } else { MAX_AGE }),
            outputs: OutputChecker::new(site.has_direction),
            record: site.is_recorded.then(RecordChecker::default),
            is_online: BTreeMap::new(),
            unpublished_tags: BTreeMap::new(),
            reachable_since: Some(Instant::now()),
            last_result: String::new(),
            family: site.family,
            is_guarded: site.is_guarded,
        }
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn stats_mut(&mut self) -> &mut Stats {
        &mut self.stats
    }

    pub fn outputs(&mut self) -> &mut OutputChecker {
        &mut self.outputs
    }

    /// Adds a line to the trace that a failure prints.
    pub fn log(&mut self, line: String) {
        self.trace.push(line);
    }

    /// Returns the value of a check that has passed, and fails the run otherwise.
    pub fn enforce<T>(&self, result: Result<T, String>) -> T {
        result.unwrap_or_else(|message| panic!("{}{message}", self.trace))
    }

    /// Fails the run unless the condition holds.
    pub fn require(&self, holds: bool, message: impl FnOnce() -> String) {
        self.enforce(ensure(holds, message));
    }

    pub fn set_reachable(&mut self, is_reachable: bool) {
        update_since(&mut self.reachable_since, is_reachable);
    }

    /// Records the state that a point has in the simulator from now on.
    pub fn record_true_state(&mut self, path: &str, state: String) {
        self.states.record_true_state(path, state);
    }

    pub fn is_true_state(&self, path: &str, state: &str) -> bool {
        self.states.is_true_state(path, state)
    }

    pub fn record_tag_read(&mut self, tag: String) {
        self.unpublished_tags.retain(|_, read_at| read_at.elapsed() <= MAX_AGE);
        self.unpublished_tags.insert(tag, Instant::now());
    }

    /// Records a command that is about to be sent, and returns the id to send it with.
    pub fn record_command(&mut self, write: &Write) -> u64 {
        self.stats.commands += 1;
        let id = self.stats.commands;
        self.log(format!("command {id}: {} {}", write.path, write.payload));
        self.commands.record_sent(id, write.clone());
        id
    }

    /// Records that a command has reached nobody, so that it must never run.
    pub fn record_undelivered(&mut self, id: u64) {
        self.commands.record_undelivered(id);
    }

    /// After a crash, no result will come for the commands that were under way.
    pub fn record_crash(&mut self) {
        self.commands.mark_all_as_possibly_lost();
        self.outputs.record_crash();
    }

    /// A bridge that has only just started need not know of an earlier pulse to a gate.
    pub fn record_restart(&mut self) {
        self.commands.forget_pulses();
    }

    /// Records a pause of the process that begins now. States and results may be that much later, but tags may not.
    pub fn record_pause(&mut self, pause: Duration) {
        self.reachable_since = Some(Instant::now() + pause);
        self.outputs.record_pause(pause);
        self.commands.record_pause(pause);
        self.states.record_pause(pause);
    }
}

/// The methods that check what the devices do.
impl Checker {
    /// Handles a line of the simulators' log, in which `>` marks a frame that they sent and `=` an action.
    pub fn handle_simulator_log(&mut self, line: String) {
        if line == REQUEST_END_LOST {
            self.outputs.set_request_stuck(true);
        } else if line.starts_with("> ") {
            self.outputs.set_request_stuck(false);
        }
        if !is_timed_report(&line) {
            self.log(line.clone());
        }
        if let Some(action) = line.strip_prefix("= ") {
            self.handle_action(action);
        }
    }

    fn handle_action(&mut self, action: &str) {
        if self.is_guarded
            && let Some((load, is_on)) = guarded::parse_write(self.family, action)
        {
            self.stats.guarded_writes += 1;
            let result = self.outputs.handle_write(load, is_on);
            self.enforce(result);
        } else if action == "reboot" {
            self.outputs.record_reboot();
            self.record_true_state("d0/relay_1", "OFF".into());
            self.record_true_state("d0/relay_2", "OFF".into());
        } else if action.ends_with("(watchdog)") {
            let was_reachable = self.reachable_since.is_some_and(|since| since.elapsed() >= TIME_TO_FIND_A_BOARD);
            self.require(!was_reachable, || "a watchdog fired while its board could be reached".into());
        } else if action.starts_with("EVT ") || action.starts_with("DAT ") {
            // The driver has switched on the reports of old firmware, which moves nothing.
        } else {
            let result = self.handle_commanded_action(action);
            self.enforce(result);
        }
    }

    fn handle_commanded_action(&mut self, action: &str) -> CheckResult {
        let write = self.commands.handle_action(action)?;
        match write.state {
            Some(state) => self.states.record_true_state(&write.path, state),
            None => self.commands.handle_pulse(action)?,
        }
        Ok(())
    }
}

/// The methods that check what the bridge publishes.
impl Checker {
    /// Handles a change from the bridge's queue, in a run without a broker.
    pub fn handle_change(&mut self, change: Change) {
        match change {
            Change::State { device, point, text, .. } => {
                let path = format!("{}/{}", original_id(&device), point.name);
                self.states.set_assumed(&path, point.assumed);
                self.handle_state(&path, &text);
            }
            Change::Availability(device, is_online) => self.handle_availability(&original_id(&device), is_online),
            Change::Removed(device) => self.handle_availability(&original_id(&device), false),
            Change::Event { event, .. } if event.point == "rfid" => {
                self.handle_tag(event.details[0].1.as_str().unwrap());
            }
            Change::Result { json, .. } if json.contains(r#""id":"#) => self.handle_result(&json),
            // A command to a guarded output has no id. It is checked by what the outputs do.
            Change::Result { json, .. } => {
                if json.contains("min_off") {
                    self.stats.min_off_refusals += 1;
                }
                self.log(format!("result {json}"));
            }
            _ => {}
        }
    }

    /// Handles a message that a subscriber of the model broker receives, or a loss that the broker admits to.
    pub fn handle_broker_event(&mut self, observation: Observation) {
        match observation {
            // An empty message only clears a topic.
            Observation::Message(message) if message.payload.is_empty() => {}
            Observation::Message(message) if message.topic.starts_with("homeassistant/") => {
                self.handle_discovery(&message)
            }
            Observation::Message(message) => self.handle_message(&message),
            Observation::Loss(reason) => {
                self.commands.set_lossy(true);
                self.commands.mark_all_as_possibly_lost();
                self.log(reason.into());
            }
        }
    }

    /// A subscriber learns only from the discovery that a point's state is assumed.
    fn handle_discovery(&mut self, message: &Message) {
        let config: Json = serde_json::from_str(&message.payload).unwrap();
        if let Some(path) = config["state_topic"].as_str().and_then(|topic| topic.strip_prefix(BASE)) {
            self.states.set_assumed(path, config["optimistic"] == true);
        }
    }

    fn handle_message(&mut self, message: &Message) {
        let Some(path) = message.topic.strip_prefix(BASE) else { return };
        let (parent, last_level) = path.rsplit_once('/').unwrap();
        if ["rfid", "result", "record"].contains(&last_level) {
            self.require(!message.retain, || format!("{path} is retained"));
        }
        let json = || serde_json::from_str::<Json>(&message.payload).unwrap();
        match last_level {
            "availability" => self.handle_availability(parent, message.payload == "online"),
            "record" => self.handle_row(parent, json()),
            "rfid" => self.handle_tag(json()["tag"].as_str().unwrap()),
            // Only the commands that are meant to be stale are sent without an id.
            "result" if json()["id"].is_null() => self.require(json()["ok"] == false, || "a stale command ran".into()),
            "result" => self.handle_result(&message.payload),
            _ => self.handle_state(path, &message.payload),
        }
    }

    fn handle_availability(&mut self, device: &str, is_online: bool) {
        self.log(format!("{device} online: {is_online}"));
        self.is_online.insert(device.to_owned(), is_online);
        if device == "d0" {
            self.outputs.set_online(is_online);
        }
    }

    fn handle_state(&mut self, path: &str, state: &str) {
        if !self.states.is_tracked(path) {
            return;
        }
        if let Some(record) = &mut self.record {
            record.record_published(path, state);
        }
        self.log(format!("published {path} {state}"));
        let result = self.states.handle_published(path, state);
        self.enforce(result);
        self.stats.states += 1;
    }

    fn handle_row(&mut self, device: &str, row: Json) {
        let result = self.record.as_mut().unwrap().handle_row(device, row);
        for (path, state) in self.enforce(result) {
            self.enforce(self.states.check_recorded(&path, &state));
        }
    }

    fn handle_tag(&mut self, tag: &str) {
        let read_at = self.unpublished_tags.remove(tag);
        let is_fresh = read_at.is_some_and(|time| time.elapsed() <= MAX_AGE);
        self.require(is_fresh, || format!("the tag {tag} was not read just now"));
        self.stats.events += 1;
    }

    fn handle_result(&mut self, text: &str) {
        self.log(format!("result {text}"));
        self.last_result = text.to_owned();
        let json: Json = serde_json::from_str(text).unwrap();
        let result = self.commands.handle_result(&json, &self.states);
        self.enforce(result);
        if json["ok"] == true {
            self.stats.commands_ok += 1;
        }
    }
}

/// The checks that the simulation calls for.
impl Checker {
    /// Checks that no output is on past its time, and that no result is overdue.
    pub fn check_deadlines(&mut self) {
        self.enforce(self.outputs.check_deadlines());
        let result = self.commands.check_deadlines();
        self.enforce(result);
    }

    pub fn are_all_online(&self, site: &Site) -> bool {
        site.responding_devices().all(|device| self.is_online.get(&device) == Some(&true))
    }

    /// Checks, after a while without faults, that every device is online and all that is published is true.
    pub fn check_recovered(&mut self, site: &Site) {
        self.check_deadlines();
        self.require(self.are_all_online(site), || format!("a device is still offline: {:?}", self.is_online));
        self.enforce(self.states.check_up_to_date());
        if let Some(record) = &mut self.record {
            let result = site.inputs.iter().try_for_each(|input| record.check_complete(&input.path));
            self.enforce(result);
        }
        self.commands.set_lossy(false);
        self.stats.quiet_phases += 1;
    }

    /// Checks the broker's retained messages. A new subscriber must get all that the present one has, with its
    /// discovery.
    pub fn check_retained(&self, retained: &BTreeMap<String, String>) {
        let require_payload = |path: &str, expected: Option<&str>| {
            let actual = retained.get(&format!("{BASE}{path}")).map(String::as_str);
            self.require(actual == expected, || {
                format!("the broker holds {actual:?} for {path}, and not {expected:?}")
            });
        };
        let require_topic = |suffix: &str| {
            let exists = retained.keys().any(|topic| topic.ends_with(suffix));
            self.require(exists, || format!("nothing is retained at …{suffix}"));
        };
        for (path, state) in self.states.published() {
            require_payload(path, state);
            require_topic(&format!("/{}/config", path.replace('/', "-")));
        }
        for (device, is_online) in &self.is_online {
            if *is_online {
                require_payload(&format!("{device}/availability"), Some("online"));
            }
        }
        require_payload("bridge/state", Some("online"));
        require_topic("/info");
    }

    /// Checks that a command has succeeded since `before`, and that a tag has been published if one was read.
    pub fn check_progress(&self, before: Stats, has_read_tag: bool) {
        let has_succeeded = self.stats.commands_ok > before.commands_ok;
        self.require(has_succeeded, || format!("a command failed in a quiet phase: {}", self.last_result));
        if has_read_tag {
            self.require(self.stats.events > before.events, || "a tag was lost in a quiet phase".into());
        }
    }
}
