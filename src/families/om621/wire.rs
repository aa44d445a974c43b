//! What the driver needs from a protocol, be it ASCII or MessBus.

use crate::driver::Step;

pub enum Operation {
    /// Finds out whether and how the instrument answers.
    Probe,
    /// Selects a quantity and fetches it.
    Read(String),
    /// A code with its data. Only a `repeatable` one may be sent again.
    Command { body: String, may_retry: bool },
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Data(String),
    Accepted,
    Refused,
    /// Sent, on a link without acknowledgements.
    Sent,
    /// Somebody else spoke to the instrument between the selection and its data.
    Interference,
}

#[derive(Debug, PartialEq)]
pub enum Progress {
    /// The operation goes on with this step.
    Next(Step),
    Done(Answer),
    /// Data that the instrument streams.
    Streamed(String),
    Foreign,
    Garbled(String),
}

pub trait WireProtocol: Send {
    /// Forgets what was learnt about the instrument.
    fn reset(&mut self) {}

    fn start(&mut self, operation: Operation) -> Step;

    fn handle_frame(&mut self, frame: &[u8], awaited: bool) -> Progress;

    /// A frame came that cannot be read, and so may have been anybody's.
    fn handle_damaged_frame(&mut self) {}

    /// Carries on after a step that waited for nothing.
    fn proceed(&mut self) -> Progress {
        Progress::Done(Answer::Sent)
    }
}
