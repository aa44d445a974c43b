//! Logging in, finding out what is in use, and subscribing to it.

use std::time::{Duration, Instant};

use indexmap::IndexMap;

use super::commands::Then;
use super::driver::{Answered, HEARTBEAT, Module, Task};
use super::facts::{Bits, Volts};
use super::frame;
use super::points::TABLE;
use super::query::Query;
use super::spec::Presence;
use crate::devices::agenda::Agenda;
use crate::devices::{Context, Step};
use crate::model::{Category, Kind, Point, Slots, StateClass, Update, Value, quoted};

pub const RETRY_LOGIN: Duration = Duration::from_secs(30);
const OLD_ADC_CHANNELS: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub enum Chore {
    Ask(Query),
    /// Tell the bridge which points there are, and subscribe to them.
    Describe,
    /// Decide what must be polled, given which reports are on.
    Plan,
    Ready,
    /// The module answers, but not this question, so what it last gave no longer stands.
    Forget(Query),
}

/// A point that the module has and the configuration wants.
#[derive(Clone, PartialEq)]
pub struct Active {
    pub row: usize,
    pub slot: String,
    /// An IO line that is an input, or a counter that counts down.
    reversed: bool,
    unit: Option<String>,
}

impl Module {
    /// Starts the session over: after a new connection, a reboot or a re-lock.
    pub(super) fn restart(&mut self, now: Instant) {
        (self.started, self.ready, self.just_logged_in) = (Some(now), false, false);
        self.facts.values.remove("uptime");
        self.subscribed.clear();
        self.doubted.clear();
        self.heard_sensors.clear();
        self.agenda = Agenda::new();
        self.agenda.add(Task::Heartbeat, HEARTBEAT, false, now + HEARTBEAT);
        self.chores = [Query::Identify, Query::Login].into_iter().map(Chore::Ask).collect();
        (self.uptime_heard, self.last_reports) = (None, Vec::new());
        if self.setup.raw_only {
            self.chores.extend([Chore::Ask(Query::Heartbeat), Chore::Ready]);
            return;
        }
        self.chores.push_back(Chore::Ask(Query::Generation));
        let every = self.settings.settings_poll.0;
        self.agenda.add(Task::Detect, every, true, now + every);
        self.detect();
    }

    /// Queues the questions that show what is in use.
    pub(super) fn detect(&mut self) {
        let mut queries = vec![Query::Subscription("TSMS")];
        if !self.ready {
            queries.extend([Query::OldEvents, Query::OldStream]);
            queries.extend(Bits::ALL.map(Query::Bits));
            queries.push(Query::Volts);
            queries.extend((1..=OLD_ADC_CHANNELS).map(Query::OldVolts));
            queries.push(Query::Gsm);
        } else if self.facts.answers_gsm && !self.facts.gsm_in_use {
            queries.push(Query::Gsm);
        }
        for (row, spec) in TABLE.iter().enumerate().filter(|(_, spec)| spec.detect.is_some()) {
            queries.extend(spec.row.slots.all().iter().map(|slot| Query::Detect(row, slot.parse().unwrap_or(0))));
        }
        queries.extend([Query::OldTemperature, Query::SensorCount]);
        queries.extend(self.subscribed.iter().map(|name| Query::Subscription(name)));
        self.chores.extend(queries.into_iter().map(Chore::Ask));
        self.chores.push_back(Chore::Describe);
    }

    /// Queues a chore unless it is already waiting.
    pub(super) fn remember(&mut self, chore: Chore) {
        if !self.chores.contains(&chore) {
            self.chores.push_back(chore);
        }
    }

    pub(super) fn next_chore(&mut self, cx: &mut Context) -> Step {
        while let Some(chore) = self.chores.pop_front() {
            match chore {
                Chore::Describe => self.describe(cx),
                Chore::Plan => self.plan(cx.now),
                Chore::Ready => self.ready = true,
                Chore::Forget(query) => self.forget_readings(&query, cx),
                Chore::Ask(query) => {
                    if let Some(step) = self.ask_or_give_up(query, Then::Finish, cx) {
                        return step;
                    }
                }
            }
        }
        // A thousand modules should not each keep room for a whole detection.
        self.chores.shrink_to_fit();
        Step::OK
    }

