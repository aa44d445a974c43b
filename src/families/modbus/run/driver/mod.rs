//! The polls and commands of one unit.

mod reads;
mod writes;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::plan::{Key, Plan};
use super::reply_matcher::{Link, Verdict};
use crate::driver::{Context, Driver, Due, Heard, LineEvent, Needs, PointStates, Setup, Step};
use crate::families::described::parse_bytes;
use crate::families::modbus::format::description::Description;
use crate::families::modbus::format::register::Data;
use crate::families::modbus::wire::framing::Mode;
use crate::families::modbus::wire::pdu::{self, Exception};
use crate::model::{Action, Code, Command, Identity, Outcome, Update, Value, in_hex, list_of};

const LONGEST_REQUEST: usize = 253;
/// So often may a gateway say that a unit is silent before it is offline.
const EXCUSES_ALLOWED: u8 = 3;
/// The gateway spends its own time-out on each try.
const RETRY_BEHIND_GATEWAY: Duration = Duration::from_secs(10);
const AFTER_TIMER: Duration = Duration::from_millis(100);
const MOST_NOTICES: usize = 256;
/// Late replies may keep a doubtful read waiting for so many time-outs.
const MOST_PAUSES: u8 = 8;

#[derive(Clone)]
struct Order {
    point: usize,
    /// `None` for a toggle.
    value: Option<Value>,
    hold: Option<Duration>,
    /// The time for the unit's timer, which is set once the point's own write has switched it on.
    backstop: Option<Duration>,
}

#[derive(Clone)]
enum Task {
    Idle,
    Poll(Key),
    Get(usize),
    /// The read that a write depends on.
    Prepare(Order),
    /// With the value as the point will read if it has worked.
    Write(Order),
    SetBackstop(Order),
    Settle(Order),
    ReadBack(Order),
    Raw,
}

pub struct Unit {
    description: Arc<Description>,
    setup: Setup,
    link: Link,
    plan: Plan,
    task: Task,
    is_ready: bool,
    /// While the line is left to fall quiet after a doubtful reply: how many pauses that has taken.
    pauses: u8,
    excuses: u8,
    assumed: PointStates,
    notices: HashSet<String>,
}

fn refusal(exception: Exception) -> Outcome {
    match exception.0 {
        10 => Code::Offline.because(exception.to_string()),
        5 | 11 => Code::Timeout
            .because(format!("{exception}; a write may or may not have taken effect, and is not sent again")),
        _ => Code::Refused.because(format!("the device answered {exception}")),
    }
}

impl Unit {
    pub fn new(description: Arc<Description>, mode: Mode, unit: u8, setup: Setup) -> Self {
        let link = Link::new(mode, unit);
        let (plan, task, assumed, notices) = (Plan::default(), Task::Idle, PointStates::default(), HashSet::new());
        Self { description, setup, link, plan, task, is_ready: false, pauses: 0, excuses: 0, assumed, notices }
    }

    fn send(&mut self, task: Task, request: Vec<u8>) -> Step {
        self.task = task;
        self.pauses = 0;
        self.link.send(request)
    }

    fn read(&mut self, task: Task, point: usize) -> Step {
        self.send(task, self.description.registers[point].span().read())
    }

    fn tell_once(&mut self, notice: String, cx: &mut Context) {
        if self.notices.len() < MOST_NOTICES && self.notices.insert(notice.clone()) {
            cx.tell(Update::Notice(notice));
        }
    }

    fn forget(&mut self, points: &[usize], cx: &mut Context) {
        self.assumed.forget(points.iter().map(|point| &self.description.registers[*point].point), cx);
    }

    fn forget_assumed(&mut self, cx: &mut Context) {
        self.assumed.forget_assumed(self.description.registers.iter().map(|register| &register.point), cx);
    }

