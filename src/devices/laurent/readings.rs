//! From the fields of a reply or report to the values of points.

use std::time::{Duration, Instant};

use super::driver::{Answered, Module, Task};
use super::facts::Bits;
use super::frame;
use super::points::{GSM_COUNTS, GSM_ERRORS, GSM_STATES, MOST_LINES, TABLE};
use super::query::Query;
use super::session::Chore;
use crate::devices::Context;
use crate::model::{Kind, Value, parse_decimal, parse_unsigned};

const MOST_ADC_CHANNELS: usize = 8;
const MOST_SENSORS: usize = 64;
/// A DS18B20 that has not reported for this long is missing.
const SENSOR_SILENCE: Duration = Duration::from_secs(10);
const POWER_ON_CELSIUS: f64 = 85.0;

pub const WRONG_COUNT: &str = "it has the wrong number of fields";
pub const UNREADABLE: &str = "its value is unreadable";

pub type Taken = Result<(), &'static str>;

pub fn within(field: &str, low: f64, high: f64) -> Option<f64> {
    parse_decimal(field.trim()).filter(|number| (low..=high).contains(number))
}

pub fn celsius(field: &str) -> Option<f64> {
    within(field, -55.0, 125.0)
}

pub fn bit(field: &str) -> Option<bool> {
    ["0", "1"].iter().position(|bit| *bit == field.trim()).map(|position| position == 1)
}

/// Splits into exactly `N` fields.
pub fn fields<const N: usize>(text: &str) -> Result<[&str; N], &'static str> {
    let mut parts = text.split(',');
    let fields: [Option<&str>; N] = std::array::from_fn(|_| parts.next());
    let complete = parts.next().is_none() && fields.iter().all(Option::is_some);
    complete.then(|| fields.map(Option::unwrap_or_default)).ok_or(WRONG_COUNT)
}

impl Module {
    pub(super) fn set(&mut self, name: String, value: impl Into<Value>, cx: &mut Context) {
        if self.held.as_ref() == Some(&name) {
            return;
        }
        let value = value.into();
        if self.active.contains_key(&name) {
            cx.value(&name, value.clone());
        }
        self.facts.values.insert(name, value);
    }

    /// Sets a setting that may change which points there are.
    pub(super) fn set_fact(&mut self, name: String, value: Value, cx: &mut Context) {
        if self.ready && self.facts.values.get(&name).unwrap_or(&Value::Unknown) != &value {
            // The change may make further settings worth reading, and a detection ends by describing.
            self.agenda.hasten(&Task::Detect, cx.now);
        }
        self.set(name, value, cx);
    }

    /// Statistics take a fall for a reset, so one is published only once a read has confirmed it.
    pub(super) fn set_count(&mut self, name: String, count: Option<f64>, confirms: bool, cx: &mut Context) {
        let Some(active) = self.active.get(&name).filter(|_| self.held.as_ref() != Some(&name)) else { return };
        let Some(count) = count else { return self.set(name, Value::Unknown, cx) };
        let (last, doubted) = self.counts.get(&name).copied().unwrap_or((count, false));
        if count < last && !(doubted && confirms) {
            if let Some(query) = self.query_for(active.row, &active.slot) {
                self.remember(Chore::Ask(query));
            }
            self.counts.insert(name, (last, true));
        } else {
            self.counts.insert(name.clone(), (count, false));
            self.set(name, count, cx);
        }
    }

    pub(super) fn set_bits(&mut self, bits: Bits, levels: &str, cx: &mut Context) -> Taken {
        let levels = levels.trim();
        if levels.len() != self.facts.widths[bits as usize] || !levels.bytes().all(|level| matches!(level, b'0' | b'1'))
        {
            return Err("it is not one 0 or 1 for each line");
        }
        for (line, level) in (1..).zip(levels.bytes()) {
            self.set(format!("{}_{line}", bits.point()), level == b'1', cx);
        }
        Ok(())
    }

    pub(super) fn set_adc(&mut self, raw: bool, values: &str, cx: &mut Context) -> Taken {
        if values.split(',').count() != self.facts.adc_channels {
            return Err(WRONG_COUNT);
        }
        for (channel, field) in (1..).zip(values.split(',')) {
            match raw {
                true => self.set(format!("adc_{channel}_raw"), within(field, 0.0, 1023.0), cx),
                false => self.set(format!("adc_{channel}"), parse_decimal(field.trim()), cx),
            }
        }
        Ok(())
    }

