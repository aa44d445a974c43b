//! The commands of an alarm's rules. Each is owed until it has been confirmed once, or the alarm has changed again.

use std::collections::BTreeMap;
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
enum CommandState {
    /// The alarm has only just begun or ended.
    Triggered,
    InFlight(Ticket),
    /// It has failed, or was owed before a reload or a restart.
    AwaitingRetry,
}

pub struct PendingAlarmCommand {
    /// The device that has the alarm.
    owner: Arc<str>,
    rule: Rule,
    state: CommandState,
    since: Instant,
    retry: Retry,
}

impl PendingAlarmCommand {
    fn belongs_to(&self, owner: &str, source: &str) -> bool {
        *self.owner == *owner && self.rule.source == source
    }
}

impl Rule {
    fn target(&self) -> [String; 3] {
        [self.device.to_string(), self.point.clone(), self.payload.clone()]
    }

    /// Whether the outcome of its command leaves nothing owed.
    fn is_completed_by(&self, outcome: &Outcome) -> bool {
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
    fn alarm_commands(&mut self, owner: &str) -> Option<&mut BTreeMap<String, AlarmCommands>> {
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
        self.pending_alarm_commands.retain(|pending| !pending.belongs_to(owner, source));
        if let Some(alarms) = self.alarm_commands(owner) {
            alarms.insert(source.to_owned(), AlarmCommands { is_raised, done: Vec::new() });
        }
        let now = clock::now();
        self.add_alarm_commands(owner, rules, CommandState::Triggered, now);
        self.drop_alarm_if_finished(owner, source);
        self.send_due_alarm_commands(now);
    }

    fn add_alarm_commands(&mut self, owner: &Arc<str>, rules: Vec<Rule>, state: CommandState, since: Instant) {
        for rule in rules {
            let command = PendingAlarmCommand { owner: owner.clone(), rule, state, since, retry: Retry::default() };
            self.pending_alarm_commands.push(command);
        }
    }

    /// Saves whether a command is still owed.
    pub(super) fn set_alarm_command_done(&mut self, owner: &str, rule: &Rule, is_done: bool) {
        if let Some(alarm) = self.alarm_commands(owner).and_then(|alarms| alarms.get_mut(&rule.source)) {
            alarm.done.retain(|target| *target != rule.target());
            if is_done {
                alarm.done.push(rule.target());
            }
        }
        self.store.mark_changed();
    }

    /// An alarm that has ended needs no record once it owes nothing.
    fn drop_alarm_if_finished(&mut self, owner: &str, source: &str) {
        let has_pending_commands = self.pending_alarm_commands.iter().any(|pending| pending.belongs_to(owner, source));
        if let Some(alarms) = self.alarm_commands(owner) {
            alarms.retain(|name, alarm| name != source || alarm.is_raised || has_pending_commands);
        }
        self.store.mark_changed();
    }

    fn complete_alarm_command(&mut self, index: usize) {
        let PendingAlarmCommand { owner, rule, .. } = self.pending_alarm_commands.remove(index);
        self.set_alarm_command_done(&owner, &rule, true);
        self.drop_alarm_if_finished(&owner, &rule.source);
    }

    /// Works out what is owed under the rules of a new configuration.
    pub(super) fn reload_alarm_commands(&mut self) {
        let mut previous = std::mem::take(&mut self.pending_alarm_commands);
        for (owner, source, mut rules) in self.unfinished_alarm_rules() {
            let configured_rules = &self.devices[&owner].settings.rules;
            let is_still_configured = |pending: &mut PendingAlarmCommand| {
                pending.belongs_to(&owner, &source) && configured_rules.contains(&pending.rule)
            };
            let kept: Vec<_> = previous.extract_if(.., is_still_configured).collect();
            rules.retain(|rule| kept.iter().all(|pending| pending.rule != *rule));
            self.pending_alarm_commands.extend(kept);
            self.add_alarm_commands(&owner, rules, CommandState::AwaitingRetry, clock::now());
            self.drop_alarm_if_finished(&owner, &source);
        }
    }

    fn unfinished_alarm_rules(&self) -> Vec<(Arc<str>, String, Vec<Rule>)> {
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
                let pending: Vec<_> = rules.filter(|rule| !is_done(rule)).cloned().collect();
                alarms.push((device.id().clone(), source.clone(), pending));
            }
        }
        alarms
    }

    /// Anything but an OFF waits for a reading that shows that the alarm still stands.
    fn alarm_command_due_time(&self, pending: &PendingAlarmCommand) -> Option<Instant> {
        let is_owner_online = || self.devices.get(&pending.owner).is_some_and(|owner| owner.online);
        // At a start, a target has no failure to report before it has first been tried.
        let is_target_known = || {
            let target = self.devices.get(&pending.rule.device);
            target.is_some_and(|target| target.online || target.outage.is_some())
        };
        match pending.state {
            CommandState::Triggered => Some(pending.since),
            CommandState::AwaitingRetry
                if (pending.rule.effect == Effect::Off || is_owner_online()) && is_target_known() =>
            {
                Some(pending.retry.delay(pending.since))
            }
            CommandState::AwaitingRetry | CommandState::InFlight(_) => None,
        }
    }

    pub(in crate::bridge) fn next_alarm_command_time(&self) -> Option<Instant> {
        self.pending_alarm_commands.iter().filter_map(|pending| self.alarm_command_due_time(pending)).min()
    }

    pub(in crate::bridge) fn send_due_alarm_commands(&mut self, now: Instant) {
        let batch = self.next_ticket();
        let is_due = |state: &Self, pending: &PendingAlarmCommand| {
            state.alarm_command_due_time(pending).is_some_and(|due| due <= now)
        };
        while let Some(index) = self.pending_alarm_commands.iter().position(|pending| is_due(self, pending)) {
            let attempt = self.next_ticket();
            let pending = &mut self.pending_alarm_commands[index];
            pending.state = CommandState::InFlight(attempt);
            let (owner, rule) = (pending.owner.clone(), pending.rule.clone());
            // A crash must not repeat it, so it counts as done while it is under way.
            if rule.effect == Effect::Momentary {
                self.set_alarm_command_done(&owner, &rule, true);
            }
            let order = Order::new(&rule.device, &rule.point, Verb::Set, Payload::parse(rule.payload.as_bytes()));
            let reply = ReplyTo::Rule { payload: rule.payload.clone(), attempt: Some(attempt) };
            self.submit(Order { reply: Some(reply), ..order }, Some(batch));
        }
    }

    /// Takes the outcome of one attempt. Returns whether it is worth an event: a success is, and the first failure.
    pub(super) fn handle_alarm_attempt(&mut self, attempt: Ticket, outcome: &Outcome) -> bool {
        let Some(index) =
            self.pending_alarm_commands.iter().position(|pending| pending.state == CommandState::InFlight(attempt))
        else {
            return true;
        };
        let pending = &mut self.pending_alarm_commands[index];
        if pending.rule.is_completed_by(outcome) {
            self.complete_alarm_command(index);
            return true;
        }
        pending.state = CommandState::AwaitingRetry;
        let should_report = pending.retry.note(outcome, clock::now());
        let (owner, rule) = (pending.owner.clone(), pending.rule.clone());
        self.set_alarm_command_done(&owner, &rule, false);
        self.timers_changed.notify_one();
        should_report
    }

    /// A later command to a point has the last word over what an alarm still owes it, unless that is an OFF.
    pub(super) fn supersede_alarm_commands(&mut self, device: &str, point: &str) {
        let is_superseded = |pending: &PendingAlarmCommand| {
            let is_target = *pending.rule.device == *device && pending.rule.point == point;
            is_target && pending.rule.effect != Effect::Off
        };
        while let Some(index) = self.pending_alarm_commands.iter().position(is_superseded) {
            self.complete_alarm_command(index);
        }
    }

    /// A device has come online or gone offline, which may make a command due.
    pub(in crate::bridge) fn handle_availability_change(&mut self, device: &str, is_online: bool) {
        if self.pending_alarm_commands.is_empty() {
            return;
        }
        for pending in &mut self.pending_alarm_commands {
            if is_online && *pending.rule.device == *device {
                pending.retry.put_off(clock::now());
            }
        }
        self.timers_changed.notify_one();
    }
}
