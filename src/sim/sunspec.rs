//! A simulated SunSpec inverter of 5 kW, with two strings, a power limit and a meter.
//!
//! As real ones do, it changes the scale factor of its power, and at night it implements little but its total.

use std::time::{Duration, Instant};

use super::modbus::Unit;
use super::{Device, Output, parse};

const CONTROLS: &str = "sun WATTS, night, layout int|float, base ADDRESS, meter on|off|other, maker NAME";
const HOLDING: u8 = 3;
const RATED_POWER: f64 = 5000.0;
/// What the house takes, and the grid gives where the sun does not.
const HOUSE_LOAD: f64 = 450.0;
const VOLTAGE: f64 = 230.5;

// The type of each value of a model, as a letter and a count: `u` is unsigned, `s` signed, `z` a register that is 0
// where it is not implemented, `b` 32 bits of flags, and `f` a float.
const COMMON: &str = "z64 u1 s1";
const INVERTER: &str = "u4 s1 u6 s3 u1 s7 z2 s1 u1 s1 u1 s8 u2 b6";
const FLOAT_INVERTER: &str = "f23 u2 b6";
const CONTROLS_MODEL: &str = "u8 s1 u4 s3 u5 s3";
const STRINGS: &str = "s4 b1 u2 u1 z8 u3 z2 b1 s1 u1 b1 u1 z8 u3 z2 b1 s1 u1 b1";
const METER: &str = "s36 z16 s1 z16 s1 z32 s1 b1";
const FLOAT_METER: &str = "f61 b1";

// The offsets of the registers of model 123 that can be written.
const LIMIT: u16 = 5;
const REVERT_TIME: u16 = 7;
const LIMIT_ENABLED: u16 = 9;

/// The registers of one model, from its id on.
struct Model(Vec<u16>);

impl Model {
    /// A model in which nothing is implemented.
    fn new(id: u16, types: &str) -> Self {
        let mut words = vec![id, 0];
        for group in types.split(' ') {
            let (letter, count) = group.split_at(1);
            let not_implemented: &[u16] = match letter {
                "u" => &[0xffff],
                "s" => &[0x8000],
                "b" => &[0xffff, 0xffff],
                "f" => &[0x7fc0, 0],
                _ => &[0],
            };
            words.extend(not_implemented.repeat(count.parse().unwrap_or(0)));
        }
        words[1] = words.len() as u16 - 2;
        Self(words)
    }

    fn word(&mut self, offset: u16, number: f64) {
        self.0[usize::from(offset)] = number.round() as i32 as u16;
    }

    fn long(&mut self, offset: u16, bits: u32) {
        self.0[usize::from(offset)..][..2].copy_from_slice(&[(bits >> 16) as u16, bits as u16]);
    }

    fn float(&mut self, offset: u16, number: f64) {
        self.long(offset, (number as f32).to_bits());
    }

    /// Sets a value and its scale factor.
    fn scaled(&mut self, offset: u16, number: f64, factor_offset: u16, factor: i32) {
        self.word(offset, number / 10f64.powi(factor));
        self.word(factor_offset, factor.into());
    }

    /// Sets a power, in tenths of a watt as long as those fit.
    fn power(&mut self, offset: u16, watts: f64, factor_offset: u16) {
        self.scaled(offset, watts, factor_offset, if watts.abs() < 3000.0 { -1 } else { 0 });
    }

    fn text(&mut self, offset: usize, text: &str) {
        for (word, pair) in self.0[offset..].iter_mut().zip(text.as_bytes().chunks(2).take(16)) {
            *word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        }
    }
}

pub struct Inverter {
    unit: Unit,
    maker: String,
    base: u16,
    has_floats: bool,
    has_meter: bool,
    /// The number in the meter's serial number.
    meter_number: u32,
    /// What the strings could give, or `None` at night.
    sun: Option<f64>,
    /// The totals in Wh: what the inverter has made, and what the meter has seen in each direction.
    energy: f64,
    imported: f64,
    exported: f64,
    /// The limit in hundredths of a per cent.
    limit: u16,
    is_limit_enabled: bool,
    revert_seconds: u16,
    reverts_at: Option<Instant>,
    /// The address of model 123.
    controls_address: u16,
}

impl Inverter {
    pub fn new(address: Option<&str>) -> Result<Self, String> {
        let mut inverter = Self {
            unit: Unit::new(address.map_or(Ok(1), parse)?),
            maker: "Simulated".into(),
            base: 40_000,
            has_floats: false,
            has_meter: true,
            meter_number: 1,
            sun: Some(2400.0),
            energy: 7_654_321.0,
            imported: 1_200_000.0,
            exported: 5_400_000.0,
            limit: 10_000,
            is_limit_enabled: false,
            revert_seconds: 0,
            reverts_at: None,
            controls_address: 0,
        };
        inverter.lay_out();
        Ok(inverter)
    }

    fn power(&self) -> f64 {
        let share = if self.is_limit_enabled { f64::from(self.limit) / 10_000.0 } else { 1.0 };
        self.sun.unwrap_or(0.0).min(RATED_POWER * share)
    }

    fn common_model(&self, name: &str, serial: &str) -> Model {
        let mut model = Model::new(1, COMMON);
        for (offset, text) in [(2, self.maker.as_str()), (18, name), (42, "1.0"), (50, serial)] {
            model.text(offset, text);
        }
        model
    }

