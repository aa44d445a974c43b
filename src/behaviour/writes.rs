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
    /// How far the fade's last level was from the value.
    fade_distance: f64,
}

impl Write {
    /// Whether the reading is what was written. A dimmer reads a number after an ON.
    fn has_given(&self, reading: &Value) -> bool {
        match (&self.value, reading) {
            (None, _) | (Some(Value::Bool(_)), Value::Number(_)) => true,
            (Some(Value::Text(text)), Value::Text(read)) => text.trim().eq_ignore_ascii_case(read.trim()),
            (Some(value), _) => value == reading,
        }
    }

    fn number(&self) -> Option<f64> {
        self.value.as_ref()?.as_number()
    }

    /// Whether the reading is a level on the way of a fade. One that moves away from the value has ended the fade.
    fn is_fading_through(&mut self, reading: &Value, now: Instant) -> bool {
        let distance = self.number().zip(reading.as_number()).map_or(0.0, |(value, level)| (value - level).abs());
        let previous = std::mem::replace(&mut self.fade_distance, distance);
        self.fade_end.is_some_and(|end| now < end) && distance <= previous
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
        let write = Write { point: command.point.clone(), value, origin, fade_end, fade_distance: f64::INFINITY };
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

    /// Handles a restart of the device, which has ended its fades and whatever it was about to do.
    pub fn handle_restart(&mut self) {
        self.ended.clear();
    }

    /// The number that is being written to this point, if one is.
    pub fn number_for(&self, point: &str) -> Option<f64> {
        self.running.as_deref().filter(|(write, _)| write.point == point)?.0.number()
    }

    /// The origin of the write that explains this reading, if any does.
    pub fn explain(&mut self, point: &str, reading: &Value, now: Instant) -> Option<Arc<Origin>> {
        if let Some((write, progress)) = self.running.as_deref_mut()
            && write.point == point
            && *progress != Progress::Issued
            // A device may round or limit a number. Whether that has come nearer shows only beside the last reading.
            && (write.has_given(reading) || (write.number().is_some() && reading.as_number().is_some()))
        {
            *progress = Progress::Seen;
            return Some(write.origin.clone());
        }
        let index = self.ended.iter().position(|write| write.point == point)?;
        if self.ended[index].is_fading_through(reading, now) {
            return Some(self.ended[index].origin.clone());
        }
        // The first reading after the write shows whether that has worked.
        let write = self.ended.swap_remove(index);
        write.has_given(reading).then_some(write.origin)
    }
}