    fn take_excuse(&mut self, task: Task, exception: Exception, cx: &mut Context) -> Step {
        self.excuses = self.excuses.saturating_add(1);
        if let Task::Write(order) | Task::SetBackstop(order) | Task::ReadBack(order) = task {
            self.doubt(order.point, cx);
        } else if !self.is_ready || self.excuses >= EXCUSES_ALLOWED {
            return Step::Unusable {
                reason: format!("{exception}; check its power, wiring and `address`"),
                retry: RETRY_BEHIND_GATEWAY,
            };
        }
        self.plan.hasten(|_| true, cx.now);
        Step::Done(refusal(exception))
    }

    fn take_reply(&mut self, reply: &[u8], answer: Result<Vec<u8>, Exception>, cx: &mut Context) -> Step {
        let task = std::mem::replace(&mut self.task, Task::Idle);
        if let Some(excuse) = answer.as_ref().err().filter(|exception| exception.is_from_gateway()) {
            return self.take_excuse(task, *excuse, cx);
        }
        self.excuses = 0;
        match (task, answer) {
            (Task::Poll(key), answer) => self.take_poll(key, answer, cx),
            (Task::Raw, answer) => {
                return Step::Done(Outcome {
                    reply: Some(in_hex(reply)),
                    ..answer.map_or_else(refusal, |_| Outcome::OK)
                });
            }
            (Task::Get(point), Ok(data)) => _ = self.take_own(point, &data, cx),
            (Task::Prepare(order), Ok(data)) => {
                let (span, before) =
                    (self.description.registers[order.point].span(), self.take_own(order.point, &data, cx));
                return self.write(order, Some((span, &data)), &before);
            }
            (Task::Write(order @ Order { backstop: Some(hold), .. }), Ok(_)) => {
                return self.set_backstop(order, hold, cx);
            }
            // The output is on, and the bridge times it all the same.
            (Task::SetBackstop(order), Err(exception)) => {
                self.tell_once(
                    format!("to a write of a `timer` the device answers {exception}; check its address"),
                    cx,
                );
                return self.confirm(Order { hold: None, ..order }, cx);
            }
            (Task::Write(order) | Task::SetBackstop(order), Ok(_)) => {
                let Some(settle) = self.description.registers[order.point].settle else {
                    return self.confirm(order, cx);
                };
                self.task = Task::Settle(order);
                return Step::pause(Some(settle));
            }
            (Task::ReadBack(Order { point, value, hold, .. }), Ok(data)) => {
                self.plan.hasten(
                    |points| hold.is_some() && points.contains(&point),
                    cx.now + hold.unwrap_or_default() + AFTER_TIMER,
                );
                return Step::Done(Outcome::of_read_back(Some(self.take_own(point, &data, cx)) == value));
            }
            (Task::ReadBack(order), Err(_)) => {
                self.forget(&[order.point], cx);
                self.doubt(order.point, cx);
                return Step::Done(Outcome::UNCONFIRMED);
            }
            (Task::Write(order), Err(exception)) if exception.0 == 5 => {
                self.doubt(order.point, cx);
                return Step::Done(refusal(exception));
            }
            (_, Err(exception)) => return Step::Done(refusal(exception)),
            (Task::Idle | Task::Settle(_), Ok(_)) => {}
        }
        Step::OK
    }
}

impl Driver for Unit {
    fn reset(&mut self, cx: &mut Context) {
        // The port may have closed under a request, whose reply a serial server will keep.
        if !matches!(std::mem::replace(&mut self.task, Task::Idle), Task::Idle) {
            self.link.note_time_out();
        }
        self.is_ready = false;
        self.excuses = 0;
        self.assumed = PointStates::default();
        self.plan.restart(&self.description, &self.setup, cx.now);
        let points = self.description.registers.iter().map(|it| &it.point).filter(|point| self.setup.wants(point));
        cx.tell(Update::Identity(Identity { model: self.description.model.clone(), ..Identity::default() }));
        cx.tell(Update::Points(points.cloned().collect()));
    }

    fn ready(&self) -> bool {
        self.is_ready
    }

    fn due(&self) -> Due {
        Due { urgent: self.plan.polls.due().urgent, background: None, timer: self.assumed.next_expiry() }
    }

