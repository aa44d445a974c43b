//! A fixture with the real bridge and two simulated modules, each on a port of its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value as Json;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use super::site::{FOLDER, Site};
use super::storage::MockStateFile;
use super::wire::{self, Wire};
use super::{HOUR, new_bridge};
use crate::bridge::{Bridge, Change, CommandRequest, Lines, Payload, Verb};
use crate::daemon::settings_history::{self, SettingsFolder};
use crate::test_support::config;

/// A kind of module, with what it takes to simulate and to configure one.
#[derive(Clone, Copy, Debug)]
pub struct Module {
    pub family: &'static str,
    /// Further keys of the device's configuration, as YAML.
    pub keys: &'static str,
    /// The name of the module's description in this folder, or `sunspec`, if it needs one.
    pub model: Option<&'static str>,
    pub address: Option<&'static str>,
    /// The control lines that set its simulator up.
    pub controls: &'static [&'static str],
    /// The output that the tests switch.
    pub output: &'static str,
}

impl Module {
    fn description_path(&self) -> Option<String> {
        self.model.map(|model| if model == "sunspec" { model.into() } else { format!("{FOLDER}/{model}.yaml") })
    }

    fn connect_to(&self, port: String) -> Wire {
        let site = Site {
            family: self.family,
            model: self.description_path(),
            addresses: self.address.into_iter().map(str::to_owned).collect(),
            controls: self.controls.iter().map(|control| (*control).to_owned()).collect(),
            ..Site::default()
        };
        let mut wire = Wire::new(&site, false);
        wire.move_to(port);
        wire
    }

    /// Returns the output's new level, if this line of the simulator's log is a write to the output.
    fn parse_write(&self, line: &str) -> Option<bool> {
        let action = line.strip_prefix("= ")?;
        let level = action.split(' ').skip_while(|word| *word != self.output).nth(1)?;
        Some(matches!(level, "1" | "ON"))
    }
}

/// A configured device: its id, the number of its port, and its `points`, in which `OUT` stands for its output.
pub type Device<'a> = (&'a str, usize, &'a str);

pub struct Fixture {
    modules: [Module; 2],
    pub wires: [Wire; 2],
    pub bridge: Arc<Bridge>,
    /// The lines exist only while the bridge is running.
    lines: Option<Lines>,
    state_file: MockStateFile,
    state_file_task: Option<JoinHandle<()>>,
    /// Whether each module's output is on.
    levels: [bool; 2],
    results: Vec<String>,
    /// Each event on `acted`, as its cause, value and outcome.
    pub acted_events: Vec<String>,
    /// Each event on `changed`, without its time.
    pub changed_events: Vec<Json>,
    /// The states that each point has had, without repeats.
    pub states: HashMap<String, Vec<String>>,
    /// Where the bridge keeps copies of settings, if it does.
    pub settings_folder: Option<SettingsFolder>,
    /// The task that keeps them, and what would stop it cleanly.
    settings_keeper: Option<(JoinHandle<()>, oneshot::Sender<()>)>,
}

/// Port 0 has the first module, and port 1 the second. Port 2 is for the first to be moved to.
pub fn port(number: usize) -> String {
    format!("/dev/fixture{number}")
}

impl Fixture {
    pub fn new(modules: [Module; 2]) -> Self {
        let wires = [0, 1].map(|index| modules[index].connect_to(port(index)));
        wire::install(&wires);
        Self {
            modules,
            wires,
            bridge: new_bridge(),
            lines: None,
            state_file: MockStateFile::default(),
            state_file_task: None,
            levels: [false; 2],
            results: Vec::new(),
            acted_events: Vec::new(),
            changed_events: Vec::new(),
            states: HashMap::new(),
            settings_folder: None,
            settings_keeper: None,
        }
    }

    /// Collects what the modules have done and the bridge has published since the last call.
    fn observe(&mut self) {
        for (index, wire) in self.wires.iter_mut().enumerate() {
            for line in wire.take_log() {
                if let Some(is_on) = self.modules[index].parse_write(&line) {
                    self.levels[index] = is_on;
                }
            }
        }
        while let Some(change) = self.bridge.next_change() {
            match change {
                Change::State { point, text, .. } => {
                    let states = self.states.entry(point.name.clone()).or_default();
                    states.push(text);
                    states.dedup();
                }
                Change::Result { json, .. } => self.results.push(json),
                Change::Event { event, .. } if event.point == "acted" => {
                    let detail = |name: &str| event.details.iter().find(|(key, _)| *key == name)?.1.as_str();
                    let value = detail("value").unwrap();
                    let outcome = detail("error").unwrap_or("ok");
                    self.acted_events.push(format!("{} {value} {outcome}", event.kind));
                }
                Change::Event { event, .. } if event.point == "changed" => {
                    let kind = ("event_type", event.kind.as_ref().into());
                    self.changed_events.push(std::iter::once(kind).chain(event.details).collect());
                }
                _ => {}
            }
        }
    }

