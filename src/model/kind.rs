//! The kinds of point: what a point holds, and which commands it takes.

use std::sync::{Arc, LazyLock};

use super::Range;
use super::entity::Entity;

/// The states that a point can have, or the types of its events.
pub type Choices = Arc<[String]>;

fn choices(names: &[&str]) -> Choices {
    names.iter().map(|name| (*name).to_owned()).collect()
}

/// What a point holds, and which commands it takes.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// A number that can only be read.
    Sensor,
    BinarySensor,
    TextSensor,
    /// A sensor whose state is one of these choices.
    EnumSensor(Choices),
    /// A sensor that can also be loaded with a value.
    Counter(Range),
    Switch,
    /// A level from 0 to 100 that can fade.
    Dimmer,
    /// A number that can be set.
    Number(Range),
    Select(Choices),
    /// Text that can be set, of at most this many characters.
    Text(usize),
    Button,
    /// Text of at most this many characters that is sent and leaves no state.
    Message(usize),
    /// A gate, whose value is `true` while it is open.
    Gate,
    /// A shutter, whose state is one of [`Kind::SHUTTER_STATES`]. It takes a position, or `false` to stop.
    Shutter,
    /// An event of one of these types.
    Event(Choices),
    /// The event of a key or a card being read.
    Tag,
    /// A thermostat, a water heater or a fan. The bridge makes it of other points, so no driver has one.
    Entity(Arc<Entity>),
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

    /// The point's `type` as users see it. Several kinds share a name.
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
            Self::Entity(entity) => entity.kind().name(),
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

    /// Whether the value is a number that can have a unit and a scale. A dimmer's level cannot.
    pub fn is_numeric(&self) -> bool {
        matches!(self, Self::Sensor | Self::Counter(_) | Self::Number(_))
    }

    pub fn takes_text(&self) -> bool {
        matches!(self, Self::Text(_) | Self::Message(_))
    }

    pub fn is_binary(&self) -> bool {
        matches!(self, Self::BinarySensor | Self::Switch | Self::Gate)
    }

    pub fn as_entity(&self) -> Option<&Arc<Entity>> {
        if let Self::Entity(entity) = self { Some(entity) } else { None }
    }

    /// The numbers that a command may set, for the kinds that take a number.
    pub fn range(&self) -> Option<Range> {
        match self {
            Self::Counter(range) | Self::Number(range) => Some(*range),
            Self::Dimmer | Self::Shutter => Some(Range::whole(0, 100)),
            _ => None,
        }
    }

    /// The possible states or event types, for the kinds that have a list of them.
    pub fn choices(&self) -> &[String] {
        static TAG_EVENTS: LazyLock<Choices> = LazyLock::new(|| choices(&["scanned"]));
        match self {
            Self::EnumSensor(choices) | Self::Select(choices) | Self::Event(choices) => choices,
            Self::Tag => &TAG_EVENTS,
            Self::Entity(entity) => &entity.states,
            _ => &[],
        }
    }
}
