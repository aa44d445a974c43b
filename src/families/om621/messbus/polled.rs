//! MessBus on RS-485, where the host polls and every frame is acknowledged.

use super::{ACK, DLE, Data, ENQ, Endpoint, MAX_RETRIES, NAK, parse_data, poll};
use crate::driver::Step;
use crate::families::om621::BccRange;
use crate::families::om621::wire::{Answer, Operation, Progress, WireProtocol};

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
