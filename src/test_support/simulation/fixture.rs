//! The real bridge and two simulated modules, each on a port of its own, on a clock that jumps.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use super::guarded::MockStateFile;
use super::site::{FOLDER, Site};
use super::wire::{self, Wire};
use super::{HOUR, new_bridge};
use crate::bridge::{Bridge, Change, Lines, Order, Payload, Verb};
use crate::test_support::config;

/// A kind of module.
#[derive(Clone, Copy, Debug)]
pub struct Module {
    pub family: &'static str,
    pub keys: &'static str,
    /// The name of its description in this folder, if it needs one.
    pub model: &'static str,
    pub address: Option<&'static str>,
    pub controls: &'static [&'static str],
    /// The output that is tried.
    pub output: &'static str,
}

impl Module {
    fn description(&self) -> String {
        if self.model.is_empty() { String::new() } else { format!("{FOLDER}/{}.yaml", self.model) }
    }
}

/// A configured device: its id, the number of its port, and its `points`, in which `OUT` stands for its output.
pub type Device<'a> = (&'a str, usize, &'a str);

pub struct Fixture {
    modules: [Module; 2],
    pub wires: [Wire; 2],
    pub bridge: Arc<Bridge>,
    lines: Option<Lines>,
    state_file: MockStateFile,
    state_file_task: Option<JoinHandle<()>>,
    levels: [bool; 2],
    results: Vec<String>,
    /// Each event on `acted`, as its cause, value and outcome.
    pub acts: Vec<String>,
}

/// Port 0 has the first module, and port 1 the second. Port 2 is for the first to be moved to.
pub fn port(number: usize) -> String {
    format!("/dev/fixture{number}")
}

impl Fixture {
    pub fn new(modules: [Module; 2]) -> Self {
        let wires = [0, 1].map(|index| {
            let module = modules[index];
            let addresses = module.address.into_iter().map(str::to_owned).collect();
            let controls = module.controls.iter().map(|control| (*control).to_owned()).collect();
            let site =
                Site { family: module.family, model: module.description(), addresses, controls, ..Site::default() };
            let mut wire = Wire::new(&site, false);
            wire.move_to(port(index));
            wire
        });
        wire::install(&wires);
        let (results, acts) = (Vec::new(), Vec::new());
        let (bridge, state_file) = (new_bridge(), MockStateFile::default());
        Self { modules, wires, bridge, lines: None, state_file, state_file_task: None, levels: [false; 2], results, acts }
    }

    fn take_notes(&mut self) {
        for ((wire, module), level) in self.wires.iter_mut().zip(self.modules).zip(&mut self.levels) {
            for action in wire.take_record().iter().filter_map(|line| line.strip_prefix("= ")) {
                let written = action.split(' ').skip_while(|word| *word != module.output).nth(1);
                *level = written.map_or(*level, |written| matches!(written, "1" | "ON"));
            }
        }
        while let Some(change) = self.bridge.next_change() {
            match change {
                Change::Result { json, .. } => self.results.push(json),
                Change::Event { event, .. } if event.point == "acted" => {
                    let detail = |name: &str| event.details.iter().find(|(key, _)| *key == name)?.1.as_str();
                    let (value, outcome) = (detail("value").unwrap(), detail("error").unwrap_or("ok"));
                    self.acts.push(format!("{} {value} {outcome}", event.kind));
                }
                _ => {}
            }
        }
    }

    /// Runs the modules until `work` is done.
    async fn during(&mut self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        loop {
            for wire in &mut self.wires {
                wire.deliver().await;
            }
            self.take_notes();
            let next = self.wires.iter().filter_map(Wire::deadline).fold(Instant::now() + HOUR, Instant::min);
            let [first, second] = &mut self.wires;
            tokio::select! {
                biased;
                () = self.bridge.changed() => {}
                input = first.input() => first.take(input).await,
                input = second.input() => second.take(input).await,
                () = &mut work => return self.take_notes(),
                () = sleep_until(next) => {}
            }
        }
    }

    pub async fn pass(&mut self, seconds: f64) {
        self.during(tokio::time::sleep(Duration::from_secs_f64(seconds))).await;
    }

    fn yaml(&self, (id, number, points): Device) -> String {
        let module = self.modules[number % 2];
        let address = module.address.map_or(String::new(), |address| format!("address: {address},"));
        let model = if module.model.is_empty() { String::new() } else { format!("model: '{}',", module.description()) };
        let (family, port, points) = (module.family, port(number), points.replace("OUT", module.output));
        format!("{id}: {{type: {family}, port: {port}, {address} {model} points: {{{points}}}, {}}},", module.keys)
    }

    /// A reload, or a start if the bridge is not running. Its devices then get two seconds to come online.
    pub async fn load(&mut self, devices: &[Device<'_>]) {
        let yaml = format!("devices: {{{}}}", devices.iter().map(|device| self.yaml(*device)).collect::<String>());
        let mut lines = self.lines.take().unwrap_or_else(|| {
            self.bridge = new_bridge();
            self.bridge.set_connected(true);
            self.bridge.set_broker_outage(None);
            self.bridge.release_events();
            self.state_file_task = Some(self.state_file.serve(self.bridge.clone(), Rng::with_seed(1)));
            Lines::new(self.bridge.clone())
        });
        self.during(lines.apply(config(yaml.as_bytes()).unwrap().devices)).await;
        self.lines = Some(lines);
        self.pass(2.0).await;
    }

    pub fn crash(&mut self) {
        self.lines.take().unwrap().abort();
        self.state_file_task.take().unwrap().abort();
    }

    /// Commands the output of the device with that id, and returns `ok` or the error's code.
    pub async fn set(&mut self, id: &str, payload: &str) -> String {
        self.bridge.submit(Order::new(id, self.modules[0].output, Verb::Set, Payload::parse(payload.as_bytes())));
        let latest = Instant::now() + Duration::from_secs(60);
        while self.results.is_empty() && Instant::now() < latest {
            self.pass(0.01).await;
        }
        let result: serde_json::Value = self.results.pop().expect("a result").parse().unwrap();
        result["error"].as_str().unwrap_or("ok").to_owned()
    }

    /// Whether each module's output is on after that many seconds.
    pub async fn levels_after(&mut self, seconds: f64) -> [bool; 2] {
        self.pass(seconds).await;
        self.levels
    }

    pub async fn is_on_after(&mut self, seconds: f64) -> bool {
        self.levels_after(seconds).await[0]
    }
}
