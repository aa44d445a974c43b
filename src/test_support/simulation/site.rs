//! A line drawn from a seed: its configuration, its simulators, and what can be done to them.

use std::time::Duration;

use fastrand::Rng;

pub const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/test_support/simulation");
pub const GATE_TRAVEL: Duration = Duration::from_secs(12);
/// Two editions that lie this far apart differ in a setting of the line.
pub const VERSIONS_TO_REOPEN: u32 = 3;

/// A point that the world changes.
pub struct Input {
    pub path: String,
    /// The control that sets it, and its state afterwards, for a number that is never used twice.
    pub change: Box<dyn Fn(u32) -> (String, String)>,
}

/// A command, what the simulator notes when it carries that out, and the state that follows.
#[derive(Clone)]
pub struct Write {
    pub path: String,
    pub payload: String,
    pub action: String,
    pub state: Option<String>,
}

/// How the configuration differs from the first one in what its devices and outputs are.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    /// The ids begin with `e` instead of `d`.
    pub is_renamed: bool,
    pub is_on_other_port: bool,
    pub has_other_roles: bool,
    pub lacks_first_device: bool,
}

#[derive(Default)]
pub struct Site {
    pub layout: Layout,
    pub family: &'static str,
    /// The path of its description, if it has one.
    pub model: String,
    /// The keys of each device. Those without an address have no simulator.
    pub devices: Vec<String>,
    pub addresses: Vec<String>,
    pub controls: Vec<String>,
    pub inputs: Vec<Input>,
    pub writes: Vec<Write>,
    /// Controls that a device is meant to recover from.
    pub fault_controls: Vec<&'static str>,
    pub is_network: bool,
    pub reads_tags: bool,
    pub has_dead_neighbour: bool,
    /// Its first device has the outputs of [`super::guarded`].
    pub is_guarded: bool,
    /// Its shutter has a `direction` instead of a `down`.
    pub has_direction: bool,
    pub is_recorded: bool,
    pub poll: Duration,
    pub timeout: Duration,
    pub line_keys: String,
}

pub fn pick<T: Clone>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())].clone()
}

pub fn original_id(id: &str) -> String {
    id.replace('e', "d")
}

fn on_off(is_on: bool) -> String {
    if is_on { "ON" } else { "OFF" }.into()
}

impl Site {
    pub fn draw(family: &'static str, polls: &[u64], is_guarded: bool, random: &mut Rng) -> Self {
        let timeouts = if family == "custom" { &[500, 1000, 5000][..] } else { &[500, 1000] };
        let (poll, timeout) = (Duration::from_secs(pick(random, polls)), Duration::from_millis(pick(random, timeouts)));
        let mut site = Self { family, is_network: random.bool(), poll, timeout, is_guarded, ..Self::default() };
        let baud = pick(random, if family == "laurent" { &[4800, 9600, 115_200] } else { &[2400, 9600, 19_200] });
        site.line_keys = format!("type: {family}");
        site.has_direction = is_guarded && random.bool();
        if family != "laurent" || !site.is_network {
            site.line_keys += &format!(", baud: {baud}");
            site.controls.push(format!("baud {baud}"));
        }
        let count = random.usize(1..=2);
        let has_dead_neighbour = random.bool() && family != "laurent";
        site.has_dead_neighbour = has_dead_neighbour;
        match family {
            "om621" => site.add_meters(count, has_dead_neighbour, random),
            "gsnet" => site.add_modules(count, has_dead_neighbour, random),
            "swse" => site.add_boards(count, has_dead_neighbour, random),
            "custom" => site.add_described(count, has_dead_neighbour, random),
            "modbus" => site.add_units(count, has_dead_neighbour, random),
            _ => site.add_laurent(random),
        }
        site
    }

    pub fn port(&self) -> String {
        let number = 1 + u8::from(self.layout.is_on_other_port);
        if self.is_network { format!("tcp://127.0.0.1:{number}") } else { format!("/dev/line{number}") }
    }

