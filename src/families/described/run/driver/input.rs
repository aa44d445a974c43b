//! What a described device's driver does with a frame.

use super::{Device, JOINING};
use crate::driver::{Context, Heard, Profile, Step};
use crate::families::described::codec::pattern::Token;
use crate::families::described::format::reply::{Found, Reading, Readings};
use crate::families::described::run::classify::{Awaited, Meaning, Response};
use crate::families::described::run::task::{Doubtful, Task};
use crate::model::{Outcome, Value, quoted};

impl Device {
    pub(super) fn take_frame(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let is_first = self.opened.take().is_some_and(|opened| cx.now < opened + JOINING);
        let description = self.description.clone();
        let settings = self.settings.clone();
        let known = settings.known();
        let frame = &*description.replies.without_dropped(frame);
        let masked = &*self.echo_mask.apply(frame);
        let place = match description.replies.open(frame, &known) {
            Ok(Some(place)) => place,
            Ok(None) => return Heard::Foreign,
            Err(why) => return self.hear_stray(masked, Some(why).filter(|_| !is_first || awaited), awaited, cx),
        };
        let text = &frame[place.clone()];
        let expected = match awaited {
            true => self.task.awaited(&description, description.connect.get(self.login.position())),
            false => Awaited::Nothing,
        };
        let is_raw = awaited && matches!(self.task, Task::Raw(_));
        let meaning = description.meaning(text, expected, &known);
        if awaited && self.is_echo(text, &meaning) {
            return Heard::Report;
        }
        if !matches!(meaning, Meaning::Response(Response::Accepted, _)) && self.login.hear_greeting(text, &known) {
            // The neighbours on its line are greeted too.
            return Heard::Foreign;
        }
        match meaning {
            Meaning::Response(Response::Refused, _) if is_raw => {
                Heard::Reply(self.finish(Outcome::of_raw(false, settings.show(masked)), cx))
            }
            Meaning::Response(response, reports) => {
                self.connected = None;
                // Its events have been asked for, and so are none.
                reports.into_iter().for_each(|report| self.take_states(report, cx));
                match response {
                    Response::Values(readings) => self.hear_values(readings, text.is_empty(), cx),
                    Response::Accepted => Heard::Reply(self.answered(cx)),
                    Response::Refused => Heard::Reply(self.refused(masked, cx)),
                }
            }
            Meaning::Reports(reports, _) if is_first && !self.shows_start(&reports[0]) => Heard::Report,
            Meaning::Reports(reports, response) => {
                let given: Vec<_> = reports.iter().flat_map(|report| &report.readings).map(|it| it.point).collect();
                for report in reports {
                    report.readings.iter().for_each(|reading| self.fire(reading, cx));
                    self.take_states(report, cx);
                }
                if awaited { self.hear_report_as_response(&given, response, cx) } else { Heard::Report }
            }
            Meaning::Ignored => Heard::Report,
            Meaning::Foreign if !is_raw => Heard::Foreign,
            Meaning::Foreign => self.hear_stray(masked, None, awaited, cx),
            Meaning::Unmatched(mismatch) => {
                self.hear_stray(masked, mismatch.map(|it| it.explain(place.start, known.case)), awaited, cx)
            }
        }
    }

    fn is_echo(&mut self, text: &[u8], meaning: &Meaning) -> bool {
        let is_sound = |it: &Reading| it.value != Value::Unknown && !self.description.specs[it.point].is_free_text();
        let could_be_the_answer = match meaning {
            Meaning::Response(Response::Values(readings), _) => readings.iter().any(is_sound),
            Meaning::Response(..) | Meaning::Reports(..) => true,
            _ => false,
        };
        self.echo.take(text, matches!(self.task, Task::Read { .. }), could_be_the_answer)
    }

    /// Whether the tail of such a frame can be told from a whole one.
    fn shows_start(&self, report: &Found) -> bool {
        let shape = &report.variant.shape;
        self.description.replies.shows_start()
            || shape.is_whole() && matches!(shape.patterns[0].tokens().first(), Some(Token::Literal { .. }))
    }

    /// A report may also be the answer. For a read that is known only once no better one has come.
    fn hear_report_as_response(&mut self, given: &[usize], response: Option<Response>, cx: &mut Context) -> Heard {
        let (read, so_far) = match (&mut self.task, &response) {
            (Task::Write(_) | Task::Login { .. }, Some(Response::Accepted)) => return Heard::Reply(self.answered(cx)),
            (Task::Read { read, so_far, .. }, _) => (&self.description.reads[*read], so_far),
            _ => return Heard::Report,
        };
        if let Some(earlier) = so_far {
            if let Doubtful::Report { fallback, .. } = earlier {
                fallback.retain(|reading| !given.contains(&reading.point));
            }
            return Heard::Report;
        }
        let is_free_text = |reading: &Reading| self.description.specs[reading.point].is_free_text();
        let mut fallback = match response {
            Some(Response::Values(readings)) if !readings.iter().any(is_free_text) => readings,
            _ if given.iter().any(|point| read.reply.gives(*point)) => read.reply.all_unknown(),
            _ => return Heard::Report,
        };
        fallback.retain(|reading| !given.contains(&reading.point));
        *so_far = Some(Doubtful::Report { waits: (!read.reply.is_telling()).into(), fallback });
        Heard::Reply(Step::pause(read.timeout))
    }

    /// A frame that is not what was awaited, and why.
    fn hear_stray(&mut self, frame: &[u8], why: Option<String>, awaited: bool, cx: &mut Context) -> Heard {
        let expects_answer = self.login.pending().is_some_and(|step| step.reply.is_some());
        match (&mut self.task, why) {
            _ if frame.trim_ascii().is_empty() => Heard::Report,
            (Task::Raw(_), _) if awaited => {
                Heard::Reply(self.finish(Outcome::of_raw(true, self.settings.show(frame)), cx))
            }
            (Task::Settle(_), _) => Heard::Report,
            (Task::Login { .. }, _) if !expects_answer => Heard::Report,
            // It may be a banner, so the right answer is still waited for.
            (Task::Login { complaint: complaint @ None, .. }, Some(why)) if awaited => {
                *complaint = Some(format!("the device said `{}`, and {why}", self.settings.show(frame)));
                Heard::Reply(Step::pause(None))
            }
            (_, Some(why)) => {
                self.unmatched = Some(format!("{}: {why}", quoted(&self.settings.show(frame))));
                Heard::Garbled(why)
            }
            (_, None) => Heard::Foreign,
        }
    }

    fn hear_values(&mut self, readings: Readings, is_blank: bool, cx: &mut Context) -> Heard {
        let Task::Read { read, purpose, so_far } = self.task.clone() else { return Heard::Foreign };
        if !is_blank {
            self.echo.note_reply();
            return Heard::Reply(self.take_read(read, purpose, Some(readings), cx));
        }
        if so_far.is_some() {
            return Heard::Report;
        }
        // A blank line may be the whole reply or come ahead of it, so the reply gets its full time.
        self.task = Task::Read { read, purpose, so_far: Some(Doubtful::Blank) };
        Heard::Reply(Step::pause(self.description.reads[read].timeout))
    }
}
