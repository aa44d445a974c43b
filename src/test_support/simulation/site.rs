//! A line of devices that is drawn from a seed: its configuration, its simulators, and what a run can do to them.

use std::time::Duration;

use fastrand::Rng;

use super::guarded;

/// The folder that has the descriptions of the simulated devices.
pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/test_support/simulation");
/// How long a simulated gate moves after a pulse.
pub const GATE_TRAVEL: Duration = Duration::from_secs(12);
/// Two versions of the configuration that are this far apart differ in a setting of the line, which reopens the line.
pub const VERSIONS_TO_REOPEN: u32 = 3;

/// A point that changes without a command.
pub struct Input {
    /// The point as `device/point`.
    pub path: String,
    /// Takes a number that is never used twice. Returns the control line that sets the point from that number, and the
    /// point's state afterwards.
    pub change: Box<dyn Fn(u32) -> (String, String)>,
}

/// A command that a run can send.
#[derive(Clone)]
pub struct Write {
    /// The point as `device/point`.
    pub path: String,
    pub payload: String,
    /// What the simulator logs when it carries the command out.
    pub action: String,
    /// The point's state afterwards. A gate's pulse has none.
    pub state: Option<String>,
}

/// How the configuration differs from the first one in what its devices and outputs are.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    /// The ids begin with `e` instead of `d`.
    pub is_renamed: bool,
    pub is_on_other_port: bool,
    /// The valve and the pump have an `as`.
    pub has_other_roles: bool,
    pub lacks_first_device: bool,
}

/// The devices of a run, which are all of one family and on one line. Their original ids are `d0`, `d1` and so on.
#[derive(Default)]
pub struct Site {
    pub layout: Layout,
    pub family: &'static str,
    /// The path of the devices' description, if they have one.
    pub model: Option<String>,
    /// Each device's own keys, as YAML. A dead neighbour comes last.
    pub devices: Vec<String>,
    /// The addresses of the simulators. A dead neighbour has no simulator.
    pub addresses: Vec<String>,
    /// The control lines that set the simulators up.
    pub controls: Vec<String>,
    pub inputs: Vec<Input>,
    pub writes: Vec<Write>,
    /// Control lines that cause a fault of the device itself, from which the bridge must recover.
    pub fault_controls: Vec<&'static str>,
    /// Whether the port is a TCP connection rather than a serial port.
    pub is_network: bool,
    pub reads_tags: bool,
    /// Whether the line has a configured device that never answers.
    pub has_dead_neighbour: bool,
    /// Whether the first device has the outputs of [`guarded`].
    pub is_guarded: bool,
    /// Whether the shutter has a `direction` instead of a `down`.
    pub has_direction: bool,
    pub is_recorded: bool,
    pub poll: Duration,
    pub timeout: Duration,
    /// The keys that all devices share, as YAML.
    pub line_keys: String,
}

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

/// Undoes [`Site::current_id`].
pub fn original_id(id: &str) -> String {
    id.replace('e', "d")
}

fn on_off(is_on: bool) -> String {
    if is_on { "ON" } else { "OFF" }.into()
}

impl Site {
    /// Draws a site at random. `polls` are the poll intervals to choose from, in seconds.
    pub fn draw(family: &'static str, polls: &[u64], is_guarded: bool, random: &mut Rng) -> Self {
        let timeouts = if family == "custom" { &[500, 1000, 5000][..] } else { &[500, 1000] };
        let poll = Duration::from_secs(pick(random, polls));
        let timeout = Duration::from_millis(pick(random, timeouts));
        let mut site = Self { family, is_network: random.bool(), poll, timeout, is_guarded, ..Self::default() };
        let baud = pick(random, if family == "laurent" { &[4800, 9600, 115_200] } else { &[2400, 9600, 19_200] });
        site.line_keys = format!("type: {family}");
        site.has_direction = is_guarded && random.bool();
        if family != "laurent" || !site.is_network {
            site.line_keys += &format!(", baud: {baud}");
            site.controls.push(format!("baud {baud}"));
        }
        let count = random.usize(1..=2);
        site.has_dead_neighbour = random.bool() && family != "laurent";
        match family {
            "om621" => site.add_om621_meters(count, random),
            "gsnet" => site.add_gsnet_modules(count, random),
            "swse" => site.add_swse_boards(count, random),
            "custom" => site.add_described_devices(count, random),
            "modbus" => site.add_modbus_units(count, random),
            _ => site.add_laurent(random),
        }
        site
    }

    pub fn port(&self) -> String {
        let number = 1 + u8::from(self.layout.is_on_other_port);
        if self.is_network { format!("tcp://127.0.0.1:{number}") } else { format!("/dev/line{number}") }
    }

    /// Returns the id that a device has in the current layout.
    pub fn current_id(&self, original: &str) -> String {
        if self.layout.is_renamed { original.replace('d', "e") } else { original.to_owned() }
    }

