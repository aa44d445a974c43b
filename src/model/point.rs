//! Points, and the table rows they come from.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::{Appearance, StateClass};

/// The part of a step that is put down to binary arithmetic.
const DUST: f64 = 1e-9;

/// The numbers a point accepts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub min: f64,
    pub max: f64,
    /// The distance between values, where there is a fixed one.
    pub step: Option<f64>,
}

impl Range {
    pub fn whole(min: impl Into<f64>, max: impl Into<f64>) -> Self {
        Self { min: min.into(), max: max.into(), step: Some(1.0) }
    }

    pub fn decimal(min: impl Into<f64>, max: impl Into<f64>) -> Self {
        Self { min: min.into(), max: max.into(), step: None }
    }

    pub fn holds(&self, number: f64) -> bool {
        let is_on_step = |step: f64| (number / step - (number / step).round()).abs() < DUST;
        (self.min..=self.max).contains(&number) && self.step.is_none_or(is_on_step)
    }

    /// Whether the number is between the ends, or past one by no more than binary arithmetic errs.
    pub fn spans(&self, number: f64) -> bool {
        let slack = |end: f64| DUST * 1e-4 * end.abs().max(1.0);
        (self.min - slack(self.min)..=self.max + slack(self.max)).contains(&number)
    }

    /// The nearest number that it holds, if it holds any.
    pub fn nearest(&self, number: f64) -> Option<f64> {
        let Some(step) = self.step else { return Some(number.min(self.max).max(self.min)) };
        let lowest = (self.min / step - DUST).ceil();
        let highest = (self.max / step + DUST).floor();
        (lowest <= highest).then(|| (number / step).round().clamp(lowest, highest) * step)
    }
}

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

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Category {
    #[serde(rename = "none")]
    Primary,
    Config,
    Diagnostic,
}

/// A device's own timer for an output. It takes whole seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OwnTimer {
    pub longest: Duration,
    /// It can end an ON, but not an OFF.
    pub is_only_for_on: bool,
    pub replacement: Replacement,
}

/// Whether a later write takes the place of a device's running timer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replacement {
    Always,
    Never,
    /// It depends on the switch of the device with this name.
    IfSettingIsOn(&'static str),
}

impl OwnTimer {
    pub fn can_time(self, level: bool, time: Duration) -> bool {
        !time.is_zero() && time <= self.longest && time.subsec_nanos() == 0 && (level || !self.is_only_for_on)
    }
}

/// One thing on a device that can be read, written or heard from.
#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub name: String,
    pub label: String,
    pub kind: Kind,
    pub category: Category,
    pub unit: Option<Cow<'static, str>>,
    pub device_class: Option<Cow<'static, str>>,
    pub state_class: Option<StateClass>,
    pub icon: Option<Cow<'static, str>>,
    /// Decimals worth showing.
    pub decimals: Option<u8>,
    /// Off until the configuration enables it.
    pub optional: bool,
    /// Seldom wanted, or changing all the time, so its entity starts disabled. Its topics are there all the same.
    pub dormant: bool,
    /// It is the device itself to its users, as a gate module's gate is.
    pub is_whole_device: bool,
    /// The state is what was last written, since the device cannot be asked.
    pub assumed: bool,
    pub read_only: bool,
    /// It can be written while the device is silent, as in standby.
    pub wakes: bool,
    /// The bridge has added it for an `alarm`.
    pub is_alarm: bool,
    /// Its value opens doors, so it is on its own topic and nowhere else.
    pub is_secret: bool,
    /// A setting that a restore leaves alone, since it may say how the device is reached.
    pub is_never_copied: bool,
    /// Its state is published again even if unchanged.
    pub repeats: bool,
    /// What a switch is shown as.
    pub appearance: Appearance,
    pub timer: Option<OwnTimer>,
    /// Further keys that a JSON command may carry.
    pub extras: &'static [&'static str],
}

impl Point {
    pub fn new(name: impl Into<String>, label: impl Into<String>, kind: Kind) -> Self {
        Self {
            name: name.into(),
            label: label.into(),
            kind,
            category: Category::Primary,
            unit: None,
            device_class: None,
            state_class: None,
            icon: None,
            decimals: None,
            optional: false,
            dormant: false,
            is_whole_device: false,
            assumed: false,
            read_only: false,
            wakes: false,
            is_alarm: false,
            is_secret: false,
            is_never_copied: false,
            repeats: false,
            appearance: Appearance::Switch,
            timer: None,
            extras: &[],
        }
    }

    pub fn writable(&self) -> bool {
        self.kind.takes_commands() && !self.read_only
    }

    /// It says how the device works, and is neither a reading nor an output.
    pub fn is_setting(&self) -> bool {
        self.category == Category::Config && self.kind.has_state() && self.kind.takes_commands()
    }

