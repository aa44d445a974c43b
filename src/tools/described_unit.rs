//! A simulated Modbus unit whose points can be set by the names that its description gives them.

use std::sync::Arc;
use std::time::Instant;

use crate::families::modbus::{AddressRange, Description};
use crate::model::{Kind, StateClass, Value, parse_user_value, round_to, suggest};
use crate::sim::modbus::{Location, Unit};
use crate::sim::{Device, Output};

pub struct DescribedUnit {
    description: Arc<Description>,
    unit: Unit,
    /// The index and the value of each measurement that has been set. With `wander on`, these drift around that value.
    measurements: Vec<(usize, f64)>,
}

fn first_location(range: AddressRange) -> Location {
    (range.table as u8, range.first)
}

impl DescribedUnit {
    pub fn new(description: Arc<Description>, address: Option<&str>, now: Instant) -> Result<Self, String> {
        let address = address.map(str::parse).transpose().map_err(|_| "a unit is a number up to 255")?;
        let mut unit = Unit::new(address.or(description.address).unwrap_or(1));
        for register in &description.registers {
            let written = register.write_target.as_ref().map_or(register.addresses, |target| target.addresses);
            unit.set_name(first_location(written), &register.point.name);
        }
        if description.registers.iter().any(|register| register.timer.is_some()) {
            unit.control(&["timers"], &mut Output::new(now))?;
        }
        let mut device = Self { description: description.clone(), unit, measurements: Vec::new() };
        // A register with a table of codes begins in the last of its states.
        for (index, register) in description.registers.iter().enumerate() {
            if register.is_readable()
                && let Some((state, _)) = register.codes.last()
            {
                // A state that does not fit its mask leaves the register at 0.
                _ = device.set(index, state);
            }
        }
        Ok(device)
    }

    fn bytes_at(&self, range: AddressRange) -> Vec<u8> {
        (range.first..=range.last)
            .flat_map(|address| self.unit.get((range.table as u8, address)).to_be_bytes())
            .collect()
    }

    /// Shows what was written to a point's `write` address at the address where the point is read.
    fn show_write(&mut self, written: Location) {
        let description = self.description.clone();
        for (index, register) in description.registers.iter().enumerate() {
            let Some(target) = &register.write_target else { continue };
            if first_location(target.addresses) != written {
                continue;
            }
            let range = register.read_range();
            let value = register.decode_target(&self.bytes_at(target.addresses), Some((range, &self.bytes_at(range))));
            if let Some(value) = value {
                // A device ignores a value that it cannot show.
                _ = self.set(index, &value);
            }
        }
    }

    /// Writes a value to the registers of the point with this index, and keeps the bits that belong to other points.
    fn set(&mut self, index: usize, value: &Value) -> Result<(), String> {
        let register = &self.description.registers[index];
        let table = register.addresses.table as u8;
        let range = register.read_range();
        let current = self.bytes_at(range);
        let encoded = register.encode(value, Some((range, &current)))?;
        for (address, word) in (register.addresses.first..=register.addresses.last).zip(encoded.chunks(2)) {
            self.unit.set((table, address), u16::from_be_bytes([word[0], word[1]]));
        }
        Ok(())
    }

    /// Carries out the control `set POINT VALUE`.
    fn set_by_name(&mut self, name: &str, text: String) -> Result<(), String> {
        let description = self.description.clone();
        let names = || description.registers.iter().map(|register| &register.point.name);
        let Some(index) = names().position(|known| known == name) else {
            return Err(format!("there is no such point; {}", suggest(name, names())));
        };
        let register = &description.registers[index];
        let number = if register.point.kind.is_numeric() { parse_user_value(&text) } else { None };

        let is_total = description.options_of(index).state_class.is_some_and(|class| class != StateClass::Measurement);
        let is_measurement = register.point.kind == Kind::Sensor && !is_total;
        self.measurements.retain(|(other, _)| *other != index);
        if is_measurement && let Some(number) = number.as_ref().and_then(Value::as_number) {
            self.measurements.push((index, number));
        }

        let mut states = register.codes.iter().map(|(state, _)| state);
        let named_state = states.find(|state| state.to_string().eq_ignore_ascii_case(&text));
        let value = match (named_state, number) {
            (Some(state), _) => state.clone(),
            (None, Some(number)) => number,
            (None, None) => Value::Text(text),
        };
        self.set(index, &value)
    }
}

impl Device for DescribedUnit {
    fn address(&self) -> String {
        self.unit.address()
    }

    fn receive(&mut self, byte: u8, output: &mut Output) {
        self.unit.receive(byte, output);
        if let Some(written) = self.unit.take_last_write() {
            self.show_write(written);
        }
    }

    fn tick(&mut self, output: &mut Output) -> Option<Instant> {
        self.unit.tick(output)
    }

    fn control(&mut self, words: &[&str], output: &mut Output) -> Result<(), String> {
        match words {
            ["set", name, value @ ..] => self.set_by_name(name, value.join(" ")),
            // The unit's error ends in a list of its controls.
            _ => self.unit.control(words, output).map_err(|message| message + ", set POINT VALUE"),
        }
    }

    fn wander(&mut self, second: u32, _output: &mut Output) {
        // The factor falls from 1.01 to 1 and rises again, once in 20 seconds.
        let factor = 1.0 + f64::from((second % 20).abs_diff(10)) / 1000.0;
        for (index, number) in self.measurements.clone() {
            _ = self.set(index, &round_to(number * factor, 2).into());
        }
    }

    fn handle_connect(&mut self, interface: char) {
        self.unit.handle_connect(interface);
    }
}
