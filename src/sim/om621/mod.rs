//! A simulated OM 621: its ASCII and MessBus protocols, and its controls.

mod instrument;

use std::time::{Duration, Instant};

use super::{Device, Output, RequestBuffer, parse, unknown_control};
use instrument::{Effect, Instrument};

const CONTROLS: &str = "value CODE TEXT, protocol ascii|messbus_rs232|messbus_rs485, bcc include_start|exclude_start, \
    immediate, status CHARACTER, refuse CODE, ignore CODE, stuck CODE, corrupt COUNT, nak COUNT, restart";
const STREAM_INTERVAL: Duration = Duration::from_millis(100);

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const ENQ: u8 = 0x05;
const DLE: u8 = 0x10;
const NAK: u8 = 0x15;
/// The bases of the two address characters: SADR starts a poll and the data, and EADR announces a command.
const SADR_BASE: u8 = 0x60;
const EADR_BASE: u8 = 0x40;

#[derive(PartialEq)]
enum Protocol {
    Ascii,
    /// MessBus on RS-485.
    Polled,
    /// MessBus on RS-232.
    Streaming,
}

struct Meter {
    address: u8,
    instrument: Instrument,
    protocol: Protocol,
    buffer: RequestBuffer,
    /// The instrument answers a selection with its data at once.
    answers_immediately: bool,
    bcc_skips_start: bool,
    /// A code that gets no answer at all. `fetch` stands for the request without a code.
    ignored_code: String,
    /// How many of the next data frames are sent with a wrong BCC.
    corrupt_frames_left: u32,
    /// How many of the next commands are treated as if their BCC were wrong.
    naks_left: u32,
    /// The host has announced a command for this instrument.
    is_addressed: bool,
    awaits_acknowledgement: bool,
    next_frame: Instant,
}

pub fn new(address: Option<&str>, now: Instant) -> Result<Box<dyn Device>, String> {
    let address = parse(address.unwrap_or("0"))?;
    if address > 31 {
        return Err("an address is 0 to 31".into());
    }
    Ok(Box::new(Meter {
        address,
        instrument: Instrument::new(),
        protocol: Protocol::Ascii,
        buffer: RequestBuffer::default(),
        answers_immediately: false,
        bcc_skips_start: false,
        ignored_code: String::new(),
        corrupt_frames_left: 0,
        naks_left: 0,
        is_addressed: false,
        awaits_acknowledgement: false,
        next_frame: now,
    }))
}

/// Uses up one of `left`, and returns whether there was one.
fn use_one(left: &mut u32) -> bool {
    let has_one = *left > 0;
    *left = left.saturating_sub(1);
    has_one
}

impl Meter {
    fn execute(&mut self, body: &str, out: &mut Output) -> Effect {
        let effect = self.instrument.execute(body);
        if effect == Effect::Changed {
            out.log_action(format!("{} {body}", self.address()));
        }
        effect
    }

    fn handle_ascii_request(&mut self, request: &[u8], out: &mut Output) {
        let text = String::from_utf8_lossy(request);
        let address = self.address();
        let Some(body) = text.rsplit_once('#').and_then(|(_, rest)| rest.strip_prefix(&address)) else { return };
        out.log_request(request);
        let is_fetch = body.is_empty();
        let effect = if is_fetch { None } else { Some(self.execute(body, out)) };
        // An ignored command is carried out all the same, and only its reply is missing.
        let name = if is_fetch { "fetch" } else { body };
        if name == self.ignored_code {
            return;
        }
        let reply = match effect {
            Some(Effect::Refused) => format!("?{address}"),
            Some(Effect::Selected) if !self.answers_immediately && !matches!(body, "1Y" | "1Z") => {
                format!("!{address}")
            }
            Some(Effect::Changed) => format!("!{address}"),
            Some(Effect::Selected) | None => format!(">{}", self.instrument.data()),
        };
        out.send(reply + "\r");
    }

    fn bcc(&self, frame: &[u8]) -> u8 {
        frame[usize::from(self.bcc_skips_start)..].iter().fold(0, |bcc, byte| bcc ^ byte)
    }

    fn send_data(&mut self, out: &mut Output) {
        let mut frame = [&[SADR_BASE + self.address], self.instrument.data().as_bytes(), &[ETX]].concat();
        let mut bcc = self.bcc(&frame);
        if use_one(&mut self.corrupt_frames_left) {
            bcc ^= 0x21;
        }
        frame.push(bcc);
        self.awaits_acknowledgement = true;
        out.send(frame);
    }

