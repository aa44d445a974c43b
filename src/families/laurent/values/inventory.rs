//! The list of points that a module has, through which every value passes on its way to the bridge.

use indexmap::IndexMap;
use smol_str::SmolStr;

use super::restart_check::RestartCheck;
use crate::driver::{Context, Setup};
use crate::families::laurent::points::{MAX_LINES, RESTORE_SETTINGS, TABLE};
use crate::families::laurent::setup::facts::Facts;
use crate::families::laurent::spec::{Presence, Spec};
use crate::families::laurent::wire::query::{Query, query_for};
use crate::model::{Kind, Point, Slots, StateClass, Update, Value};

/// A point that the module has and the configuration wants.
#[derive(Clone, PartialEq)]
pub struct ActivePoint {
    /// The index of the point's row in the point table.
    row: usize,
    pub slot: SmolStr,
    /// The point is an IO line that is an input, or a counter that counts down.
    is_reversed: bool,
    /// The unit that is set in the module, for a flow meter.
    unit: Option<Box<str>>,
}

impl ActivePoint {
    pub fn spec(&self) -> &'static Spec {
        &TABLE[self.row]
    }
}

/// The points of one module, and their values.
#[derive(Default)]
pub struct Inventory {
    pub facts: Facts,
    /// The point that is being written. Its reports are ignored, because they may be older than the write.
    pub being_written: Option<String>,
    pub restart_check: RestartCheck,
    /// The points that have been announced to the bridge.
    active: IndexMap<SmolStr, ActivePoint>,
    /// The disabled point that has most recently had a command; see [`Self::make_accessible`].
    on_demand: Option<(String, ActivePoint)>,
    /// That point can be read, and had no value before its command.
    is_on_demand_new: bool,
    /// The settings that would bring a guarded output back on after a power cut.
    unsafe_settings: Vec<&'static str>,
}

impl Inventory {
    pub fn new(setup: &Setup) -> Self {
        let mut unsafe_settings = Vec::new();
        for (prefix, setting) in RESTORE_SETTINGS {
            if (1..=MAX_LINES).any(|line| setup.is_guarded(&format!("{prefix}{line}"))) {
                unsafe_settings.push(setting);
            }
        }
        Self { unsafe_settings, ..Self::default() }
    }

