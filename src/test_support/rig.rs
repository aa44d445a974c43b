//! A test bench that runs the real configuration, scheduler and drivers against a simulated bus, on a clock that jumps
//! from one deadline to the next.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::{config, seeded, simulator};
use crate::behaviour::{HostEvent, Revision};
use crate::bridge::{DeviceSettings, Payload};
use crate::line::{Key, LineMeters, Observer, Recorder, RetireReason, Scheduler, Station, StationMeters};
use crate::model::{Action, Command, ErrorCode, Outcome, Point, SavedState, Ticket, Trust, Update};
use crate::sim::Bus;

#[derive(Default)]
struct UpdateLog(Mutex<Vec<(Key, Update)>>);

impl Observer for UpdateLog {
    fn observe(&self, key: Key, update: Update) {
        self.0.lock().unwrap().push((key, update));
    }
}

/// One line with its devices and their simulators. Times are given in milliseconds.
pub struct Rig {
    pub scheduler: Scheduler,
    pub meters: Arc<LineMeters>,
    pub bus: Bus,
    pub now: Instant,
    /// The device that commands go to, and that the queries are about.
    pub focus: Key,
    /// Every frame that the bridge sent, and when.
    pub wire: Vec<(Instant, String)>,
    /// The frames in `wire` as bytes, for a binary protocol.
    pub wire_bytes: Vec<Vec<u8>>,
    devices: Vec<DeviceSettings>,
    station_meters: Arc<StationMeters>,
    update_log: Arc<UpdateLog>,
    /// Requests that must come next, and the replies to give in the simulator's place.
    script: VecDeque<(String, Vec<u8>)>,
    /// Requests that may come at any time, and the reply to give once in the simulator's place.
    overrides: Vec<(String, Vec<u8>)>,
    last_ticket: Ticket,
}

impl Rig {
    /// One device that has had a second to come online. `settings` are its keys in YAML's flow style, and `controls`
    /// are sent to its simulator first.
    pub fn new(family: &str, settings: &str, controls: &[&str]) -> Self {
        let mut rig = Self::line(family, &[settings], &[], controls);
        rig.run(1000);
        rig
    }

    /// Devices on one line that has only just been opened, and simulators at `addresses`.
    pub fn line(family: &str, devices: &[&str], addresses: &[&str], controls: &[&str]) -> Self {
        Self::recorded_line(family, devices, addresses, controls, Recorder::default())
    }

    pub fn recorded_line(
        family: &str,
        devices: &[&str],
        addresses: &[&str],
        controls: &[&str],
        recorder: Recorder,
    ) -> Self {
        let mut yaml = "devices:\n".to_owned();
        for (index, settings) in devices.iter().enumerate() {
            let port = match family {
                _ if settings.contains("port:") => "",
                "laurent" => "port: 'tcp://device:2424',",
                _ => "port: /dev/line,",
            };
            yaml += &format!("  d{index}: {{type: {family}, {port} {settings}}}\n");
        }
        let devices = config(yaml.as_bytes()).unwrap().devices;
        let now = Instant::now();
        let addresses: Vec<_> = addresses.iter().map(|address| (*address).to_owned()).collect();
        let summary = devices[0].station.profile.summary();
        let model = summary["model"].as_str().filter(|_| matches!(family, "custom" | "modbus"));
        let mut bus = simulator(family, model, &addresses, now);
        for control in controls {
            bus.control(control, now).unwrap();
        }
        bus.log.clear();
        let line = devices[0].line.clone();
        let update_log = Arc::<UpdateLog>::default();
        let station_meters = Arc::<StationMeters>::default();
        let meters = Arc::new(LineMeters::new(recorder));
        let mut scheduler = Scheduler::new(line, devices[0].station.profile.framing(), meters.clone(), now);
        for (key, device) in (0..).zip(&devices) {
            scheduler
                .add(Station::new(key, device.station.clone(), station_meters.clone(), update_log.clone(), now), now);
        }
        scheduler.handle_opened(now);
        Self {
            scheduler,
            meters,
            bus,
            now,
            focus: 0,
            wire: Vec::new(),
            wire_bytes: Vec::new(),
            devices,
            station_meters,
            update_log,
            script: VecDeque::new(),
            overrides: Vec::new(),
            last_ticket: 0,
        }
    }

    /// The counters of all devices together.
    pub fn station_meters(&self) -> &StationMeters {
        &self.station_meters
    }

    pub fn devices(&self) -> &[DeviceSettings] {
        &self.devices
    }

