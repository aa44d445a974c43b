//! An SMS may hold line ends, so the lines that follow one may be a stranger's text.
//!
//! Nothing marks its end. So from its first line nothing is believed, until the line has fallen silent and the module
//! has then been asked for its serial number, which a stranger does not know.

use super::frame::SMS_START;
use super::{frame, reports};
use crate::driver::{Context, text};
use crate::model::Update;

const MAX_TEXT_BYTES: usize = 16 << 10;

#[derive(Default)]
struct Sms {
    /// The sender, a comma, and all that is surely text.
    fields: Vec<u8>,
    /// The lines since, which look like the module's own. They are text only if more text follows.
    ambiguous_lines: Vec<Vec<u8>>,
    bytes: usize,
    is_cut: bool,
}

#[derive(Default)]
pub struct SmsGuard(Option<Sms>);

fn find(frame: &[u8], text: &str) -> Option<usize> {
    frame.windows(text.len()).position(|window| window == text.as_bytes())
}

impl SmsGuard {
    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    /// Takes the line if it starts an SMS or follows one. Even a spoilt start hides text behind it.
    pub fn take(&mut self, frame: &[u8], is_damaged: bool) -> bool {
        match &mut self.0 {
            Some(sms) => sms.add(frame),
            None => {
                let start = find(frame, SMS_START).map(|at| at + SMS_START.len());
                let is_suspect = is_damaged && find(frame, "SMS").is_some();
                if start.is_none() && !is_suspect {
                    return false;
                }
                let fields = start.map_or(Vec::new(), |start| frame[start..].to_vec());
                self.0 = Some(Sms { bytes: fields.len(), fields, ..Sms::default() });
            }
        }
        self.0.iter_mut().for_each(|sms| sms.is_cut |= is_damaged);
        true
    }

    /// Publishes the SMS, unless there is a reason to drop it, and tells what was lost beside it.
    pub fn close(&mut self, reason_to_drop_reports: Option<&str>, cx: &mut Context) {
        let Some(Sms { fields, ambiguous_lines, mut is_cut, .. }) = self.0.take() else { return };
        for line in ambiguous_lines {
            let line = text::decode(&line);
            if let Some(name) = frame::body(&line).and_then(reports::event_name) {
                cx.tell(Update::EventDropped(format!(
                    "the {name} report directly after an SMS may be part of its text"
                )));
                is_cut = true;
            }
        }
        let fields = text::decode(&fields);
        match (fields.split_once(','), reason_to_drop_reports) {
            (_, Some(reason)) => cx.tell(Update::EventDropped(format!("the ISMS report {reason}"))),
            (None, _) => cx.tell(Update::EventDropped("the ISMS report is unreadable".into())),
            (Some((from, text)), None) => {
                let mut details = vec![("from", text::label(from).into()), ("text", text.trim().into())];
                if is_cut {
                    details.push(("cut", true.into()));
                }
                cx.event("sms", "received", details);
            }
        }
    }
}

impl Sms {
    fn add(&mut self, line: &[u8]) {
        self.bytes += line.len() + 2;
        if self.bytes > MAX_TEXT_BYTES {
            self.is_cut = true;
            return;
        }
        self.ambiguous_lines.push(line.to_vec());
        if !frame::looks_like_module_line(line) {
            for line in self.ambiguous_lines.drain(..) {
                self.fields.extend([b"\r\n", &line[..]].concat());
            }
        }
    }
}
