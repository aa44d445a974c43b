//! The points that a module has, and the way of their values to the bridge.

use indexmap::IndexMap;
use smol_str::SmolStr;

use crate::driver::{Context, Setup};
use crate::families::laurent::points::{MAX_LINES, RESTORE_SETTINGS, TABLE};
use crate::families::laurent::setup::facts::Facts;
use crate::families::laurent::spec::{Presence, Spec};
use crate::families::laurent::wire::query::{Query, query_for};
use crate::model::{Kind, Point, Slots, StateClass, Update, Value};

/// A point that the module has and the configuration wants.
#[derive(Clone, PartialEq)]
pub struct ActivePoint {
    row: usize,
    pub slot: SmolStr,
    /// An IO line that is an input, or a counter that counts down.
    is_reversed: bool,
    unit: Option<Box<str>>,
}

impl ActivePoint {
    pub fn spec(&self) -> &'static Spec {
        &TABLE[self.row]
    }
}

#[derive(Default)]
pub struct Inventory {
    pub facts: Facts,
    /// The points that the bridge has been told of.
    active: IndexMap<SmolStr, ActivePoint>,
    /// The disabled point that was last asked for.
    on_demand: Option<(String, ActivePoint)>,
    /// A point being written, whose reports may predate the write.
    being_written: Option<String>,
    /// The settings that would bring a guarded output back on after a power cut.
    unsafe_settings: Vec<&'static str>,
}

impl Inventory {
    pub fn new(setup: &Setup) -> Self {
        let has_guards = |bank: &str| (1..=MAX_LINES).any(|line| setup.is_guarded(&format!("{bank}{line}")));
        let unsafe_settings =
            RESTORE_SETTINGS.into_iter().filter_map(|(bank, setting)| has_guards(bank).then_some(setting)).collect();
        Self { unsafe_settings, ..Self::default() }
    }

    pub fn unsafe_setting_queries(&self) -> impl Iterator<Item = Query> {
        let rows =
            TABLE.iter().enumerate().filter(|(_, spec)| self.unsafe_settings.contains(&spec.row.point.name.as_str()));
        rows.filter_map(|(row, _)| query_for(&self.facts, row, ""))
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub fn get(&self, point: &str) -> Option<&ActivePoint> {
        let on_demand = self.on_demand.as_ref().filter(|(name, _)| name == point);
        self.active.get(point).or(on_demand.map(|(_, active)| active))
    }

    /// Whether the module has this point. A setting need not be enabled, nor an output whose timer is still to end.
    pub fn make_accessible(&mut self, point: &str) -> bool {
        if self.active.contains_key(point) {
            return true;
        }
        let found = TABLE.iter().enumerate().find_map(|(row, spec)| Some((row, spec, spec.row.slot_of(point)?)));
        let reachable = found.filter(|(_, spec, _)| spec.row.point.is_setting() || spec.row.point.kind == Kind::Switch);
        let present = reachable
            .filter(|(_, spec, slot)| (spec.presence)(&self.facts, slot.parse().unwrap_or(0)) != Presence::Absent);
        self.on_demand = present.map(|(row, _, slot)| {
            (point.to_owned(), ActivePoint { row, slot: slot.into(), is_reversed: false, unit: None })
        });
        self.on_demand.is_some()
    }

    pub fn points(&self) -> impl Iterator<Item = (&str, &'static Spec)> {
        self.active.iter().map(|(name, active)| (name.as_str(), active.spec()))
    }

    pub fn has_state(&self, point: &str) -> bool {
        self.get(point).is_some_and(|active| active.spec().row.point.kind.has_state())
    }

    /// The question that reads a point.
    pub fn query_for(&self, point: &str) -> Option<Query> {
        self.get(point).and_then(|active| query_for(&self.facts, active.row, &active.slot))
    }

    /// Whether this question has given a point its present value.
    pub fn has_read(&self, query: &Query) -> bool {
        self.points().any(|(name, _)| self.facts.knows(name) && self.query_for(name).as_ref() == Some(query))
    }

    /// Makes unknown the chosen points among those that cannot be read.
    pub fn invalidate_unreadable(&mut self, chosen: impl Fn(&str, &Spec) -> bool, cx: &mut Context) {
        let points = self.points().filter(|(name, spec)| chosen(name, spec) && self.has_state(name));
        let unreadable = points.filter(|(name, _)| self.query_for(name).is_none());
        for name in unreadable.map(|(name, _)| name.to_owned()).collect::<Vec<_>>() {
            self.set(name, Value::Unknown, cx);
        }
    }

    pub fn value_of(&self, point: &str) -> Value {
        self.facts.values.get(point).cloned().unwrap_or(Value::Unknown)
    }

    pub fn hold(&mut self, point: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.being_written, point)
    }

