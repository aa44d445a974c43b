//! What a described device's driver does with each frame that it receives.

use super::{Device, PARTIAL_FRAME_WINDOW};
use crate::driver::{Context, FrameKind, Profile, Step};
use crate::families::described::codec::pattern::Token;
use crate::families::described::format::reading::{Reading, Readings};
use crate::families::described::format::reply::MatchedFrame;
use crate::families::described::run::classify::{Expected, FrameClass, Response};
use crate::families::described::run::task::{Candidate, Task};
use crate::model::{Outcome, Value, quoted};

impl Device {
    /// Finds out what a frame is, and hands it to the handler for that.
    pub(super) fn dispatch_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> FrameKind {
        let opened_at = self.opened_at.take();
        let may_be_partial = opened_at.is_some_and(|opened_at| cx.now < opened_at + PARTIAL_FRAME_WINDOW);
        // These clones let the frame's class borrow from them while the driver changes.
        let description = self.description.clone();
        let settings = self.settings.clone();
        let known = settings.known();

        let frame = &*description.replies.without_dropped(frame);
        let masked = &*self.echo_mask.apply(frame);
        let text_range = match description.replies.locate_text(frame, &known) {
            Ok(Some(range)) => range,
            Ok(None) => return FrameKind::Foreign,
            Err(_) if may_be_partial && !awaited => return self.handle_unexpected(masked, None, awaited, cx),
            Err(reason) => return self.handle_unexpected(masked, Some(reason), awaited, cx),
        };
        let text = &frame[text_range.clone()];

        let connect_step = description.connect.get(self.login.position());
        let expected = if awaited { self.task.expected(&description, connect_step) } else { Expected::Nothing };
        let class = description.classify(text, expected, &known);
        if awaited && self.filter_echo(text, &class) {
            return FrameKind::Report;
        }
        let is_acceptance = matches!(class, FrameClass::Response(Response::Accepted, _));
        if !is_acceptance && self.login.handle_greeting(text, &known) {
            // The line passes a foreign frame on to its other devices, which must see the greeting too.
            return FrameKind::Foreign;
        }

        let is_reply_to_raw = awaited && matches!(self.task, Task::Raw(_));
        match class {
            FrameClass::Response(Response::Refused, _) if is_reply_to_raw => {
                FrameKind::Reply(self.finish(Outcome::from_raw_reply(false, settings.show(masked)), cx))
            }
            FrameClass::Response(response, reports) => {
                self.connected_at = None;
                // The frame was asked for, so it gives states but fires no events.
                for report in reports {
                    self.handle_report_states(report, cx);
                }
                match response {
                    Response::Values(readings) => self.handle_values(readings, text.is_empty(), cx),
                    Response::Accepted => FrameKind::Reply(self.handle_acceptance(cx)),
                    Response::Refused => {
                        cx.record_refusal();
                        FrameKind::Reply(self.handle_refusal(masked, cx))
                    }
                }
            }
            FrameClass::Reports(reports, _) if may_be_partial && !self.has_visible_start(&reports[0]) => {
                FrameKind::Report
            }
            FrameClass::Reports(reports, response) => {
                let reported = self.handle_reports(reports, cx);
                if awaited { self.handle_report_as_response(&reported, response, cx) } else { FrameKind::Report }
            }
            FrameClass::Ignored => FrameKind::Report,
            FrameClass::Foreign if is_reply_to_raw => self.handle_unexpected(masked, None, awaited, cx),
            FrameClass::Foreign => FrameKind::Foreign,
            FrameClass::Unmatched(_) if !awaited && self.is_overdue_reply(text) => FrameKind::Foreign,
            FrameClass::Unmatched(mismatch) => {
                let reason = mismatch.map(|mismatch| mismatch.explain(text_range.start, known.case));
                self.handle_unexpected(masked, reason, awaited, cx)
            }
        }
    }

    /// Returns true if the frame is the device's echo of the request, and so is to be dropped.
    fn filter_echo(&mut self, text: &[u8], class: &FrameClass) -> bool {
        // Free text matches anything, so it is no sign that the frame is a reply.
        let is_real_value = |reading: &Reading| {
            reading.value != Value::Unknown && !self.description.specs[reading.point].is_free_text()
        };
        let could_be_reply = match class {
            FrameClass::Response(Response::Values(readings), _) => readings.iter().any(is_real_value),
            FrameClass::Response(..) | FrameClass::Reports(..) => true,
            _ => false,
        };
        let is_read = matches!(self.task, Task::Read { .. });
        self.echo_filter.consume(text, is_read, could_be_reply)
    }

