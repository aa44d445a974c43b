//! Knows which write explains a reading. A write explains nothing before its frame has left, nor once it has failed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::CommandStatus;
use crate::model::{Action, Command, ErrorCode, Origin, Outcome, Value};

/// The last level of a fade may be read this long after its end.
const FADE_MARGIN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Progress {
    Issued,
    Sent,
    /// A reading has shown the write's effect.
    Seen,
}

#[derive(Clone, Debug)]
struct Write {
    point: String,
    /// A toggle has no value.
    value: Option<Value>,
    origin: Arc<Origin>,
    /// Until then the device passes through other levels on its way to the value.
    fade_end: Option<Instant>,
}

impl Write {
    /// Whether the reading is what was written. A dimmer reads a number after an ON.
    fn has_given(&self, reading: &Value) -> bool {
        match (&self.value, reading) {
            (None, _) | (Some(Value::Bool(_)), Value::Number(_)) => true,
            (Some(value), _) => value == reading,
        }
    }
}

/// The writes of one device whose effect may still be read.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    /// The write that the driver is carrying out.
    running: Option<Box<(Write, Progress)>>,
    /// The writes that have ended while they fade, or before their effect was seen. There is at most one for a point.
    ended: Vec<Write>,
}

impl Writes {
    /// Handles a command that goes to the driver.
    pub fn handle_command(&mut self, command: &Command, now: Instant) {
        self.running = None;
        let value = match &command.action {
            Action::Set(value) => Some(value.clone()),
            Action::Toggle => None,
            Action::Read | Action::Press | Action::Raw(_) => return,
        };
        let Some(origin) = command.origin.clone() else { return };
        let fade_end = command.transition.map(|fade| now + fade + FADE_MARGIN);
        let write = Write { point: command.point.clone(), value, origin, fade_end };
        self.running = Some(Box::new((write, Progress::Issued)));
    }

    pub fn handle_status(&mut self, status: CommandStatus) {
        match (status, self.running.as_deref_mut()) {
            (CommandStatus::Sent, Some((_, progress @ Progress::Issued))) => *progress = Progress::Sent,
            _ if status.ends_command() => self.handle_outcome(&Outcome::UNCONFIRMED),
            _ => {}
        }
    }

    pub fn handle_outcome(&mut self, outcome: &Outcome) {
        let Some((write, progress)) = self.running.take().map(|running| *running) else { return };
        if progress == Progress::Issued || !outcome.may_have_moved() {
            return;
        }
        self.ended.retain(|earlier| earlier.point != write.point);
        let may_show_later = match outcome.code() {
            Some(ErrorCode::Mismatch) => false,
            Some(_) => true,
            None => outcome.unconfirmed || progress == Progress::Sent || write.fade_end.is_some(),
        };
        if may_show_later {
            self.ended.push(write);
        }
    }

    /// The origin of the write that explains this reading, if any does.
    pub fn explain(&mut self, point: &str, reading: &Value, now: Instant) -> Option<Arc<Origin>> {
        if let Some((write, progress)) = self.running.as_deref_mut()
            && write.point == point
            && *progress != Progress::Issued
            // A device may round what it is given, so any number that is read back counts.
            && (write.has_given(reading) || reading.as_bool().is_none())
        {
            *progress = Progress::Seen;
            return Some(write.origin.clone());
        }
        let index = self.ended.iter().position(|write| write.point == point)?;
        if self.ended[index].fade_end.is_some_and(|end| now < end) {
            return Some(self.ended[index].origin.clone());
        }
        // The first reading after the write shows whether that has worked.
        let write = self.ended.swap_remove(index);
        write.has_given(reading).then_some(write.origin)
    }
}