    pub(super) fn ask_or_give_up(&mut self, query: Query, then: Then, cx: &mut Context) -> Option<Step> {
        // A sensor without an index cannot be asked, and is missing unless its reports say otherwise.
        if let Query::Temperature(rom) = &query
            && self.index_of(rom).is_none()
            && !self.heard_sensors.contains_key(rom)
        {
            self.set(format!("temperature_{rom}"), Value::Unknown, cx);
        }
        self.ask(query, then)
    }

    fn wanted(&self) -> IndexMap<String, Active> {
        let mut wanted = IndexMap::new();
        for (row, spec) in TABLE.iter().enumerate() {
            let slots = match spec.row.slots {
                Slots::Rom => self.facts.sensors.clone(),
                _ if spec.row.point.optional => {
                    self.setup.options.keys().filter_map(|name| spec.row.slot_of(name)).map(str::to_owned).collect()
                }
                slots => slots.all(),
            };
            for slot in slots {
                let presence = (spec.presence)(&self.facts, slot.parse().unwrap_or(0));
                if presence == Presence::Absent {
                    continue;
                }
                let name = spec.row.name(&slot);
                if self.setup.enabled(&name).unwrap_or(presence == Presence::InUse && !spec.row.point.optional) {
                    let fact = |suffix: &str| self.facts.text(&format!("{name}_{suffix}"));
                    let meter = name.strip_suffix("_rate").or_else(|| name.strip_suffix("_total"));
                    let unit = meter.and_then(|line| self.facts.text(&format!("{line}_flow_unit")));
                    let unit = unit.filter(|unit| !unit.is_empty()).map(str::to_owned);
                    let reversed = matches!(fact("direction"), Some("input" | "down"));
                    wanted.insert(name, Active { row, slot, reversed, unit });
                }
            }
        }
        wanted
    }

    fn point(&self, active: &Active) -> Point {
        let mut point = TABLE[active.row].row.point(&active.slot);
        point.unit = active.unit.clone().map(Into::into).or(point.unit);
        match point.kind {
            Kind::Switch if active.reversed => (point.kind, point.timer) = (Kind::BinarySensor, None),
            Kind::Counter(_) if active.reversed => point.state_class = Some(StateClass::Total),
            Kind::Counter(_) if self.facts.old => point.kind = Kind::Sensor,
            Kind::Dimmer if self.facts.old => point.assumed = true,
            // Nothing shows that old firmware would not just leave the output on.
            _ if self.facts.old => point.timer = None,
            _ => {}
        }
        point
    }

    fn describe(&mut self, cx: &mut Context) {
        self.last_reports.clear();
        let wanted = self.wanted();
        let before = std::mem::replace(&mut self.active, wanted);
        let first = !self.ready && !self.chores.contains(&Chore::Ready);
        if first || before != self.active {
            cx.tell(Update::Points(self.active.values().map(|active| self.point(active)).collect()));
        }
        // TIME shows a reboot, and 1WT a new sensor.
        let always = ["TIME"].into_iter().chain(self.facts.uses_ds18b20().then_some("1WT"));
        let reports = self.active.values().flat_map(|active| TABLE[active.row].reports).copied();
        let mut chores: Vec<_> = always
            .chain(reports)
            .filter(|name| !self.subscribed.contains(name))
            .map(|name| Chore::Ask(Query::Subscription(name)))
            .collect();
        chores.push(Chore::Plan);
        for (name, active) in self.active.iter().filter(|(name, active)| first || before.get(*name) != Some(active)) {
            match self.query_for(active.row, &active.slot) {
                // A new sensor's first report is what brought it here.
                Some(Query::Temperature(rom)) if self.heard_sensors.contains_key(&rom) => {
                    cx.value(name, self.facts.number(name));
                }
                Some(query) => chores.push(Chore::Ask(query)),
                // Replaces whatever an earlier run left on the topic.
                None if TABLE[active.row].row.point.kind.has_state() => cx.value(name, Value::Unknown),
                None => {}
            }
        }
        chores.extend(first.then_some(Chore::Ready));
        chores.into_iter().for_each(|chore| self.remember(chore));
    }