    /// Whether such a report begins with fixed bytes, so that its tail cannot be mistaken for a whole one.
    fn has_visible_start(&self, report: &MatchedFrame) -> bool {
        if self.description.replies.can_detect_start() {
            return true;
        }
        let shape = &report.variant.shape;
        shape.is_whole() && matches!(shape.patterns[0].tokens().first(), Some(Token::Literal { .. }))
    }

    /// Handles a report that arrives while a reply is awaited, and that gave the `reported` points.
    ///
    /// The report may also be the reply. For a write or a login that is decided at once. For a read it is known only
    /// when no better reply has followed.
    fn handle_report_as_response(
        &mut self,
        reported: &[usize],
        response: Option<Response>,
        cx: &mut Context,
    ) -> FrameKind {
        let (read, candidate) = match (&mut self.task, &response) {
            (Task::Write(_) | Task::Login { .. }, Some(Response::Accepted)) => {
                return FrameKind::Reply(self.handle_acceptance(cx));
            }
            (Task::Read { read, candidate, .. }, _) => (&self.description.reads[*read], candidate),
            _ => return FrameKind::Report,
        };
        // The fallback must not overwrite what a report has given.
        let is_unreported = |reading: &Reading| !reported.contains(&reading.point);
        if let Some(previous) = candidate {
            if let Candidate::Report { fallback, .. } = previous {
                fallback.retain(is_unreported);
            }
            return FrameKind::Report;
        }
        let is_free_text = |reading: &Reading| self.description.specs[reading.point].is_free_text();
        let mut fallback = match response {
            Some(Response::Values(readings)) if !readings.iter().any(is_free_text) => readings,
            _ if reported.iter().any(|point| read.reply.gives(*point)) => read.reply.all_unknown(),
            _ => return FrameKind::Report,
        };
        fallback.retain(is_unreported);
        *candidate = Some(Candidate::Report { waits_again: !read.reply.is_distinctive(), fallback });
        FrameKind::Reply(Step::pause(read.timeout))
    }

    /// Handles a frame that is neither the expected reply nor a report. With a `reason` the frame counts as garbled.
    fn handle_unexpected(
        &mut self,
        frame: &[u8],
        reason: Option<String>,
        awaited: bool,
        cx: &mut Context,
    ) -> FrameKind {
        if frame.trim_ascii().is_empty() {
            return FrameKind::Report;
        }
        let login_expects_reply = self.login.pending().is_some_and(|step| step.reply.is_some());
        match (&mut self.task, reason) {
            (Task::Raw(_), _) if awaited => {
                FrameKind::Reply(self.finish(Outcome::from_raw_reply(true, self.settings.show(frame)), cx))
            }
            (Task::Settle(_), _) => FrameKind::Report,
            (Task::Login { .. }, _) if !login_expects_reply => FrameKind::Report,
            // The frame may be a banner, so the right reply is still waited for.
            (Task::Login { mismatch: mismatch @ None, .. }, Some(reason)) if awaited => {
                *mismatch = Some(format!("the device said `{}`, and {reason}", self.settings.show_in_log(frame)));
                FrameKind::Reply(Step::pause(None))
            }
            (_, Some(reason)) => {
                self.last_unmatched = Some(format!("{}: {reason}", quoted(&self.settings.show_in_log(frame))));
                FrameKind::Garbled(reason)
            }
            (_, None) => FrameKind::Foreign,
        }
    }

    /// Handles a frame that matches the reply of the current read.
    fn handle_values(&mut self, readings: Readings, is_blank: bool, cx: &mut Context) -> FrameKind {
        let Task::Read { read, purpose, candidate } = self.task.clone() else { return FrameKind::Foreign };
        if !is_blank {
            self.echo_filter.record_reply();
            return FrameKind::Reply(self.complete_read(read, purpose, Some(readings), cx));
        }
        if candidate.is_some() {
            return FrameKind::Report;
        }
        // A blank line may be the whole reply or come ahead of it, so the reply gets its full time.
        self.task = Task::Read { read, purpose, candidate: Some(Candidate::Blank) };
        FrameKind::Reply(Step::pause(self.description.reads[read].timeout))
    }
}
