//! The commands of an alarm's rules. Each is owed until it has been confirmed once, or the alarm has changed again.

use std::sync::Arc;
use std::time::Instant;

use super::order::{Order, ReplyTo, Verb};
use super::payload::Payload;
use super::rules::{Effect, Rule};
use crate::behaviour::Retry;
use crate::bridge::State;
use crate::bridge::site::record::AlarmCommands;
use crate::bridge::state::device::Device;
use crate::model::{Code, Outcome, Ticket};
use crate::util::clock;

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    /// The alarm has only just begun or ended.
    Triggered,
    UnderWay(Ticket),
    /// It has failed, or was owed before a reload or a restart.
    ToRetry,
}

pub struct OwedCommand {
    /// The device that has the alarm.
    owner: Arc<str>,
    rule: Rule,
    progress: Progress,
    since: Instant,
    retry: Retry,
}

impl Rule {
    fn target(&self) -> [String; 3] {
        [self.device.to_string(), self.point.clone(), self.payload.clone()]
    }

    /// Whether the outcome of its command leaves nothing owed.
    fn is_settled_by(&self, outcome: &Outcome) -> bool {
        match (self.effect, outcome.code()) {
            (_, None) => true,
            (Effect::Off, _) => false,
            (Effect::Level, Some(code)) => matches!(code, Code::Superseded | Code::Mismatch),
            // A pulse or a toggle is sent again only if it has certainly not gone out.
            (Effect::Momentary, Some(code)) => !matches!(code, Code::Offline | Code::Busy | Code::Expired),
        }
    }
}

impl State {
    fn alarm_commands(&mut self, owner: &str) -> Option<&mut std::collections::BTreeMap<String, AlarmCommands>> {
        let entry = self.store.entries.get_mut(&self.devices.get(owner)?.entry)?;
        Some(&mut entry.record.alarm_commands)
    }

    /// As far as its rules have heard.
    pub(super) fn is_alarm_raised(&self, owner: &Device, source: &str) -> bool {
        let entry = self.store.entries.get(&owner.entry);
        entry.and_then(|entry| entry.record.alarm_commands.get(source)).is_some_and(|alarm| alarm.is_raised)
    }

    /// The alarm `source` of `owner` has begun or ended, and these are its rules for that.
    pub(super) fn handle_alarm(&mut self, owner: &Arc<str>, source: &str, is_raised: bool, rules: Vec<Rule>) {
        self.owed_commands.retain(|owed| (&owed.owner, &*owed.rule.source) != (owner, source));
        if let Some(alarms) = self.alarm_commands(owner) {
            alarms.insert(source.to_owned(), AlarmCommands { is_raised, done: Vec::new() });
        }
        let now = clock::now();
        self.owe(owner, rules, Progress::Triggered, now);
        self.forget_if_over(owner, source);
        self.send_owed_commands(now);
    }

    fn owe(&mut self, owner: &Arc<str>, rules: Vec<Rule>, progress: Progress, since: Instant) {
        let owed = |rule| OwedCommand { owner: owner.clone(), rule, progress, since, retry: Retry::default() };
        self.owed_commands.extend(rules.into_iter().map(owed));
    }

    /// Saves whether a command is still owed.
    pub(super) fn set_done(&mut self, owner: &str, rule: &Rule, is_done: bool) {
        if let Some(alarm) = self.alarm_commands(owner).and_then(|alarms| alarms.get_mut(&rule.source)) {
            alarm.done.retain(|target| *target != rule.target());
            alarm.done.extend(is_done.then(|| rule.target()));
        }
        self.store.mark_changed();
    }

    /// An alarm that has ended needs no record once it owes nothing.
    fn forget_if_over(&mut self, owner: &str, source: &str) {
        let owes_more = self.owed_commands.iter().any(|owed| (&*owed.owner, &*owed.rule.source) == (owner, source));
        if let Some(alarms) = self.alarm_commands(owner) {
            alarms.retain(|name, alarm| name != source || alarm.is_raised || owes_more);
        }
        self.store.mark_changed();
    }

    fn settle_command(&mut self, index: usize) {
        let OwedCommand { owner, rule, .. } = self.owed_commands.remove(index);
        self.set_done(&owner, &rule, true);
        self.forget_if_over(&owner, &rule.source);
    }