    fn inverter_model(&self) -> Model {
        let power = self.power();
        let state = match self.sun {
            None => 2.0,
            Some(sun) if power < sun => 5.0,
            Some(_) => 4.0,
        };
        if self.has_floats {
            let mut model = Model::new(113, FLOAT_INVERTER);
            model.float(32, self.energy.floor());
            model.word(48, state);
            if self.sun.is_some() {
                for (offset, number) in
                    [(2, (power / VOLTAGE * 100.0).round() / 100.0), (16, VOLTAGE), (22, power), (24, 50.01)]
                {
                    model.float(offset, number);
                }
            }
            return model;
        }
        let mut model = Model::new(103, INVERTER);
        model.long(24, self.energy as u32);
        model.word(26, 0.0);
        model.word(38, state);
        if self.sun.is_some() {
            model.scaled(2, power / VOLTAGE, 6, -2);
            model.scaled(10, VOLTAGE, 13, -1);
            model.power(14, power, 15);
            model.scaled(16, 50.01, 17, -2);
        }
        model
    }

    fn controls_model(&self) -> Model {
        let mut model = Model::new(123, CONTROLS_MODEL);
        model.word(LIMIT, self.limit.into());
        model.word(REVERT_TIME, self.revert_seconds.into());
        model.word(LIMIT_ENABLED, self.is_limit_enabled.into());
        model.word(23, -2.0);
        model
    }

    fn strings_model(&self) -> Model {
        let mut model = Model::new(160, STRINGS);
        model.word(8, 2.0);
        for (number, start, share, volts) in [(1, 10, 0.6, 400.0), (2, 30, 0.4, 320.0)] {
            model.word(start, f64::from(number));
            model.text(usize::from(start) + 1, &format!("String {number}"));
            if self.sun.is_some() {
                model.scaled(start + 9, self.power() * share / volts, 2, -2);
                model.scaled(start + 10, volts, 3, -1);
                model.scaled(start + 11, self.power() * share, 4, 0);
            }
        }
        model
    }

    fn meter_model(&self) -> Model {
        let power = HOUSE_LOAD - self.power();
        if self.has_floats {
            let mut model = Model::new(213, FLOAT_METER);
            for (offset, number) in [(28, power), (60, self.exported.floor()), (68, self.imported.floor())] {
                model.float(offset, number);
            }
            return model;
        }
        let mut model = Model::new(203, METER);
        model.power(18, power, 22);
        model.long(38, self.exported as u32);
        model.long(46, self.imported as u32);
        model.word(54, 0.0);
        model
    }

    /// Fills the unit's registers with the chain as it is now.
    fn lay_out(&mut self) {
        let mut words = vec![0x5375, 0x6e53];
        words.extend(self.common_model("Inverter 5000", "INV0001").0);
        words.extend(self.inverter_model().0);
        self.controls_address = self.base.saturating_add(words.len() as u16);
        words.extend(self.controls_model().0);
        words.extend(self.strings_model().0);
        if self.has_meter {
            words.extend(self.common_model("Meter", &format!("MTR{:04}", self.meter_number)).0);
            words.extend(self.meter_model().0);
        }
        words.extend([0xffff, 0]);
        self.unit.clear();
        for (address, word) in (self.base..=u16::MAX).zip(words) {
            self.unit.set((HOLDING, address), word);
        }
        for (offset, name) in [(LIMIT, "limit"), (REVERT_TIME, "revert_time"), (LIMIT_ENABLED, "limit_enabled")] {
            self.unit.set_name((HOLDING, self.controls_address.saturating_add(offset)), name);
        }
    }

    /// Takes over what has been written to the limit's registers. A write to any other register is lost.
    fn handle_write(&mut self, now: Instant) {
        let [limit, revert_seconds, enabled] = [LIMIT, REVERT_TIME, LIMIT_ENABLED]
            .map(|offset| self.unit.get((HOLDING, self.controls_address.saturating_add(offset))));
        self.limit = limit;
        self.revert_seconds = revert_seconds;
        self.is_limit_enabled = enabled == 1;
        self.reverts_at = (revert_seconds > 0).then(|| now + Duration::from_secs(revert_seconds.into()));
        self.lay_out();
    }
}

impl Device for Inverter {
    fn address(&self) -> String {
        self.unit.address()
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        self.unit.receive(byte, out);
        if self.unit.take_last_write().is_some() {
            self.handle_write(out.now);
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        let has_reverted = self.reverts_at.take_if(|at| *at <= out.now).is_some();
        if has_reverted {
            self.is_limit_enabled = false;
            self.lay_out();
        }
        self.reverts_at
    }

    fn control(&mut self, words: &[&str], out: &mut Output) -> Result<(), String> {
        match *words {
            ["sun", watts] => self.sun = Some(parse::<u16>(watts)?.into()),
            ["night"] => self.sun = None,
            ["layout", layout @ ("int" | "float")] => self.has_floats = layout == "float",
            ["base", address] => self.base = parse(address)?,
            ["meter", state @ ("on" | "off")] => self.has_meter = state == "on",
            ["meter", "other"] => {
                self.meter_number += 1;
                self.imported += 8_000_000.0;
                self.exported += 8_000_000.0;
            }
            ["maker", name] => self.maker = name.to_owned(),
            // The unit's error ends in a list of its controls.
            _ => return self.unit.control(words, out).map_err(|message| format!("{message}, {CONTROLS}")),
        }
        self.lay_out();
        Ok(())
    }

    /// The sun rises for a minute and sets for one, and each second counts as a minute in the totals.
    fn wander(&mut self, second: u32, _out: &mut Output) {
        if self.sun.is_some() {
            self.sun = Some(RATED_POWER - 70.0 * f64::from((second % 120).abs_diff(60)));
        }
        let surplus = self.power() - HOUSE_LOAD;
        self.energy += self.power() / 60.0;
        self.exported += surplus.max(0.0) / 60.0;
        self.imported += (-surplus).max(0.0) / 60.0;
        self.lay_out();
    }

    fn handle_connect(&mut self, interface: char) {
        self.unit.handle_connect(interface);
    }
}
