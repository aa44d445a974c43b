//! DIN MessBus: polled on RS-485, streaming on RS-232.

use std::borrow::Cow;
use std::time::Duration;

use super::BccRange;
use super::points::DISPLAY;
use super::wire::{Answer, Operation, Progress, WireProtocol};
use crate::driver::{Cut, Format, Framing, Step, text};

const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const ENQ: u8 = 0x05;
const DLE: u8 = 0x10;
const NAK: u8 = 0x15;
const ACK: [u8; 2] = [DLE, b'1'];
const MAX_RETRIES: u8 = 2;

pub const FORMAT: Format = Format { data_bits: 7, ..Format::USUAL };

/// The BCC can be any character, so what follows an ETX is never taken for the start or end of anything.
pub const FRAMING: Framing = Framing {
    name: Cow::Borrowed("DIN MessBus"),
    cut: Cut::Fixed(|buffer| match buffer {
        [.., ETX, _] => Some(&buffer[buffer.iter().take_while(|byte| matches!(byte, 0x00 | 0xff)).count()..]),
        [.., NAK] => Some(&buffer[buffer.len() - 1..]),
        [.., _, ENQ] | [.., DLE, b'1'] => Some(&buffer[buffer.len() - 2..]),
        _ => None,
    }),
    silence: None,
    unsolicited: false,
    sifts_backlog: false,
    longest: 1024,
};

pub fn poll(address: u8) -> Vec<u8> {
    vec![0x60 + address, ENQ]
}

impl BccRange {
    /// The BCC of a frame from its first character up to and including ETX.
    fn of(self, frame: &[u8]) -> u8 {
        frame.iter().skip(usize::from(self == Self::ExcludeStart)).fold(0, |bcc, byte| bcc ^ byte)
    }

    pub fn name(self) -> &'static str {
        if self == Self::IncludeStart { "include_start" } else { "exclude_start" }
    }
}

pub struct Data {
    pub address: u8,
    pub text: String,
    /// The range under which the BCC is right, if there is one.
    pub range: Option<BccRange>,
}

pub fn parse_data(frame: &[u8]) -> Option<Data> {
    let [start @ 0x60..=0x7f, data @ .., ETX, bcc] = frame else { return None };
    let covered = &frame[..frame.len() - 1];
    let range = [BccRange::IncludeStart, BccRange::ExcludeStart].into_iter().find(|range| range.of(covered) == *bcc);
    Some(Data { address: start - 0x60, text: text::decode(data).into_owned(), range })
}

/// What both links share: the address, and checking BCCs.
struct Endpoint {
    address: u8,
    range: BccRange,
    /// Frames in a row that would have passed under the other range.
    other_range_matches: u8,
}

impl Endpoint {
    fn command(&self, body: &str) -> Vec<u8> {
        let mut frame = [&[STX], format!("${:02}{body}", self.address).as_bytes(), &[ETX]].concat();
        frame.push(self.range.of(&frame));
        frame
    }

    fn verify(&mut self, data: &Data) -> bool {
        let other_fits = data.range.is_some_and(|range| range != self.range);
        self.other_range_matches = if other_fits { self.other_range_matches.saturating_add(1) } else { 0 };
        data.range == Some(self.range)
    }

    fn bcc_error(&self, data: &Data) -> String {
        match data.range.filter(|_| self.other_range_matches > MAX_RETRIES) {
            Some(other) => {
                format!("every frame fails its BCC but would pass under the other range; set `bcc: {}`", other.name())
            }
            None => "frames keep failing their BCC; check `baud`, `parity` and the wiring".into(),
        }
    }

    fn give_up(&self, data: &Data) -> Progress {
        Progress::Next(Step::Unusable { reason: self.bcc_error(data), retry: Duration::from_secs(2) })
    }
}

enum Stage {
    Addressing,
    Commanding,
    Fetching,
    /// Our acknowledgement of this data is going out.
    Acknowledging(String),
    /// The repeats are used up, and the read will time out.
    Rejecting,
}

pub struct Polled {
    endpoint: Endpoint,
    stage: Stage,
    body: String,
    fetch: bool,
    retries_left: u8,
    /// The instrument has been heard taking a second master's call during this operation.
    has_interference: bool,
}

impl Polled {
    pub fn new(address: u8, range: BccRange) -> Self {
        let endpoint = Endpoint { address, range, other_range_matches: 0 };
        Self {
            endpoint,
            stage: Stage::Fetching,
            body: String::new(),
            fetch: false,
            retries_left: 0,
            has_interference: false,
        }
    }

    fn ask(&mut self, stage: Stage) -> Step {
        let bytes = match stage {
            Stage::Addressing => vec![0x40 + self.endpoint.address, ENQ],
            Stage::Commanding => self.endpoint.command(&self.body),
            _ => poll(self.endpoint.address),
        };
        let moves = matches!(stage, Stage::Commanding) && !self.fetch;
        self.stage = stage;
        Step::ask(bytes).moving(moves)
    }