    pub fn is_being_written(&self, point: &str) -> bool {
        self.being_written.as_deref() == Some(point)
    }

    pub fn set(&mut self, name: String, value: impl Into<Value>, cx: &mut Context) {
        if self.is_being_written(&name) {
            return;
        }
        let value = value.into();
        let earlier = self.facts.values.insert(name.as_str().into(), value.clone());
        if value == true.into() && earlier.as_ref() != Some(&value) && self.unsafe_settings.contains(&name.as_str()) {
            cx.tell(Update::Notice(format!(
                "its setting `{name}` is on, so after a power cut outputs come back on by themselves, past `max_on` and \
                 interlocks; enable that point and send it OFF"
            )));
        }
        if self.get(&name).is_some() {
            cx.value(name, value);
        }
    }

    /// Makes unknown the points that a question reads, except the settings that other points depend on.
    pub fn invalidate_readings(&mut self, query: &Query, cx: &mut Context) {
        let readings = self.points().filter(|(_, spec)| spec.detect.is_none());
        let unread = readings.filter(|(name, _)| self.query_for(name).as_ref() == Some(query));
        for name in unread.map(|(name, _)| name.to_owned()).collect::<Vec<_>>() {
            self.set(name, Value::Unknown, cx);
        }
    }

    /// Tells the bridge of the points if they have changed, or `anew` in any case. Gives those that need a first value.
    pub fn announce_points(&mut self, setup: &Setup, sensors: &[String], force: bool, cx: &mut Context) -> Vec<String> {
        let wanted = self.wanted(setup, sensors);
        let before = std::mem::replace(&mut self.active, wanted);
        if force || before != self.active {
            cx.tell(Update::Points(self.active.values().map(|active| self.point(active)).collect()));
        }
        let changed = self.active.iter().filter(|(name, active)| force || before.get(*name) != Some(active));
        changed.map(|(name, _)| name.to_string()).collect()
    }

    fn wanted(&self, setup: &Setup, sensors: &[String]) -> IndexMap<SmolStr, ActivePoint> {
        let mut wanted = IndexMap::new();
        for (row, spec) in TABLE.iter().enumerate() {
            let slots = match spec.row.slots {
                Slots::Rom => sensors.to_vec(),
                _ if spec.row.point.optional => setup.slots_of_interest(&spec.row),
                slots => slots.all(),
            };
            for slot in slots {
                let presence = (spec.presence)(&self.facts, slot.parse().unwrap_or(0));
                if presence == Presence::Absent {
                    continue;
                }
                let name = spec.row.name(&slot);
                if setup.enabled(&name).unwrap_or(presence == Presence::InUse && !spec.row.point.optional) {
                    let fact = |suffix: &str| self.facts.text(&format!("{name}_{suffix}"));
                    let meter = name.strip_suffix("_rate").or_else(|| name.strip_suffix("_total"));
                    let unit = meter.and_then(|line| self.facts.text(&format!("{line}_flow_unit")));
                    let unit = unit.filter(|unit| !unit.is_empty()).map(Box::from);
                    let is_reversed = matches!(fact("direction"), Some("input" | "down"));
                    wanted.insert(name.into(), ActivePoint { row, slot: slot.into(), is_reversed, unit });
                }
            }
        }
        wanted.shrink_to_fit();
        wanted
    }

    fn point(&self, active: &ActivePoint) -> Point {
        let mut point = TABLE[active.row].row.point(&active.slot);
        point.unit = active.unit.as_deref().map(|unit| unit.to_owned().into()).or(point.unit);
        match point.kind {
            Kind::Switch if active.is_reversed => {
                point.kind = Kind::BinarySensor;
                point.timer = None;
            }
            Kind::Counter(_) if active.is_reversed => point.state_class = Some(StateClass::Total),
            Kind::Counter(_) if self.facts.is_old => point.kind = Kind::Sensor,
            Kind::Dimmer if self.facts.is_old => point.assumed = true,
            // Nothing shows that old firmware would not just leave the output on.
            _ if self.facts.is_old => point.timer = None,
            _ => {}
        }
        point
    }
}
