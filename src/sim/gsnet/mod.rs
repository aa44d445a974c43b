//! A GS-NET module: a generic one, or a NESTOR with its gate.

use std::time::{Duration, Instant};

use super::{Device, Output, RequestBuffer, parse, unknown_control};

const CONTROLS: &str =
    "nestor, early, fields A;B;C, field NUMBER TEXT, relays COUNT, travel MILLISECONDS, log LINE..., interface on|off";

struct Module {
    number: u16,
    buffer: RequestBuffer,
    is_nestor: bool,
    fields: Vec<String>,
    /// When each relay drops, if it is timed.
    relays: Vec<Option<Instant>>,
    travel: Duration,
    gate_arrives_at: Option<Instant>,
    /// The contact opens as soon as the gate leaves its post, instead of at the end of its travel.
    opens_early: bool,
    is_opening: bool,
    log: Vec<String>,
    /// When off, the base answers PK for it.
    interface: bool,
}

pub fn new(address: Option<&str>, _now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Module {
        number: parse(address.unwrap_or("52"))?,
        buffer: RequestBuffer::default(),
        is_nestor: false,
        fields: ["1", "022", "045"].map(String::from).into(),
        relays: vec![None; 2],
        travel: Duration::from_secs(2),
        gate_arrives_at: None,
        opens_early: false,
        is_opening: false,
        log: Vec::new(),
        interface: true,
    }))
}

impl Module {
    /// The end of an OK reply, or `None` for PK.
    fn execute(&mut self, command: &str, data: &str, out: &mut Output) -> Option<String> {
        let index = command.get(2..).and_then(|digit| digit.parse::<usize>().ok());
        let number = self.number;
        match (command.get(..2)?, index) {
            ("RC", Some(0)) if !self.fields.is_empty() => return Some(format!("#{}", self.fields.join(";"))),
            ("RC", Some(field)) => return Some(format!("#{}", self.fields.get(field.checked_sub(1)?)?)),
            ("TR", Some(relay)) => {
                let seconds: u64 = data.parse().ok().filter(|_| data.len() == 5)?;
                let timer = self.relays.get_mut(relay.checked_sub(1)?)?;
                if self.is_nestor {
                    // As on most gates, a pulse while it moves stops it.
                    self.gate_arrives_at = self.gate_arrives_at.xor(Some(out.now + self.travel));
                    self.is_opening = self.fields.first().is_some_and(|contact| contact == "0");
                    if self.opens_early && self.is_opening {
                        self.fields[0] = "1".into();
                    }
                    out.did(format!("{number:03} pulse"));
                } else {
                    *timer = (1..99_999).contains(&seconds).then(|| out.now + Duration::from_secs(seconds));
                    out.did(format!("{number:03} relay_{relay} {}", u8::from(seconds > 0)));
                }
            }
            _ if command.starts_with('P') && !data.is_empty() => out.did(format!("{number:03} {command} {data}")),
            _ if matches!(command, "RAB" | "RAC" | "RAZ" | "RHC") => {
                if command == "RHC" {
                    self.log.clear();
                }
                out.did(format!("{number:03} {command}"));
            }
            _ => return None,
        }
        Some(data.to_owned())
    }
}

impl Device for Module {
    fn address(&self) -> String {
        format!("{:03}", self.number)
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        let Some(request) = self.buffer.push(byte, b'\r') else { return };
        let text = String::from_utf8_lossy(&request);
        let number = self.address();
        let body = text.split_once(&format!("ATX000{number}")).and_then(|(_, body)| body.split_at_checked(3));
        let Some((command, data)) = body else { return };
        out.heard(&request);
        match command {
            "RST" if self.interface => {
                out.send(format!("{} V10c - MOD: {}\r", if self.is_nestor { "NESTOR" } else { "GS-IO" }, self.number))
            }
            "VHM" if self.interface && !self.log.is_empty() => {
                self.log.drain(..).for_each(|line| out.send(line + "\r"))
            }
            _ if !self.interface => out.send(format!("PK{number}{command}{data}\r")),
            _ => match self.execute(command, data, out) {
                Some(end) => out.send(format!("OK{number}{command}{end}\r")),
                None => out.send(format!("PK{number}{command}{data}\r")),
            },
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        for (relay, timer) in (1..).zip(&mut self.relays) {
            if timer.take_if(|drops| *drops <= out.now).is_some() {
                out.did(format!("{:03} relay_{relay} 0 (timer)", self.number));
            }
        }
        if let (Some(_), Some(contact)) =
            (self.gate_arrives_at.take_if(|arrives| *arrives <= out.now), self.fields.first_mut())
        {
            *contact = if self.is_opening { "1" } else { "0" }.into();
        }
        self.relays.iter().chain([&self.gate_arrives_at]).flatten().min().copied()
    }

    fn control(&mut self, words: &[&str], _out: &mut Output) -> Result<(), String> {
        match *words {
            ["nestor"] => (self.is_nestor, self.relays) = (true, vec![None]),
            ["early"] => self.opens_early = true,
            ["field", number, text] => {
                let index = parse::<usize>(number)?.wrapping_sub(1);
                *self.fields.get_mut(index).ok_or("there is no such field")? = text.into();
            }
            ["fields"] => self.fields.clear(),
            ["fields", fields] => self.fields = fields.split(';').map(String::from).collect(),
            ["relays", count] => self.relays = vec![None; parse::<u8>(count)?.into()],
            ["travel", millis] => self.travel = Duration::from_millis(parse::<u32>(millis)?.into()),
            ["log", ref lines @ ..] => self.log.extend(lines.iter().map(|line| (*line).to_owned())),
            ["interface", state] => self.interface = state == "on",
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    fn wander(&mut self, second: u32, _out: &mut Output) {
        for (field, reading) in self.fields.iter_mut().skip(1).zip([21 + second / 7 % 3, 44 + second / 5 % 4]) {
            *field = format!("{reading:03}");
        }
    }
}
