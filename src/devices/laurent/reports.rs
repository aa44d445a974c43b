//! What a module says unasked: `#M` reports, and the events and stream of old firmware.

use std::time::{Duration, Instant};

use super::Interface;
use super::driver::{Module, Task};
use super::facts::Bits;
use super::frame::{self, SMS_START};
use super::points::Bank;
use super::query::Query;
use super::readings::{Taken, UNREADABLE, WRONG_COUNT, bit, celsius, fields, within};
use super::session::Chore;
use crate::devices::{Context, Heard, text};
use crate::model::{Update, parse_decimal, parse_hex, parse_unsigned};

const SMS_LENGTH: usize = 160;
/// The time that a whole SMS takes on a serial line at 9600 baud.
const SMS_ON_SERIAL: Duration = Duration::from_millis(200);
/// The timed reports that give states and nothing else, so that a repeat can be passed over.
const SUMMARIES: [&str; 14] =
    ["RELE", "IN", "OUT", "IOD", "IOI", "IOO", "ADCV", "ADCR", "ACS", "PWM", "IPLL", "IPLI", "HMD", "GST"];
const OLD_COUNTS_PER_CYCLE: f64 = 32_766.0;

fn number_in(field: &str, last: usize) -> Result<usize, &'static str> {
    parse_unsigned(field.trim()).map(|n| n as usize).filter(|n| (1..=last).contains(n)).ok_or("it names no such line")
}

fn heard(taken: Taken) -> Heard {
    taken.map_or_else(|why| Heard::Garbled(why.into()), |()| Heard::Report)
}

/// Passes over a line that a stranger may have written. Timed reports bring any real change within a second.
pub fn distrust(line: &str, cx: &mut Context) -> Heard {
    let report = frame::body(line).and_then(|body| body.strip_prefix("M,")).map(frame::head);
    if let Some(name @ ("RFID" | "IBUT" | "ICAL" | "ISMS" | "ECAT" | "DHCP")) = report {
        cx.tell(Update::EventDropped(format!("the {name} report directly after an SMS may be part of its text")));
    }
    Heard::Report
}

impl Module {
    /// Whether this line came so hard on an SMS that it may be the text after a line end in it.
    pub(super) fn continues_sms(&mut self, line: &str, now: Instant) -> bool {
        let room = self.sms_tail.take().filter(|(until, _)| now <= *until);
        self.sms_tail = room.and_then(|(until, left)| Some((until, left.checked_sub(line.chars().count() + 2)?)));
        if self.sms_tail.is_some() {
            return true;
        }
        if let Some((_, text)) = frame::body(line).and_then(|body| body.strip_prefix(SMS_START)?.split_once(',')) {
            let window = if self.interface == Interface::Rs232 { SMS_ON_SERIAL } else { Duration::ZERO };
            self.sms_tail = Some((now + window, SMS_LENGTH.saturating_sub(text.chars().count())));
        }
        false
    }

    pub(super) fn take_report(&mut self, report: &str, cx: &mut Context) -> Heard {
        let (name, values) = report.split_once(',').unwrap_or((report, ""));
        // Reports left on by an earlier session come before it is known how to read them.
        if self.active.is_empty() || self.last_reports.iter().any(|last| last == report) {
            return Heard::Report;
        }
        let taken = self.take_fields(name, values, cx);
        match name {
            "EIN" | "EIOI" => self.last_reports.clear(),
            _ if SUMMARIES.contains(&name) => {
                self.last_reports.retain(|last| frame::head(last) != name);
                self.last_reports.extend(taken.is_ok().then(|| report.to_owned()));
            }
            _ => {}
        }
        heard(taken)
    }

    fn take_fields(&mut self, name: &str, values: &str, cx: &mut Context) -> Taken {
        match name {
            "EIN" => self.take_edge("input", self.facts.widths[Bits::Inputs as usize], values, cx),
            "EIOI" => self.take_edge("io", Bank::IO.lines.into(), values, cx),
            "RELE" => self.set_bits(Bits::Relays, values, cx),
            "IN" => self.set_bits(Bits::Inputs, values, cx),
            "OUT" => self.set_bits(Bits::Outputs, values, cx),
            "IOD" | "IOI" | "IOO" => self.take_io(name == "IOD", values.trim(), cx),
            "ADCV" | "ADCR" => self.set_adc(name == "ADCR", values, cx),
            "ACS" => self.take_four("current", 2, values, parse_decimal, cx),
            "PWM" => self.take_four("pwm", 1, values, |level| within(level, 0.0, 100.0), cx),
            "IPLL" => self.take_counts(Bank::INPUTS, values, cx),
            "IPLI" => self.take_counts(Bank::IO, values, cx),
            "FLM" => self.take_flow(values, cx),
            "1WT" => fields(values).and_then(|[rom, reading]| {
                self.set_temperature(&frame::rom(rom).ok_or(UNREADABLE)?, celsius(reading), cx);
                Ok(())
            }),
            "DS18" => self.take_scratchpad(values),
            "HMD" => self.set_dht(values, cx),
            "GST" => self.set_gsm(values, cx),
            "TIME" => self.take_time(values, cx),
            "ECAT" => self.take_rule(values, cx),
            _ => take_event(name, values, cx),
        }
    }

