//! What the configuration says about a line and the devices on it.

use std::any::Any;
use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Port;
use crate::behaviour::Behaviours;
use crate::driver::{Format, Profile, Setup};

/// A pause this long, and the time of so many characters, is the end of what a device or a serial server had to say.
const SILENCE: Duration = Duration::from_millis(100);
const SILENT_CHARACTERS: usize = 16;

/// The levels of a serial port's control lines, where they are not left as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Signals {
    pub dtr: Option<bool>,
    pub rts: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct LineSettings {
    pub port: Port,
    pub format: Format,
    pub signals: Signals,
    pub echo: bool,
    /// The least silence before a request.
    pub gap: Duration,
    /// On a `listen://` port, whose line this is.
    pub caller: Option<String>,
    /// On a `listen://` port, the only address that may call.
    pub from: Option<IpAddr>,
    pub framing: Cow<'static, str>,
}

impl LineSettings {
    /// On a `listen://` port, the name or the address of who dials in.
    pub fn calling_party(&self) -> Option<String> {
        self.caller.clone().or(self.from.map(|address| address.to_string()))
    }

    pub fn name(&self) -> String {
        match self.calling_party() {
            Some(caller) => format!("{}/{caller}", self.port),
            None => self.port.to_string(),
        }
    }

    pub(super) fn silence(&self) -> Duration {
        SILENCE + self.format.time_for(SILENT_CHARACTERS)
    }

    /// Behind `tcp://` there may be a serial server, which is allowed for only when a gap asks for exactness.
    pub(super) fn time_on_wire(&self, bytes: usize) -> Duration {
        let is_serial = matches!(self.port, Port::Serial(_) | Port::Rfc2217(_)) || !self.gap.is_zero();
        if is_serial { self.format.time_for(bytes) } else { Duration::ZERO }
    }
}

#[derive(Clone, Debug)]
pub struct StationSettings {
    pub id: Arc<str>,
    pub profile: Arc<dyn Profile>,
    pub setup: Setup,
    pub behaviours: Behaviours,
    pub timeout: Duration,
    /// How long a command may wait for the line.
    pub expiry: Duration,
}

impl StationSettings {
    /// It must not act by itself.
    pub fn only_looks_on(&self) -> bool {
        self.setup.is_passive || self.setup.raw_only
    }

    pub fn has_timing_of(&self, other: &Self) -> bool {
        (&self.setup, self.timeout, self.expiry) == (&other.setup, other.timeout, other.expiry)
    }

    /// Whether the two differ in nothing but their timing, so that a running station needs no new set-up.
    pub fn can_become(&self, other: &Self) -> bool {
        (&self.id, &self.behaviours) == (&other.id, &other.behaviours)
            && self.setup.differs_only_in_polls(&other.setup)
            && self.profile.same_as(&*other.profile as &dyn Any)
    }
}