    /// Lets `millis` pass, or stops earlier once `done` is true.
    pub fn run_until(&mut self, millis: u64, done: impl Fn(&Self) -> bool) {
        let end = self.now + Duration::from_millis(millis);
        while !done(self) {
            let arrived = self.bus.advance(self.now);
            if !arrived.is_empty() {
                self.scheduler.receive(&arrived, self.now);
            } else if let Some(bytes) = self.scheduler.advance(self.now) {
                self.handle_request(&bytes);
            } else if !done(self) {
                let next = self.scheduler.deadline().into_iter().chain(self.bus.deadline()).fold(end, Instant::min);
                self.now = next.max(self.now + Duration::from_micros(1));
            }
            if self.now >= end {
                return;
            }
        }
    }

    /// Passes a request to the simulator, unless the script or an override has a reply for it.
    fn handle_request(&mut self, bytes: &[u8]) {
        self.wire.push((self.now, String::from_utf8_lossy(bytes).into_owned()));
        self.wire_bytes.push(bytes.to_vec());
        // Even an unpaced exchange takes time, or `poll: 0s` would never let the clock move.
        self.now += Duration::from_micros(50);
        if let Some((request, reply)) = self.script.pop_front() {
            assert_eq!(String::from_utf8_lossy(bytes), request);
            self.scheduler.receive(&reply, self.now);
        } else if let Some(index) = self.overrides.iter().position(|(request, _)| request.as_bytes() == bytes) {
            let (_, reply) = self.overrides.remove(index);
            self.scheduler.receive(&reply, self.now);
        } else {
            self.bus.receive(bytes, self.now);
        }
    }

    pub fn run(&mut self, millis: u64) -> &mut Self {
        self.run_until(millis, |_| false);
        self
    }

    /// Sends a control line to the simulator, and lets a moment pass.
    pub fn control(&mut self, line: &str) -> &mut Self {
        self.bus.control(line, self.now).unwrap();
        self.run(5)
    }

    pub fn unplug(&mut self) {
        self.scheduler.handle_closed("unplugged", self.now);
    }

    pub fn plug_in(&mut self) {
        self.scheduler.handle_opened(self.now);
    }

    /// Closes the connection from the other end. Returns true if that counts as an idle close, and not yet as an
    /// outage.
    pub fn close_from_peer(&mut self) -> bool {
        self.scheduler.handle_peer_close("closed", self.now)
    }

    /// Starts a clean stop of the bridge.
    pub fn stop(&mut self) {
        self.scheduler.shut_down(|_| true, RetireReason::Stop, self.now);
    }

    /// Sends an event to the behaviours of the device in focus.
    pub fn send_event(&mut self, event: HostEvent) -> &mut Self {
        self.scheduler.handle_event(self.focus, event, self.now);
        self
    }

    fn new_station(&self) -> Station {
        Station::new(
            self.focus,
            self.devices[self.focus as usize].station.clone(),
            Arc::default(),
            self.update_log.clone(),
            self.now,
        )
    }

    /// Sets the device in focus up again, as a reload with other settings does.
    pub fn reload(&mut self) {
        self.reload_with(|_| {});
    }

    /// Like [`Self::reload`], but lets `prepare` change the new station before it takes over.
    pub fn reload_with(&mut self, prepare: impl FnOnce(&mut Station)) {
        let mut station = self.new_station();
        station.set_predecessor(self.focus);
        prepare(&mut station);
        self.scheduler.add(station, self.now);
    }

    /// Restarts with only the device in focus, and nothing but what it has saved.
    pub fn crash_and_restart(&mut self) {
        self.restart_with(|_| {});
    }

    /// Like [`Self::crash_and_restart`], but lets `prepare` change the station before it starts.
    pub fn restart_with(&mut self, prepare: impl FnOnce(&mut Station)) {
        let mut station = self.new_station();
        station.restore(&self.saved().after_downtime(), Trust::Full, self.now);
        prepare(&mut station);
        let (line, framing) = (self.devices[0].line.clone(), self.scheduler.framing());
        self.scheduler = Scheduler::new(line, framing, self.meters.clone(), self.now);
        self.scheduler.add(station, self.now);
        self.scheduler.handle_opened(self.now);
    }

    fn last_save(&self) -> Option<(SavedState, Revision)> {
        let mut saves = self.updates(|update| match update {
            Update::Save(state, revision) => Some(((**state).clone(), *revision)),
            _ => None,
        });
        saves.pop()
    }

    pub fn saved(&self) -> SavedState {
        self.last_save().map(|(state, _)| state).unwrap_or_default()
    }

    /// Reports the result of writing all that the device has saved so far.
    pub fn store(&mut self, result: Result<(), &str>) -> &mut Self {
        let revision = self.last_save().map_or(0, |(_, revision)| revision);
        self.send_event(HostEvent::Stored(revision, result.map_err(str::to_owned)))
    }

