//! The kinds of point: what a point holds, and which commands it takes.

use std::sync::{Arc, LazyLock};

use super::Range;

/// The states or event types that a point has.
pub type Choices = Arc<[String]>;

fn choices(names: &[&str]) -> Choices {
    names.iter().map(|name| (*name).to_owned()).collect()
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Sensor,
    BinarySensor,
    TextSensor,
    EnumSensor(Choices),
    /// A sensor that can also be loaded with a value.
    Counter(Range),
    Switch,
    /// A level from 0 to 100 that can fade.
    Dimmer,
    Number(Range),
    Select(Choices),
    /// Text of at most so many characters.
    Text(usize),
    Button,
    /// Text of at most so many characters that is sent and leaves no state.
    Message(usize),
    /// Open (true) or closed.
    Gate,
    /// Its state is one of [`Kind::SHUTTER_STATES`]. It takes a position, or `false` to stop.
    Shutter,
    Event(Choices),
    /// The event of a key being read.
    Tag,
}

impl Kind {
    pub const SHUTTER_STATES: [&str; 5] = ["opening", "closing", "open", "closed", "stopped"];

    pub fn select(names: &[&str]) -> Self {
        Self::Select(choices(names))
    }

    pub fn enum_sensor(names: &[&str]) -> Self {
        Self::EnumSensor(choices(names))
    }

    pub fn event(names: &[&str]) -> Self {
        Self::Event(choices(names))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Sensor | Self::TextSensor | Self::EnumSensor(_) => "sensor",
            Self::BinarySensor => "binary_sensor",
            Self::Counter(_) => "counter",
            Self::Switch => "switch",
            Self::Dimmer => "dimmer",
            Self::Number(_) => "number",
            Self::Select(_) => "select",
            Self::Text(_) => "text",
            Self::Button => "button",
            Self::Message(_) => "message",
            Self::Gate => "gate",
            Self::Shutter => "shutter",
            Self::Event(_) | Self::Tag => "event",
        }
    }

    pub fn has_state(&self) -> bool {
        !matches!(self, Self::Button | Self::Message(_) | Self::Event(_) | Self::Tag)
    }

    pub fn takes_commands(&self) -> bool {
        !matches!(
            self,
            Self::Sensor | Self::BinarySensor | Self::TextSensor | Self::EnumSensor(_) | Self::Event(_) | Self::Tag
        )
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self, Self::Sensor | Self::Counter(_) | Self::Number(_))
    }

    pub fn takes_text(&self) -> bool {
        matches!(self, Self::Text(_) | Self::Message(_))
    }

    pub fn is_binary(&self) -> bool {
        matches!(self, Self::BinarySensor | Self::Switch | Self::Gate)
    }

    pub fn range(&self) -> Option<Range> {
        match self {
            Self::Counter(range) | Self::Number(range) => Some(*range),
            Self::Dimmer | Self::Shutter => Some(Range::whole(0, 100)),
            _ => None,
        }
    }

    pub fn options(&self) -> &[String] {
        static TAG_EVENTS: LazyLock<Choices> = LazyLock::new(|| choices(&["scanned"]));
        match self {
            Self::EnumSensor(options) | Self::Select(options) | Self::Event(options) => options,
            Self::Tag => &TAG_EVENTS,
            _ => &[],
        }
    }
}
