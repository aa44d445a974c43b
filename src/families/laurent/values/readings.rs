//! Turns the answers to reads into the values of points. The reports use the same setters.

use super::inventory::Inventory;
use super::order::Order;
use super::saving::{self, IdleSavers};
use super::sensors::{self, MAX_SENSORS, Sensors};
use crate::driver::Context;
use crate::families::laurent::points::{GSM_COUNTS, GSM_ERRORS, GSM_STATES, MAX_LINES, TABLE};
use crate::families::laurent::setup::facts::Bits;
use crate::families::laurent::setup::schedule::{Periodic, Schedule, Task};
use crate::families::laurent::wire::fields::{
    ParseResult, UNREADABLE, WRONG_COUNT, fields, parse_bit, parse_celsius, parse_in_range,
};
use crate::families::laurent::wire::frame;
use crate::families::laurent::wire::query::{PendingReading, Query, QueryResult};
use crate::model::{Kind, Value, parse_decimal, parse_unsigned};

const MAX_ADC_CHANNELS: usize = 8;

/// What kind of frame a value is from.
#[derive(Clone, Copy)]
pub enum Origin {
    Reply,
    Report,
}

/// The parts of a session that a reading can change, borrowed while one frame is handled.
pub struct Readings<'a> {
    pub origin: Origin,
    pub inventory: &'a mut Inventory,
    pub order: &'a mut Order,
    pub idle_savers: &'a mut IdleSavers,
    pub sensors: &'a mut Sensors,
    pub schedule: &'a mut Schedule,
    pub cx: &'a mut Context,
}