    /// The present id of a device whose first id was this.
    pub fn current_id(&self, first: &str) -> String {
        if self.layout.is_renamed { first.replace('d', "e") } else { first.to_owned() }
    }

    /// Editions differ in turn in what a device takes as it runs, what sets it up again, and what reopens its line.
    pub fn yaml(&self, edition: u32) -> String {
        let (poll, timeout) = (self.poll.as_secs(), self.timeout.as_millis() + u128::from(edition % 2));
        let points = if edition % 4 < 2 { "" } else { "'*': {read_only: false}," };
        let gap = edition / VERSIONS_TO_REOPEN % 2;
        let varying = format!("timeout: {timeout}ms, gap: {gap}ms, record: {}", self.is_recorded);
        let entry = |(index, keys)| {
            let guards = if self.is_guarded && index == 0 { super::guarded::options(self) } else { String::new() };
            let (id, port, line_keys) = (self.current_id(&format!("d{index}")), self.port(), &self.line_keys);
            let points = format!("points: {{{points} {guards}}}");
            format!("  {id}: {{{line_keys}, port: '{port}', poll: {poll}s, {varying}, {points}, {keys}}},\n")
        };
        let devices = self.devices.iter().enumerate().skip(usize::from(self.layout.lacks_first_device));
        format!("devices: {{\n{}}}\n", devices.map(entry).collect::<String>())
    }

    pub fn responding_devices(&self) -> impl Iterator<Item = String> {
        (0..self.addresses.len().max(1)).map(|index| format!("d{index}"))
    }

    fn add_some_controls(&mut self, controls: &[&str], random: &mut Rng) {
        self.controls.extend(controls.iter().filter(|_| random.bool()).map(|control| (*control).to_owned()));
    }

    fn add_input(&mut self, path: String, change: impl Fn(u32) -> (String, String) + 'static) {
        self.inputs.push(Input { path, change: Box::new(change) });
    }

    fn add_switch(&mut self, path: String, action: String) {
        for is_on in [false, true] {
            let (payload, action) = (on_off(is_on), format!("{action} {}", u8::from(is_on)));
            self.writes.push(Write { path: path.clone(), state: Some(payload.clone()), payload, action });
        }
    }

    fn add_meters(&mut self, count: usize, has_dead_neighbour: bool, random: &mut Rng) {
        let protocol = pick(random, &["ascii", "ascii", "messbus_rs485"]);
        let keys = |address| format!("address: {address}, protocol: {protocol}, settings_poll: 1h");
        self.controls.push(format!("protocol {protocol}"));
        self.add_some_controls(&["immediate"], random);
        for index in 0..count {
            let address = format!("{:02}", index + 1);
            self.devices.push(keys(index + 1));
            for (point, code) in [("channel_a", "1x"), ("channel_b", "2x")] {
                let address = address.clone();
                self.add_input(format!("d{index}/{point}"), move |n| {
                    (format!("@{address} value {code} {n}"), n.to_string())
                });
            }
            for threshold in (1..=3).map(|step| format!("-{}", index * 10 + step)) {
                let (path, action) = (format!("d{index}/limit_1_threshold"), format!("{address} 1L{threshold}"));
                self.writes.push(Write { path, action, state: Some(threshold.clone()), payload: threshold });
            }
            self.addresses.push(address);
        }
        self.devices.extend(has_dead_neighbour.then(|| keys(9)));
    }