    pub(super) fn set_dht(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [connected, valid, humidity, temperature] = fields(values)?;
        let sound = bit(connected) == Some(true) && bit(valid) == Some(true);
        self.set("dht_humidity".into(), within(humidity, 0.0, 100.0).filter(|_| sound), cx);
        self.set("dht_temperature".into(), celsius(temperature).filter(|_| sound), cx);
        Ok(())
    }

    pub(super) fn set_gsm(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [state, error, counts @ .., signal] = fields::<7>(values)?;
        let named = |names: &[&'static str], field: &str| names.get(field.trim().parse::<usize>().ok()?).copied();
        let state = named(GSM_STATES, state);
        let in_use = self.facts.model.ends_with('G') || state.is_some_and(|state| state != "off");
        if in_use && !std::mem::replace(&mut self.facts.gsm_in_use, true) && self.ready {
            self.remember(Chore::Describe);
        }
        self.facts.answers_gsm = true;
        self.set("gsm_state".into(), state, cx);
        self.set("gsm_error".into(), named(GSM_ERRORS, error), cx);
        self.set("gsm_signal".into(), within(signal, -130.0, -1.0).filter(|_| state != Some("off")), cx);
        for (name, count) in GSM_COUNTS.into_iter().zip(counts) {
            self.set(name.into(), parse_unsigned(count).map(f64::from), cx);
        }
        Ok(())
    }

    pub(super) fn set_old_temperature(&mut self, field: &str, cx: &mut Context) {
        let reading = celsius(field);
        if reading.is_some() && !std::mem::replace(&mut self.facts.old_temperature, true) && self.ready {
            self.remember(Chore::Describe);
        }
        self.set("temperature".into(), reading, cx);
    }

    fn add_sensor(&mut self, rom: &str) {
        if self.facts.sensors.len() < MOST_SENSORS && !self.facts.sensors.iter().any(|known| known == rom) {
            self.facts.sensors.push(rom.to_owned());
            self.remember(Chore::Describe);
        }
    }

    pub(super) fn set_temperature(&mut self, rom: &str, reading: Option<f64>, cx: &mut Context) {
        self.add_sensor(rom);
        if !self.facts.sensors.iter().any(|known| known == rom) {
            return;
        }
        let name = format!("temperature_{rom}");
        // A sensor that has just had power gives 85.0, so that is believed only on the way through.
        let was_near = self.facts.number(&name).is_some_and(|last| (last - POWER_ON_CELSIUS).abs() <= 10.0);
        self.heard_sensors.insert(rom.to_owned(), cx.now);
        self.set(name, reading.filter(|celsius| *celsius != POWER_ON_CELSIUS || was_near), cx);
    }

    pub(super) fn next_sensor_timeout(&self) -> Option<Instant> {
        self.heard_sensors.values().min().map(|heard| *heard + SENSOR_SILENCE)
    }

    pub(super) fn expire_sensors(&mut self, cx: &mut Context) {
        let silent: Vec<_> = self.heard_sensors.extract_if(|_, heard| *heard + SENSOR_SILENCE <= cx.now).collect();
        // Without reports a sensor is only as talkative as its polls, and those find it missing themselves.
        if self.subscribed.contains(&"1WT") {
            for (rom, _) in silent {
                self.set(format!("temperature_{rom}"), Value::Unknown, cx);
            }
        }
    }

    /// Acts on the answer to a read; `None` is a refusal.
    pub(super) fn take_reading(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> Answered {
        let Some(answer) = answer else { return self.take_refusal(query, cx) };
        let taken = match *query {
            Query::Bits(bits) => {
                let (width, known) = (answer.trim().len(), self.facts.widths[bits as usize]);
                let sound =
                    (1..=MOST_LINES.into()).contains(&width) && answer.trim().bytes().all(|b| b"01".contains(&b));
                if sound && width != known {
                    if known > 0 && !self.believe(query) {
                        return Answered::Ask(query.clone());
                    }
                    self.facts.widths[bits as usize] = width;
                    self.remember(Chore::Describe);
                }
                self.set_bits(bits, answer, cx)
            }
            Query::Volts => {
                if !self.ready {
                    self.facts.adc_channels = answer.split(',').count().min(MOST_ADC_CHANNELS);
                }
                self.set_adc(false, answer, cx)
            }
            Query::OldVolts(channel) => {
                self.facts.adc_channels = self.facts.adc_channels.max(channel);
                self.set(format!("adc_{channel}"), parse_decimal(answer.trim()), cx);
                Ok(())
            }
            Query::RawCodes => self.set_adc(true, answer, cx),
            Query::Dht => self.set_dht(answer, cx),
            Query::Gsm => self.set_gsm(answer, cx),
            Query::OldTemperature => {
                self.set_old_temperature(answer, cx);
                Ok(())
            }
            Query::SensorCount => self.take_sensor_count(answer),
            Query::Temperature(ref rom) => {
                let reading = Some((rom.clone(), celsius(answer)));
                return self
                    .index_of(rom)
                    .map_or(Answered::Refused, |index| Answered::Ask(Query::Rom { index, reading }));
            }
            Query::Rom { index, ref reading } => self.take_rom(index, reading.as_ref(), answer, cx),
            Query::Register(row, slot) | Query::Detect(row, slot) => self.take_register(row, slot, answer, cx),
            _ => Ok(()),
        };
        self.doubted.retain(|doubted| doubted != query);
        taken.map_or_else(Answered::Garbled, |()| Answered::Yes)
    }

    fn take_sensor_count(&mut self, answer: &str) -> Taken {
        let count = (parse_unsigned(answer.trim()).ok_or(UNREADABLE)? as usize).min(MOST_SENSORS);
        self.facts.indexes.resize(count, None);
        for index in (1..=count).rev() {
            self.chores.push_front(Chore::Ask(Query::Rom { index, reading: None }));
        }
        Ok(())
    }

    fn take_rom(
        &mut self,
        index: usize,
        reading: Option<&(String, Option<f64>)>,
        answer: &str,
        cx: &mut Context,
    ) -> Taken {
        let rom = frame::rom(answer.trim()).ok_or(UNREADABLE)?;
        self.add_sensor(&rom);
        match reading {
            Some((expected, celsius)) if *expected == rom => self.set_temperature(&rom, *celsius, cx),
            // A rescan has moved the sensors, so the reading is another's.
            Some(_) => self.agenda.hasten(&Task::Detect, cx.now),
            None => {}
        }
        self.facts.indexes.iter_mut().filter(|known| known.as_ref() == Some(&rom)).for_each(|known| *known = None);
        if let Some(known) = self.facts.indexes.get_mut(index - 1) {
            *known = Some(rom);
        }
        Ok(())
    }

    fn take_register(&mut self, row: usize, slot: usize, answer: &str, cx: &mut Context) -> Taken {
        let spec = &TABLE[row];
        let (name, value) = (spec.row.name(&slot.to_string()), spec.decode(answer));
        match spec.row.point.kind {
            Kind::Counter(_) => self.set_count(name, value.and_then(|value| value.number()), true, cx),
            // What is in use stays as it was rather than follow a damaged reply.
            _ if spec.detect.is_some() && value.is_none() && self.facts.knows(&name) => return Err(UNREADABLE),
            _ if spec.detect.is_some() => self.set_fact(name, value.into(), cx),
            _ => self.set(name, value, cx),
        }
        Ok(())
    }

    fn take_refusal(&mut self, query: &Query, cx: &mut Context) -> Answered {
        let fact = match *query {
            Query::Register(row, slot) | Query::Detect(row, slot) if TABLE[row].detect.is_some() => {
                Some(TABLE[row].row.name(&slot.to_string()))
            }
            _ => None,
        };
        if fact.as_ref().is_some_and(|name| self.facts.knows(name)) && !self.believe(query) {
            return Answered::Ask(query.clone());
        }
        if let Query::Bits(bits) = *query
            && std::mem::take(&mut self.facts.widths[bits as usize]) > 0
        {
            self.remember(Chore::Describe);
        }
        if let Some(name) = fact {
            self.set_fact(name, Value::Unknown, cx);
        }
        self.forget_readings(query, cx);
        Answered::Refused
    }

    /// Makes unknown the points that a question reads, except the settings that other points depend on.
    pub(super) fn forget_readings(&mut self, query: &Query, cx: &mut Context) {
        let readings = self.active.iter().filter(|(_, active)| TABLE[active.row].detect.is_none());
        let unread = readings.filter(|(_, active)| self.query_for(active.row, &active.slot).as_ref() == Some(query));
        for name in unread.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.set(name, Value::Unknown, cx);
        }
        self.last_reports.clear();
    }
}