    /// Runs the modules until `work` is done.
    pub async fn run_until(&mut self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        loop {
            for wire in &mut self.wires {
                wire.deliver().await;
            }
            self.observe();
            let deadline = self.wires.iter().filter_map(Wire::deadline).fold(Instant::now() + HOUR, Instant::min);
            let [first, second] = &mut self.wires;
            tokio::select! {
                biased;
                () = self.bridge.changed() => {}
                event = first.next_event() => first.handle_event(event).await,
                event = second.next_event() => second.handle_event(event).await,
                () = &mut work => break,
                () = sleep_until(deadline) => {}
            }
        }
        self.observe();
    }

    pub async fn run_for(&mut self, seconds: f64) {
        self.run_until(tokio::time::sleep(Duration::from_secs_f64(seconds))).await;
    }

    fn device_yaml(&self, (id, port_number, points): Device) -> String {
        let module = self.modules[port_number % 2];
        let Module { family, keys, .. } = module;
        let port = port(port_number);
        let address = module.address.map(|address| format!("address: {address},")).unwrap_or_default();
        let model = module.description_path().map(|path| format!("model: '{path}',")).unwrap_or_default();
        let points = points.replace("OUT", module.output);
        format!("{id}: {{type: {family}, port: {port}, {address} {model} points: {{{points}}}, {keys}}},")
    }

    fn start_bridge(&mut self) -> Lines {
        self.bridge = new_bridge();
        self.bridge.set_connected(true);
        self.bridge.set_broker_outage(None);
        self.bridge.release_events();
        self.state_file_task = Some(self.state_file.serve(self.bridge.clone(), Rng::with_seed(1)));
        if let Some(folder) = self.settings_folder.clone() {
            let (stop, stopped) = oneshot::channel();
            self.settings_keeper =
                Some((tokio::spawn(settings_history::serve(folder, self.bridge.clone(), stopped)), stop));
        }
        Lines::new(self.bridge.clone())
    }

    /// Reloads the bridge, or starts it if it is not running. The devices then get two seconds to come online.
    pub async fn load(&mut self, devices: &[Device<'_>]) {
        let entries: String = devices.iter().map(|device| self.device_yaml(*device)).collect();
        let mut lines = match self.lines.take() {
            Some(lines) => lines,
            None => self.start_bridge(),
        };
        let config = config(format!("devices: {{{entries}}}").as_bytes()).unwrap();
        if let Some(folder) = &self.settings_folder {
            folder.recall_new_devices(&config.devices, &self.bridge);
        }
        self.run_until(lines.apply(config.devices)).await;
        self.lines = Some(lines);
        self.run_for(2.0).await;
    }

    /// Ends the bridge without any shutdown. The next [`Self::load`] starts a new one.
    pub fn crash(&mut self) {
        self.lines.take().unwrap().abort();
        self.state_file_task.take().unwrap().abort();
        if let Some((keeper, _stop)) = self.settings_keeper.take() {
            keeper.abort();
        }
    }

    /// Commands the output of the device with that id, and returns `ok` or the error's code.
    pub async fn set(&mut self, id: &str, payload: &str) -> String {
        self.set_point(id, self.modules[0].output, payload).await
    }

    pub async fn set_point(&mut self, id: &str, point: &str, payload: &str) -> String {
        self.bridge.submit(CommandRequest::new(id, point, Verb::Set, Payload::parse(payload.as_bytes())));
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.results.is_empty() && Instant::now() < deadline {
            self.run_for(0.01).await;
        }
        let result: Json = self.results.pop().expect("a result").parse().unwrap();
        result["error"].as_str().unwrap_or("ok").to_owned()
    }

    /// Runs for this many seconds, and returns whether each module's output is then on.
    pub async fn levels_after(&mut self, seconds: f64) -> [bool; 2] {
        self.run_for(seconds).await;
        self.levels
    }

    /// Runs for this many seconds, and returns whether the first module's output is then on.
    pub async fn is_on_after(&mut self, seconds: f64) -> bool {
        self.levels_after(seconds).await[0]
    }
}
