//! A simulated GS-NET module: a generic one, or a NESTOR with its gate.

use std::time::{Duration, Instant};

use super::{Device, Output, RequestBuffer, parse, unknown_control};

const CONTROLS: &str =
    "nestor, early, fields A;B;C, field NUMBER TEXT, relays COUNT, travel MILLISECONDS, log LINE..., interface on|off";

struct Module {
    number: u16,
    buffer: RequestBuffer,
    is_nestor: bool,
    /// The values that `RC` reads. On a NESTOR the first is the gate's contact, which is `1` while the gate is open.
    fields: Vec<String>,
    /// When each relay goes off, if it is timed.
    relay_timers: Vec<Option<Instant>>,
    travel_time: Duration,
    /// When the gate reaches its end, while it is moving.
    gate_arrives_at: Option<Instant>,
    /// The contact opens as soon as the gate starts to open, instead of at the end of its travel.
    opens_early: bool,
    is_opening: bool,
    /// The lines of the module's logger, which `VHM` reads.
    log: Vec<String>,
    /// While the module's interface is off, the base answers every request for it with `PK`.
    is_interface_on: bool,
}

pub fn new(address: Option<&str>, _now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Module {
        number: parse(address.unwrap_or("52"))?,
        buffer: RequestBuffer::default(),
        is_nestor: false,
        fields: ["1", "022", "045"].map(String::from).into(),
        relay_timers: vec![None; 2],
        travel_time: Duration::from_secs(2),
        gate_arrives_at: None,
        opens_early: false,
        is_opening: false,
        log: Vec::new(),
        is_interface_on: true,
    }))
}

impl Module {
    /// Carries out a command. Returns the end of its `OK` reply, or `None` if it is refused with `PK`.
    fn execute(&mut self, command: &str, data: &str, out: &mut Output) -> Option<String> {
        let index = command.get(2..).and_then(|digit| digit.parse::<usize>().ok());
        let number = self.number;
        match (command.get(..2)?, index) {
            ("RC", Some(0)) if !self.fields.is_empty() => return Some(format!("#{}", self.fields.join(";"))),
            ("RC", Some(field)) => {
                let value = self.fields.get(field.checked_sub(1)?)?;
                return Some(format!("#{value}"));
            }
            ("TR", Some(relay)) => {
                let seconds: u64 = data.parse().ok().filter(|_| data.len() == 5)?;
                let timer = self.relay_timers.get_mut(relay.checked_sub(1)?)?;
                if self.is_nestor {
                    self.pulse_gate(out);
                } else {
                    // 0 switches the relay off, and 99999 switches it on for good.
                    *timer = (1..99_999).contains(&seconds).then(|| out.now + Duration::from_secs(seconds));
                    out.log_action(format!("{number:03} relay_{relay} {}", u8::from(seconds > 0)));
                }
            }
            _ if command.starts_with('P') && !data.is_empty() => {
                out.log_action(format!("{number:03} {command} {data}"))
            }
            _ if matches!(command, "RAB" | "RAC" | "RAZ" | "RHC") => {
                if command == "RHC" {
                    self.log.clear();
                }
                out.log_action(format!("{number:03} {command}"));
            }
            _ => return None,
        }
        Some(data.to_owned())
    }

    /// Starts the gate. As on most gates, a pulse while it is moving stops it instead.
    fn pulse_gate(&mut self, out: &mut Output) {
        self.gate_arrives_at = match self.gate_arrives_at {
            Some(_) => None,
            None => Some(out.now + self.travel_time),
        };
        self.is_opening = self.fields.first().is_some_and(|contact| contact == "0");
        if self.opens_early && self.is_opening {
            self.fields[0] = "1".into();
        }
        out.log_action(format!("{:03} pulse", self.number));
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
        let Some((_, body)) = text.split_once(&format!("ATX000{number}")) else { return };
        let Some((command, data)) = body.split_at_checked(3) else { return };
        out.log_request(&request);
        let refusal = format!("PK{number}{command}{data}\r");
        match command {
            _ if !self.is_interface_on => out.send(refusal),
            "RST" => {
                let model = if self.is_nestor { "NESTOR" } else { "GS-IO" };
                out.send(format!("{model} V10c - MOD: {}\r", self.number));
            }
            "VHM" if !self.log.is_empty() => {
                for line in self.log.drain(..) {
                    out.send(line + "\r");
                }
            }
            _ => match self.execute(command, data, out) {
                Some(end) => out.send(format!("OK{number}{command}{end}\r")),
                None => out.send(refusal),
            },
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        for (relay, timer) in (1..).zip(&mut self.relay_timers) {
            if timer.is_some_and(|ends_at| ends_at <= out.now) {
                *timer = None;
                out.log_action(format!("{:03} relay_{relay} 0 (timer)", self.number));
            }
        }
        if self.gate_arrives_at.is_some_and(|at| at <= out.now) {
            self.gate_arrives_at = None;
            if let Some(contact) = self.fields.first_mut() {
                *contact = if self.is_opening { "1" } else { "0" }.into();
            }
        }
        self.relay_timers.iter().chain([&self.gate_arrives_at]).flatten().min().copied()
    }

    fn control(&mut self, words: &[&str], _out: &mut Output) -> Result<(), String> {
        match *words {
            ["nestor"] => {
                self.is_nestor = true;
                self.relay_timers = vec![None];
            }
            ["early"] => self.opens_early = true,
            ["field", number, text] => {
                let index = parse::<usize>(number)?.wrapping_sub(1);
                *self.fields.get_mut(index).ok_or("there is no such field")? = text.into();
            }
            ["fields"] => self.fields.clear(),
            ["fields", fields] => self.fields = fields.split(';').map(String::from).collect(),
            ["relays", count] => self.relay_timers = vec![None; parse::<u8>(count)?.into()],
            ["travel", millis] => self.travel_time = Duration::from_millis(parse::<u32>(millis)?.into()),
            ["log", ref lines @ ..] => self.log.extend(lines.iter().map(|line| (*line).to_owned())),
            ["interface", state] => self.is_interface_on = state == "on",
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    fn wander(&mut self, second: u32, _out: &mut Output) {
        let readings = [21 + second / 7 % 3, 44 + second / 5 % 4];
        for (field, reading) in self.fields.iter_mut().skip(1).zip(readings) {
            *field = format!("{reading:03}");
        }
    }
}