impl Readings<'_> {
    /// Sets a point, unless the frame may be older than what is known of it.
    pub fn set(&mut self, name: String, value: impl Into<Value>) {
        match self.origin {
            Origin::Reply => self.set_from_reply(name, value.into()),
            Origin::Report => self.set_from_report(name, value.into()),
        }
    }

    fn set_from_reply(&mut self, name: String, value: Value) {
        let known = self.inventory.value_of(&name);
        if self.order.may_reply_be_older(&name) {
            return self.inventory.set(name, known, self.cx);
        }
        // A measurement changes with almost every read, and so would be read again after every report.
        if known.as_bool().is_some() && known != value {
            self.order.record_change(&name);
        }
        self.inventory.set(name, value, self.cx);
    }

    /// A report that may be older than the point's value, and that differs from it, has the point read instead.
    fn set_from_report(&mut self, name: String, value: Value) {
        let may_be_older = self.order.record_report(&name);
        if may_be_older
            && self.inventory.value_of(&name) != value
            && let Some(query) = self.inventory.query_for(&name)
        {
            return self.schedule.enqueue_once(Task::Ask(query));
        }
        self.inventory.set(name, value, self.cx);
    }

    /// Sets a setting that may change which points there are.
    pub fn set_fact(&mut self, name: String, value: Value) {
        if self.schedule.is_ready() && self.inventory.value_of(&name) != value {
            // The change may make further settings worth reading, and a detection ends by announcing the points.
            self.schedule.bring_forward(&Periodic::Detect, self.cx.now);
        }
        self.set(name, value);
    }

    /// Sets a counter, unless it is not in use. A report has those too.
    pub fn set_count(&mut self, name: String, count: Option<f64>) {
        if self.inventory.get(&name).is_some() {
            self.set(name, count);
        }
    }

    /// Sets a group of lines from a string such as `0100`, which starts with line 1.
    pub fn set_bits(&mut self, bits: Bits, levels: &str) -> ParseResult {
        let levels = levels.trim();
        if levels.len() != self.inventory.facts.line_count(bits) || !is_binary(levels) {
            self.recount_later(Query::Bits(bits));
            return Err("it does not have exactly one 0 or 1 for each line");
        }
        let lines = (1..).zip(levels.bytes());
        self.set_levels(
            lines.map(|(line, level)| (format!("{}_{line}", bits.point_prefix()), level == b'1')).collect(),
        );
        Ok(())
    }

    /// Sets the lines of one frame. If a report may be too old for one output, it changes none of them. Otherwise two
    /// interlocked outputs that have swapped would seem to be on together.
    pub fn set_levels(&mut self, levels: Vec<(String, bool)>) {
        let may_be_outdated = |(name, level): &(String, bool)| {
            self.inventory.is_output(name)
                && self.order.may_report_be_older(name)
                && self.inventory.value_of(name) != Value::Bool(*level)
        };
        if matches!(self.origin, Origin::Report) && levels.iter().any(may_be_outdated) {
            for (name, _) in &levels {
                self.order.record_change(name);
            }
        }
        for (name, level) in levels {
            self.set(name, level);
        }
    }

    pub fn set_volts(&mut self, values: &str) -> ParseResult {
        self.check_adc_count(values)?;
        for (channel, field) in (1..).zip(values.split(',')) {
            self.set(format!("adc_{channel}"), parse_decimal(field.trim()));
        }
        Ok(())
    }

    pub fn set_raw_codes(&mut self, values: &str) -> ParseResult {
        self.check_adc_count(values)?;
        for (channel, field) in (1..).zip(values.split(',')) {
            self.set(format!("adc_{channel}_raw"), parse_in_range(field, 0.0, 1023.0));
        }
        Ok(())
    }

    /// Fails, and has the channels counted again, unless there is one value for each analog input.
    fn check_adc_count(&mut self, values: &str) -> ParseResult {
        if values.split(',').count() != self.inventory.facts.adc_channels {
            self.recount_later(Query::Volts);
            return Err(WRONG_COUNT);
        }
        Ok(())
    }

    pub fn set_dht(&mut self, values: &str) -> ParseResult {
        let [connected, valid, humidity, temperature] = fields(values)?;
        let is_valid = parse_bit(connected) == Some(true) && parse_bit(valid) == Some(true);
        self.set("dht_humidity".into(), parse_in_range(humidity, 0.0, 100.0).filter(|_| is_valid));
        self.set("dht_temperature".into(), parse_celsius(temperature).filter(|_| is_valid));
        Ok(())
    }

    pub fn set_gsm(&mut self, values: &str) -> ParseResult {
        let [state, error, counts @ .., signal] = fields::<7>(values)?;
        let name_at = |names: &[&'static str], field: &str| names.get(field.trim().parse::<usize>().ok()?).copied();
        let state = name_at(GSM_STATES, state);
        let in_use = self.inventory.facts.model().ends_with('G') || state.is_some_and(|state| state != "off");
        if in_use && !self.inventory.facts.gsm_in_use {
            self.inventory.facts.gsm_in_use = true;
            self.announce_points_later();
        }
        self.inventory.facts.answers_gsm = true;
        self.set("gsm_state".into(), state);
        self.set("gsm_error".into(), name_at(GSM_ERRORS, error));
        self.set("gsm_signal".into(), parse_in_range(signal, -130.0, -1.0).filter(|_| state != Some("off")));
        for (name, count) in GSM_COUNTS.into_iter().zip(counts) {
            self.set(name.into(), parse_unsigned(count).map(f64::from));
        }
        Ok(())
    }

    pub fn set_old_temperature(&mut self, field: &str) {
        let reading = parse_celsius(field);
        if reading.is_some() && !self.inventory.facts.has_old_temperature {
            self.inventory.facts.has_old_temperature = true;
            self.announce_points_later();
        }
        self.set("temperature".into(), reading);
    }

    /// Has the lines or channels counted again after a frame of another length. The first count may have come from a
    /// truncated frame.
    fn recount_later(&mut self, query: Query) {
        if self.schedule.is_ready() {
            self.schedule.enqueue_once(Task::Ask(query));
        }
    }

    /// Has the points announced again. Before the session is ready, its first announcement is still to come.
    fn announce_points_later(&mut self) {
        if self.schedule.is_ready() {
            self.schedule.enqueue_once(Task::AnnouncePoints);
        }
    }

    fn add_sensor(&mut self, rom: &str) {
        let is_new = self.sensors.add(rom);
        if is_new {
            self.schedule.enqueue_once(Task::AnnouncePoints);
        }
    }

    pub fn set_temperature(&mut self, rom: &str, reading: Option<f64>) {
        self.add_sensor(rom);
        if self.sensors.knows(rom) {
            let name = format!("temperature_{rom}");
            let reading = sensors::reject_power_on_value(reading, self.inventory.facts.number(&name));
            self.sensors.record_received(rom, self.cx.now);
            self.set(name, reading);
        }
    }

    /// Handles the answer to a read that the module has accepted.
    pub fn handle_reading(&mut self, query: &Query, answer: &str) -> QueryResult {
        let result = match *query {
            Query::Bits(bits) => return self.handle_bits(bits, answer),
            Query::Volts => return self.handle_volts(answer),
            Query::OldVolts(channel) => {
                self.inventory.facts.adc_channels = self.inventory.facts.adc_channels.max(channel);
                self.set(format!("adc_{channel}"), parse_decimal(answer.trim()));
                Ok(())
            }
            Query::RawCodes => self.set_raw_codes(answer),
            Query::Dht => self.set_dht(answer),
            Query::Gsm => self.set_gsm(answer),
            Query::OldTemperature => {
                self.set_old_temperature(answer);
                Ok(())
            }
            Query::SensorCount => self.handle_sensor_count(answer),
            Query::Temperature(ref rom) => {
                let Some(index) = self.sensors.index_of(rom) else { return QueryResult::Refused };
                let reading = PendingReading { rom: rom.clone(), celsius: parse_celsius(answer) };
                return QueryResult::FollowUp(Query::Rom { index, reading: Some(Box::new(reading)) });
            }
            Query::Rom { index, ref reading } => self.handle_rom(index, reading.as_deref(), answer),
            Query::Register { row, slot } | Query::Detect { row, slot } => self.handle_register(row, slot, answer),
            _ => Ok(()),
        };
        result.into()
    }

    /// Handles a read of a group of lines. Its length gives the number of lines, which changes only after a retry.
    fn handle_bits(&mut self, bits: Bits, answer: &str) -> QueryResult {
        let count = answer.trim().len();
        let known_count = self.inventory.facts.line_count(bits);
        let is_valid = (1..=MAX_LINES.into()).contains(&count) && is_binary(answer.trim());
        if is_valid && count != known_count {
            if self.needs_retry_to_change(known_count, &Query::Bits(bits)) {
                return QueryResult::FollowUp(Query::Bits(bits));
            }
            self.inventory.facts.line_counts[bits as usize] = count;
            self.schedule.enqueue_once(Task::AnnouncePoints);
        }
        self.set_bits(bits, answer).into()
    }

    /// Handles a read of all volts. Its length gives the number of channels, which changes only after a retry.
    fn handle_volts(&mut self, answer: &str) -> QueryResult {
        let count = answer.split(',').count();
        let known_count = self.inventory.facts.adc_channels;
        if count != known_count && count <= MAX_ADC_CHANNELS {
            if self.needs_retry_to_change(known_count, &Query::Volts) {
                return QueryResult::FollowUp(Query::Volts);
            }
            self.inventory.facts.adc_channels = count;
            self.announce_points_later();
        }
        self.set_volts(answer).into()
    }

    /// Records that an answer contradicts `known_count`, and returns whether to retry the query before accepting it.
    fn needs_retry_to_change(&mut self, known_count: usize, query: &Query) -> bool {
        if known_count == 0 {
            return false;
        }
        !self.schedule.confirm_by_repeat(query)
    }

    /// Queues a read of the ROM id of each sensor that the module lists, ahead of all other tasks.
    fn handle_sensor_count(&mut self, answer: &str) -> ParseResult {
        let listed = parse_unsigned(answer.trim()).ok_or(UNREADABLE)?;
        let count = (listed as usize).min(MAX_SENSORS);
        self.sensors.set_count(count);
        for index in (1..=count).rev() {
            self.schedule.enqueue_first(Task::Ask(Query::Rom { index, reading: None }));
        }
        Ok(())
    }

    /// Records which sensor is at `index`, and publishes a reading from that index if it is the expected sensor's.
    fn handle_rom(&mut self, index: usize, reading: Option<&PendingReading>, answer: &str) -> ParseResult {
        let rom = frame::parse_rom(answer.trim()).ok_or(UNREADABLE)?;
        self.add_sensor(&rom);
        match reading {
            Some(reading) if reading.rom == rom => self.set_temperature(&rom, reading.celsius),
            // A rescan has changed the indexes, so the reading belongs to another sensor.
            Some(_) => self.schedule.bring_forward(&Periodic::Detect, self.cx.now),
            None => {}
        }
        self.sensors.set_index(rom, index);
        Ok(())
    }

    fn handle_register(&mut self, row: usize, slot: usize, answer: &str) -> ParseResult {
        let spec = &TABLE[row];
        let name = spec.row.name(&slot.to_string());
        let value = spec.decode(answer);
        match spec.row.point.kind {
            Kind::Counter(_) => self.set_count(name.clone(), value.and_then(|value| value.as_number())),
            // A damaged reply must not change which points there are, so the setting keeps its value.
            _ if spec.detect.is_some() && value.is_none() && self.inventory.facts.knows(&name) => {
                return Err(UNREADABLE);
            }
            _ if spec.detect.is_some() => self.set_fact(name.clone(), value.into()),
            _ => self.set(name.clone(), value),
        }
        self.idle_savers.handle_setting(&self.inventory.facts, &name, self.cx);
        if let Some(query) = saving::interval_query(&self.inventory.facts, &name) {
            self.schedule.enqueue_once(Task::Ask(query));
        }
        Ok(())
    }

    /// Handles a read that the module has refused. Its points become unknown, but none is removed from the list.
    pub fn handle_refused(&mut self, query: &Query) -> QueryResult {
        let detection_setting = match *query {
            Query::Register { row, slot } | Query::Detect { row, slot } if TABLE[row].detect.is_some() => {
                Some(TABLE[row].row.name(&slot.to_string()))
            }
            _ => None,
        };
        let is_setting_known = detection_setting.as_ref().is_some_and(|name| self.inventory.facts.knows(name));
        let has_worked_before = self.inventory.has_value_from(query) || is_setting_known;
        if has_worked_before {
            self.cx.record_refusal();
        }
        // Noise on the line can damage a request so that the module refuses it, so the request is retried once.
        if has_worked_before || !self.schedule.is_ready() {
            let is_confirmed = self.schedule.confirm_by_repeat(query);
            if !is_confirmed {
                return QueryResult::FollowUp(query.clone());
            }
        }
        if has_worked_before {
            self.schedule.check_for_lock();
        }
        // Other points depend on such a setting, so it is published as unknown but its stored value is kept.
        if let Some(name) = detection_setting.filter(|name| self.inventory.get(name).is_some()) {
            self.cx.emit_value(name, Value::Unknown);
        }
        self.inventory.invalidate_readings(query, self.cx);
        QueryResult::Refused
    }
}

fn is_binary(levels: &str) -> bool {
    levels.bytes().all(|level| matches!(level, b'0' | b'1'))
}
