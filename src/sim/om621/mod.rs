//! An OM 621 and its protocols.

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

#[derive(PartialEq)]
enum Protocol {
    Ascii,
    Polled,
    Streaming,
}

struct Meter {
    address: u8,
    instrument: Instrument,
    protocol: Protocol,
    buffer: RequestBuffer,
    /// Answers a selection with the data at once.
    answers_immediately: bool,
    bcc_skips_start: bool,
    /// A code, or `fetch`, that gets no answer at all.
    ignored: String,
    /// So many data frames go out with a wrong BCC, and so many commands are taken to have one.
    corrupt: u32,
    naks: u32,
    is_addressed: bool,
    awaits_acknowledgement: bool,
    next_frame: Instant,
}

pub fn new(address: Option<&str>, now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Meter {
        address: Some(parse(address.unwrap_or("0"))?)
            .filter(|address| *address <= 31)
            .ok_or("an address is 0 to 31")?,
        instrument: Instrument::new(),
        protocol: Protocol::Ascii,
        buffer: RequestBuffer::default(),
        answers_immediately: false,
        bcc_skips_start: false,
        ignored: String::new(),
        corrupt: 0,
        naks: 0,
        is_addressed: false,
        awaits_acknowledgement: false,
        next_frame: now,
    }))
}

fn count_down(left: &mut u32) -> bool {
    std::mem::replace(left, left.saturating_sub(1)) > 0
}

impl Meter {
    fn execute(&mut self, body: &str, out: &mut Output) -> Effect {
        let done = self.instrument.execute(body);
        if done == Effect::Changed {
            out.did(format!("{} {body}", self.address()));
        }
        done
    }

    fn ascii(&mut self, request: &[u8], out: &mut Output) {
        let text = String::from_utf8_lossy(request);
        let address = self.address();
        let Some(body) = text.rsplit_once('#').and_then(|(_, rest)| rest.strip_prefix(&address)) else { return };
        out.heard(request);
        let reply = match (!body.is_empty()).then(|| self.execute(body, out)) {
            _ if self.ignored == if body.is_empty() { "fetch" } else { body } => return,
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
        let mut frame = [&[0x60 + self.address], self.instrument.data().as_bytes(), &[ETX]].concat();
        frame.push(self.bcc(&frame) ^ if count_down(&mut self.corrupt) { 0x21 } else { 0 });
        self.awaits_acknowledgement = true;
        out.send(frame);
    }

    fn handle_command(&mut self, frame: &[u8], bcc: u8, out: &mut Output) {
        let text = String::from_utf8_lossy(&frame[1..frame.len() - 1]);
        let polled = self.protocol == Protocol::Polled;
        let Some(body) = text.strip_prefix(&format!("${}", self.address())).filter(|_| self.is_addressed || !polled)
        else {
            return;
        };
        out.heard(&[frame, &[bcc]].concat());
        let accepted =
            bcc == self.bcc(frame) && !count_down(&mut self.naks) && self.execute(body, out) != Effect::Refused;
        if polled {
            out.send(if accepted { &[DLE, b'1'][..] } else { &[NAK] });
        }
        self.is_addressed = false;
    }

    fn messbus(&mut self, byte: u8, out: &mut Output) {
        let polled = self.protocol == Protocol::Polled;
        let before = std::mem::take(&mut self.buffer.0);
        match (&before[..], byte) {
            ([STX, .., ETX], bcc) => self.handle_command(&before, bcc, out),
            (_, STX) => self.buffer.0.push(STX),
            ([.., called], ENQ) => {
                self.is_addressed = *called == 0x40 + self.address;
                self.awaits_acknowledgement = false;
                if polled && self.is_addressed {
                    out.heard(&[*called, ENQ]);
                    out.send([0x60 + self.address, ENQ]);
                } else if polled && *called == 0x60 + self.address {
                    out.heard(&[*called, ENQ]);
                    self.send_data(out);
                }
            }
            ([.., DLE], b'1') if std::mem::take(&mut self.awaits_acknowledgement) => out.heard(&[DLE, b'1']),
            (_, NAK) if self.awaits_acknowledgement && polled => {
                out.heard(&[NAK]);
                self.send_data(out);
            }
            _ => self.buffer.0 = [&before[before.len().saturating_sub(64)..], &[byte]].concat(),
        }
    }
}

impl Device for Meter {
    fn address(&self) -> String {
        format!("{:02}", self.address)
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        if self.protocol != Protocol::Ascii {
            self.messbus(byte, out);
        } else if let Some(request) = self.buffer.push(byte, b'\r') {
            self.ascii(&request, out);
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
            ["refuse", code] => self.instrument.refused = code.into(),
            ["stuck", code] => self.instrument.stuck = code.into(),
            ["ignore", code] => self.ignored = code.into(),
            ["corrupt", count] => self.corrupt = parse(count)?,
            ["nak", count] => self.naks = parse(count)?,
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