    /// Takes a line that is neither a report nor the awaited reply.
    pub(super) fn take_stray(&mut self, body: &str, cx: &mut Context) -> Heard {
        let (name, values) = body.split_once(',').unwrap_or((body, ""));
        if matches!(name, "" | "FLG" | "SLINF" | "FLAGS" | "DATA_SAVE") {
            // The module may have just booted.
            self.agenda.hasten(&Task::Heartbeat, cx.now);
            return Heard::Report;
        }
        let bits = Bits::ALL.into_iter().find(|bits| bits.command() == name).zip(values.strip_prefix("ALL,"));
        if bits.is_none() && !matches!(name, "TIME" | "ADC" | "TMP" | "INT" | "IMPL" | "EVT") {
            return Heard::Foreign;
        }
        if !self.facts.old || self.active.is_empty() {
            return Heard::Report;
        }
        heard(match (name, bits) {
            (_, Some((bits, levels))) => self.set_bits(bits, levels, cx),
            ("TIME", _) => self.take_uptime(values, cx),
            ("ADC", _) => fields(values).and_then(|[channel, volts]| {
                self.set(format!("adc_{}", number_in(channel, 8)?), parse_decimal(volts), cx);
                Ok(())
            }),
            ("TMP", _) => fields(values).map(|[reading]| self.set_old_temperature(reading, cx)),
            ("EVT", _) => match values.strip_prefix("IN,").and_then(|rest| rest.split_once(',')) {
                Some((_uptime, edge)) => self.take_edge("input", self.facts.widths[Bits::Inputs as usize], edge, cx),
                None => return Heard::Foreign,
            },
            _ => self.take_old_count(values, cx),
        })
    }

    fn take_edge(&mut self, point: &str, lines: usize, values: &str, cx: &mut Context) -> Taken {
        let [line, level] = fields(values)?;
        self.set(format!("{point}_{}", number_in(line, lines)?), bit(level).ok_or(UNREADABLE)?, cx);
        Ok(())
    }

    fn take_io(&mut self, directions: bool, levels: &str, cx: &mut Context) -> Taken {
        if levels.len() != usize::from(Bank::IO.lines)
            || !levels.bytes().all(|level| matches!(level, b'0' | b'1' | b'x'))
        {
            return Err("it is not one 0, 1 or x for each line");
        }
        for (line, level) in (1..).zip(levels.bytes()).filter(|(_, level)| *level != b'x') {
            if directions {
                self.set_fact(
                    format!("io_{line}_direction"),
                    if level == b'1' { "input" } else { "output" }.into(),
                    cx,
                );
            } else {
                self.set(format!("io_{line}"), level == b'1', cx);
            }
        }
        Ok(())
    }

    fn take_four(
        &mut self,
        point: &str,
        first: usize,
        values: &str,
        read: fn(&str) -> Option<f64>,
        cx: &mut Context,
    ) -> Taken {
        for (channel, field) in (first..).zip(fields::<4>(values)?) {
            self.set(format!("{point}_{channel}"), read(field.trim()), cx);
        }
        Ok(())
    }

    fn take_counts(&mut self, bank: Bank, values: &str, cx: &mut Context) -> Taken {
        let counts: Vec<u32> =
            values.split(',').map(|count| parse_unsigned(count.trim())).collect::<Option<_>>().ok_or(UNREADABLE)?;
        if counts.len() != usize::from(bank.lines) {
            return Err(WRONG_COUNT);
        }
        for (line, count) in (1..).zip(counts) {
            self.set_count(format!("{}_{line}_count", bank.point), Some(count.into()), false, cx);
        }
        Ok(())
    }

    fn take_old_count(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [line, .., cycles, remainder] = values.split(',').collect::<Vec<_>>()[..] else { return Err(WRONG_COUNT) };
        let (cycles, remainder) = parse_unsigned(cycles).zip(parse_unsigned(remainder)).ok_or(UNREADABLE)?;
        let count = f64::from(cycles) * OLD_COUNTS_PER_CYCLE + f64::from(remainder);
        // There is no read, so the next line of the stream confirms a fall.
        self.set_count(format!("input_{}_count", number_in(line, 4)?), Some(count), true, cx);
        Ok(())
    }