    /// The queries that read the unsafe settings, so that the log can warn of one that is on.
    pub fn unsafe_setting_queries(&self) -> impl Iterator<Item = Query> {
        let is_unsafe = |spec: &Spec| self.unsafe_settings.contains(&spec.row.point.name.as_str());
        let rows = TABLE.iter().enumerate().filter(move |(_, spec)| is_unsafe(spec));
        rows.filter_map(|(row, _)| query_for(&self.facts, row, ""))
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub fn get(&self, point: &str) -> Option<&ActivePoint> {
        let on_demand = self.on_demand.as_ref().filter(|(name, _)| name == point);
        self.active.get(point).or(on_demand.map(|(_, active)| active))
    }

    /// Prepares a point for a command, and returns whether the module has it.
    ///
    /// A setting can be reached while it is disabled. So can an output, whose timer may still have to be ended.
    pub fn make_accessible(&mut self, point: &str) -> bool {
        if self.active.contains_key(point) {
            return true;
        }
        self.release_on_demand();
        self.on_demand = self.find_disabled(point).map(|active| (point.to_owned(), active));
        self.is_on_demand_new = self.facts.values.get(point).is_none() && self.query_for(point).is_some();
        self.on_demand.is_some()
    }

    /// Forgets a disabled setting that only its command has needed. A large site has no memory for all of those.
    fn release_on_demand(&mut self) {
        let Some((name, point)) = self.on_demand.take().filter(|_| self.is_on_demand_new) else { return };
        let spec = point.spec();
        let slot = point.slot.parse().unwrap_or(0);
        let decides_points = spec.detect.as_ref().is_some_and(|is_worth_reading| is_worth_reading(&self.facts, slot));
        if spec.row.point.is_setting() && !decides_points && !self.active.contains_key(name.as_str()) {
            self.facts.values.remove(name.as_str());
        }
    }

    fn find_disabled(&self, point: &str) -> Option<ActivePoint> {
        let (row, slot) = TABLE.iter().enumerate().find_map(|(row, spec)| Some((row, spec.row.slot_of(point)?)))?;
        let spec = &TABLE[row];
        let is_accessible = spec.row.point.is_setting() || spec.row.point.kind == Kind::Switch;
        if !is_accessible || self.presence(spec, slot) == Presence::Absent {
            return None;
        }
        Some(ActivePoint { row, slot: slot.into(), is_reversed: false, unit: None })
    }

    fn presence(&self, spec: &Spec, slot: &str) -> Presence {
        (spec.presence)(&self.facts, slot.parse().unwrap_or(0))
    }

    /// The announced points, each with its row of the point table.
    pub fn points(&self) -> impl Iterator<Item = (&str, &'static Spec)> {
        self.active.iter().map(|(name, active)| (name.as_str(), active.spec()))
    }

    pub fn has_state(&self, point: &str) -> bool {
        self.get(point).is_some_and(|active| active.spec().row.point.kind.has_state())
    }

    /// The query that reads a point, if it can be read.
    pub fn query_for(&self, point: &str) -> Option<Query> {
        let active = self.get(point)?;
        query_for(&self.facts, active.row, &active.slot)
    }

    fn is_read_by(&self, point: &str, query: &Query) -> bool {
        self.query_for(point).as_ref() == Some(query)
    }

    /// Whether any point that this query reads has a known value.
    pub fn has_value_from(&self, query: &Query) -> bool {
        self.points().any(|(name, _)| self.facts.knows(name) && self.is_read_by(name, query))
    }

    pub fn value_of(&self, point: &str) -> Value {
        self.facts.values.get(point).cloned().unwrap_or(Value::Unknown)
    }

    pub fn is_being_written(&self, point: &str) -> bool {
        self.being_written.as_deref() == Some(point)
    }

    /// Stores a value, and passes it on to the bridge if its point is in the list.
    pub fn set(&mut self, name: String, value: impl Into<Value>, cx: &mut Context) {
        if self.is_being_written(&name) {
            return;
        }
        let value = value.into();
        let previous = self.facts.values.insert(&name, value.clone());
        let has_turned_on = value == Value::Bool(true) && previous.as_ref() != Some(&value);
        if has_turned_on && self.unsafe_settings.contains(&name.as_str()) {
            cx.emit(Update::Warning(format!(
                "its setting `{name}` is on, so after a power cut outputs come back on by themselves, past `max_on` \
                 and interlocks; enable that point and send it OFF"
            )));
        }
        let Some(active) = self.get(&name) else { return };
        let is_output = active.spec().row.point.is_output() && !active.is_reversed;
        let has_changed = value != Value::Unknown && previous.is_some_and(|previous| previous != value);
        if !(is_output && self.restart_check.withholds(&name, has_changed, cx.now)) {
            cx.emit_value(name, value);
        }
    }

    /// Ends the check for a restart, and passes on the values that it has held back.
    pub fn settle_restart_check(&mut self, cx: &mut Context) {
        for name in self.restart_check.settle() {
            let value = self.value_of(&name);
            cx.emit_value(name, value);
        }
    }

    /// Whether the point is a line that the module switches.
    pub fn is_output(&self, name: &str) -> bool {
        self.get(name).is_some_and(|active| active.spec().row.point.kind == Kind::Switch && !active.is_reversed)
    }

    /// Makes those points unknown that match `filter` and cannot be read.
    pub fn invalidate_unreadable(&mut self, filter: impl Fn(&str, &Spec) -> bool, cx: &mut Context) {
        let names =
            self.names_where(|name, spec| filter(name, spec) && self.has_state(name) && self.query_for(name).is_none());
        for name in names {
            self.set(name, Value::Unknown, cx);
        }
    }

    /// Makes the points that a query reads unknown, except for the settings that other points depend on.
    pub fn invalidate_readings(&mut self, query: &Query, cx: &mut Context) {
        let names = self.names_where(|name, spec| spec.detect.is_none() && self.is_read_by(name, query));
        for name in names {
            self.set(name, Value::Unknown, cx);
        }
    }

    fn names_where(&self, filter: impl Fn(&str, &Spec) -> bool) -> Vec<String> {
        self.points().filter(|(name, spec)| filter(name, spec)).map(|(name, _)| name.to_owned()).collect()
    }

    /// Updates the list of points, and gives it to the bridge if it has changed or `force` is set.
    ///
    /// Returns the points that need a first value: the new and changed ones, or with `force` all of them.
    pub fn announce_points(&mut self, setup: &Setup, sensors: &[String], force: bool, cx: &mut Context) -> Vec<String> {
        let wanted = self.wanted_points(setup, sensors);
        let previous = std::mem::replace(&mut self.active, wanted);
        if force || previous != self.active {
            let points = self.active.values().map(|active| self.build_point(active)).collect();
            cx.emit(Update::Points(points));
        }
        let changed = self.active.iter().filter(|(name, active)| force || previous.get(*name) != Some(active));
        changed.map(|(name, _)| name.to_string()).collect()
    }

    /// The points that the module has, and that are enabled by default or by the configuration.
    fn wanted_points(&self, setup: &Setup, sensors: &[String]) -> IndexMap<SmolStr, ActivePoint> {
        let mut wanted = IndexMap::new();
        for (row, spec) in TABLE.iter().enumerate() {
            let slots = match spec.row.slots {
                Slots::Rom => sensors.to_vec(),
                _ if spec.row.point.optional => setup.possibly_enabled_slots(&spec.row),
                slots => slots.all(),
            };
            for slot in slots {
                let presence = self.presence(spec, &slot);
                if presence == Presence::Absent {
                    continue;
                }
                let name = spec.row.name(&slot);
                let is_enabled_by_default = presence == Presence::InUse && !spec.row.point.optional;
                if setup.enabled(&name).unwrap_or(is_enabled_by_default) {
                    let is_reversed = matches!(self.facts.text(&format!("{name}_direction")), Some("input" | "down"));
                    let unit = self.flow_unit(&name).map(Box::from);
                    wanted.insert(name.into(), ActivePoint { row, slot: slot.into(), is_reversed, unit });
                }
            }
        }
        wanted.shrink_to_fit();
        wanted
    }

    /// The unit that is set in the module, if `point` is the rate or the total of a flow meter.
    fn flow_unit(&self, point: &str) -> Option<&str> {
        let line = point.strip_suffix("_rate").or_else(|| point.strip_suffix("_total"))?;
        self.facts.text(&format!("{line}_flow_unit")).filter(|unit| !unit.is_empty())
    }

    /// Adapts a point from the table to this module's settings and firmware.
    fn build_point(&self, active: &ActivePoint) -> Point {
        let mut point = active.spec().row.point(&active.slot);
        if let Some(unit) = active.unit.as_deref() {
            point.unit = Some(unit.to_owned().into());
        }
        match point.kind {
            Kind::Switch if active.is_reversed => {
                point.kind = Kind::BinarySensor;
                point.timer = None;
            }
            Kind::Counter(_) if active.is_reversed => point.state_class = Some(StateClass::Total),
            Kind::Counter(_) if self.facts.is_old => point.kind = Kind::Sensor,
            Kind::Dimmer if self.facts.is_old => point.assumed = true,
            // Old firmware is not known to have timers. It might ignore the time and leave the output on.
            _ if self.facts.is_old => point.timer = None,
            _ => {}
        }
        point
    }
}