    fn handle_data(&mut self, data: Data) -> Progress {
        if self.endpoint.verify(&data) {
            self.stage = Stage::Acknowledging(data.text);
            return Progress::Next(Step::tell(ACK));
        }
        if self.retries_left > 0 {
            self.retries_left -= 1;
            return Progress::Next(Step::ask([NAK]));
        }
        if self.body.is_empty() || self.endpoint.other_range_matches > MAX_RETRIES {
            return self.endpoint.give_up(&data);
        }
        self.stage = Stage::Rejecting;
        Progress::Garbled(self.endpoint.bcc_error(&data))
    }
}

impl WireProtocol for Polled {
    fn start(&mut self, operation: Operation) -> Step {
        self.has_interference = false;
        let (body, fetch, repeats) = match operation {
            // Under the wrong BCC range every command is refused, so only a bare poll can show the cause.
            Operation::Probe => (String::new(), true, MAX_RETRIES),
            Operation::Read(code) => (code, true, MAX_RETRIES),
            Operation::Command { body, may_retry } => (body, false, if may_retry { MAX_RETRIES } else { 0 }),
        };
        self.body = body;
        self.fetch = fetch;
        self.retries_left = repeats;
        self.ask(if self.body.is_empty() { Stage::Fetching } else { Stage::Addressing })
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress {
        self.has_interference |= matches!(self.stage, Stage::Fetching) && frame == poll(self.endpoint.address);
        match (&self.stage, frame) {
            _ if !awaited => Progress::Foreign,
            (Stage::Addressing, _) if frame == poll(self.endpoint.address) => {
                Progress::Next(self.ask(Stage::Commanding))
            }
            (Stage::Commanding, [DLE, _]) if self.fetch => {
                self.retries_left = MAX_RETRIES;
                Progress::Next(self.ask(Stage::Fetching))
            }
            (Stage::Commanding, [DLE, _]) => Progress::Done(Answer::Accepted),
            (Stage::Commanding, [NAK]) if self.retries_left == 0 => Progress::Done(Answer::Refused),
            (Stage::Commanding, [NAK]) => {
                self.retries_left -= 1;
                Progress::Next(self.ask(Stage::Addressing))
            }
            (_, [NAK] | [_, ENQ] | [DLE, _]) => Progress::Foreign,
            (stage, _) => match parse_data(frame) {
                Some(data) if data.address == self.endpoint.address && matches!(stage, Stage::Fetching) => {
                    self.handle_data(data)
                }
                Some(_) => Progress::Foreign,
                None => Progress::Garbled("it does not start with an instrument's address".into()),
            },
        }
    }

    fn proceed(&mut self) -> Progress {
        match &mut self.stage {
            Stage::Acknowledging(_) if self.has_interference => Progress::Done(Answer::Interference),
            Stage::Acknowledging(data) => Progress::Done(Answer::Data(std::mem::take(data))),
            _ => Progress::Done(Answer::Sent),
        }
    }
}

enum StreamStage {
    /// A command is going out, after which the display is selected again.
    Commanding,
    Reselecting,
    /// The selection is going out, after which a frame is awaited.
    Selecting,
    Listening,
}

pub struct Stream {
    endpoint: Endpoint,
    stage: StreamStage,
    /// The last frame had the display's form, so the selection still stands.
    is_display_selected: bool,
}

impl Stream {
    pub fn new(address: u8, range: BccRange) -> Self {
        Self {
            endpoint: Endpoint { address, range, other_range_matches: 0 },
            stage: StreamStage::Listening,
            is_display_selected: false,
        }
    }

    fn select(&mut self, stage: StreamStage) -> Step {
        self.stage = stage;
        Step::tell(self.endpoint.command(DISPLAY))
    }

    fn listen(&mut self) -> Step {
        self.stage = StreamStage::Listening;
        Step::ask([])
    }
}

impl WireProtocol for Stream {
    fn reset(&mut self) {
        self.is_display_selected = false;
    }

    fn start(&mut self, operation: Operation) -> Step {
        match operation {
            Operation::Command { body, .. } => {
                self.stage = StreamStage::Commanding;
                Step::tell(self.endpoint.command(&body))
            }
            _ if self.is_display_selected => self.listen(),
            _ => self.select(StreamStage::Selecting),
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress {
        let Some(data) = parse_data(frame) else {
            return Progress::Garbled("it does not start with an instrument's address".into());
        };
        if data.address != self.endpoint.address {
            return Progress::Garbled(format!("it is from address {}; check `address`", data.address));
        }
        if !self.endpoint.verify(&data) {
            let hopeless = awaited && self.endpoint.other_range_matches > MAX_RETRIES;
            return if hopeless { self.endpoint.give_up(&data) } else { Progress::Garbled("its BCC is wrong".into()) };
        }
        self.is_display_selected = super::values::parse_display(&data.text).is_some();
        if awaited { Progress::Done(Answer::Data(data.text)) } else { Progress::Streamed(data.text) }
    }

    fn proceed(&mut self) -> Progress {
        match self.stage {
            StreamStage::Commanding => Progress::Next(self.select(StreamStage::Reselecting)),
            StreamStage::Selecting => Progress::Next(self.listen()),
            _ => Progress::Done(Answer::Sent),
        }
    }
}
