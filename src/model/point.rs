//! A point: one thing on a device that can be read or written, or that sends events.

use std::borrow::Cow;
use std::time::Duration;

use super::{Appearance, BuiltInTimer, Category, Kind, StateClass, TimerReplacement};

/// One thing on a device that can be read or written, or that sends events.
///
/// A family builds its points with [`Point::new`] and the builder methods below.
#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    /// The name in topics and in the configuration, such as `relay_1`.
    pub name: String,
    /// The name that people see, such as "Relay 1".
    pub label: String,
    pub kind: Kind,
    pub category: Category,
    pub unit: Option<Cow<'static, str>>,
    pub device_class: Option<Cow<'static, str>>,
    pub state_class: Option<StateClass>,
    pub icon: Option<Cow<'static, str>>,
    /// The number of decimals that are worth showing.
    pub decimals: Option<u8>,
    /// The point is disabled until the configuration enables it.
    pub optional: bool,
    /// The point is seldom wanted or changes all the time, so its entity starts disabled in Home Assistant. Its topics
    /// are published all the same.
    pub starts_disabled: bool,
    /// To its users the point is the device itself, as a gate module's gate is. Its entity has the device's name.
    pub is_whole_device: bool,
    /// The device may leave the point out for a time, as an inverter does at night. It keeps its entity meanwhile.
    pub is_intermittent: bool,
    /// The state is what was last written, since the device cannot be asked.
    pub assumed: bool,
    pub read_only: bool,
    /// The point can be written while the device is offline, as in standby.
    pub can_wake: bool,
    /// The bridge has added the point for an `alarm`.
    pub is_alarm: bool,
    /// The value opens doors, so it is published on the point's own topic and nowhere else.
    pub is_secret: bool,
    /// Restoring a backup leaves this setting alone, since it may say how the device is reached.
    pub is_never_restored: bool,
    /// The state is published again at intervals, even if it is unchanged.
    pub repeats: bool,
    /// What a switch is shown as.
    pub appearance: Appearance,
    /// The device's own timer for this output, if it has one.
    pub timer: Option<BuiltInTimer>,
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
            starts_disabled: false,
            is_whole_device: false,
            is_intermittent: false,
            assumed: false,
            read_only: false,
            can_wake: false,
            is_alarm: false,
            is_secret: false,
            is_never_restored: false,
            repeats: false,
            appearance: Appearance::Switch,
            timer: None,
            extras: &[],
        }
    }

    pub fn is_writable(&self) -> bool {
        self.kind.takes_commands() && !self.read_only
    }

    /// Whether the point configures how the device works, and so is neither a reading nor an output.
    pub fn is_setting(&self) -> bool {
        self.category == Category::Config && self.kind.has_state() && self.kind.takes_commands()
    }

    /// Whether the point is a setting that a backup has.
    pub fn is_backed_up(&self) -> bool {
        self.is_setting() && !self.is_never_restored
    }

    /// Whether the point moves something, and stays as it is until it is told otherwise. A counter does not.
    pub fn is_output(&self) -> bool {
        let is_settable_state = self.kind.has_state() && self.kind.takes_commands();
        self.category == Category::Primary && is_settable_state && !matches!(self.kind, Kind::Counter(_))
    }

    /// The name of the point's kind, or for a switch the name of what it drives.
    pub fn shown_as(&self) -> &'static str {
        if self.kind == Kind::Switch { self.appearance.name() } else { self.kind.name() }
    }

    pub fn unit(self, unit: &'static str) -> Self {
        Self { unit: Some(unit.into()), ..self }
    }

    /// Sets the device class.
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

    /// Marks the point as a total that only grows, such as an energy counter.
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
        Self { is_secret: true, is_never_restored: true, ..self }
    }

    pub fn never_restored(self) -> Self {
        Self { is_never_restored: true, ..self }
    }

    pub fn starts_disabled(self) -> Self {
        Self { starts_disabled: true, ..self }
    }

    pub fn whole_device(self) -> Self {
        Self { is_whole_device: true, ..self }
    }

    pub fn assumed(self) -> Self {
        Self { assumed: true, ..self }
    }

    /// Gives the output a device timer of up to `max_seconds`.
    pub fn timer(self, max_seconds: u64, replacement: TimerReplacement) -> Self {
        let max_duration = Duration::from_secs(max_seconds);
        Self { timer: Some(BuiltInTimer { max_duration, is_only_for_on: false, replacement }), ..self }
    }

    /// Limits the timer that [`Self::timer`] has given to ending an ON.
    pub fn timer_only_for_on(self) -> Self {
        Self { timer: self.timer.map(|timer| BuiltInTimer { is_only_for_on: true, ..timer }), ..self }
    }

    pub fn extras(self, extras: &'static [&'static str]) -> Self {
        Self { extras, ..self }
    }
}