    /// Returns one version of the configuration.
    ///
    /// Versions differ in three settings, so that reloads of each kind occur: a running device takes over a new
    /// `timeout`, other `points` set it up again, and another `gap` reopens its line.
    pub fn yaml(&self, version: u32) -> String {
        let timeout = self.timeout.as_millis() + u128::from(version % 2);
        let common_points = if version % 4 < 2 { "" } else { "'*': {read_only: false}," };
        let gap = version / VERSIONS_TO_REOPEN % 2;
        let common_keys = format!(
            "{}, port: '{}', poll: {}s, timeout: {timeout}ms, gap: {gap}ms, record: {}",
            self.line_keys,
            self.port(),
            self.poll.as_secs(),
            self.is_recorded
        );
        let mut entries = String::new();
        for (index, own_keys) in self.devices.iter().enumerate() {
            if index == 0 && self.layout.lacks_first_device {
                continue;
            }
            let id = self.current_id(&format!("d{index}"));
            let guards = if self.is_guarded && index == 0 { guarded::point_options(self) } else { String::new() };
            entries += &format!("  {id}: {{{common_keys}, points: {{{common_points} {guards}}}, {own_keys}}},\n");
        }
        format!("devices: {{\n{entries}}}\n")
    }

    /// Returns the original ids of all devices but a dead neighbour.
    pub fn responding_devices(&self) -> impl Iterator<Item = String> {
        (0..self.addresses.len().max(1)).map(|index| format!("d{index}"))
    }

    /// Adds each control line with a chance of one half. Most of them choose how a simulator reads an unclear passage
    /// of its device's manual.
    fn add_some_controls(&mut self, controls: &[&str], random: &mut Rng) {
        for control in controls {
            if random.bool() {
                self.controls.push((*control).to_owned());
            }
        }
    }

    fn add_dead_neighbour_if_any(&mut self, keys: String) {
        if self.has_dead_neighbour {
            self.devices.push(keys);
        }
    }

    fn add_input(&mut self, path: String, change: impl Fn(u32) -> (String, String) + 'static) {
        self.inputs.push(Input { path, change: Box::new(change) });
    }

    /// Adds the OFF and the ON of a switch, which the simulator logs as `logged_name` and then 0 or 1.
    fn add_switch(&mut self, path: String, logged_name: String) {
        for is_on in [false, true] {
            let payload = on_off(is_on);
            let action = format!("{logged_name} {}", u8::from(is_on));
            self.writes.push(Write { path: path.clone(), state: Some(payload.clone()), payload, action });
        }
    }

    fn add_om621_meters(&mut self, count: usize, random: &mut Rng) {
        let protocol = pick(random, &["ascii", "ascii", "messbus_rs485"]);
        let keys = |address| format!("address: {address}, protocol: {protocol}, settings_poll: 1h");
        self.controls.push(format!("protocol {protocol}"));
        self.add_some_controls(&["immediate"], random);
        for index in 0..count {
            let address = format!("{:02}", index + 1);
            self.devices.push(keys(index + 1));
            for (point, code) in [("channel_a", "1x"), ("channel_b", "2x")] {
                let address = address.clone();
                self.add_input(format!("d{index}/{point}"), move |number| {
                    (format!("@{address} value {code} {number}"), number.to_string())
                });
            }
            for threshold in (1..=3).map(|step| format!("-{}", index * 10 + step)) {
                let path = format!("d{index}/limit_1_threshold");
                let action = format!("{address} 1L{threshold}");
                self.writes.push(Write { path, action, state: Some(threshold.clone()), payload: threshold });
            }
            self.addresses.push(address);
        }
        self.add_dead_neighbour_if_any(keys(9));
    }

    fn add_gsnet_modules(&mut self, count: usize, random: &mut Rng) {
        for index in 0..count {
            let address = format!("{:03}", 52 + index);
            let needs_relays = self.is_guarded && index == 0;
            let is_nestor = random.bool() && !needs_relays;
            if is_nestor {
                self.add_nestor(index, &address, random);
            } else {
                self.devices.push(format!("address: {address}, relays: 7"));
                self.controls.push(format!("@{address} relays 7"));
                self.add_switch(format!("d{index}/relay_1"), format!("{address} relay_1"));
            }
            let points = if is_nestor { ["temperature", "humidity"] } else { ["sensor_2", "sensor_3"] };
            for (field, point) in (2..).zip(points) {
                let address = address.clone();
                self.add_input(format!("d{index}/{point}"), move |number| {
                    // Each field has values of its own, within what a NESTOR can measure.
                    let value = if is_nestor { number % 10 * 4 + index as u32 * 2 + field } else { number };
                    (format!("@{address} field {field} {value:03}"), value.to_string())
                });
            }
            self.addresses.push(address);
        }
        self.add_dead_neighbour_if_any("address: 099, relays: 1".to_owned());
    }

