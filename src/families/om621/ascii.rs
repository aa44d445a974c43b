//! The ASCII protocol. A read selects a quantity with `#AA<code>`, and then fetches its data with `#AA`.

use super::points::{CONFIGURATION, IDENTIFICATION};
use super::wire::{Answer, Operation, Progress, WireProtocol};
use crate::driver::{Step, text};
use crate::model::parse_unsigned;

/// The selection of channel A, which shows how the instrument answers selections.
const PROBE_CODE: &str = "1x";

pub fn request(address: u8, body: &str) -> Vec<u8> {
    format!("#{address:02}{body}\r").into_bytes()
}

#[derive(Debug, PartialEq)]
pub enum Reply {
    Data(String),
    Acknowledgement { address: u32, accepted: bool },
}

pub fn parse(frame: &[u8]) -> Option<Reply> {
    match frame {
        [b'>', data @ ..] => Some(Reply::Data(text::decode(data).into_owned())),
        [mark @ (b'!' | b'?'), digits @ ..] if digits.len() == 2 => {
            let address = parse_unsigned(str::from_utf8(digits).ok()?)?;
            Some(Reply::Acknowledgement { address, accepted: *mark == b'!' })
        }
        _ => None,
    }
}

/// Says why a frame is not a reply.
fn describe_damage(frame: &[u8]) -> &'static str {
    match frame {
        [b'!' | b'?', digits @ ..] if digits.len() != 2 => "it has the wrong length, as an address has two digits",
        _ => "it is neither `>` and data, nor `!` or `?` and an address",
    }
}

/// Which request is waiting for its reply.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Probing,
    /// The first probe was answered with data. That could have been a late reply, so the probe is repeated.
    ProbingAgain,
    Selecting(SelectionReply),
    Fetching,
    Commanding,
}

/// The reply that is expected to a selection.
#[derive(Clone, Copy, PartialEq)]
enum SelectionReply {
    Acknowledgement,
    Data,
    Either,
}

/// The ASCII protocol's state for one instrument.
pub struct Ascii {
    address: u8,
    /// The instrument answers a selection with its data at once. Only the probe decides this, because otherwise a late
    /// reply could pass for an immediate one.
    answers_immediately: bool,
    stage: Stage,
    /// A second master may have used the line during this operation. A data reply names neither its instrument nor its
    /// quantity, so it could then be any value.
    has_interference: bool,
}

impl Ascii {
    pub fn new(address: u8) -> Self {
        Self { address, answers_immediately: false, stage: Stage::Commanding, has_interference: false }
    }

    fn send(&mut self, stage: Stage, body: &str) -> Step {
        self.stage = stage;
        Step::request(request(self.address, body))
    }

    fn handle_reply(&mut self, reply: Reply, awaited: bool) -> Progress {
        match reply {
            _ if !awaited => Progress::Foreign,
            Reply::Acknowledgement { address, .. } if address != u32::from(self.address) => Progress::Foreign,
            Reply::Acknowledgement { accepted, .. } => self.handle_acknowledgement(accepted),
            Reply::Data(data) => self.handle_data(data),
        }
    }

    fn handle_acknowledgement(&mut self, accepted: bool) -> Progress {
        match self.stage {
            Stage::Probing | Stage::ProbingAgain => {
                self.answers_immediately = false;
                Progress::Done(Answer::Accepted)
            }
            _ if !accepted => Progress::Done(Answer::Refused),
            Stage::Commanding => Progress::Done(Answer::Accepted),
            Stage::Selecting(SelectionReply::Acknowledgement | SelectionReply::Either) => {
                Progress::Next(self.send(Stage::Fetching, ""))
            }
            Stage::Selecting(SelectionReply::Data) | Stage::Fetching => Progress::Foreign,
        }
    }

    fn handle_data(&mut self, data: String) -> Progress {
        match self.stage {
            Stage::Probing => Progress::Next(self.send(Stage::ProbingAgain, PROBE_CODE)),
            Stage::ProbingAgain => {
                self.answers_immediately = true;
                Progress::Done(Answer::Accepted)
            }
            Stage::Fetching | Stage::Selecting(SelectionReply::Data | SelectionReply::Either) => {
                Progress::Done(if self.has_interference { Answer::Interference } else { Answer::Data(data) })
            }
            Stage::Selecting(SelectionReply::Acknowledgement) | Stage::Commanding => Progress::Foreign,
        }
    }
}

impl WireProtocol for Ascii {
    fn start(&mut self, operation: Operation) -> Step {
        self.has_interference = false;
        match operation {
            Operation::Probe => self.send(Stage::Probing, PROBE_CODE),
            Operation::Command { body, .. } => self.send(Stage::Commanding, &body).writes(true),
            Operation::Read(code) => {
                let expected = match code.as_str() {
                    // The manual says that these two are answered at once, even where other selections are not.
                    IDENTIFICATION | CONFIGURATION => SelectionReply::Either,
                    _ if self.answers_immediately => SelectionReply::Data,
                    _ => SelectionReply::Acknowledgement,
                };
                self.send(Stage::Selecting(expected), &code)
            }
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress {
        let Some(reply) = parse(frame) else {
            let is_another_masters_request = frame.starts_with(b"#");
            self.has_interference |= is_another_masters_request;
            return Progress::Garbled(describe_damage(frame).into());
        };
        let progress = self.handle_reply(reply, awaited);
        if progress == Progress::Foreign {
            self.has_interference = true;
        }
        progress
    }

    fn sender(&self, frame: &[u8]) -> Option<u32> {
        if let Reply::Acknowledgement { address, .. } = parse(frame)? { Some(address) } else { None }
    }

    fn may_be_reply(&self, frame: &[u8]) -> bool {
        parse(frame).is_some() && self.sender(frame).is_none_or(|sender| sender == u32::from(self.address))
    }

    fn handle_damaged_frame(&mut self) {
        self.has_interference = true;
    }
}