    /// Handles a MessBus command, whose `frame` runs from STX to ETX.
    fn handle_command(&mut self, frame: &[u8], bcc: u8, out: &mut Output) {
        let is_polled = self.protocol == Protocol::Polled;
        if is_polled && !self.is_addressed {
            return;
        }
        let text = String::from_utf8_lossy(&frame[1..frame.len() - 1]);
        let Some(body) = text.strip_prefix(&format!("${}", self.address())) else { return };
        out.log_request(&[frame, &[bcc]].concat());
        let mut is_accepted = false;
        if bcc == self.bcc(frame) {
            let is_forced_nak = use_one(&mut self.naks_left);
            if !is_forced_nak {
                is_accepted = self.execute(body, out) != Effect::Refused;
            }
        }
        if is_polled {
            out.send(if is_accepted { &[DLE, b'1'][..] } else { &[NAK] });
        }
        self.is_addressed = false;
    }

    fn handle_messbus_byte(&mut self, byte: u8, out: &mut Output) {
        let is_polled = self.protocol == Protocol::Polled;
        let buffered = std::mem::take(&mut self.buffer.0);
        match (&buffered[..], byte) {
            ([STX, .., ETX], bcc) => self.handle_command(&buffered, bcc, out),
            (_, STX) => self.buffer.0.push(STX),
            ([.., address_byte], ENQ) => {
                self.is_addressed = *address_byte == EADR_BASE + self.address;
                self.awaits_acknowledgement = false;
                if is_polled && self.is_addressed {
                    out.log_request(&[*address_byte, ENQ]);
                    out.send([SADR_BASE + self.address, ENQ]);
                } else if is_polled && *address_byte == SADR_BASE + self.address {
                    out.log_request(&[*address_byte, ENQ]);
                    self.send_data(out);
                }
            }
            ([.., DLE], b'1') if self.awaits_acknowledgement => {
                self.awaits_acknowledgement = false;
                out.log_request(&[DLE, b'1']);
            }
            (_, NAK) if self.awaits_acknowledgement && is_polled => {
                out.log_request(&[NAK]);
                self.send_data(out);
            }
            _ => {
                let recent = &buffered[buffered.len().saturating_sub(64)..];
                self.buffer.0 = [recent, &[byte]].concat();
            }
        }
    }
}

impl Device for Meter {
    fn address(&self) -> String {
        format!("{:02}", self.address)
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        if self.protocol != Protocol::Ascii {
            self.handle_messbus_byte(byte, out);
        } else if let Some(request) = self.buffer.push(byte, b'\r') {
            self.handle_ascii_request(&request, out);
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        if self.protocol == Protocol::Streaming && self.next_frame <= out.now {
            self.next_frame = out.now + STREAM_INTERVAL;
            self.send_data(out);
        }
        (self.protocol == Protocol::Streaming).then_some(self.next_frame)
    }

    fn control(&mut self, words: &[&str], _out: &mut Output) -> Result<(), String> {
        match *words {
            ["value", code, ref text @ ..] => self.instrument.set(code, text.join(" ")),
            ["protocol", "ascii"] => self.protocol = Protocol::Ascii,
            ["protocol", "messbus_rs485"] => self.protocol = Protocol::Polled,
            ["protocol", "messbus_rs232"] => self.protocol = Protocol::Streaming,
            ["bcc", range] => self.bcc_skips_start = range == "exclude_start",
            ["immediate"] => self.answers_immediately = true,
            ["status", character] => self.instrument.status = Some(parse(character)?),
            ["refuse", code] => self.instrument.refused_code = code.into(),
            ["stuck", code] => self.instrument.stuck_code = code.into(),
            ["ignore", code] => self.ignored_code = code.into(),
            ["corrupt", count] => self.corrupt_frames_left = parse(count)?,
            ["nak", count] => self.naks_left = parse(count)?,
            ["restart"] => self.instrument.forget_selection(),
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    fn wander(&mut self, second: u32, _out: &mut Output) {
        let counted = 1.5 + (f64::from(second) / 6.0).sin();
        self.instrument.set("1x", format!("{:.1}", (self.instrument.number("1x") + counted) % 100_000.0));
        self.instrument.set("2x", (self.instrument.number("2x") + 3.0).to_string());
    }
}