    /// Works out what is owed under the rules of a new configuration.
    pub(super) fn reload_owed_commands(&mut self) {
        let mut earlier = std::mem::take(&mut self.owed_commands);
        let mut alarms = Vec::new();
        for device in self.devices.values() {
            let Some(entry) = self.store.entries.get(&device.entry) else { continue };
            for (source, AlarmCommands { is_raised, done }) in &entry.record.alarm_commands {
                let trigger = if *is_raised { "ON" } else { "OFF" };
                // A target that has been renamed has had its command under its old id.
                let is_done = |rule: &Rule| {
                    let is_target = |id: &str| *rule.device == *id || !self.devices.contains_key(id);
                    done.iter()
                        .any(|[id, point, payload]| is_target(id) && rule.point == *point && rule.payload == *payload)
                };
                let rules =
                    device.settings.rules.iter().filter(|rule| rule.source == *source && rule.trigger == trigger);
                let owed: Vec<_> = rules.filter(|rule| !is_done(rule)).cloned().collect();
                alarms.push((device.id().clone(), source.clone(), owed));
            }
        }
        for (owner, source, mut rules) in alarms {
            let is_still_there = |owed: &mut OwedCommand| {
                let has_rule = self.devices[&owner].settings.rules.contains(&owed.rule);
                owed.owner == owner && owed.rule.source == source && has_rule
            };
            let kept: Vec<_> = earlier.extract_if(.., is_still_there).collect();
            rules.retain(|rule| kept.iter().all(|owed| owed.rule != *rule));
            self.owed_commands.extend(kept);
            self.owe(&owner, rules, Progress::ToRetry, clock::now());
            self.forget_if_over(&owner, &source);
        }
    }

    /// Anything but an OFF waits for a reading that shows that the alarm still stands.
    fn owed_command_due(&self, owed: &OwedCommand) -> Option<Instant> {
        let is_watched = || self.devices.get(&owed.owner).is_some_and(|owner| owner.online);
        // At a start, a target has no failure to report before it has first been tried.
        let is_target_known = || self.devices.get(&owed.rule.device).is_some_and(|it| it.online || it.outage.is_some());
        match owed.progress {
            Progress::Triggered => Some(owed.since),
            Progress::ToRetry if (owed.rule.effect == Effect::Off || is_watched()) && is_target_known() => {
                Some(owed.retry.delay(owed.since))
            }
            Progress::ToRetry | Progress::UnderWay(_) => None,
        }
    }

    pub(in crate::bridge) fn next_owed_command(&self) -> Option<Instant> {
        self.owed_commands.iter().filter_map(|owed| self.owed_command_due(owed)).min()
    }

    pub(in crate::bridge) fn send_owed_commands(&mut self, now: Instant) {
        let batch = self.next_ticket();
        let is_due = |state: &Self, owed: &OwedCommand| state.owed_command_due(owed).is_some_and(|due| due <= now);
        while let Some(index) = self.owed_commands.iter().position(|owed| is_due(self, owed)) {
            let attempt = self.next_ticket();
            let owed = &mut self.owed_commands[index];
            owed.progress = Progress::UnderWay(attempt);
            let (owner, rule) = (owed.owner.clone(), owed.rule.clone());
            // A crash must not repeat it, so it counts as done while it is under way.
            if rule.effect == Effect::Momentary {
                self.set_done(&owner, &rule, true);
            }
            let order = Order::new(&rule.device, &rule.point, Verb::Set, Payload::parse(rule.payload.as_bytes()));
            let reply = ReplyTo::Rule { payload: rule.payload.clone(), attempt: Some(attempt) };
            self.submit(Order { reply: Some(reply), ..order }, Some(batch));
        }
    }

    /// Takes the outcome of one attempt. Returns whether it is worth an event: a success is, and the first failure.
    pub(super) fn handle_attempt(&mut self, attempt: Ticket, outcome: &Outcome) -> bool {
        let Some(index) = self.owed_commands.iter().position(|owed| owed.progress == Progress::UnderWay(attempt))
        else {
            return true;
        };
        let owed = &mut self.owed_commands[index];
        if owed.rule.is_settled_by(outcome) {
            self.settle_command(index);
            return true;
        }
        owed.progress = Progress::ToRetry;
        let is_news = owed.retry.note(outcome, clock::now());
        let (owner, rule) = (owed.owner.clone(), owed.rule.clone());
        self.set_done(&owner, &rule, false);
        self.timers_changed.notify_one();
        is_news
    }

    /// A later command to a point has the last word over what an alarm still owes it, unless that is an OFF.
    pub(super) fn give_way_to_command(&mut self, device: &str, point: &str) {
        let gives_way = |owed: &OwedCommand| {
            let is_target = *owed.rule.device == *device && owed.rule.point == point;
            is_target && owed.rule.effect != Effect::Off
        };
        while let Some(index) = self.owed_commands.iter().position(gives_way) {
            self.settle_command(index);
        }
    }

    /// A device has come online or gone offline, which may make a command due.
    pub(in crate::bridge) fn hasten_owed_commands(&mut self, device: &str, is_online: bool) {
        if self.owed_commands.is_empty() {
            return;
        }
        let for_device = self.owed_commands.iter_mut().filter(|owed| is_online && *owed.rule.device == *device);
        for_device.for_each(|owed| owed.retry.put_off(clock::now()));
        self.timers_changed.notify_one();
    }
}