    fn needs(&self) -> Needs {
        Needs { is_out_of_step: self.link.is_out_of_step(), ..Needs::default() }
    }

    fn poll(&mut self, _background: bool, cx: &mut Context) -> Step {
        if self.plan.take_recheck(cx.now) {
            self.plan.renew(&self.description, &self.setup, cx.now);
        }
        let key = self.plan.polls.next_liveness_check().or_else(|| self.plan.polls.take(false, cx.now));
        key.map_or(Step::OK, |key| self.send(Task::Poll(key), key.0.read()))
    }

    fn command(&mut self, command: Command, cx: &mut Context) -> Step {
        let point = self.description.registers.iter().position(|it| it.point.name == command.point);
        let (point, value) = match (&command.action, point) {
            (Action::Raw(frame), _) => return self.raw(frame, cx),
            (_, None) => return Step::unsupported(&command),
            (Action::Read, Some(point)) if self.description.registers[point].is_read() => {
                return self.read(Task::Get(point), point);
            }
            (Action::Read, _) => return Step::OK,
            (Action::Set(value), Some(point)) => (point, Some(value.clone())),
            (Action::Press, Some(point)) => (point, Some(Value::Unknown)),
            (Action::Toggle, Some(point)) => (point, None),
        };
        let (hold, backstop) = if command.is_backstop { (None, command.hold) } else { (command.hold, None) };
        let order = Order { point, value, hold, backstop };
        let register = &self.description.registers[point];
        if register.is_written_in_context() || order.value.is_none() && register.is_read() {
            return self.read(Task::Prepare(order), point);
        }
        let assumed = self.assumed.value(&register.point.name).clone();
        self.write(order, None, &assumed)
    }

    fn hear(&mut self, frame: &[u8], awaited: bool, cx: &mut Context) -> Heard {
        let is_awaited = awaited && self.pauses == 0 && !matches!(self.task, Task::Idle | Task::Settle(_));
        match self.link.hear(frame, is_awaited) {
            Verdict::Reply(reply, answer) => Heard::Reply(self.take_reply(&reply, answer, cx)),
            Verdict::Foreign if !awaited || !(1..MOST_PAUSES).contains(&self.pauses) => Heard::Foreign,
            Verdict::Doubtful | Verdict::Foreign => {
                self.pauses += 1;
                Heard::Reply(Step::pause(None))
            }
            Verdict::Garbled => Heard::Garbled("its checksum is wrong, or it is no Modbus frame".into()),
        }
    }

    fn proceed(&mut self, cx: &mut Context) -> Step {
        if std::mem::take(&mut self.pauses) > 0 {
            return self.link.send_again();
        }
        match std::mem::replace(&mut self.task, Task::Idle) {
            Task::Settle(order) => self.confirm(order, cx),
            _ => Step::OK,
        }
    }

    fn abandon(&mut self, cx: &mut Context) {
        self.link.note_time_out();
        self.pauses = 0;
        let key = match std::mem::replace(&mut self.task, Task::Idle) {
            Task::Poll(key) => Some(key),
            Task::Write(order) | Task::SetBackstop(order) | Task::Settle(order) | Task::ReadBack(order) => {
                self.doubt(order.point, cx);
                None
            }
            _ => None,
        };
        if let (true, Some(key)) = (self.plan.note_time_out(key, cx.now), key) {
            self.narrow(key, "gives no reply", cx);
        }
    }

    fn note(&mut self, event: LineEvent, cx: &mut Context) {
        match event {
            LineEvent::Opened => self.link.note_connection(),
            LineEvent::NewPolls(setup) => {
                self.setup = setup;
                self.plan.renew(&self.description, &self.setup, cx.now);
            }
            LineEvent::TimerDue => self.assumed.handle_timer(cx),
            LineEvent::Succeeds(earlier) => {
                earlier.downcast_ref::<Self>().into_iter().for_each(|it| self.link.inherit(&it.link))
            }
            _ => {}
        }
    }
}