    fn plan(&mut self, now: Instant) {
        let mut polls = Vec::new();
        for (name, active) in &self.active {
            let spec = &TABLE[active.row];
            let Some(query) = self.query_for(active.row, &active.slot) else { continue };
            let reported = spec.reports.first().is_some_and(|report| self.subscribed.contains(report));
            match self.setup.own_poll(name) {
                Some(every) => polls.push((Task::Poll(query), every, false)),
                None if reported => {}
                None if spec.row.point.category == Category::Primary => {
                    polls.push((Task::Poll(query), self.setup.poll, false))
                }
                None => polls.push((Task::Poll(query), self.settings.settings_poll.0, true)),
            }
        }
        self.agenda.retain(|task| !matches!(task, Task::Poll(_)) || polls.iter().any(|(wanted, ..)| wanted == task));
        for (task, every, background) in polls {
            self.agenda.add(task, every, background, now + every);
        }
    }

    /// Acts on the answer to a question; `None` is a refusal.
    pub(super) fn take_answer(&mut self, query: &Query, answer: Option<&str>, cx: &mut Context) -> Answered {
        let is_on = answer.map(|state| matches!(state.trim(), "ON" | "1"));
        match (query, answer) {
            // These are asked once a session, and noise on the line can spoil a request into `#ERR`.
            (Query::Identify | Query::Generation | Query::Bits(_) | Query::Volts | Query::Gsm, None)
                if !self.believe(query) =>
            {
                return Answered::Ask(query.clone());
            }
            (Query::Identify, _) => return self.identified(answer, cx),
            (Query::Login, None) => {
                let cause = match self.settings.password {
                    Some(_) => "wrong password: the module rejected it; check `password`",
                    None => "the module is locked and rejected the factory password; set `password`",
                };
                return Answered::Unusable(cause.into(), RETRY_LOGIN);
            }
            (Query::Generation, _) => self.facts.old = answer.is_none(),
            (Query::Subscription("TSMS"), _) if is_on == Some(true) => {
                return Answered::Ask(Query::Subscribe("TSMS", false));
            }
            (Query::Subscription("TSMS"), _) => {}
            (Query::Subscribe("TSMS", _), None) => {
                let why =
                    "the TSMS report is on and will not go off; with it a stranger's SMS could pose as the module";
                return Answered::Unusable(format!("{why}. Switch it off in the module's settings"), RETRY_LOGIN);
            }
            (Query::Subscription(name), Some(_)) if is_on == Some(false) => {
                return Answered::Ask(Query::Subscribe(name, true));
            }
            (Query::Subscription(name) | Query::Subscribe(name, true), _) => {
                self.subscribed.retain(|known| known != name);
                self.subscribed.extend(answer.map(|_| name));
            }
            (Query::Heartbeat, Some(_)) if self.subscribed.contains(&"TIME") && is_on == Some(false) => {
                cx.tell(Update::Notice("the module has dropped its subscriptions; setting it up again".into()));
                self.restart(cx.now);
            }
            (Query::OldStream, _) => self.facts.streaming = answer.is_some(),
            (Query::Volts, None) => {
                self.facts.volts = if self.facts.volts == Volts::Vlt { Volts::Flt } else { Volts::OneByOne };
                if self.facts.volts == Volts::Flt {
                    return Answered::Ask(Query::Volts);
                }
                self.facts.adc_channels = 0;
            }
            (Query::Login | Query::Heartbeat | Query::OldEvents | Query::Subscribe(..), _) => {}
            _ => return self.take_reading(query, answer, cx),
        }
        if answer.is_some() { Answered::Yes } else { Answered::Refused }
    }

    /// One stray `#ERR` or cut line must not change what the module is taken to have, so this is true the second time.
    pub(super) fn believe(&mut self, query: &Query) -> bool {
        let again = self.doubted.contains(query);
        self.doubted.retain(|doubted| doubted != query);
        self.doubted.extend((!again).then(|| query.clone()));
        again
    }

    fn identified(&mut self, answer: Option<&str>, cx: &mut Context) -> Answered {
        let identity = frame::identity(answer.unwrap_or_default());
        let serial = identity.serial.as_deref().unwrap_or("none");
        if let Some(expected) = self.settings.serial.as_ref().filter(|expected| !expected.eq_ignore_ascii_case(serial))
        {
            let found = format!("the module's serial number is {}, not {}", quoted(serial), quoted(expected));
            return Answered::Unusable(format!("{found}; check `serial` and `port`"), RETRY_LOGIN);
        }
        self.facts.model = identity.model.clone().unwrap_or_default();
        self.facts.volts = Volts::Vlt;
        cx.tell(Update::Identity(identity));
        Answered::Yes
    }
}
