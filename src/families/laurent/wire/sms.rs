//! Keeps the text of an incoming SMS from being taken for the module's own frames.
//!
//! An SMS may hold line ends, and nothing marks its end, so the lines that follow one may be a stranger's text. From
//! its first line on, no frame is trusted until the line has fallen silent and the module has then answered with its
//! serial number, which a stranger does not know.

use super::frame::SMS_START;
use super::{frame, reports};
use crate::driver::{Context, text};
use crate::model::Update;

const MAX_TEXT_BYTES: usize = 16 << 10;

/// An SMS whose end has not been found yet.
#[derive(Default)]
struct Sms {
    /// The sender, a comma, and everything that is certainly text.
    fields: Vec<u8>,
    /// The lines after `fields`, which look like the module's own frames. They count as text only if more text follows.
    ambiguous_lines: Vec<Vec<u8>>,
    total_bytes: usize,
    /// Some of the text may be missing.
    is_cut: bool,
}

/// Collects the lines of an SMS. It is open from the SMS's first line until the driver has found the end.
#[derive(Default)]
pub struct SmsGuard(Option<Sms>);

fn find(frame: &[u8], text: &str) -> Option<usize> {
    frame.windows(text.len()).position(|window| window == text.as_bytes())
}

impl SmsGuard {
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Captures a frame if it starts an SMS or follows one. Returns whether it did.
    pub fn capture(&mut self, frame: &[u8]) -> bool {
        if let Some(sms) = &mut self.0 {
            sms.add_line(frame);
            return true;
        }
        let Some(at) = find(frame, SMS_START) else { return false };
        let fields = frame[at + SMS_START.len()..].to_vec();
        self.0 = Some(Sms { total_bytes: fields.len(), fields, ..Sms::default() });
        true
    }

    /// Captures a damaged frame. If it even resembles the start of an SMS, a stranger's text may follow it.
    pub fn capture_damaged(&mut self, frame: &[u8]) {
        let is_captured = self.capture(frame);
        if !is_captured && find(frame, "SMS").is_some() {
            self.0 = Some(Sms::default());
        }
        if let Some(sms) = &mut self.0 {
            sms.is_cut = true;
        }
    }

    /// Ends the SMS and emits its event, unless there is a reason to drop it. Events that came with it are logged
    /// as dropped.
    pub fn close(&mut self, reason_to_drop: Option<&str>, cx: &mut Context) {
        let Some(Sms { fields, ambiguous_lines, mut is_cut, .. }) = self.0.take() else { return };
        for line in ambiguous_lines {
            let line = text::decode(&line);
            if let Some(name) = frame::body(&line).and_then(reports::event_name) {
                let message = format!("the {name} report directly after an SMS may be part of its text");
                cx.emit(Update::EventDropped(message));
                is_cut = true;
            }
        }
        let fields = text::decode(&fields);
        match (fields.split_once(','), reason_to_drop) {
            (_, Some(reason)) => cx.emit(Update::EventDropped(format!("the ISMS report {reason}"))),
            (None, _) => cx.emit(Update::EventDropped("the ISMS report is unreadable".into())),
            (Some((from, text)), None) => {
                let mut details = vec![("from", text::label(from).into()), ("text", text.trim().into())];
                if is_cut {
                    details.push(("cut", true.into()));
                }
                cx.emit_event("sms", "received", details);
            }
        }
    }
}

impl Sms {
    fn add_line(&mut self, line: &[u8]) {
        self.total_bytes += line.len() + "\r\n".len();
        if self.total_bytes > MAX_TEXT_BYTES {
            self.is_cut = true;
            return;
        }
        self.ambiguous_lines.push(line.to_vec());
        if !frame::looks_like_module_line(line) {
            for line in self.ambiguous_lines.drain(..) {
                self.fields.extend_from_slice(b"\r\n");
                self.fields.extend(line);
            }
        }
    }
}