    /// What the bridge has done by itself, each as `cause point value code`.
    pub fn acted_events(&self) -> Vec<String> {
        self.updates(|update| {
            let Update::Acted(command) = update else { return None };
            let code = command.error.as_ref().map_or("ok", |(code, _)| code.name());
            Some(format!("{} {} {} {code}", command.origin.cause.name(), command.point, command.value))
        })
    }

    /// Gives the bridge these bytes as if the device had sent them.
    pub fn inject(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.scheduler.receive(bytes.as_ref(), self.now);
        self.run(1)
    }

    /// Expects exactly these requests next, and gives them these replies.
    pub fn script(&mut self, exchanges: &[(&str, &str)]) -> &mut Self {
        self.script.extend(exchanges.iter().map(|(request, reply)| ((*request).to_owned(), reply.as_bytes().to_vec())));
        self
    }

    /// Gives this reply to the next such request, whenever it comes. The simulator does not get the request.
    pub fn override_reply(&mut self, request: &str, reply: &str) -> &mut Self {
        self.overrides.push((request.to_owned(), reply.as_bytes().to_vec()));
        self
    }

    /// Runs until all scripted requests have come.
    pub fn finish_script(&mut self) -> &mut Self {
        self.run_until(60_000, |rig| rig.script.is_empty());
        assert_eq!(self.script, [], "these requests never came");
        self
    }

    fn queue(&mut self, command: Result<Command, String>) -> Ticket {
        self.last_ticket += 1;
        let submitted = match command {
            Ok(command) => self.scheduler.submit(self.focus, self.last_ticket, command, self.now),
            Err(reason) => Err(ErrorCode::Invalid.with_message(reason)),
        };
        if let Err(outcome) = submitted {
            self.update_log.observe(self.focus, Update::Done(self.last_ticket, outcome));
        }
        self.last_ticket
    }

    /// Queues a command, without letting time pass.
    pub fn submit(&mut self, point: &str, payload: &str) -> Ticket {
        self.submit_with(point, payload, |_| {})
    }

    pub fn submit_with(&mut self, point: &str, payload: &str, edit: impl FnOnce(&mut Command)) -> Ticket {
        let payload = Payload::parse(payload.as_bytes());
        if point == "raw" {
            return self.queue(payload.raw_command());
        }
        let point = self.point(point);
        let options = self.devices[self.focus as usize].options.merged(&point).unwrap_or_default();
        let mut command = payload.command(&point, &options);
        if let Ok(command) = &mut command {
            edit(command);
        }
        self.queue(command)
    }

    /// Waits for a command's outcome, and checks that there is exactly one.
    pub fn outcome(&mut self, ticket: Ticket) -> Outcome {
        let outcomes = |rig: &Self| {
            let update_log = rig.update_log.0.lock().unwrap();
            let outcomes = update_log.iter().filter_map(|(_, update)| match update {
                Update::Done(done, outcome) if *done == ticket => Some(outcome.clone()),
                _ => None,
            });
            outcomes.collect::<Vec<_>>()
        };
        self.run_until(120_000, |rig| !outcomes(rig).is_empty());
        assert_eq!(self.script, [], "these requests never came");
        let [outcome] = &outcomes(self)[..] else { panic!("not exactly one outcome") };
        outcome.clone()
    }

