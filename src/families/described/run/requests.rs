//! From a description's templates to the requests of one device.

use std::time::Duration;

use super::task::WriteOrder;
use crate::driver::{Request, Step, Wait};
use crate::families::described::Settings;
use crate::families::described::codec::pattern::Pattern;
use crate::model::{Code, Value};

impl Settings {
    /// `answers` are the patterns without values that may come back.
    pub(super) fn send(
        &self,
        text: Option<Vec<u8>>,
        wait: Wait,
        timeout: Option<Duration>,
        answers: &[Pattern],
    ) -> Step {
        let known = self.known();
        let Some((bytes, text)) = text.and_then(|text| Some((self.description.requests.wrap(&text, &known)?, text)))
        else {
            return Step::fail(Code::Invalid, "the device's `address` or `password` does not fit its request");
        };
        let whole = &bytes[..bytes.len() - self.description.requests.end.len()];
        let reports = self.description.reports.iter().filter(|report| report.is_telling());
        let mut reports = reports.map(|report| report.read(&text, &self.description.specs, &known));
        let is_refused_by_echo =
            self.description.refused.iter().any(|it| it.exactness() == text.len() && it.matches(&text, &known));
        let is_repeated = is_refused_by_echo
            || answers.iter().any(|answer| answer.matches(&text, &known) || answer.matches(whole, &known))
            || wait == Wait::Pause && reports.any(|readings| readings.is_ok());
        // Without an end, a reply that begins as its request does would be held back as the start of an echo.
        let may_be_mirrored = is_repeated || self.description.replies.end.is_empty();
        Step::Send(Request { timeout, may_be_mirrored, ..Request::new(bytes, wait) })
    }

    pub(super) fn send_plain(&self, ask: &Pattern, wait: Wait, timeout: Option<Duration>, answers: &[Pattern]) -> Step {
        self.send(ask.fill(&self.known(), |_, _| None), wait, timeout, answers)
    }

    /// The text of a write, which must not be able to end its frame or begin another.
    pub(super) fn compose(&self, order: &WriteOrder) -> Result<Vec<u8>, String> {
        let spec = &self.description.specs[order.point];
        let end = &self.description.requests.end;
        if let (Value::Text(text), true) = (&order.value, spec.codes.is_empty()) {
            // Half of an end could be completed by the template.
            let has_end = text.bytes().any(|byte| end.contains(&byte));
            if has_end || text.contains(char::is_control) {
                return Err(
                    "the text holds a control character or the end of the device's frames; leave that out".into()
                );
            }
        }
        spec.request(&order.value, order.hold, &self.known())
    }
}
