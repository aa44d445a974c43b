//! What the rest of the program knows about a [`Family`], and about one configured device through its [`Profile`].

use std::any::Any;
use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use schemars::{Schema, SchemaGenerator};
use serde::Serialize;

use super::{Assumption, Driver, FramePrivacy, Framing, LinkKind, Pseudonyms, SerialFormat, Setup, Sweep};
use crate::behaviour::GateSettings;
use crate::model::entity::EntitiesBlock;
use crate::model::{ConfigError, HumanDuration, OptionsByPoint, Point, Row, Value, printable};

/// A kind of device with a protocol of its own. Each family has one static value of this type.
pub struct Family {
    /// The value of `type` in the configuration.
    pub name: &'static str,
    /// Other values that `type` may have, in lower case and without punctuation.
    pub aliases: &'static [&'static str],
    /// The name that users are shown.
    pub title: &'static str,
    pub manufacturer: Option<&'static str>,
    /// The default TCP port, for a device that has a network socket of its own.
    pub default_tcp_port: Option<u16>,
    /// Makes the JSON schema of the family's own keys.
    pub schema: fn(&mut SchemaGenerator) -> Schema,
    /// What the driver assumes without it having been seen on hardware.
    pub assumptions: &'static [Assumption],
    /// Makes the read-only sweeps that find devices of this family, over the given addresses or the default ones.
    pub sweeps: fn(Option<RangeInclusive<u16>>, LinkKind) -> Vec<Sweep>,
    /// A scan for this family sends no byte of another protocol. Any other scan looks for it last, and only on a
    /// line where no other has been heard.
    pub is_scanned_alone: bool,
    /// The `model` with which a device that has none yet can take a raw frame, in a family that needs one.
    pub model_for_raw_frames: Option<&'static str>,
}

/// The family-specific settings of one configured device, and all that follows from them without asking the device.
pub trait Profile: PlainSettings + Debug + Send + Sync {
    /// Checks what the types of the settings cannot, for a device that is reached through this kind of port.
    /// The error names the key that is wrong.
    fn validate(&self, link_kind: LinkKind) -> Result<(), ConfigError>;

    /// The table of every point that a device with these settings might have. The driver announces those that it has.
    fn catalog(&self) -> Arc<[Row]>;

    /// Makes a driver for the device. Its line calls [`Driver::reset`] before any job.
    fn driver(&self, setup: Setup) -> Box<dyn Driver>;

    /// How the line finds the device's frames.
    fn framing(&self) -> Framing;

    /// Whether these bytes from a device that sends reports hold no event, so that they can wait under load.
    fn is_routine(&self, _input: &[u8]) -> bool {
        false
    }

    /// What tells this device from others on its line. A device without an address needs the line to itself.
    fn address(&self) -> Option<String>;

    /// The device's defaults, and the facts about it that other parts of the bridge need.
    fn traits(&self) -> DeviceTraits;

    /// Where an output is in the device, for a family in which users choose the names of points.
    /// A saved timer then cannot move to another output when a name is given to that.
    fn output_address(&self, _point: &str) -> Option<String> {
        None
    }

    /// The point whose kind this setting decides, as the device has it with this value.
    fn point_decided_by(&self, _setting: &str, _value: &Value) -> Option<Point> {
        None
    }

    /// The options that the device's points have unless the configuration gives others.
    fn default_options(&self) -> OptionsByPoint {
        OptionsByPoint::default()
    }

    /// The entities that the device's description gives it.
    fn default_entities(&self) -> Option<&EntitiesBlock> {
        None
    }

    /// The load of each read that recurs outside the background. From these the bridge estimates whether a line
    /// is fast enough for its devices.
    fn poll_loads(&self, _setup: &Setup) -> Vec<PollLoad> {
        Vec::new()
    }

    /// The changes by which the user could have the same points read with fewer requests, the smallest first.
    fn poll_alternatives(&self, _setup: &Setup) -> Vec<PollAlternative> {
        Vec::new()
    }

    /// Whether the device reports this input's changes by itself, so that they do not depend on polls.
    fn reports_changes_of(&self, _input: &str) -> bool {
        false
    }

    /// Adds the point options that follow from those that the user has given.
    fn add_implied_options(&self, _options: &mut OptionsByPoint) {}

    /// The settings of the gate that the device controls, if it is made for a gate.
    fn built_in_gate(&self, _options: &OptionsByPoint) -> Option<GateSettings> {
        None
    }

