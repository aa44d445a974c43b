//! Holds what the bridge publishes, and what the devices do, against what was asked and what is so.

pub mod outputs;
pub mod record;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde_json::Value as Json;
use tokio::time::Instant;

use super::broker::{Habits, Seen};
use super::guarded;
use record::RecordChecker;
use super::network::BASE;
use super::site::{GATE_TRAVEL, Site, Write, original_id};
use outputs::OutputChecker;
use crate::bridge::Change;

const UNKNOWN: &str = "None";
/// How long after it was so a state or an event may still be published.
const LATEST: Duration = Duration::from_secs(15);
/// Through a broker, the last reading is also published again, and offered until it is taken.
const LATEST_REPEAT: Duration = Duration::from_secs(3600);
const LONGEST_COMMAND: Duration = Duration::from_secs(90);
/// A board that could be reached for this long has no excuse for its watchdog.
const TIME_TO_FIND_A_BOARD: Duration = Duration::from_secs(40);
const LONGEST_STORM: Duration = Duration::from_secs(600);
const TRAIL: usize = 60;

struct Asked {
    write: Write,
    at: Instant,
    was_done: bool,
    is_answered: bool,
    /// It or its result may have been lost with a connection.
    is_excused: bool,
}

#[derive(Default)]
struct Truth {
    present: String,
    /// Earlier states, and until when each held.
    past: VecDeque<(String, Instant)>,
    published: Option<String>,
    is_assumed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stats {
    pub commands: u64,
    pub commands_ok: u64,
    pub states: u64,
    pub events: u64,
    pub quiet_phases: u64,
    /// How often a guarded output was written.
    pub guarded_writes: u64,
    /// Reloads and restarts that changed an id, a port, a role or the set of devices.
    pub site_changes: u64,
    /// How often each was seen to do its work.
    pub alarms: u64,
    pub fail_safes: u64,
    pub min_off_refusals: u64,
    pub runs_by_direction: u64,
}

impl std::ops::AddAssign for Stats {
    fn add_assign(&mut self, other: Self) {
        self.commands += other.commands;
        self.commands_ok += other.commands_ok;
        self.states += other.states;
        self.events += other.events;
        self.quiet_phases += other.quiet_phases;
        self.guarded_writes += other.guarded_writes;
        self.site_changes += other.site_changes;
        self.alarms += other.alarms;
        self.fail_safes += other.fail_safes;
        self.min_off_refusals += other.min_off_refusals;
        self.runs_by_direction += other.runs_by_direction;
    }
}

pub struct Checker {
    heading: String,
    start: Instant,
    trail: VecDeque<(Instant, String)>,
    truths: BTreeMap<String, Truth>,
    asked: BTreeMap<u64, Asked>,
    is_online: BTreeMap<String, bool>,
    tags_read: BTreeMap<String, Instant>,
    last_pulses: BTreeMap<String, Instant>,
    reachable_since: Option<Instant>,
    last_result: String,
    latest_state: Duration,
    /// The network has lost something since the last calm.
    is_lossy: bool,
    stats: Stats,
    family: &'static str,
    is_guarded: bool,
    outputs: OutputChecker,
    historian: Option<RecordChecker>,
}

impl Checker {
    pub fn new(seed: u64, site: &Site, habits: Option<&Habits>) -> Self {
        Self {
            heading: format!("seed {seed}\n{}{:?}\n{habits:?}", site.yaml(0), site.controls),
            start: Instant::now(),
            trail: VecDeque::new(),
            truths: BTreeMap::new(),
            asked: BTreeMap::new(),
            is_online: BTreeMap::new(),
            tags_read: BTreeMap::new(),
            last_pulses: BTreeMap::new(),
            reachable_since: Some(Instant::now()),
            last_result: String::new(),
            latest_state: if habits.is_some() { LATEST_REPEAT } else { LATEST },
            is_lossy: false,
            stats: Stats::default(),
            family: site.family,
            is_guarded: site.is_guarded,
            outputs: OutputChecker::new(site.has_direction),
            historian: site.is_recorded.then(RecordChecker::default),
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

    pub fn enforce(&self, result: Result<(), String>) {
        self.require(result.is_ok(), || result.clone().unwrap_err());
    }

    /// No result will come of what was under way.
    pub fn record_crash(&mut self) {
        self.asked.values_mut().for_each(|asked| asked.is_excused = true);
        self.outputs.record_crash();
    }

    pub fn note(&mut self, line: String) {
        if self.trail.len() >= TRAIL {
            self.trail.pop_front();
        }
        self.trail.push_back((Instant::now(), line));
    }

    pub fn require(&self, holds: bool, message: impl FnOnce() -> String) {
        let show = |(at, line): &(Instant, String)| format!("{:10.3} {line}\n", (*at - self.start).as_secs_f64());
        assert!(holds, "{}\n{}{}", self.heading, self.trail.iter().map(show).collect::<String>(), message());
    }

    pub fn set_reachable(&mut self, is_reachable: bool) {
        self.reachable_since = is_reachable.then(|| self.reachable_since.unwrap_or_else(Instant::now));
    }

    pub fn record_true_state(&mut self, path: &str, state: String) {
        let truth = self.truths.entry(path.to_owned()).or_default();
        truth.past.retain(|(_, until)| until.elapsed() <= self.latest_state);
        truth.past.push_back((std::mem::replace(&mut truth.present, state), Instant::now()));
    }

    pub fn is_true_state(&self, path: &str, state: &str) -> bool {
        self.truths.get(path).is_some_and(|truth| truth.present == state)
    }

    pub fn record_tag_read(&mut self, tag: String) {
        self.tags_read.retain(|_, at| at.elapsed() <= LATEST);
        self.tags_read.insert(tag, Instant::now());
    }

    /// A bridge that has only just started cannot know of a pulse.
    pub fn record_restart(&mut self) {
        self.last_pulses.clear();
    }

    /// The id to send it under.
    pub fn record_command(&mut self, write: &Write) -> u64 {
        self.stats.commands += 1;
        let id = self.stats.commands;
        self.note(format!("command {id}: {} {}", write.path, write.payload));
        let (write, at, is_excused) = (write.clone(), Instant::now(), self.is_lossy);
        self.asked.insert(id, Asked { write, at, was_done: false, is_answered: false, is_excused });
        id
    }

    /// The command has reached nobody, so it must never run.
    pub fn record_undelivered(&mut self, id: u64) {
        self.asked.remove(&id);
    }

    /// States and results may be that much later. A tag may not.
    pub fn record_pause(&mut self, pause: Duration) {
        self.reachable_since = Some(Instant::now() + pause);
        self.outputs.excuse_until(Instant::now() + pause);
        self.asked.values_mut().for_each(|asked| asked.at += pause);
        self.truths.values_mut().flat_map(|truth| &mut truth.past).for_each(|(_, until)| *until += pause);
    }

    /// Takes a line of the simulators' record.
    pub fn take_record(&mut self, line: String) {
        let action = line.strip_prefix("= ").map(str::to_owned);
        if line == super::wire::REQUEST_END_LOST || line.starts_with("> ") {
            self.outputs.set_request_lingering(line == super::wire::REQUEST_END_LOST);
        }
        // A Laurent's timed reports would crowd all else out of the trail.
        let is_routine =
            line.starts_with("> #M,") && !["(", "RFID", "ISMS", "EIN"].iter().any(|mark| line.contains(mark));
        if !is_routine {
            self.note(line);
        }
        if let Some((load, is_on)) =
            action.as_deref().filter(|_| self.is_guarded).and_then(|action| guarded::action(self.family, action))
        {
            self.stats.guarded_writes += 1;
            let result = self.outputs.take_deed(load, is_on);
            return self.enforce(result);
        }
        match action.as_deref() {
            None => {}
            Some("reboot") => {
                self.outputs.record_reboot();
                ["d0/relay_1", "d0/relay_2"].into_iter().for_each(|path| self.record_true_state(path, "OFF".into()));
            }
            Some(action) if action.ends_with("(watchdog)") => {
                let is_excused = self.reachable_since.is_none_or(|since| since.elapsed() < TIME_TO_FIND_A_BOARD);
                self.require(is_excused, || "a watchdog fired while its board could be reached".into());
            }
            // Old firmware's reports are switched on, which moves nothing.
            Some(action) if action.starts_with("EVT ") || action.starts_with("DAT ") => {}
            Some(action) => self.take_deed(action),
        }
    }

    fn take_deed(&mut self, action: &str) {
        let candidates = self.asked.values_mut().filter(|asked| !asked.was_done && asked.write.action == action);
        let write = candidates.min_by_key(|asked| asked.is_answered).map(|asked| {
            asked.was_done = true;
            asked.write.clone()
        });
        self.require(write.is_some(), || format!("`{action}` was done unasked, or twice"));
        match write {
            Some(Write { path, state: Some(state), .. }) => self.record_true_state(&path, state),
            _ => {
                let last = self.last_pulses.insert(action.to_owned(), Instant::now());
                self.require(last.is_none_or(|at| at.elapsed() >= GATE_TRAVEL), || "a moving gate was pulsed".into());
            }
        }
    }

    pub fn take_change(&mut self, change: Change) {
        match change {
            Change::State { device, point, text, .. } => {
                self.take_state(format!("{}/{}", original_id(&device), point.name), text, point.assumed)
            }
            Change::Availability(device, is_online) => self.take_availability(&original_id(&device), is_online),
            Change::Removed(device) => self.take_availability(&original_id(&device), false),
            Change::Event { event, .. } if event.point == "rfid" => self.take_tag(event.details[0].1.as_str().unwrap()),
            Change::Result { json, .. } if !json.contains(r#""id":"#) => {
                self.stats.min_off_refusals += u64::from(json.contains("min_off"));
                self.note(format!("result {json}"))
            }
            Change::Result { json, .. } => self.take_result(&json),
            _ => {}
        }
    }

    /// Takes what a subscriber gets.
    pub fn take_seen(&mut self, seen: Seen) {
        let message = match seen {
            Seen::Message(message) => message,
            Seen::Loss(what) => {
                self.is_lossy = true;
                self.asked.values_mut().for_each(|asked| asked.is_excused = true);
                return self.note(what.into());
            }
        };
        let json = || serde_json::from_str::<Json>(&message.payload).unwrap();
        if message.topic.starts_with("homeassistant/") && !message.payload.is_empty() {
            let config = json();
            let path = config["state_topic"].as_str().and_then(|topic| topic.strip_prefix(BASE));
            path.and_then(|path| self.truths.get_mut(path))
                .into_iter()
                .for_each(|it| it.is_assumed = config["optimistic"] == true);
        }
        let Some(path) = message.topic.strip_prefix(BASE).filter(|_| !message.payload.is_empty()) else { return };
        let (start, last) = path.rsplit_once('/').unwrap();
        self.require(!message.retain || !["rfid", "result", "record"].contains(&last), || {
            format!("{path} is retained")
        });
        match last {
            "availability" => self.take_availability(start, message.payload == "online"),
            "record" => self.take_row(start, json()),
            "rfid" => self.take_tag(json()["tag"].as_str().unwrap()),
            "result" if json()["id"].is_null() => self.require(json()["ok"] == false, || "a stale command ran".into()),
            "result" => self.take_result(&message.payload),
            _ => self.take_state(path.into(), message.payload, self.truths.get(path).is_some_and(|it| it.is_assumed)),
        }
    }

    fn take_availability(&mut self, device: &str, is_online: bool) {
        self.note(format!("{device} online: {is_online}"));
        self.is_online.insert(device.to_owned(), is_online);
        if device == "d0" {
            self.outputs.set_online(is_online);
        }
    }

    fn take_row(&mut self, device: &str, row: Json) {
        let values = self.historian.as_mut().unwrap().take_row(device, row);
        self.enforce(values.clone().map(drop));
        for (path, state) in values.unwrap() {
            let was_so =
                |it: &Truth| it.present == state || it.past.iter().any(|(past, _)| *past == state || past.is_empty());
            self.require(state == UNKNOWN || self.truths.get(&path).is_none_or(was_so), || {
                format!("{path} was never {state}")
            });
        }
    }

    fn take_tag(&mut self, tag: &str) {
        let is_live = self.tags_read.remove(tag).is_some_and(|at| at.elapsed() <= LATEST);
        self.require(is_live, || format!("the tag {tag} was not read just now"));
        self.stats.events += 1;
    }

    /// A new subscriber would get all that the last one has, and the discovery for it.
    pub fn check_stored(&self, stored: &BTreeMap<String, String>) {
        let states = self.truths.iter().map(|(path, truth)| (path.clone(), truth.published.clone()));
        let online =
            self.is_online.iter().filter(|(_, is_online)| **is_online).map(|(id, _)| format!("{id}/availability"));
        for (path, state) in states.chain(online.chain(["bridge/state".into()]).map(|it| (it, Some("online".into())))) {
            let held = stored.get(&format!("{BASE}{path}"));
            self.require(held == state.as_ref(), || format!("the broker holds {held:?} for {path}, and not {state:?}"));
        }
        for ending in
            self.truths.keys().map(|path| format!("/{}/config", path.replace('/', "-"))).chain(["/info".into()])
        {
            self.require(stored.keys().any(|topic| topic.ends_with(&ending)), || {
                format!("nothing is stored at …{ending}")
            });
        }
    }

    fn take_state(&mut self, path: String, text: String, is_assumed: bool) {
        let Some(truth) = self.truths.get_mut(&path) else { return };
        // What a setting was before its first write is not followed.
        let is_like = |state: &str| state == text || state.is_empty();
        let was_so = truth.past.iter().any(|(state, until)| is_like(state) && until.elapsed() <= self.latest_state);
        let is_true = text == UNKNOWN || text == truth.present || was_so || truth.published.as_ref() == Some(&text);
        (truth.published, truth.is_assumed) = (Some(text.clone()), is_assumed);
        self.historian.iter_mut().for_each(|historian| historian.record_published(&path, &text));
        self.note(format!("published {path} {text}"));
        self.require(is_true, || format!("{path} is {}, and was not {text} just now", self.truths[&path].present));
        self.stats.states += 1;
    }

    fn take_result(&mut self, json: &str) {
        self.note(format!("result {json}"));
        self.last_result = json.to_owned();
        let result: Json = serde_json::from_str(json).unwrap();
        let id = result["id"].as_u64().unwrap();
        self.require(self.asked.get(&id).is_some_and(|asked| !asked.is_answered), || "a second result".into());
        let Some(mut asked) = self.asked.remove(&id) else { return };
        // Of two like commands whose results are still on their way, the wrong one may have been given the action.
        if asked.was_done != (result["ok"] == true) && result["error"] != "mismatch" {
            let is_twin = |other: &&mut Asked| other.write.action == asked.write.action && other.was_done != asked.was_done;
            if let Some(twin) = self.asked.values_mut().find(is_twin) {
                std::mem::swap(&mut twin.was_done, &mut asked.was_done);
            }
        }
        self.stats.commands_ok += u64::from(result["ok"] == true);
        if let (Some(state), Some(true)) = (&asked.write.state, result["ok"].as_bool()) {
            let is_true_state = self.is_true_state(&asked.write.path, state);
            self.require(asked.was_done || is_true_state || result["confirmed"] == false, || {
                "the result is ok, and nothing was done".into()
            });
        }
        // A request whose end was damaged lies in the device until the next one ends it.
        if result["error"] == "timeout" && !asked.was_done {
            asked.is_answered = true;
            self.asked.insert(id, asked);
        }
    }

    pub fn check_deadlines(&mut self) {
        self.enforce(self.outputs.check_times());
        let is_owed = |asked: &Asked| !asked.is_answered && !asked.is_excused;
        self.asked.retain(|_, asked| is_owed(asked) || asked.at.elapsed() <= LONGEST_STORM);
        let overdue = self.asked.iter().find(|(_, asked)| is_owed(asked) && asked.at.elapsed() > LONGEST_COMMAND);
        self.require(overdue.is_none(), || format!("command {:?} has no result", overdue.map(|(id, _)| id)));
    }

    /// Since `before`, a command has worked and any tag has been published.
    pub fn check_useful(&self, before: Stats, has_read_tag: bool) {
        let has_worked = self.stats.commands_ok > before.commands_ok;
        self.require(has_worked, || format!("a command failed on a calm line: {}", self.last_result));
        self.require(self.stats.events > before.events || !has_read_tag, || "a tag was lost on a calm line".into());
    }

    pub fn are_all_online(&self, site: &Site) -> bool {
        site.responding_devices().all(|device| self.is_online.get(&device) == Some(&true))
    }

    /// After a while without faults, all that is published is so.
    pub fn check_calm(&mut self, site: &Site) {
        self.check_deadlines();
        self.require(self.are_all_online(site), || format!("a device is still offline: {:?}", self.is_online));
        for (path, Truth { present, published, is_assumed, .. }) in &self.truths {
            let is_right = published.as_ref().is_some_and(|text| text == present || *is_assumed && text == UNKNOWN);
            self.require(is_right, || format!("{path} is {present}, and is published as {published:?}"));
        }
        for input in &site.inputs {
            let result = self.historian.as_mut().map_or(Ok(()), |historian| historian.check_calm(&input.path));
            self.enforce(result);
        }
        self.is_lossy = false;
        self.stats.quiet_phases += 1;
    }
}
