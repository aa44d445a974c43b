//! Builds the requests of one device from its description's templates.

use std::time::Duration;

use super::task::PointWrite;
use crate::driver::{Request, Step, Wait};
use crate::families::described::Settings;
use crate::families::described::codec::pattern::Pattern;
use crate::model::{ErrorCode, Value};

impl Settings {
    /// Wraps `text` in the request envelope and sends it. `text` is `None` if its template could not be filled in.
    /// `acks` are the patterns without values that may come back.
    pub(super) fn send_text(
        &self,
        text: Option<Vec<u8>>,
        wait: Wait,
        timeout: Option<Duration>,
        acks: &[Pattern],
    ) -> Step {
        let bytes = text.as_ref().and_then(|text| self.description.requests.wrap(text, &self.known()));
        let (Some(text), Some(bytes)) = (text, bytes) else {
            return Step::fail(ErrorCode::Invalid, "the device's `address` or `password` does not fit its request");
        };
        let frame = &bytes[..bytes.len() - self.description.requests.end.len()];
        // Without an end, a reply that begins as its request does would be held back as the start of an echo.
        let may_equal_reply =
            self.reply_may_equal_request(&text, frame, wait, acks) || self.description.replies.end.is_empty();
        Step::Send(Request { timeout, may_equal_reply, ..Request::new(bytes, wait) })
    }

    /// Whether the request itself would be understood as a refusal, an acknowledgement or a report of its effect.
    /// `frame` is `text` in its envelope, without the end.
    fn reply_may_equal_request(&self, text: &[u8], frame: &[u8], wait: Wait, acks: &[Pattern]) -> bool {
        let known = self.known();
        let description = &self.description;
        let is_refusal = description
            .refused
            .iter()
            .any(|refusal| refusal.specificity() == text.len() && refusal.matches(text, &known));
        let is_ack = acks.iter().any(|ack| ack.matches(text, &known) || ack.matches(frame, &known));
        let mut distinctive_reports = description.reports.iter().filter(|report| report.is_distinctive());
        let is_report = wait == Wait::Pause
            && distinctive_reports.any(|report| report.read(text, &description.specs, &known).is_ok());
        is_refusal || is_ack || is_report
    }

    /// Sends a template that has no placeholder for a value, such as that of a read.
    pub(super) fn send_template(&self, ask: &Pattern, wait: Wait, timeout: Option<Duration>, acks: &[Pattern]) -> Step {
        let text = ask.fill(&self.known(), |_, _| None);
        self.send_text(text, wait, timeout, acks)
    }

    /// The text of a write. A user's text is refused if it could end its frame or begin another.
    pub(super) fn write_text(&self, write: &PointWrite) -> Result<Vec<u8>, String> {
        let spec = &self.description.specs[write.point];
        if let Value::Text(text) = &write.value
            && spec.codes.is_empty()
        {
            // One byte of the frame's end is enough, since the template could complete it.
            let has_end = text.bytes().any(|byte| self.description.requests.end.contains(&byte));
            if has_end || text.contains(char::is_control) {
                return Err(
                    "the text holds a control character or the end of the device's frames; leave that out".into()
                );
            }
        }
        spec.write_request(&write.value, write.hold, &self.known())
    }
}
