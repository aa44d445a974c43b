//! KernelChip Laurent I/O modules.
//!
//! `driver` sends one request at a time and routes each frame that arrives. `session` decides what to ask next, with
//! the parts in `setup`. `points` is the table of everything that a module can have, `values` turns frames into the
//! values of points, and `wire` has the syntax of the frames.

mod assumptions;
mod driver;
mod job;
mod points;
mod scan;
mod session;
mod setup;
mod spec;
#[cfg(test)]
mod tests;
mod values;
mod wire;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::driver::pseudonyms::edit_as_text;
use crate::driver::{
    DeviceTraits, DialInIdentity, Driver, Family, FramePrivacy, Framing, LinkKind, PollLoad, Profile, Pseudonyms, Setup,
};
use crate::model::{ConfigError, HumanDuration, Kind, Point, Row, Secret, Value, printable};
use setup::detection;
use wire::{frame, privacy, reports};

pub static FAMILY: Family = Family {
    name: "laurent",
    aliases: &["laurent2", "laurent5", "laurent5g", "laurent112", "laurent128"],
    title: "Laurent",
    manufacturer: Some("KernelChip"),
    default_tcp_port: Some(2424),
    schema: Settings::json_schema,
    assumptions: assumptions::ASSUMPTIONS,
    sweeps: |addresses, _| scan::sweeps(addresses),
    is_scanned_alone: false,
    model_for_raw_frames: None,
};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// The module's password. Without it, the factory password is tried if the module turns out to be locked.
    password: Option<Secret>,
    /// The module's serial number. No other module is sent the password. It also identifies a module that dials in.
    serial: Option<String>,
    /// The module's own end of the link, if it does not follow from `port`: `rs232` behind a serial server.
    interface: Option<Interface>,
    /// How often the module's settings are read again, to find out which points it has in use.
    settings_poll: HumanDuration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { password: None, serial: None, interface: None, settings_poll: HumanDuration::seconds(30) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Interface {
    TcpServer,
    TcpClient,
    Rs232,
}

impl Interface {
    /// The letter that names this interface in `MSG` commands.
    fn letter(self) -> char {
        match self {
            Self::TcpServer => 'S',
            Self::TcpClient => 'C',
            Self::Rs232 => 'U',
        }
    }
}

impl Profile for Settings {
    fn validate(&self, _link_kind: LinkKind) -> Result<(), ConfigError> {
        let is_sendable = |text: &str| !text.contains(char::is_control) && crate::driver::text::encode(text).is_ok();
        if self.password.as_ref().is_some_and(|password| !is_sendable(password.expose())) {
            return Err(ConfigError::at(
                "password",
                "it holds a line end or a character outside Windows-1251; retype it",
            ));
        }
        if self.settings_poll.0 < Duration::from_millis(100) {
            return Err(ConfigError::at("settings_poll", "about fifty settings are read each time; use 100ms or more"));
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        static ROWS: LazyLock<Arc<[Row]>> =
            LazyLock::new(|| points::TABLE.iter().map(|spec| spec.row.clone()).collect());
        ROWS.clone()
    }

    fn point_decided_by(&self, setting: &str, value: &Value) -> Option<Point> {
        let name = setting.strip_suffix("_direction")?;
        let point = points::TABLE.iter().find_map(|spec| Some(spec.row.point(spec.row.slot_of(name)?)))?;
        let is_input = *value == Value::Text("input".into());
        match point.kind {
            Kind::Switch if is_input => Some(Point { kind: Kind::BinarySensor, timer: None, ..point }),
            Kind::Switch => Some(point),
            _ => None,
        }
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Module::new(self.clone(), setup))
    }

    fn is_routine(&self, input: &[u8]) -> bool {
        let bodies = input.split(|byte| *byte == b'#');
        let mut readable_starts = bodies.filter_map(|body| body.utf8_chunks().next());
        !readable_starts.any(|start| reports::is_urgent_event(start.valid()))
    }

    fn framing(&self) -> Framing {
        frame::FRAMING
    }

    fn address(&self) -> Option<String> {
        None
    }

    fn traits(&self) -> DeviceTraits {
        let is_networked = self.interface != Some(Interface::Rs232);
        DeviceTraits {
            is_networked,
            diagnostic_frames: &assumptions::DIAGNOSTIC_FRAMES,
            copied_by_hand: &["stored tags", "what each rule does", "the password and the network's settings"],
            ..DeviceTraits::default()
        }
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        detection::poll_loads(setup)
    }

    fn reports_changes_of(&self, input: &str) -> bool {
        input.starts_with("input_") || input.starts_with("io_")
    }

    fn dial_in_identity(&self) -> Option<DialInIdentity> {
        let parse_name = |frame: &[u8]| frame::parse_identity_frame(frame)?.serial;
        Some(DialInIdentity { name: self.serial.clone()?, request: frame::IDENTITY_REQUEST, parse_name })
    }

    fn hide_secrets(&self, frame: &[u8]) -> Vec<u8> {
        edit_as_text(frame, frame::mask_secrets)
    }

    fn privacy(&self) -> FramePrivacy {
        FramePrivacy::InFields
    }

    fn show_in_log(&self, frame: &[u8]) -> String {
        printable(&edit_as_text(&self.hide_secrets(frame), privacy::mask_damaged))
    }

    fn show_sound_in_log(&self, frame: &[u8]) -> String {
        printable(&self.pseudonymise(&self.hide_secrets(frame), &Pseudonyms::MASKS))
    }

    fn pseudonymise(&self, frame: &[u8], pseudonyms: &Pseudonyms) -> Vec<u8> {
        edit_as_text(frame, |line| privacy::pseudonymise(line, pseudonyms))
    }

    fn is_unsolicited(&self, frame: &[u8]) -> bool {
        frame::is_unsolicited(frame)
    }
}