    fn take_flow(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [letter, line, rate, total] = fields(values)?;
        let bank = [Bank::INPUTS, Bank::IO].into_iter().find(|bank| bank.letter == letter).ok_or(UNREADABLE)?;
        let line = format!("{}_{}", bank.point, number_in(line, bank.lines.into())?);
        self.set(format!("{line}_rate"), parse_decimal(rate), cx);
        self.set_count(format!("{line}_total"), within(total, 0.0, 1e12), false, cx);
        Ok(())
    }

    /// This report names its sensor by index only, which a rescan changes; so the ROM id is read before publishing.
    fn take_scratchpad(&mut self, values: &str) -> Taken {
        let [index, bytes] = fields(values)?;
        let reading = frame::scratchpad(bytes.trim()).ok_or("its CRC is wrong")?;
        let index = number_in(index, 64)?;
        if let Some(Some(rom)) = self.facts.indexes.get(index - 1) {
            let reading = Some((rom.clone(), Some(reading).filter(|celsius| (-55.0..=125.0).contains(celsius))));
            self.chores
                .retain(|chore| !matches!(chore, Chore::Ask(Query::Rom { index: i, reading: Some(_) }) if *i == index));
            self.chores.push_back(Chore::Ask(Query::Rom { index, reading }));
        }
        Ok(())
    }

    fn take_time(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [uptime, year, month, day, _weekday, hour, minute, _second] = fields(values)?;
        if self.active.contains_key("clock") {
            let clock = match [year, month, day, hour, minute].map(parse_unsigned) {
                [Some(y), Some(m @ 1..=12), Some(d @ 1..=31), Some(h @ 0..24), Some(min @ 0..60)] => {
                    Some(format!("{y:04}-{m:02}-{d:02} {h:02}:{min:02}"))
                }
                _ => None,
            };
            self.set("clock".into(), clock.as_deref(), cx);
        }
        self.take_uptime(uptime, cx)
    }

    fn take_uptime(&mut self, field: &str, cx: &mut Context) -> Taken {
        let uptime = f64::from(parse_unsigned(field.trim()).ok_or(UNREADABLE)?);
        if self.facts.number("uptime").is_some_and(|last| uptime < last) {
            cx.tell(Update::Notice("the module has restarted; logging in and reading everything again".into()));
            self.restart(cx.now);
        }
        self.uptime_heard = Some(cx.now);
        self.set("uptime".into(), uptime, cx);
        Ok(())
    }

    fn take_rule(&mut self, values: &str, cx: &mut Context) -> Taken {
        let [letter, rule, count] = fields(values)?;
        let rule = number_in(rule, 50)?;
        let mut details = vec![("rule", rule.into()), ("type", text::label(letter).into())];
        if count.trim() == "GREEN" {
            cx.event("cat", "cleared", details);
            return Ok(());
        }
        let count = parse_unsigned(count.trim()).ok_or(UNREADABLE)?;
        details.push(("count", count.into()));
        self.set(format!("cat_{rule}_count"), f64::from(count), cx);
        cx.event("cat", "triggered", details);
        Ok(())
    }
}

/// The reports that are an event and nothing else.
fn take_event(name: &str, values: &str, cx: &mut Context) -> Taken {
    match name {
        "RFID" => {
            let tag = parse_hex(values.trim()).filter(|tag| (3..=8).contains(&tag.len())).ok_or(UNREADABLE)?;
            cx.event("rfid", "scanned", vec![("tag", frame::hex(&tag).into())]);
        }
        "IBUT" => {
            let hex = frame::rom(values.trim()).ok_or(UNREADABLE)?.to_uppercase();
            cx.event("ibutton", "scanned", vec![("tag", values.trim().into()), ("hex", hex.into())]);
        }
        "ICAL" => cx.event("call", "incoming", vec![("from", text::label(values).into())]),
        "ISMS" => {
            let (from, text) = values.split_once(',').ok_or(WRONG_COUNT)?;
            cx.event("sms", "received", vec![("from", text::label(from).into()), ("text", text.trim().into())]);
        }
        "DHCP" => {
            let address: std::net::Ipv4Addr = values.trim().parse().map_err(|_| UNREADABLE)?;
            cx.event("dhcp", "leased", vec![("address", address.to_string().into())]);
        }
        _ => return Err("no such report is known"),
    }
    Ok(())
}
