//! From a device's point options to what the bridge does by itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::names::{ACTION, ALARM, POSITION, UNTIL, added_point};
use super::shutters;
use crate::behaviour::{
    AlarmSettings, Behaviours, FailSafeSettings, GateSettings, InputSettings, InterlockGroup, OutputKind,
    OutputSettings, ShutterSettings, Trigger,
};
use crate::bridge::{ACTED, acted_point, command_for};
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::model::{
    Action, Appearance, ConfigError, Kind, OptionsByPoint, Outage, Point, PointOptions, Row, Slots, Span, find_row,
    matches_pattern, quoted,
};

/// The slowest polls that show a press and the pause in a double, and that show a press at all.
const POLL_FOR_GESTURES: Duration = Duration::from_millis(100);
const POLL_FOR_RULES: Duration = Duration::from_millis(250);

/// A device's points, with their options and their place in the file.
pub struct Points<'a> {
    pub block: Reader<'a>,
    pub table: &'a OptionsByPoint,
    pub catalog: &'a [Row],
}

type Optioned = (Point, Arc<PointOptions>);

impl Points<'_> {
    pub fn is_enabled(&self, point: &Point) -> bool {
        self.table.pick(&point.name, |options| options.enabled).unwrap_or(!point.optional)
    }

    /// Where an option is written: under the point's name, or else under the pattern that gives it.
    pub fn place(&self, point: &str, key: &str) -> Reader<'_> {
        let patterns = self.table.patterns().map(|(pattern, _)| pattern);
        let keys = [point].into_iter().chain(patterns.filter(|it| matches_pattern(it, point)));
        let mut places = keys.map(|entry| self.block.child(entry).child(key));
        places.find(|place| !place.is_null()).unwrap_or_else(|| self.block.child(point).child(key))
    }

    pub fn is_input(&self, point: &Point) -> bool {
        find_row(self.catalog, &point.name).is_some_and(|(row, _)| row.is_input())
    }

    /// The enabled points that have such options.
    pub fn with(&self, is_of_interest: impl Fn(&PointOptions) -> bool) -> Vec<Optioned> {
        self.among(|point| self.is_enabled(point), is_of_interest)
    }

    /// The disabled points that have a guard, which belongs to the hardware and so still holds. A pattern does not
    /// guard a point that is off by default, since the unit may well lack it.
    pub fn hidden_with_guards(&self) -> Vec<Optioned> {
        let is_hidden = |point: &Point| !self.is_enabled(point) && !self.table.passes_over(point);
        self.among(is_hidden, |options| options.acts())
    }

    fn among(
        &self,
        is_chosen: impl Fn(&Point) -> bool,
        is_of_interest: impl Fn(&PointOptions) -> bool,
    ) -> Vec<Optioned> {
        if !self.table.entries().chain(self.table.defaults()).any(|(_, options)| is_of_interest(options)) {
            return Vec::new();
        }
        // A sensor that goes by its id is known only where the configuration names it.
        let sensors = self.table.named().filter_map(|(name, _)| find_row(self.catalog, name));
        let sensors = sensors.filter_map(|(row, point)| (row.slots == Slots::Rom).then_some(point));
        let points =
            self.catalog.iter().flat_map(|row| row.slots.all().into_iter().map(|slot| row.point(&slot))).chain(sensors);
        let optioned = points.filter(is_chosen).filter_map(|it| Some((it.clone(), self.table.of(&it)?)));
        optioned.filter(|(_, options)| is_of_interest(options)).collect()
    }

    /// Adds a point for the sake of an option, unless it is switched off. Gives its name.
    fn add(&self, subject: &Point, suffix: &str, behaviours: &mut Behaviours) -> Result<Option<String>, ConfigError> {
        if !self.is_enabled(subject) {
            return Ok(None);
        }
        let name = format!("{}{suffix}", subject.name);
        self.expect_free(&name, &subject.name)?;
        let Some((_, mut point)) = added_point(self.catalog, &name).filter(|(_, it)| self.is_enabled(it)) else {
            return Ok(None);
        };
        if let Some(own_name) = self.table.pick(&subject.name, |options| options.name.clone()) {
            point.label = point.label.replacen(&subject.label, &own_name, 1);
        }
        behaviours.added_points.push((Some(subject.name.clone()), point));
        Ok(Some(name))
    }

    fn expect_free(&self, name: &str, subject: &str) -> Result<(), ConfigError> {
        if find_row(self.catalog, name).is_none() {
            return Ok(());
        }
        let why = format!(
            "its options add `{name}`, which is a point of this device already; rename that in its description"
        );
        Err(self.block.child(subject).fault(why))
    }

    fn gate(&self, point: &Point, options: &PointOptions) -> Option<GateSettings> {
        let contact = options.contact.clone().filter(|_| options.appearance == Some(Appearance::Gate))?;
        Some(GateSettings {
            point: point.name.clone(),
            is_inverted: self.table.pick(&contact, |options| options.invert) == Some(true),
            contact,
            trigger: Trigger::Relay(options.pulse_time()?),
            travel_time: options.travel_time.unwrap_or(PointOptions::USUAL_TRAVEL_TIME).0,
            alarm: None,
        })
    }

    fn fail_safe(&self, point: &Point, options: &PointOptions) -> Result<Option<FailSafeSettings>, ConfigError> {
        let Some(fail_safe) = options.fail_safe.clone() else { return Ok(None) };
        let place = self.place(&point.name, "fail_safe");
        let command = command_for(point, options, &fail_safe.value).map_err(|why| place.child("value").fault(why))?;
        let is_level = matches!(command.action, Action::Set(_)) && command.hold.is_none();
        let may_wait = (options.interlock.is_some() || options.is_shutter()) && !command.stops();
        let faults = [
            (
                "value",
                options.appearance == Some(Appearance::Gate),
                "a gate must not move with nobody looking; remove it",
            ),
            ("value", !is_level, "it must be a level such as OFF, which is safe to send again"),
            ("causes", fail_safe.causes.is_empty(), "name at least one of `broker`, `home_assistant` and `stop`"),
            ("causes", fail_safe.causes.contains(&Outage::Stop) && may_wait, "a stop can only switch this output off"),
            (
                "after",
                fail_safe.after.is_none() && fail_safe.causes.iter().any(|cause| *cause != Outage::Stop),
                "`after` is missing; say how long an outage must last, such as `2m`",
            ),
        ];
        if let Some((key, _, why)) = faults.into_iter().find(|(_, is_wrong, _)| *is_wrong) {
            return Err(place.child(key).fault(why));
        }
        let after = fail_safe.after.map(|after| after.0).unwrap_or_default();
        Ok(Some(FailSafeSettings { command, value: fail_safe.value, after, causes: fail_safe.causes }))
    }

    fn check_interlocks(&self, points: &[Optioned], has_raw: bool, warnings: &mut Warnings) -> Result<(), ConfigError> {
        let mut seen = BTreeSet::new();
        for (point, options) in points.iter().filter(|(point, _)| self.is_enabled(point)) {
            let Some(group) = options.interlock.as_ref().or(options.is_shutter().then_some(&point.name)) else {
                continue;
            };
            let place = self.place(&point.name, if options.is_shutter() { "as" } else { "interlock" });
            if !options.is_shutter()
                && points.iter().filter(|(_, other)| other.interlock == options.interlock).count() == 1
            {
                let name = quoted(group);
                return Err(
                    place.fault(format!("no other output of this device has the interlock {name}; give it to each"))
                );
            }
            if point.assumed {
                warnings.add(
                    &place,
                    format_args!("`{}` cannot be read back, so its acknowledged OFF has to do", point.name),
                );
            }
            if has_raw && seen.insert(group) {
                warnings.add(&place, "raw frames get round it; remove `raw: true`");
            }
        }
        Ok(())
    }

    pub fn behaviours(&self, has_raw: bool, warnings: &mut Warnings) -> Result<Behaviours, ConfigError> {
        let mut behaviours = Behaviours::default();
        let mut points = self.with(|options| options.acts() || options.pulse_time().is_some());
        let shown = self
            .table
            .named()
            .filter(|(name, own)| own.enabled == Some(true) && find_row(self.catalog, name).is_none());
        let shown: Vec<_> = shown.filter_map(|(name, _)| name.strip_suffix(UNTIL)).collect();
        points.extend(self.hidden_with_guards());
        for (_, point) in shown.iter().filter_map(|name| find_row(self.catalog, name)) {
            if points.iter().all(|(other, _)| other.name != point.name) {
                points.push((point.clone(), self.table.of(&point).unwrap_or_default()));
            }
        }
        self.check_interlocks(&points, has_raw, warnings)?;
        for (point, options) in &points {
            match self.fail_safe(point, options) {
                Ok(fail_safe) => behaviours.fail_safes.extend(fail_safe),
                Err(fault) if self.is_enabled(point) => return Err(fault),
                Err(fault) => {
                    let why = format_args!("this disabled point's fail-safe cannot act: {}", fault.message);
                    warnings.add(&self.place(&point.name, "fail_safe"), why);
                }
            }
        }
        for (point, options) in points.iter().filter(|(point, _)| point.kind == Kind::Switch) {
            behaviours.gates.extend(self.gate(point, options).filter(|_| self.is_enabled(point)));
            let shows_end = options.guards_output() || shown.contains(&point.name.as_str());
            let until_point = if shows_end { self.add(point, UNTIL, &mut behaviours)? } else { None };
            behaviours.outputs.push(OutputSettings {
                point: point.name.clone(),
                kind: if options.pulse_time().is_some() { OutputKind::Pulsed } else { OutputKind::Latching },
                max_on: options.max_on.map(|span| span.0),
                min_off: options.min_off.map(|span| span.0),
                interlock: options.interlock.clone().map(InterlockGroup::Named),
                interlock_wait: options.interlock_wait.unwrap_or(PointOptions::USUAL_INTERLOCK_WAIT).0,
                until_point,
            });
        }
        for (point, options) in &points {
            let Some(shutter) = shutters::settings(&point.name, options, self.table) else { continue };
            let position_point = self.add(point, POSITION, &mut behaviours)?;
            behaviours.add_shutter(ShutterSettings { position_point, ..shutter });
        }
        if let Some((point, _)) = points.iter().find(|(_, options)| options.acts()) {
            let added = self.add_acted(&point.name, &mut behaviours);
            // A disabled point's acts are only logged if the device has a point of that name.
            added.or_else(|fault| if self.is_enabled(point) { Err(fault) } else { Ok(()) })?;
        }
        for (point, options) in self.inputs() {
            let gestures = options.gesture_times();
            let action_point = if gestures.is_some() { self.add(&point, ACTION, &mut behaviours)? } else { None };
            behaviours.inputs.push(InputSettings {
                point: point.name,
                is_inverted: options.invert == Some(true),
                debounce: options.debounce.map(|span| span.0).unwrap_or_default(),
                gestures,
                action_point,
                has_rules: options.when.is_some(),
            });
        }
        Ok(behaviours)
    }

    /// After the gates.
    pub fn add_alarms(&self, behaviours: &mut Behaviours, warnings: &mut Warnings) -> Result<(), ConfigError> {
        let has_alarm = |options: &PointOptions| options.chosen_alarm().is_some();
        let may_be_sensor = |pattern: &str| {
            self.catalog.iter().any(|row| row.slots == Slots::Rom && matches_pattern(pattern, &row.name("")))
        };
        for (pattern, _) in self.table.patterns().filter(|(pattern, own)| has_alarm(own) && may_be_sensor(pattern)) {
            warnings.add(
                &self.block.child(pattern),
                "a sensor that goes by its id gets an `alarm` only if it is named too",
            );
        }
        for (point, options) in self.with(has_alarm) {
            let gate = behaviours.gates.iter().position(|gate| gate.point == point.name);
            let alarm = options.chosen_alarm().unwrap_or_default();
            if gate.is_none() && !(point.kind.is_numeric() && alarm.above.or(alarm.below).is_some()) {
                continue;
            }
            let PointOptions { scale, offset, precision, min, max, .. } = *options;
            let hidden = [("max", alarm.above.and(max)), ("min", alarm.below.and(min))];
            for (key, _) in hidden.into_iter().filter(|(_, limit)| limit.is_some()) {
                let why = format_args!(
                    "a reading past `{key}` is unknown, and raises no alarm; remove `{key}`, or keep it well clear"
                );
                warnings.add(&self.place(&point.name, "alarm"), why);
            }
            self.add(&point, ALARM, behaviours)?;
            let name = format!("{}{ALARM}", point.name);
            let conversion = PointOptions { scale, offset, precision, min, max, ..PointOptions::default() };
            let settings = AlarmSettings { subject: point.name, point: name, alarm, conversion };
            match gate {
                Some(gate) => behaviours.gates[gate].alarm = Some(settings),
                None => behaviours.alarms.push(settings),
            }
        }
        Ok(())
    }

    /// For a device on whose `subject` the bridge may act.
    pub fn add_acted(&self, subject: &str, behaviours: &mut Behaviours) -> Result<(), ConfigError> {
        self.expect_free(ACTED, subject)?;
        let added = (None, acted_point());
        if self.is_enabled(&added.1) && !behaviours.added_points.contains(&added) {
            behaviours.added_points.push(added);
        }
        Ok(())
    }

    fn inputs(&self) -> impl Iterator<Item = Optioned> {
        self.with(PointOptions::watches_input).into_iter().filter(|(point, _)| self.is_input(point))
    }

    /// `poll_of` gives nothing for an input that the device reports.
    pub fn warn_of_slow_inputs(&self, poll_of: impl Fn(&str) -> Option<Duration>, warnings: &mut Warnings) {
        for (point, options) in self.inputs() {
            let Some(poll) = poll_of(&point.name) else { continue };
            let needs = [
                ("gestures", options.gesture_times().map(|_| POLL_FOR_GESTURES)),
                ("debounce", options.debounce.map(|span| span.0).filter(|time| !time.is_zero())),
                ("when", options.when.as_ref().map(|_| POLL_FOR_RULES)),
            ];
            if let Some((key, Some(needed))) = needs.into_iter().find(|(_, needed)| needed.is_some_and(|it| it < poll))
            {
                let (name, poll, needed) = (&point.name, Span(poll), Span(needed));
                let why = format!("`{name}` is read every {poll}, too slowly to time or catch a short change");
                warnings.add(&self.place(name, key), format_args!("{why}; give it `poll: {needed}` or less"));
            }
        }
    }
}

/// The device's own rows, and one for each point that the bridge adds.
pub fn extended(catalog: &Arc<[Row]>, behaviours: &Behaviours) -> Arc<[Row]> {
    if behaviours.added_points.is_empty() {
        return catalog.clone();
    }
    let added = behaviours.added_points.iter().map(|(_, point)| point.clone().row(Slots::One, ""));
    catalog.iter().cloned().chain(added).collect()
}
