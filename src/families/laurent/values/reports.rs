//! Turns `#M` reports, and old firmware's events and stream, into the values and events of points.

use super::readings::Readings;
use super::sensors::MAX_SENSORS;
use crate::driver::{Context, Heard, text};
use crate::families::laurent::points::Bank;
use crate::families::laurent::setup::facts::Bits;
use crate::families::laurent::setup::schedule::{Periodic, Task};
use crate::families::laurent::wire::fields::{
    ParseResult, UNREADABLE, WRONG_COUNT, fields, parse_bit, parse_celsius, parse_in_range, parse_line_number,
};
use crate::families::laurent::wire::frame;
use crate::families::laurent::wire::query::Query;
use crate::families::laurent::wire::reports::heard;
use crate::model::{parse_decimal, parse_hex, parse_unsigned};

const OLD_COUNTS_PER_CYCLE: f64 = 32_766.0;

impl Readings<'_> {
    pub fn handle_report(&mut self, report: &str) -> ParseResult {
        let (name, values) = report.split_once(',').unwrap_or((report, ""));
        match name {
            "EIN" => self.handle_edge("input", self.inventory.facts.line_counts[Bits::Inputs as usize], values),
            "EIOI" => self.handle_edge("io", Bank::IO.lines.into(), values),
            "RELE" => self.set_bits(Bits::Relays, values),
            "IN" => self.set_bits(Bits::Inputs, values),
            "OUT" => self.set_bits(Bits::Outputs, values),
            "IOD" | "IOI" | "IOO" => self.handle_io(name == "IOD", values.trim()),
            "ADCV" | "ADCR" => self.set_adc(name == "ADCR", values),
            "ACS" => self.handle_four_channels("current", 2, values, parse_decimal),
            "PWM" if self.inventory.facts.has_single_pwm() => {
                fields(values).map(|[level]| self.set("pwm_1".into(), parse_in_range(level, 0.0, 100.0)))
            }
            "PWM" => self.handle_four_channels("pwm", 1, values, |level| parse_in_range(level, 0.0, 100.0)),
            "IPLL" => self.handle_counts(Bank::INPUTS, values),
            "IPLI" => self.handle_counts(Bank::IO, values),
            "FLM" => self.handle_flow(values),
            "1WT" => fields(values).and_then(|[rom, reading]| {
                self.set_temperature(&frame::parse_rom(rom).ok_or(UNREADABLE)?, parse_celsius(reading));
                Ok(())
            }),
            "DS18" => self.handle_scratchpad(values),
            "HMD" => self.set_dht(values),
            "GST" => self.set_gsm(values),
            "TIME" => self.handle_time(values),
            "ECAT" => self.handle_rule(values),
            _ => emit_event(name, values, self.cx),
        }
    }

    /// Takes a line that is neither a report nor the awaited reply.
    pub fn handle_stray(&mut self, body: &str) -> Heard {
        let (name, values) = body.split_once(',').unwrap_or((body, ""));
        if matches!(name, "" | "FLG" | "SLINF" | "FLAGS" | "DATA_SAVE") {
            // The module may have just booted.
            self.schedule.hasten(&Periodic::Heartbeat, self.cx.now);
            return Heard::Report;
        }
        let bits = Bits::ALL.into_iter().find(|bits| bits.command() == name).zip(values.strip_prefix("ALL,"));
        if bits.is_none() && !matches!(name, "TIME" | "ADC" | "TMP" | "INT" | "IMPL" | "EVT") {
            return Heard::Foreign;
        }
        if !self.inventory.facts.is_old {
            return Heard::Report;
        }
        heard(match (name, bits) {
            (_, Some((bits, levels))) => self.set_bits(bits, levels),
            ("TIME", _) => self.handle_uptime(values),
            ("ADC", _) => fields(values).and_then(|[channel, volts]| {
                self.set(format!("adc_{}", parse_line_number(channel, 8)?), parse_decimal(volts));
                Ok(())
            }),
            ("TMP", _) => fields(values).map(|[reading]| self.set_old_temperature(reading)),
            ("EVT", _) => match values.strip_prefix("IN,").and_then(|rest| rest.split_once(',')) {
                Some((_uptime, edge)) => {
                    self.handle_edge("input", self.inventory.facts.line_counts[Bits::Inputs as usize], edge)
                }
                None => return Heard::Foreign,
            },
            _ => self.handle_old_count(values),
        })
    }

    fn handle_edge(&mut self, point: &str, lines: usize, values: &str) -> ParseResult {
        let [line, level] = fields(values)?;
        self.set(format!("{point}_{}", parse_line_number(line, lines)?), parse_bit(level).ok_or(UNREADABLE)?);
        Ok(())
    }

    fn handle_io(&mut self, directions: bool, levels: &str) -> ParseResult {
        if levels.len() != usize::from(Bank::IO.lines)
            || !levels.bytes().all(|level| matches!(level, b'0' | b'1' | b'x'))
        {
            return Err("it is not one 0, 1 or x for each line");
        }
        for (line, level) in (1..).zip(levels.bytes()).filter(|(_, level)| *level != b'x') {
            if directions {
                self.set_fact(format!("io_{line}_direction"), if level == b'1' { "input" } else { "output" }.into());
            } else {
                self.set(format!("io_{line}"), level == b'1');
            }
        }
        Ok(())
    }

    fn handle_four_channels(
        &mut self,
        point: &str,
        first: usize,
        values: &str,
        read: fn(&str) -> Option<f64>,
    ) -> ParseResult {
        for (channel, field) in (first..).zip(fields::<4>(values)?) {
            self.set(format!("{point}_{channel}"), read(field.trim()));
        }
        Ok(())
    }

    fn handle_counts(&mut self, bank: Bank, values: &str) -> ParseResult {
        let counts: Vec<u32> =
            values.split(',').map(|count| parse_unsigned(count.trim())).collect::<Option<_>>().ok_or(UNREADABLE)?;
        if counts.len() != usize::from(bank.lines) {
            return Err(WRONG_COUNT);
        }
        for (line, count) in (1..).zip(counts) {
            self.set_count(format!("{}_{line}_count", bank.point), Some(count.into()), false);
        }
        Ok(())
    }

    fn handle_old_count(&mut self, values: &str) -> ParseResult {
        let [line, .., cycles, remainder] = values.split(',').collect::<Vec<_>>()[..] else { return Err(WRONG_COUNT) };
        let (cycles, remainder) = parse_unsigned(cycles).zip(parse_unsigned(remainder)).ok_or(UNREADABLE)?;
        let count = f64::from(cycles) * OLD_COUNTS_PER_CYCLE + f64::from(remainder);
        // There is no read, so the next line of the stream confirms a fall.
        self.set_count(format!("input_{}_count", parse_line_number(line, 4)?), Some(count), true);
        Ok(())
    }

    fn handle_flow(&mut self, values: &str) -> ParseResult {
        let [letter, line, rate, total] = fields(values)?;
        let bank = [Bank::INPUTS, Bank::IO].into_iter().find(|bank| bank.letter == letter).ok_or(UNREADABLE)?;
        let line = format!("{}_{}", bank.point, parse_line_number(line, bank.lines.into())?);
        self.set(format!("{line}_rate"), parse_decimal(rate));
        self.set_count(format!("{line}_total"), parse_in_range(total, 0.0, 1e12), false);
        Ok(())
    }

    /// This report names its sensor by index only, which a rescan changes; so the ROM id is read before publishing.
    fn handle_scratchpad(&mut self, values: &str) -> ParseResult {
        let [index, bytes] = fields(values)?;
        let reading = frame::parse_scratchpad(bytes.trim()).ok_or("its CRC is wrong")?;
        let index = parse_line_number(index, MAX_SENSORS)?;
        if let Some(rom) = self.sensors.at(index) {
            let reading = Some((rom.to_owned(), Some(reading).filter(|celsius| (-55.0..=125.0).contains(celsius))));
            self.schedule
                .cancel(|task| matches!(task, Task::Ask(Query::Rom { index: i, reading: Some(_) }) if *i == index));
            self.schedule.enqueue_once(Task::Ask(Query::Rom { index, reading: reading.map(Box::new) }));
        }
        Ok(())
    }

    fn handle_time(&mut self, values: &str) -> ParseResult {
        let [uptime, year, month, day, _weekday, hour, minute, _second] = fields(values)?;
        if self.inventory.get("clock").is_some() {
            let clock = match [year, month, day, hour, minute].map(parse_unsigned) {
                [Some(y), Some(m @ 1..=12), Some(d @ 1..=31), Some(h @ 0..24), Some(min @ 0..60)] => {
                    Some(format!("{y:04}-{m:02}-{d:02} {h:02}:{min:02}"))
                }
                _ => None,
            };
            self.set("clock".into(), clock.as_deref());
        }
        self.handle_uptime(uptime)
    }

    fn handle_uptime(&mut self, field: &str) -> ParseResult {
        let uptime = f64::from(parse_unsigned(field.trim()).ok_or(UNREADABLE)?);
        self.set("uptime".into(), uptime);
        Ok(())
    }

    fn handle_rule(&mut self, values: &str) -> ParseResult {
        let [letter, rule, count] = fields(values)?;
        let rule = parse_line_number(rule, 50)?;
        let mut details = vec![("rule", rule.into()), ("type", text::label(letter).into())];
        if count.trim() == "GREEN" {
            self.cx.event("cat", "cleared", details);
            return Ok(());
        }
        let count = parse_unsigned(count.trim()).ok_or(UNREADABLE)?;
        details.push(("count", count.into()));
        self.set(format!("cat_{rule}_count"), f64::from(count));
        self.cx.event("cat", "triggered", details);
        Ok(())
    }
}

/// The reports that are an event and nothing else.
fn emit_event(name: &str, values: &str, cx: &mut Context) -> ParseResult {
    match name {
        "RFID" => {
            let tag = parse_hex(values.trim()).filter(|tag| (3..=8).contains(&tag.len())).ok_or(UNREADABLE)?;
            cx.event("rfid", "scanned", vec![("tag", frame::hex(&tag).into())]);
        }
        "IBUT" => {
            let hex = frame::parse_rom(values.trim()).ok_or(UNREADABLE)?.to_uppercase();
            cx.event("ibutton", "scanned", vec![("tag", values.trim().into()), ("hex", hex.into())]);
        }
        "ICAL" => cx.event("call", "incoming", vec![("from", text::label(values).into())]),
        "DHCP" => {
            let address: std::net::Ipv4Addr = values.trim().parse().map_err(|_| UNREADABLE)?;
            cx.event("dhcp", "leased", vec![("address", address.to_string().into())]);
        }
        _ => return Err("no such report is known"),
    }
    Ok(())
}
