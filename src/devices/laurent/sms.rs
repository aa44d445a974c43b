//! An SMS may hold line ends, so the lines that follow one may be a stranger's text.

use std::time::{Duration, Instant};

use super::frame::{self, SMS_START};
use crate::devices::{Context, Heard};
use crate::model::Update;

const SMS_LENGTH: usize = 160;
/// The time that a whole SMS takes on a serial line at 9600 baud.
const SMS_ON_SERIAL: Duration = Duration::from_millis(200);

/// Passes over a line that a stranger may have written. Timed reports bring any real change within a second.
pub fn distrust(line: &str, cx: &mut Context) -> Heard {
    let report = frame::body(line).and_then(|body| body.strip_prefix("M,")).map(frame::head);
    if let Some(name @ ("RFID" | "IBUT" | "ICAL" | "ISMS" | "ECAT" | "DHCP")) = report {
        cx.tell(Update::EventDropped(format!("the {name} report directly after an SMS may be part of its text")));
    }
    Heard::Report
}

pub struct SmsGuard {
    window: Duration,
    /// Until when, and for how many more characters, lines may be the rest of an SMS.
    sms_tail: Option<(Instant, usize)>,
}

impl SmsGuard {
    pub fn new(is_serial: bool) -> Self {
        Self { window: if is_serial { SMS_ON_SERIAL } else { Duration::ZERO }, sms_tail: None }
    }

    /// Whether this line came so hard on an SMS that it may be the text after a line end in it.
    pub fn continues_sms(&mut self, line: &str, now: Instant) -> bool {
        let room = self.sms_tail.take().filter(|(until, _)| now <= *until);
        self.sms_tail = room.and_then(|(until, left)| Some((until, left.checked_sub(line.chars().count() + 2)?)));
        if self.sms_tail.is_some() {
            return true;
        }
        if let Some((_, text)) = frame::body(line).and_then(|body| body.strip_prefix(SMS_START)?.split_once(',')) {
            self.sms_tail = Some((now + self.window, SMS_LENGTH.saturating_sub(text.chars().count())));
        }
        false
    }
}