    /// How to recognise this device when it dials in, if it can say who it is.
    fn dial_in_identity(&self) -> Option<DialInIdentity> {
        None
    }

    /// Masks any password in a frame, for the log or a transcript. The frame may be given with or without its end.
    fn hide_secrets(&self, frame: &[u8]) -> Vec<u8> {
        frame.to_vec()
    }

    /// A frame as text, with its passwords masked. It may hold a tag, so it is not for the log.
    fn show(&self, frame: &[u8]) -> String {
        printable(&self.hide_secrets(frame))
    }

    /// Where the device's frames may hold a tag, a code or a personal message.
    fn privacy(&self) -> FramePrivacy {
        FramePrivacy::Nowhere
    }

    /// A frame as a message may quote it, without anything that could be a password, a tag or a code.
    fn show_in_log(&self, frame: &[u8]) -> String {
        self.privacy().conceal(frame, self.show(frame))
    }

    /// As [`Self::show_in_log`], for a frame that the driver has made or understood, so that its fields are known.
    fn show_sound_in_log(&self, frame: &[u8]) -> String {
        self.show_in_log(frame)
    }

    /// Replaces the serial numbers, phone numbers, tags and messages in a frame with pseudonyms, for a transcript
    /// that is to be shared. The frame is given with its end.
    fn pseudonymise(&self, frame: &[u8], _pseudonyms: &Pseudonyms) -> Vec<u8> {
        frame.to_vec()
    }

    /// Whether a frame is one that the device sends by itself, and so answers no request.
    fn is_unsolicited(&self, _frame: &[u8]) -> bool {
        false
    }
}

/// What the settings of every family can do because they are plain data. Families get this without writing it.
pub trait PlainSettings: Any {
    /// The settings as JSON for printing, without secrets.
    fn summary(&self) -> serde_json::Value;

    /// Whether `other` is the settings of the same family, with the same values.
    fn same_as(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq + Serialize> PlainSettings for T {
    fn summary(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    fn same_as(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// A device's defaults for the keys that all families share, and facts about it that other parts of the bridge need.
pub struct DeviceTraits {
    /// The default of `poll`. The fields down to `rts` are likewise the defaults of their keys.
    pub poll: Duration,
    pub timeout: Duration,
    pub format: SerialFormat,
    pub gap: Option<HumanDuration>,
    pub dtr: Option<bool>,
    pub rts: Option<bool>,
    /// The manufacturer, if the [`Family`] does not give one.
    pub manufacturer: Option<String>,
    /// A network port leads to the device itself, with no serial line in between.
    pub is_networked: bool,
    /// On a serial line the device finds the start of a request by a pause of 3.5 characters before it.
    pub frames_by_silence: bool,
    /// How many bytes at the start of a request are a transaction id, which its reply repeats.
    pub transaction_id_bytes: usize,
    /// Raw frames that a diagnosis sends. They change nothing, and their replies bear on the family's assumptions.
    pub diagnostic_frames: &'static [&'static str],
    /// The settings that `settings restore` cannot bring back, in words for the user.
    pub copied_by_hand: &'static [&'static str],
    /// The family's models have nothing in common, so the settings of one model do not suit another.
    pub settings_depend_on_model: bool,
}

impl Default for DeviceTraits {
    fn default() -> Self {
        Self {
            poll: Duration::from_secs(1),
            timeout: Duration::from_secs(1),
            format: SerialFormat::DEFAULT,
            gap: None,
            dtr: None,
            rts: None,
            manufacturer: None,
            is_networked: false,
            frames_by_silence: false,
            transaction_id_bytes: 0,
            diagnostic_frames: &[],
            copied_by_hand: &[],
            settings_depend_on_model: false,
        }
    }
}

/// The load that one recurring read puts on a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PollLoad {
    pub every: Duration,
    /// The bytes of its requests and of typical replies together.
    pub bytes: usize,
    /// How many requests it takes.
    pub exchanges: u32,
}

/// A `max_gap` that the user could write in a device's description, and the reads that it would then need.
pub struct PollAlternative {
    pub file: String,
    pub max_gap: u16,
    pub loads: Vec<PollLoad>,
}

/// How a device that dials in is asked who it is.
#[derive(Clone, Debug)]
pub struct DialInIdentity {
    /// The name that this device is expected to give, in any case.
    pub name: String,
    /// The request that asks for the name.
    pub request: &'static [u8],
    /// Finds the name in a frame, if that is the reply.
    pub parse_name: fn(&[u8]) -> Option<String>,
}
