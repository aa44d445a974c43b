//! What the rest of the program may ask about a family and about one configured device.

use std::any::Any;
use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use schemars::{Schema, SchemaGenerator};
use serde::Serialize;

use super::{Assumption, Driver, Format, Framing, Setup, StandIns, Sweep, Via};
use crate::behaviour::GateSettings;
use crate::model::{ConfigError, OptionsByPoint, Row, Span, printable};

pub struct Family {
    pub name: &'static str,
    /// Other names for `type`, in lower case without punctuation.
    pub aliases: &'static [&'static str],
    pub title: &'static str,
    pub manufacturer: Option<&'static str>,
    /// The TCP port of a device that has a network socket of its own.
    pub usual_tcp_port: Option<u16>,
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    /// What its driver takes for granted without having seen it on hardware.
    pub assumptions: &'static [Assumption],
    /// The read-only searches for devices of this family, over the given addresses or the usual ones.
    pub sweeps: fn(Option<RangeInclusive<u16>>, Via) -> Vec<Sweep>,
    /// It is looked for only on request, and then no byte of another protocol is sent.
    pub is_scanned_alone: bool,
}

/// A device's family-specific settings.
pub trait Profile: Keys + Debug + Send + Sync {
    /// Checks what the types cannot, naming the key at fault.
    fn validate(&self, via: Via) -> Result<(), ConfigError>;

    /// Every point that a device with these settings might have.
    fn catalog(&self) -> Arc<[Row]>;

    fn driver(&self, setup: Setup) -> Box<dyn Driver>;

    fn framing(&self) -> Framing;

    /// Whether these bytes of a device that speaks unasked hold no event, so that they can wait under load.
    fn is_routine(&self, _input: &[u8]) -> bool {
        false
    }

    /// What tells this device from others on its line. Without one it needs the line to itself.
    fn address(&self) -> Option<String>;

    fn traits(&self) -> Traits;

    /// Where the device has this output, for a family in which users choose the names of points.
    fn output_address(&self, _point: &str) -> Option<String> {
        None
    }

    /// The options that its points have unless the configuration gives others.
    fn default_options(&self) -> OptionsByPoint {
        OptionsByPoint::default()
    }

    /// The reads that recur ahead of background work, by a typical reply's size.
    fn polling(&self, _setup: &Setup) -> Vec<Polling> {
        Vec::new()
    }

    /// Whether the device tells of this input's changes by itself.
    fn reports(&self, _input: &str) -> bool {
        false
    }

    /// Adds the options that follow from others.
    fn imply(&self, _options: &mut OptionsByPoint) {}

    /// The gate that the device is made for, if it is.
    fn own_gate(&self, _options: &OptionsByPoint) -> Option<GateSettings> {
        None
    }

    /// How to recognise this device when it dials in.
    fn caller(&self) -> Option<Caller> {
        None
    }

    /// A frame, with or without its end, as it may appear in a log or a transcript.
    fn hide_secrets(&self, frame: &[u8]) -> Vec<u8> {
        frame.to_vec()
    }

    fn show(&self, frame: &[u8]) -> String {
        printable(&self.hide_secrets(frame))
    }

    /// A frame with its end, and with stand-ins for serial numbers, phone numbers, tags and messages.
    fn disguise(&self, frame: &[u8], _disguise: &StandIns) -> Vec<u8> {
        frame.to_vec()
    }

    /// Whether a frame is one that the device sends by itself, and so answers no request.
    fn is_unasked(&self, _frame: &[u8]) -> bool {
        false
    }
}

/// What every family's settings can do, by being plain data.
pub trait Keys: Any {
    /// The settings for printing, without secrets.
    fn summary(&self) -> serde_json::Value;

    fn same_as(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq + Serialize> Keys for T {
    fn summary(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    fn same_as(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// What a device is like, and what it gets unless the configuration says otherwise.
pub struct Traits {
    pub poll: Duration,
    pub timeout: Duration,
    pub format: Format,
    pub gap: Option<Span>,
    pub dtr: Option<bool>,
    pub rts: Option<bool>,
    /// Where its family does not say.
    pub manufacturer: Option<String>,
    /// A network port leads to the device itself, with no serial line in between.
    pub is_networked: bool,
    /// On a serial line it takes a pause of 3.5 characters for the start of a request.
    pub frames_by_silence: bool,
    /// So many bytes at the start of a request number it, and come back in its reply.
    pub numbering_bytes: usize,
    /// Raw frames that change nothing, and whose replies bear on the family's assumptions.
    pub inquiries: &'static [&'static str],
    /// The settings that `settings restore` cannot bring back.
    pub copied_by_hand: &'static [&'static str],
    /// Its family's models have nothing in common, so one's settings do not suit another.
    pub is_type_of_its_own: bool,
}

impl Default for Traits {
    fn default() -> Self {
        Self {
            poll: Duration::from_secs(1),
            timeout: Duration::from_secs(1),
            format: Format::USUAL,
            gap: None,
            dtr: None,
            rts: None,
            manufacturer: None,
            is_networked: false,
            frames_by_silence: false,
            numbering_bytes: 0,
            inquiries: &[],
            copied_by_hand: &[],
            is_type_of_its_own: false,
        }
    }
}

/// What one recurring read takes of a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Polling {
    pub every: Duration,
    /// Both ways.
    pub bytes: usize,
    pub exchanges: u32,
}

/// How a device that dials in is asked who it is.
#[derive(Clone, Debug)]
pub struct Caller {
    pub name: String,
    pub question: &'static [u8],
    pub answer: fn(&[u8]) -> Option<String>,
}
