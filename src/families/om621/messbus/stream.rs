//! MessBus on RS-232, where the instrument streams the selected value and acknowledges nothing.

use super::{Endpoint, MAX_RETRIES, parse_data};
use crate::driver::Step;
use crate::families::om621::points::DISPLAY;
use crate::families::om621::wire::{Answer, Operation, Progress, WireProtocol};
use crate::families::om621::{BccRange, values};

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
        self.is_display_selected = values::parse_display(&data.text).is_some();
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
