//! The ASCII protocol.

use super::points::{CONFIGURATION, IDENTIFICATION};
use super::wire::{Answer, Operation, Progress, WireProtocol};
use crate::driver::{Step, text};
use crate::model::parse_unsigned;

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
        [mark @ (b'!' | b'?'), address @ ..] if address.len() == 2 => Some(Reply::Acknowledgement {
            address: parse_unsigned(str::from_utf8(address).ok()?)?,
            accepted: *mark == b'!',
        }),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// `data_seen` after one probe was answered with data, which could also have been a late reply.
    Probing {
        data_seen: bool,
    },
    /// Waiting for the answer to a selection, which may be the data itself or an acknowledgement.
    Selecting {
        data: bool,
        acknowledgement: bool,
    },
    Fetching,
    Commanding,
}

pub struct Ascii {
    address: u8,
    /// The instrument answers a selection with data at once. Learnt by the probe and then held to.
    answers_immediately: bool,
    stage: Stage,
    /// A second master has been heard during this operation. Data names neither instrument nor quantity.
    has_interference: bool,
}

impl Ascii {
    pub fn new(address: u8) -> Self {
        Self { address, answers_immediately: false, stage: Stage::Commanding, has_interference: false }
    }

    fn ask(&mut self, stage: Stage, body: &str) -> Step {
        self.stage = stage;
        Step::ask(request(self.address, body))
    }

    fn handle_reply(&mut self, reply: Reply, awaited: bool) -> Progress {
        match (reply, self.stage) {
            _ if !awaited => Progress::Foreign,
            (Reply::Acknowledgement { address, .. }, _) if address != u32::from(self.address) => Progress::Foreign,
            (Reply::Acknowledgement { .. }, Stage::Probing { .. }) => {
                self.answers_immediately = false;
                Progress::Done(Answer::Accepted)
            }
            (Reply::Acknowledgement { accepted: false, .. }, _) => Progress::Done(Answer::Refused),
            (Reply::Acknowledgement { .. }, Stage::Commanding) => Progress::Done(Answer::Accepted),
            (Reply::Acknowledgement { .. }, Stage::Selecting { acknowledgement: true, .. }) => {
                Progress::Next(self.ask(Stage::Fetching, ""))
            }
            (Reply::Data(_), Stage::Probing { data_seen: false }) => {
                Progress::Next(self.ask(Stage::Probing { data_seen: true }, PROBE_CODE))
            }
            (Reply::Data(_), Stage::Probing { data_seen: true }) => {
                self.answers_immediately = true;
                Progress::Done(Answer::Accepted)
            }
            (Reply::Data(data), Stage::Fetching | Stage::Selecting { data: true, .. }) => {
                Progress::Done(Answer::Data(data))
            }
            _ => Progress::Foreign,
        }
    }
}

impl WireProtocol for Ascii {
    fn start(&mut self, operation: Operation) -> Step {
        self.has_interference = false;
        match operation {
            Operation::Probe => self.ask(Stage::Probing { data_seen: false }, PROBE_CODE),
            Operation::Command { body, .. } => self.ask(Stage::Commanding, &body),
            Operation::Read(code) => {
                let either = [IDENTIFICATION, CONFIGURATION].contains(&code.as_str());
                self.ask(
                    Stage::Selecting {
                        data: either || self.answers_immediately,
                        acknowledgement: either || !self.answers_immediately,
                    },
                    &code,
                )
            }
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress {
        let Some(reply) = parse(frame) else {
            self.has_interference |= frame.starts_with(b"#");
            return Progress::Garbled("it is neither `>` and data, nor `!` or `?` and an address".into());
        };
        let progress = self.handle_reply(reply, awaited);
        self.has_interference |= progress == Progress::Foreign;
        match progress {
            Progress::Done(Answer::Data(_)) if self.has_interference => Progress::Done(Answer::Interference),
            progress => progress,
        }
    }

    fn handle_damaged_frame(&mut self) {
        self.has_interference = true;
    }
}
