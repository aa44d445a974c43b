//! MessBus on RS-232, where the instrument streams the selected value and acknowledges nothing.
//!
//! Nothing shows when a new selection has taken effect, so the stream is always kept on the display.

use super::{Endpoint, parse_data, sender};
use crate::driver::Step;
use crate::families::om621::points::DISPLAY;
use crate::families::om621::wire::{Answer, Operation, Progress, WRONG_CHECKSUM, WireProtocol};
use crate::families::om621::{BccRange, values};

enum Stage {
    /// A command is being sent. The display is selected again after it.
    Commanding,
    /// The display is being selected again after a command, which ends the operation.
    Reselecting,
    /// The display is being selected for a read, which then waits for a frame.
    Selecting,
    Listening,
}

/// The RS-232 link's state.
pub struct Stream {
    endpoint: Endpoint,
    stage: Stage,
    /// The last frame had the form of the display's data, so the display need not be selected again.
    is_display_selected: bool,
}

impl Stream {
    pub fn new(address: u8, range: BccRange) -> Self {
        Self { endpoint: Endpoint::new(address, range), stage: Stage::Listening, is_display_selected: false }
    }

    fn select_display(&mut self, stage: Stage) -> Step {
        self.stage = stage;
        Step::send_without_reply(self.endpoint.command_frame(DISPLAY))
    }

    fn listen(&mut self) -> Step {
        self.stage = Stage::Listening;
        Step::request([])
    }
}

impl WireProtocol for Stream {
    fn reset(&mut self) {
        self.is_display_selected = false;
    }

    fn start(&mut self, operation: Operation) -> Step {
        match operation {
            Operation::Command { body, .. } => {
                self.stage = Stage::Commanding;
                Step::send_without_reply(self.endpoint.command_frame(&body)).writes(true)
            }
            _ if self.is_display_selected => self.listen(),
            _ => self.select_display(Stage::Selecting),
        }
    }

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress {
        let Some(data) = parse_data(frame) else {
            return Progress::Garbled("it does not start with an instrument's address".into());
        };
        if data.address != self.endpoint.address && data.range.is_some() {
            return Progress::Foreign;
        }
        if !self.endpoint.check_bcc(&data) {
            let should_give_up = awaited && self.endpoint.is_range_wrong();
            return if should_give_up {
                self.endpoint.give_up(&data)
            } else {
                Progress::Garbled(WRONG_CHECKSUM.into())
            };
        }
        self.is_display_selected = values::parse_display(&data.text).is_some();
        if awaited { Progress::Done(Answer::Data(data.text)) } else { Progress::Streamed(data.text) }
    }

    fn sender(&self, frame: &[u8]) -> Option<u32> {
        sender(frame)
    }

    fn resume(&mut self) -> Progress {
        match self.stage {
            Stage::Commanding => Progress::Next(self.select_display(Stage::Reselecting)),
            Stage::Selecting => Progress::Next(self.listen()),
            _ => Progress::Done(Answer::Sent),
        }
    }
}
