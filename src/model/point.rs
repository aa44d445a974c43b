//! A point: one thing on a device that can be read or written, or that sends events.

use std::borrow::Cow;
use std::time::Duration;

use super::{Appearance, Category, Kind, OwnTimer, Replacement, StateClass};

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
}
