//! The devices and options that are explored, and the configurations that edits make of them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::bridge::DeviceSettings;
use crate::model::TimerReplacement;
use crate::test_support::config;

/// Every `for`, `min_off`, `travel_time` and `after` in the scenarios is this long.
pub const TIME: Duration = Duration::from_secs(4);
pub const MAX_ON: Duration = Duration::from_secs(5);
pub const INTERLOCK_WAIT: Duration = Duration::from_millis(500);

const ON_FOR: &str = r#"{"value":"ON","for":4}"#;
const OFF_FOR: &str = r#"{"value":"OFF","for":4}"#;

/// What a kind of device can do.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    /// The device's own timer, if it has one. A timer that is not replaced inverts the output at its end.
    pub timer: Option<TimerReplacement>,
    pub is_readable: bool,
    /// A restart of the device leaves its outputs as they were. It always ends its timers.
    pub restores_outputs: bool,
}

const WITHOUT_TIMER: Model = Model { timer: None, is_readable: true, restores_outputs: false };
const LASTING_TIMER: Model = Model { timer: Some(TimerReplacement::Never), is_readable: true, restores_outputs: true };
const CANCELLING: Model = Model { timer: Some(TimerReplacement::IfSettingIsOn("cancel_timers")), ..LASTING_TIMER };
const UNREADABLE: Model = Model { timer: Some(TimerReplacement::Always), is_readable: false, restores_outputs: false };

/// What the options of a scenario promise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    None,
    MaxOn,
    MinOff,
    FailSafe,
    Interlock,
    Shutter,
    Gate,
}

/// A kind of device, a guard, and the commands that are tried on them.
#[derive(Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub model: Model,
    pub guard: Guard,
    /// The options of `relay_1`, and those that an edit gives it.
    pub options: [&'static str; 2],
    /// The commands, each as an output's index and a payload.
    pub commands: &'static [(usize, &'static str)],
}

const TIMED: &[(usize, &str)] = &[(0, ON_FOR), (0, OFF_FOR), (0, "ON"), (0, "OFF")];

pub static SCENARIOS: [Scenario; 10] = [
    Scenario {
        name: "the bridge's timer",
        model: WITHOUT_TIMER,
        guard: Guard::None,
        options: ["", "as: lock, pulse: 1s"],
        commands: TIMED,
    },
    Scenario {
        name: "a device's timer that lasts",
        model: LASTING_TIMER,
        guard: Guard::None,
        options: ["", "as: lock"],
        commands: &[(0, ON_FOR), (0, OFF_FOR), (0, "OFF")],
    },
    Scenario {
        name: "a device's timer that is replaced",
        model: CANCELLING,
        guard: Guard::None,
        options: ["", "as: lock"],
        commands: &[(0, ON_FOR), (0, OFF_FOR), (0, "OFF")],
    },
    Scenario {
        name: "max_on with a backstop",
        model: CANCELLING,
        guard: Guard::MaxOn,
        options: ["max_on: 5s", ""],
        commands: &[(0, "ON"), (0, ON_FOR)],
    },
    Scenario {
        name: "max_on without a reading",
        model: Model { timer: None, ..UNREADABLE },
        guard: Guard::MaxOn,
        options: ["max_on: 5s", "max_on: 5s, read_only: true"],
        commands: &[(0, "ON"), (0, "OFF")],
    },
    Scenario {
        name: "min_off",
        model: WITHOUT_TIMER,
        guard: Guard::MinOff,
        options: ["min_off: 4s", "min_off: 4s, as: fan"],
        commands: &[(0, "ON"), (0, "OFF"), (0, OFF_FOR)],
    },
    Scenario {
        name: "a fail-safe",
        model: WITHOUT_TIMER,
        guard: Guard::FailSafe,
        options: ["fail_safe: {value: 'OFF', after: 4s}", "fail_safe: {value: 'OFF', after: 4s}, as: valve"],
        commands: &[(0, "ON"), (0, OFF_FOR)],
    },
    Scenario {
        name: "an interlock",
        model: CANCELLING,
        guard: Guard::Interlock,
        options: ["interlock: fan", "interlock: fan, as: fan"],
        commands: &[(0, ON_FOR), (1, "ON"), (0, OFF_FOR)],
    },
    Scenario {
        name: "a shutter's direction",
        model: UNREADABLE,
        guard: Guard::Shutter,
        options: ["as: shutter, direction: relay_2, travel_time: 4s", ""],
        commands: &[(0, "OPEN"), (0, "CLOSE"), (0, "STOP")],
    },
    Scenario {
        name: "a gate",
        model: WITHOUT_TIMER,
        guard: Guard::Gate,
        options: [
            "as: gate, contact: input_1, travel_time: 4s",
            "as: gate, contact: input_1, travel_time: 4s, pulse: 2s",
        ],
        commands: &[(0, "OPEN")],
    },
];

/// A change to the configuration. Doing it again undoes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edit {
    /// The explored device and its neighbour exchange their ids, as swapping their ports does.
    SwapIds,
    /// The device is plugged in elsewhere, and its `port` follows.
    MovePort,
    Remove,
    ChangeRole,
    Disable,
}

impl Edit {
    pub const ALL: [Self; 5] = [Self::SwapIds, Self::MovePort, Self::Remove, Self::ChangeRole, Self::Disable];
}

/// The edits that are in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Edits([bool; Edit::ALL.len()]);

pub const NEIGHBOURS_PORT: &str = "/dev/neighbour";

impl Edits {
    pub fn has(self, edit: Edit) -> bool {
        self.0[edit as usize]
    }

    /// These edits, and those for which `holds` is true.
    pub fn with(self, holds: impl Fn(Edit) -> bool) -> Self {
        Self(Edit::ALL.map(|edit| self.has(edit) || holds(edit)))
    }

    pub fn toggle(&mut self, edit: Edit) {
        self.0[edit as usize] ^= true;
    }

    /// Where the explored device is plugged in.
    pub fn port(self) -> &'static str {
        if self.has(Edit::MovePort) { "/dev/second" } else { "/dev/first" }
    }
}

pub type Site = Arc<[Arc<DeviceSettings>]>;

impl Scenario {
    pub fn options(&self, edits: Edits) -> &'static str {
        self.options[usize::from(edits.has(Edit::ChangeRole))]
    }

    fn yaml(&self, edits: Edits) -> String {
        let (id, neighbour) = if edits.has(Edit::SwapIds) { ("b", "a") } else { ("a", "b") };
        let options = self.options(edits);
        let enabled = !edits.has(Edit::Disable);
        let partner = if self.guard == Guard::Interlock { "interlock: fan" } else { "" };
        let points = format!("relay_1: {{enabled: {enabled}, {options}}}, relay_2: {{{partner}}}");
        let device = format!("{id}: {{type: laurent, port: {}, points: {{{points}}}}}", edits.port());
        let device = if edits.has(Edit::Remove) { "" } else { &device };
        format!("devices: {{{neighbour}: {{type: laurent, port: {NEIGHBOURS_PORT}}}, {device}}}")
    }

    /// The devices of the configuration with these edits. Each configuration is parsed once, and then cached.
    pub fn site(&self, edits: Edits) -> Site {
        static SITES: Mutex<Option<HashMap<(&str, Edits), Site>>> = Mutex::new(None);
        let read = || config(self.yaml(edits).as_bytes()).unwrap().devices.into_iter().map(Arc::new).collect();
        let mut sites = SITES.lock().unwrap();
        sites.get_or_insert_default().entry((self.name, edits)).or_insert_with(read).clone()
    }
}