    fn add_modules(&mut self, count: usize, has_dead_neighbour: bool, random: &mut Rng) {
        for index in 0..count {
            let address = format!("{:03}", 52 + index);
            let is_nestor = random.bool() && !(self.is_guarded && index == 0);
            if is_nestor {
                self.devices
                    .push(format!("address: {address}, model: nestor, travel_time: {}s", GATE_TRAVEL.as_secs() + 2));
                self.controls.push(format!("@{address} nestor"));
                self.controls.push(format!("@{address} travel {}", GATE_TRAVEL.as_millis()));
                self.add_some_controls(&[&format!("@{address} early")], random);
                for payload in ["OPEN", "CLOSE"].map(String::from) {
                    self.writes.push(Write {
                        path: format!("d{index}/gate"),
                        payload,
                        action: format!("{address} pulse"),
                        state: None,
                    });
                }
            } else {
                self.devices.push(format!("address: {address}, relays: 7"));
                self.controls.push(format!("@{address} relays 7"));
                self.add_switch(format!("d{index}/relay_1"), format!("{address} relay_1"));
            }
            let points = if is_nestor { ["temperature", "humidity"] } else { ["sensor_2", "sensor_3"] };
            for (field, point) in (2..).zip(points) {
                let address = address.clone();
                self.add_input(format!("d{index}/{point}"), move |n| {
                    // Each field has values of its own, within what a NESTOR can measure.
                    let value = if is_nestor { n % 10 * 4 + index as u32 * 2 + field } else { n };
                    (format!("@{address} field {field} {value:03}"), value.to_string())
                });
            }
            self.addresses.push(address);
        }
        self.devices.extend(has_dead_neighbour.then(|| "address: 099, relays: 1".to_owned()));
    }

    fn add_boards(&mut self, count: usize, has_dead_neighbour: bool, random: &mut Rng) {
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
            self.add_input(format!("d{index}/contact_i"), move |n| {
                (format!("@{id} contacts {}", if n % 2 == 1 { 'I' } else { 'i' }), on_off(n % 2 == 1))
            });
        }
        self.devices.extend(has_dead_neighbour.then(|| "address: Z".to_owned()));
    }

    fn add_described(&mut self, count: usize, has_dead_neighbour: bool, random: &mut Rng) {
        let model = format!("{FOLDER}/{}.yaml", pick(random, &["described", "binary"]));
        self.model = model.clone();
        let keys = |address: &str| format!("model: '{model}', address: {address}");
        for (index, address) in ["A", "B"].into_iter().take(count).enumerate() {
            self.devices.push(keys(address));
            self.addresses.push(address.to_owned());
            for point in ["level", "first", "second"] {
                self.add_input(format!("d{index}/{point}"), move |n| {
                    (format!("@{address} set {point} {n}"), n.to_string())
                });
            }
            for (point, state) in [("pump", "ON"), ("pump", "OFF"), ("lamp", "ON"), ("lamp", "OFF")] {
                let (path, action) = (format!("d{index}/{point}"), format!("{address} {point} {state}"));
                self.writes.push(Write { path, action, payload: state.into(), state: Some(state.into()) });
            }
        }
        self.devices.extend(has_dead_neighbour.then(|| keys("Z")));
    }

    fn add_units(&mut self, count: usize, has_dead_neighbour: bool, random: &mut Rng) {
        let framing = pick(random, &["rtu", "rtu", "ascii", if self.is_network { "tcp" } else { "rtu" }]);
        self.controls.push(format!("framing {framing}"));
        self.model = format!("{FOLDER}/modbus.yaml");
        let keys = |unit: usize| format!("model: '{FOLDER}/modbus.yaml', framing: {framing}, address: {unit}");
        for (index, unit) in (1..=count).enumerate() {
            self.devices.push(keys(unit));
            self.addresses.push(unit.to_string());
            for point in ["level", "first", "second"] {
                self.add_input(format!("d{index}/{point}"), move |n| {
                    (format!("@{unit} set {point} {n}"), n.to_string())
                });
            }
            for point in ["pump", "lamp"] {
                self.add_switch(format!("d{index}/{point}"), format!("{unit} {point}"));
            }
        }
        self.devices.extend(has_dead_neighbour.then(|| keys(9)));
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
            self.add_input(format!("d0/input_{line}"), move |n| {
                (format!("input {line} {}", n % 2), on_off(n % 2 == 1))
            });
        }
    }
}
