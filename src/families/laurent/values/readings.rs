//! From the fields of a reply or report to the values of points.

use super::counters::Counters;
use super::inventory::Inventory;
use super::sensors::{self, MAX_SENSORS, Sensors};
use crate::driver::Context;
use crate::families::laurent::points::{GSM_COUNTS, GSM_ERRORS, GSM_STATES, MAX_LINES, TABLE};
use crate::families::laurent::setup::facts::Bits;
use crate::families::laurent::setup::schedule::{Periodic, Schedule, Task};
use crate::families::laurent::wire::fields::{
    ParseResult, UNREADABLE, WRONG_COUNT, fields, parse_bit, parse_celsius, parse_in_range,
};
use crate::families::laurent::wire::frame;
use crate::families::laurent::wire::query::{Query, QueryResult};
use crate::model::{Kind, Value, parse_decimal, parse_unsigned};

const MAX_ADC_CHANNELS: usize = 8;

/// The parts of a module that a reading can touch, lent for one line.
pub struct Readings<'a> {
    pub inventory: &'a mut Inventory,
    pub counters: &'a mut Counters,
    pub sensors: &'a mut Sensors,
    pub schedule: &'a mut Schedule,
    pub cx: &'a mut Context,
}

impl Readings<'_> {
    pub fn set(&mut self, name: String, value: impl Into<Value>) {
        self.inventory.set(name, value, self.cx);
    }

    /// Sets a setting that may change which points there are.
    pub fn set_fact(&mut self, name: String, value: Value) {
        if self.schedule.is_ready()
            && self.inventory.facts.values.get(name.as_str()).unwrap_or(&Value::Unknown) != &value
        {
            // The change may make further settings worth reading, and a detection ends by describing.
            self.schedule.hasten(&Periodic::Detect, self.cx.now);
        }
        self.set(name, value);
    }

    pub fn set_count(&mut self, name: String, count: Option<f64>, confirms: bool) {
        if self.inventory.get(&name).is_none() || self.inventory.is_being_written(&name) {
            return;
        }
        if count.is_none_or(|count| self.counters.accept(&name, count, confirms)) {
            self.set(name, count);
        } else if let Some(query) = self.inventory.query_for(&name) {
            self.schedule.enqueue_once(Task::Ask(query));
        }
    }

    pub fn set_bits(&mut self, bits: Bits, levels: &str) -> ParseResult {
        let levels = levels.trim();
        if levels.len() != self.inventory.facts.line_counts[bits as usize]
            || !levels.bytes().all(|level| matches!(level, b'0' | b'1'))
        {
            self.recount_later(Query::Bits(bits));
            return Err("it is not one 0 or 1 for each line");
        }
        for (line, level) in (1..).zip(levels.bytes()) {
            self.set(format!("{}_{line}", bits.point()), level == b'1');
        }
        Ok(())
    }

    pub fn set_adc(&mut self, raw: bool, values: &str) -> ParseResult {
        if values.split(',').count() != self.inventory.facts.adc_channels {
            self.recount_later(Query::Volts);
            return Err(WRONG_COUNT);
        }
        for (channel, field) in (1..).zip(values.split(',')) {
            match raw {
                true => self.set(format!("adc_{channel}_raw"), parse_in_range(field, 0.0, 1023.0)),
                false => self.set(format!("adc_{channel}"), parse_decimal(field.trim())),
            }
        }
        Ok(())
    }

    pub fn set_dht(&mut self, values: &str) -> ParseResult {
        let [connected, valid, humidity, temperature] = fields(values)?;
        let sound = parse_bit(connected) == Some(true) && parse_bit(valid) == Some(true);
        self.set("dht_humidity".into(), parse_in_range(humidity, 0.0, 100.0).filter(|_| sound));
        self.set("dht_temperature".into(), parse_celsius(temperature).filter(|_| sound));
        Ok(())
    }

    pub fn set_gsm(&mut self, values: &str) -> ParseResult {
        let [state, error, counts @ .., signal] = fields::<7>(values)?;
        let named = |names: &[&'static str], field: &str| names.get(field.trim().parse::<usize>().ok()?).copied();
        let state = named(GSM_STATES, state);
        let in_use = self.inventory.facts.model().ends_with('G') || state.is_some_and(|state| state != "off");
        if in_use && !self.inventory.facts.gsm_in_use {
            self.inventory.facts.gsm_in_use = true;
            self.announce_points_later();
        }
        self.inventory.facts.answers_gsm = true;
        self.set("gsm_state".into(), state);
        self.set("gsm_error".into(), named(GSM_ERRORS, error));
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

    /// A line has not fitted, which may be because the one that was counted from had been cut.
    fn recount_later(&mut self, query: Query) {
        if self.schedule.is_ready() {
            self.schedule.enqueue_once(Task::Ask(query));
        }
    }

    /// Before the session is ready, its first description is still to come.
    fn announce_points_later(&mut self) {
        if self.schedule.is_ready() {
            self.schedule.enqueue_once(Task::AnnouncePoints);
        }
    }

    fn add_sensor(&mut self, rom: &str) {
        if self.sensors.add(rom) {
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

    /// Acts on the answer to a read; `None` is a refusal.
    pub fn handle_reading(&mut self, query: &Query, answer: Option<&str>) -> QueryResult {
        let Some(answer) = answer else { return self.handle_refused(query) };
        let taken = match *query {
            Query::Bits(bits) => {
                let width = answer.trim().len();
                let known = self.inventory.facts.line_counts[bits as usize];
                let sound =
                    (1..=MAX_LINES.into()).contains(&width) && answer.trim().bytes().all(|b| b"01".contains(&b));
                if sound && width != known {
                    if known > 0 && !self.schedule.confirm_by_repeat(query) {
                        return QueryResult::FollowUp(query.clone());
                    }
                    self.inventory.facts.line_counts[bits as usize] = width;
                    self.schedule.enqueue_once(Task::AnnouncePoints);
                }
                self.set_bits(bits, answer)
            }
            Query::Volts => {
                let (count, known) = (answer.split(',').count(), self.inventory.facts.adc_channels);
                if count != known && count <= MAX_ADC_CHANNELS {
                    if known > 0 && !self.schedule.confirm_by_repeat(query) {
                        return QueryResult::FollowUp(Query::Volts);
                    }
                    self.inventory.facts.adc_channels = count;
                    self.announce_points_later();
                }
                self.set_adc(false, answer)
            }
            Query::OldVolts(channel) => {
                self.inventory.facts.adc_channels = self.inventory.facts.adc_channels.max(channel);
                self.set(format!("adc_{channel}"), parse_decimal(answer.trim()));
                Ok(())
            }
            Query::RawCodes => self.set_adc(true, answer),
            Query::Dht => self.set_dht(answer),
            Query::Gsm => self.set_gsm(answer),
            Query::OldTemperature => {
                self.set_old_temperature(answer);
                Ok(())
            }
            Query::SensorCount => self.handle_sensor_count(answer),
            Query::Temperature(ref rom) => {
                let reading = Some(Box::new((rom.clone(), parse_celsius(answer))));
                return self
                    .sensors
                    .index_of(rom)
                    .map_or(QueryResult::Refused, |index| QueryResult::FollowUp(Query::Rom { index, reading }));
            }
            Query::Rom { index, ref reading } => self.handle_rom(index, reading.as_deref(), answer),
            Query::Register(row, slot) | Query::Detect(row, slot) => self.handle_register(row, slot, answer),
            _ => Ok(()),
        };
        taken.map_or_else(QueryResult::Garbled, |()| QueryResult::Accepted)
    }

    fn handle_sensor_count(&mut self, answer: &str) -> ParseResult {
        let count = (parse_unsigned(answer.trim()).ok_or(UNREADABLE)? as usize).min(MAX_SENSORS);
        self.sensors.set_count(count);
        for index in (1..=count).rev() {
            self.schedule.enqueue_first(Task::Ask(Query::Rom { index, reading: None }));
        }
        Ok(())
    }

    fn handle_rom(&mut self, index: usize, reading: Option<&(String, Option<f64>)>, answer: &str) -> ParseResult {
        let rom = frame::parse_rom(answer.trim()).ok_or(UNREADABLE)?;
        self.add_sensor(&rom);
        match reading {
            Some((expected, celsius)) if *expected == rom => self.set_temperature(&rom, *celsius),
            // A rescan has moved the sensors, so the reading is another's.
            Some(_) => self.schedule.hasten(&Periodic::Detect, self.cx.now),
            None => {}
        }
        self.sensors.place(rom, index);
        Ok(())
    }

    fn handle_register(&mut self, row: usize, slot: usize, answer: &str) -> ParseResult {
        let spec = &TABLE[row];
        let name = spec.row.name(&slot.to_string());
        let value = spec.decode(answer);
        match spec.row.point.kind {
            Kind::Counter(_) => self.set_count(name, value.and_then(|value| value.number()), true),
            // What is in use stays as it was rather than follow a damaged reply.
            _ if spec.detect.is_some() && value.is_none() && self.inventory.facts.knows(&name) => {
                return Err(UNREADABLE);
            }
            _ if spec.detect.is_some() => self.set_fact(name, value.into()),
            _ => self.set(name, value),
        }
        Ok(())
    }

    /// What was once found stays: a refusal makes readings unknown, and withdraws no point.
    fn handle_refused(&mut self, query: &Query) -> QueryResult {
        let setting = match *query {
            Query::Register(row, slot) | Query::Detect(row, slot) if TABLE[row].detect.is_some() => {
                Some(TABLE[row].row.name(&slot.to_string()))
            }
            _ => None,
        };
        let was_granted =
            self.inventory.has_read(query) || setting.as_ref().is_some_and(|name| self.inventory.facts.knows(name));
        let is_first_look = !self.schedule.is_ready();
        // Noise on the line can spoil a request into `#ERR`.
        if (was_granted || is_first_look) && !self.schedule.confirm_by_repeat(query) {
            return QueryResult::FollowUp(query.clone());
        }
        if was_granted {
            self.schedule.check_for_lock();
        }
        if let Some(name) = setting.filter(|name| self.inventory.get(name).is_some()) {
            self.cx.value(name, Value::Unknown);
        }
        self.inventory.invalidate_readings(query, self.cx);
        QueryResult::Refused
    }
}