    /// Adds a NESTOR, which is the GS-NET module that drives a gate.
    fn add_nestor(&mut self, index: usize, address: &str, random: &mut Rng) {
        let travel_time = GATE_TRAVEL.as_secs() + 2;
        self.devices.push(format!("address: {address}, model: nestor, travel_time: {travel_time}s"));
        self.controls.push(format!("@{address} nestor"));
        self.controls.push(format!("@{address} travel {}", GATE_TRAVEL.as_millis()));
        self.add_some_controls(&[&format!("@{address} early")], random);
        for payload in ["OPEN", "CLOSE"].map(String::from) {
            let path = format!("d{index}/gate");
            self.writes.push(Write { path, payload, action: format!("{address} pulse"), state: None });
        }
    }

    fn add_swse_boards(&mut self, count: usize, random: &mut Rng) {
        for (index, id) in ["P", "Q"].into_iter().take(count).enumerate() {
            let mut keys = format!("address: {id}");
            if random.bool() {
                keys += ", watchdog: {after: 80s, apply: H}";
                self.controls.push(format!("@{id} firmware r20"));
            }
            self.devices.push(keys);
            self.addresses.push(id.to_owned());
            self.add_switch(format!("d{index}/contact_a"), format!("{id} contact_a"));
            if !self.is_guarded {
                self.add_switch(format!("d{index}/contact_b"), format!("{id} contact_b"));
            }
            self.add_input(format!("d{index}/contact_i"), move |number| {
                (format!("@{id} contacts {}", if number % 2 == 1 { 'I' } else { 'i' }), on_off(number % 2 == 1))
            });
        }
        self.add_dead_neighbour_if_any("address: Z".to_owned());
    }

    fn add_described_devices(&mut self, count: usize, random: &mut Rng) {
        let model = format!("{FOLDER}/{}.yaml", pick(random, &["described", "binary"]));
        self.model = Some(model.clone());
        let keys = |address: &str| format!("model: '{model}', address: {address}");
        for (index, address) in ["A", "B"].into_iter().take(count).enumerate() {
            self.devices.push(keys(address));
            self.addresses.push(address.to_owned());
            for point in ["level", "first", "second"] {
                self.add_input(format!("d{index}/{point}"), move |number| {
                    (format!("@{address} set {point} {number}"), number.to_string())
                });
            }
            for (point, state) in [("pump", "ON"), ("pump", "OFF"), ("lamp", "ON"), ("lamp", "OFF")] {
                let path = format!("d{index}/{point}");
                let action = format!("{address} {point} {state}");
                self.writes.push(Write { path, action, payload: state.into(), state: Some(state.into()) });
            }
        }
        self.add_dead_neighbour_if_any(keys("Z"));
    }

    fn add_modbus_units(&mut self, count: usize, random: &mut Rng) {
        let framing = pick(random, &["rtu", "rtu", "ascii", if self.is_network { "tcp" } else { "rtu" }]);
        self.controls.push(format!("framing {framing}"));
        self.model = Some(format!("{FOLDER}/modbus.yaml"));
        let keys = |unit: usize| format!("model: '{FOLDER}/modbus.yaml', framing: {framing}, address: {unit}");
        for (index, unit) in (1..=count).enumerate() {
            self.devices.push(keys(unit));
            self.addresses.push(unit.to_string());
            for point in ["level", "first", "second"] {
                self.add_input(format!("d{index}/{point}"), move |number| {
                    (format!("@{unit} set {point} {number}"), number.to_string())
                });
            }
            for point in ["pump", "lamp"] {
                self.add_switch(format!("d{index}/{point}"), format!("{unit} {point}"));
            }
        }
        self.add_dead_neighbour_if_any(keys(9));
    }

    fn add_laurent(&mut self, random: &mut Rng) {
        let model = pick(random, &["5", "5", "5G", "5G", "2"]);
        self.devices.push("password: Laurent".into());
        self.controls.push(format!("model {model}"));
        self.add_some_controls(&["quirk flt", "quirk dollar", "quirk forgetful", "quirk terse"], random);
        if model != "2" {
            self.controls.push("equip".into());
            self.reads_tags = true;
        }
        if self.is_guarded && model != "2" {
            self.add_some_controls(&["ke PPO,MOD,SET,1"], random);
        }
        self.fault_controls = vec!["lock", "reboot", "quirk collide"];
        for line in 1..=2 {
            self.add_switch(format!("d0/relay_{line}"), format!("relay_{line}"));
            self.add_input(format!("d0/input_{line}"), move |number| {
                (format!("input {line} {}", number % 2), on_off(number % 2 == 1))
            });
        }
    }
}
