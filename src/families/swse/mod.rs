//! SWSE, SESE and SWSW contact boards.
//!
//! A board has fourteen contacts, A to N, which the code numbers from 0. In a frame, an upper-case letter is a contact
//! that is on, and a lower-case letter one that is off.

mod assumptions;
mod counter;
mod driver;
mod firmware;
mod frame;
mod job;
mod points;
mod polling;
mod raw;
mod scan;
#[cfg(test)]
mod tests;
mod watchdog;

use std::sync::Arc;
use std::time::Duration;

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::driver::pseudonyms::edit_as_text;
use crate::driver::{DeviceTraits, Driver, Family, Framing, LinkKind, PollLoad, Profile, Pseudonyms, Setup};
use crate::model::{ConfigError, HumanDuration, Row, quoted};
use frame::{BROADCAST, Envelope, MAX_REQUEST_BYTES};

pub static FAMILY: Family = Family {
    name: "swse",
    aliases: &["sese", "swsw"],
    title: "Contact board",
    manufacturer: None,
    default_tcp_port: None,
    schema: Settings::json_schema,
    assumptions: assumptions::ASSUMPTIONS,
    sweeps: |addresses, _| scan::sweeps(addresses),
    is_scanned_alone: false,
    model_for_raw_frames: None,
};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    /// The board's id: up to 3 letters or digits, as text. `!` is whichever single board is attached.
    #[schemars(transform = text_or_number)]
    address: Option<String>,
    /// The id that replies to the host are addressed to.
    #[schemars(transform = text_or_number)]
    base: Option<String>,
    /// The boards that pass requests on, nearest first.
    #[schemars(extend("items" = {"type": ["string", "integer"]}))]
    via: Vec<String>,
    /// What `counter/set` counts and does.
    counter: Option<Counter>,
    /// Switch contacts when the board has had no request for a while.
    watchdog: Option<Watchdog>,
}

/// Lets the schema accept an id that is written in YAML without quotes.
fn text_or_number(schema: &mut Schema) {
    schema.insert("type".into(), serde_json::json!(["string", "integer", "null"]));
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Counter {
    /// The sensor whose edges are counted.
    sensor: String,
    /// The switches to set at zero: upper case is on, lower case off, as in `Bc`.
    #[serde(default)]
    apply: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Watchdog {
    /// How long the board waits for a request. Rounded to the firmware's unit.
    after: HumanDuration,
    /// The switches to set for about 3 s: upper case is on, lower case off, as in `aBC`.
    apply: String,
    /// Disarm when the bridge is stopped cleanly.
    #[serde(default = "default_disarm_on_stop")]
    disarm_on_stop: bool,
}

fn default_disarm_on_stop() -> bool {
    true
}

fn validate_id(key: &'static str, id: &str) -> Result<(), ConfigError> {
    if (1..=3).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(ConfigError::at(key, format!("{} is not a board id, which is 1 to 3 ASCII letters or digits", quoted(id))))
}

impl Settings {
    fn envelope(&self) -> Envelope {
        Envelope {
            route: self.via.iter().map(|hop| format!("{hop}>")).collect(),
            address: self.address.clone().unwrap_or_default(),
            base: self.base.clone().unwrap_or_default(),
        }
    }

    fn validate_ids(&self) -> Result<(), ConfigError> {
        let board_id = self.address.as_ref().filter(|address| *address != BROADCAST);
        if let Some(id) = board_id {
            validate_id("address", id)?;
        }
        if let Some(id) = &self.base {
            validate_id("base", id)?;
        }
        for id in &self.via {
            validate_id("via", id)?;
        }
        let is_routable = board_id.is_some() && self.base.is_some();
        if !is_routable && !self.via.is_empty() {
            return Err(ConfigError::at("via", "a route needs the board's `address` and the host's `base`"));
        }
        if self.base.is_some() && self.address.is_none() {
            return Err(ConfigError::at("base", "`base` needs an `address` too; add that"));
        }
        Ok(())
    }
}

impl Profile for Settings {
    fn validate(&self, _link_kind: LinkKind) -> Result<(), ConfigError> {
        self.validate_ids()?;
        let mut longest_body = "?=".len();
        if let Some(Counter { sensor, apply }) = &self.counter {
            frame::parse_contact(sensor).map_err(|reason| ConfigError::at("counter", reason))?;
            frame::parse_contacts(apply).map_err(|reason| ConfigError::at("counter", reason))?;
            longest_body = "#00L".len() + apply.len();
        }
        if let Some(Watchdog { after, apply, .. }) = &self.watchdog {
            let contacts = frame::parse_contacts(apply).map_err(|reason| ConfigError::at("watchdog", reason))?;
            if contacts.is_empty() {
                return Err(ConfigError::at("watchdog", "`apply` names no contact; write letters such as `aBC`"));
            }
            if !(30..=10_000).contains(&after.0.as_secs()) {
                return Err(ConfigError::at(
                    "watchdog",
                    "`after` must be from 30s to 2h 46m, which is what the board can time",
                ));
            }
            longest_body = longest_body.max("R00".len() + apply.len());
        }
        let length = self.envelope().request("").len() + longest_body;
        if length > MAX_REQUEST_BYTES {
            let reason = format!("the longest request would be {length} bytes, and a board takes {MAX_REQUEST_BYTES}");
            return Err(ConfigError::at("via", format!("{reason}; shorten the route or the ids")));
        }
        Ok(())
    }

    fn catalog(&self) -> Arc<[Row]> {
        points::rows(self).into()
    }

    fn driver(&self, setup: Setup) -> Box<dyn Driver> {
        Box::new(driver::Board::new(self.clone(), setup))
    }

    fn framing(&self) -> Framing {
        Framing::CARRIAGE_RETURN
    }

    fn address(&self) -> Option<String> {
        self.address.clone().filter(|address| address != BROADCAST)
    }

    fn traits(&self) -> DeviceTraits {
        let timeout = Duration::from_millis(300) * (1 + self.via.len() as u32);
        DeviceTraits { poll: Duration::from_millis(200), timeout, ..DeviceTraits::default() }
    }

    fn poll_loads(&self, setup: &Setup) -> Vec<PollLoad> {
        let own_polls = ('a'..='n').filter_map(|contact| setup.own_poll(&format!("contact_{contact}")));
        // While nothing changes, the reply is as long as the request plus a sign.
        let bytes = 2 * self.envelope().request("?%").len() + 1;
        vec![PollLoad { every: own_polls.fold(setup.poll, Duration::min), bytes, exchanges: 1 }]
    }

    fn pseudonymise(&self, frame: &[u8], pseudonyms: &Pseudonyms) -> Vec<u8> {
        edit_as_text(frame, |line| {
            // The serial number follows the mode in the reply to `??`.
            let mode = ["SWSE", "SESE", "SWSW"].iter().find_map(|mode| line.to_ascii_uppercase().rfind(mode));
            let (start, serial) = line.split_at(mode.map_or(line.len(), |at| at + 4));
            format!("{start}{}", pseudonyms.code(serial))
        })
    }
}