    /// Its kind, or what it drives.
    pub fn shown_as(&self) -> &'static str {
        if self.kind == Kind::Switch { self.appearance.name() } else { self.kind.name() }
    }

    pub fn unit(self, unit: &'static str) -> Self {
        Self { unit: Some(unit.into()), ..self }
    }

    pub fn class(self, class: &'static str) -> Self {
        Self { device_class: Some(class.into()), ..self }
    }

    pub fn icon(self, icon: &'static str) -> Self {
        Self { icon: Some(icon.into()), ..self }
    }

    pub fn decimals(self, decimals: u8) -> Self {
        Self { decimals: Some(decimals), ..self }
    }

    pub fn measurement(self) -> Self {
        Self { state_class: Some(StateClass::Measurement), ..self }
    }

    pub fn increasing(self) -> Self {
        Self { state_class: Some(StateClass::TotalIncreasing), ..self }
    }

    pub fn config(self) -> Self {
        Self { category: Category::Config, ..self }
    }

    pub fn diagnostic(self) -> Self {
        Self { category: Category::Diagnostic, ..self }
    }

    pub fn optional(self) -> Self {
        Self { optional: true, ..self }
    }

    pub fn secret(self) -> Self {
        Self { is_secret: true, is_never_copied: true, ..self }
    }

    pub fn never_copied(self) -> Self {
        Self { is_never_copied: true, ..self }
    }

    pub fn dormant(self) -> Self {
        Self { dormant: true, ..self }
    }

    pub fn whole_device(self) -> Self {
        Self { is_whole_device: true, ..self }
    }

    pub fn assumed(self) -> Self {
        Self { assumed: true, ..self }
    }

    pub fn timer(self, seconds: u64, replacement: Replacement) -> Self {
        let longest = Duration::from_secs(seconds);
        Self { timer: Some(OwnTimer { longest, is_only_for_on: false, replacement }), ..self }
    }

    pub fn timing_only_on(self) -> Self {
        Self { timer: self.timer.map(|timer| OwnTimer { is_only_for_on: true, ..timer }), ..self }
    }

    pub fn extras(self, extras: &'static [&'static str]) -> Self {
        Self { extras, ..self }
    }

    /// Makes this the template of a row: `{}` in its name and label stands for each slot.
    pub fn row(self, slots: Slots, about: &'static str) -> Row {
        Row { point: self, slots, about, may_be_input: false, ranges: &[] }
    }
}

/// What may stand for `{}` in a row's name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Slots {
    One,
    Numbers(u16, u16),
    /// `00` to `99`.
    TwoDigits,
    Letters(char, char),
    /// A 1-Wire ROM id. Such a point keeps its entity while its sensor is missing.
    Rom,
}

impl Slots {
    /// Every slot, where they can be listed.
    pub fn all(self) -> Vec<String> {
        match self {
            Self::One => vec![String::new()],
            Self::Numbers(first, last) => (first..=last).map(|number| number.to_string()).collect(),
            Self::TwoDigits => (0..100).map(|number| format!("{number:02}")).collect(),
            Self::Letters(first, last) => (first..=last).map(String::from).collect(),
            Self::Rom => Vec::new(),
        }
    }

    fn holds(self, slot: &str) -> bool {
        match self {
            Self::One => slot.is_empty(),
            Self::Numbers(first, last) => {
                !slot.starts_with(['0', '+'])
                    && slot.parse::<u16>().is_ok_and(|number| (first..=last).contains(&number))
            }
            Self::TwoDigits => slot.len() == 2 && slot.bytes().all(|byte| byte.is_ascii_digit()),
            Self::Letters(first, last) => slot.parse::<char>().is_ok_and(|letter| (first..=last).contains(&letter)),
            Self::Rom => slot.len() == 16 && slot.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')),
        }
    }
}

/// A line of a family's point table. Topics, discovery, validation and the docs all follow from these.
#[derive(Clone, Debug)]
pub struct Row {
    pub point: Point,
    pub slots: Slots,
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes the docs from it"))]
    pub about: &'static str,
    /// A switch here, but a binary sensor where the device has it as an input.
    pub may_be_input: bool,
    /// The values that the point option `range` takes.
    pub ranges: &'static [f64],
}

impl Row {
    pub fn or_input(self) -> Self {
        Self { may_be_input: true, ..self }
    }

    pub fn is_input(&self) -> bool {
        self.may_be_input || self.point.kind == Kind::BinarySensor
    }

    pub fn name(&self, slot: &str) -> String {
        self.point.name.replace("{}", slot)
    }

    pub fn point(&self, slot: &str) -> Point {
        let label = self.point.label.replace("{}", &slot.to_uppercase());
        Point { name: self.name(slot), label, ..self.point.clone() }
    }

    /// The slot that makes this row's name into `name`.
    pub fn slot_of<'a>(&self, name: &'a str) -> Option<&'a str> {
        if self.slots == Slots::One {
            return (name == self.point.name).then_some("");
        }
        if name.bytes().next() != self.point.name.bytes().next() {
            return None;
        }
        let (before, after) = self.point.name.split_once("{}").unwrap_or((&self.point.name, ""));
        name.strip_prefix(before)?.strip_suffix(after).filter(|slot| self.slots.holds(slot))
    }
}

/// The row that a point's name belongs to, and the point.
pub fn find_row<'a>(rows: &'a [Row], name: &str) -> Option<(&'a Row, Point)> {
    rows.iter().find_map(|row| Some((row, row.point(row.slot_of(name)?))))
}

/// A point as programs are told of it.
#[derive(serde::Serialize)]
pub struct PointSummary<'a> {
    name: &'a str,
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(rename = "as", skip_serializing_if = "Option::is_none")]
    appearance: Option<Appearance>,
    writable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<f64>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    options: &'a [String],
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    assumed: bool,
}

impl<'a> PointSummary<'a> {
    pub fn of(point: &'a Point) -> Self {
        let range = point.kind.range();
        Self {
            name: &point.label,
            kind: if point.appearance == Appearance::Button { "button" } else { point.kind.name() },
            appearance: Some(point.appearance).filter(|appearance| *appearance != Appearance::Switch),
            writable: point.writable(),
            unit: point.unit.as_deref(),
            min: range.map(|range| range.min),
            max: range.map(|range| range.max),
            options: point.kind.options(),
            assumed: point.assumed,
        }
    }
}