    /// Waits for a command's outcome, and returns `ok` or the error's code.
    pub fn code(&mut self, ticket: Ticket) -> &'static str {
        self.outcome(ticket).code().map_or("ok", ErrorCode::name)
    }

    /// Runs a command to its end, and returns `ok` or the error's code.
    pub fn set(&mut self, point: &str, payload: &str) -> &'static str {
        let ticket = self.submit(point, payload);
        self.code(ticket)
    }

    /// Sends a raw frame, and returns the reply.
    pub fn raw(&mut self, frame: &str) -> String {
        let ticket = self.submit("raw", frame);
        let outcome = self.outcome(ticket);
        outcome.reply.unwrap_or_else(|| panic!("{frame}: {:?}", outcome.error))
    }

    /// Reads a point now.
    pub fn get(&mut self, point: &str) -> String {
        let ticket = self.queue(Ok(Command::new(point, Action::Read)));
        self.outcome(ticket);
        self.value(point)
    }

    /// What `pick` finds in each update about the device in focus.
    pub fn updates<T>(&self, pick: impl Fn(&Update) -> Option<T>) -> Vec<T> {
        let update_log = self.update_log.0.lock().unwrap();
        update_log.iter().filter(|(key, _)| *key == self.focus).filter_map(|(_, update)| pick(update)).collect()
    }

    /// Every value that a point has had, without repeats.
    pub fn history(&self, point: &str) -> Vec<String> {
        let mut values = self.updates(|update| match update {
            Update::Value(name, value) if name == point => Some(value.to_string()),
            _ => None,
        });
        values.dedup();
        values
    }

    pub fn value(&self, point: &str) -> String {
        self.history(point).pop().unwrap_or_else(|| panic!("{point} has never had a value"))
    }

    /// The present values of several points. Both the names and the values are separated by spaces.
    pub fn values(&self, points: &str) -> String {
        points.split(' ').map(|point| self.value(point)).collect::<Vec<_>>().join(" ")
    }

    /// The device's present points, by name.
    pub fn points(&self) -> BTreeMap<String, Point> {
        let mut lists = self.updates(|update| match update {
            Update::Points(points) | Update::PartialPoints(points) => Some(points.clone()),
            _ => None,
        });
        let points = lists.pop().unwrap_or_default();
        points.into_iter().map(|point| (point.name.clone(), point)).collect()
    }

    pub fn point(&self, name: &str) -> Point {
        self.points().remove(name).unwrap_or_else(|| panic!("there is no point {name}"))
    }

    /// How many points have a name with this prefix.
    pub fn count(&self, prefix: &str) -> usize {
        self.points().keys().filter(|name| name.starts_with(prefix)).count()
    }

    /// Each event as `point kind key=value…`.
    pub fn events(&self) -> Vec<String> {
        self.updates(|update| {
            let Update::Event(event) = update else { return None };
            let details = event.details.iter().map(|(key, value)| format!(" {key}={value}"));
            Some(format!("{} {}{}", event.point, event.kind, details.collect::<String>()))
        })
    }

    /// Each time that the device came online (true) or went offline (false).
    pub fn availability(&self) -> Vec<bool> {
        self.updates(|update| {
            matches!(update, Update::Online | Update::Offline(..)).then_some(*update == Update::Online)
        })
    }

    pub fn is_online(&self) -> bool {
        self.availability().last() == Some(&true)
    }

    /// The messages that the device's updates would put in the log, one on each line.
    pub fn log(&self) -> String {
        let line = |update: &Update| match update {
            Update::Offline(_, text)
            | Update::Error(_, text)
            | Update::Warning(text)
            | Update::SafetyAlert(text)
            | Update::EventDropped(text) => Some(text.clone()),
            _ => None,
        };
        self.updates(line).join("\n")
    }

    /// The device's last identity, as `model|firmware|serial`.
    pub fn identity(&self) -> String {
        let mut identities = self.updates(|update| match update {
            Update::Identity(identity) => Some(identity.clone()),
            _ => None,
        });
        let Some(identity) = identities.pop() else { return String::new() };
        [identity.model, identity.firmware, identity.serial].map(Option::unwrap_or_default).join("|")
    }

    /// How many of the frames that were sent contain this text.
    pub fn sent(&self, text: &str) -> usize {
        self.wire.iter().filter(|(_, frame)| frame.contains(text)).count()
    }

    /// What the simulator has carried out.
    pub fn device_actions(&self) -> Vec<&str> {
        self.bus.log.iter().filter_map(|line| line.strip_prefix("= ")).collect()
    }
}

/// Checks that no input in the middle of a job makes the driver panic, and that it makes no difference how the bytes
/// are split. `pattern` is a regular expression for input that is nearly right.
pub fn check_any_input(make: impl Fn() -> Rig, pattern: &str) {
    let nearly_right = proptest::string::string_regex(pattern).unwrap().prop_map(String::into_bytes);
    let input = prop::collection::vec(prop_oneof![6 => nearly_right, 1 => any::<Vec<u8>>()], 1..12);
    let cases = (input, 0..40usize, 1..9usize);
    let result = TestRunner::new(seeded(200)).run(&cases, |(input, exchanges, size)| {
        let [whole, split] = [usize::MAX, size].map(|size| {
            let mut rig = make();
            let start = rig.wire.len();
            rig.run_until(5000, |rig| rig.wire.len() > start + exchanges);
            for piece in &input {
                for chunk in piece.chunks(size) {
                    rig.scheduler.receive(chunk, rig.now);
                }
                _ = rig.scheduler.advance(rig.now);
            }
            // The two rigs start at different times, which a saved state would show.
            rig.run(3000).updates(|update| (!matches!(update, Update::Save(..))).then(|| update.clone()))
        });
        prop_assert_eq!(whole, split);
        Ok(())
    });
    result.unwrap();
}
