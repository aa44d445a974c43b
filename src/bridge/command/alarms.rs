//! Sends the commands of an alarm's rules. Each is retried until it is confirmed, or until the alarm changes again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::payload::Payload;
use super::request::{CommandRequest, ReplyTo, Verb};
use super::rules::{Effect, Rule, rule_origin};
use crate::behaviour::Retry;
use crate::bridge::State;
use crate::bridge::site::device_record::AlarmCommands;
use crate::bridge::state::device::Device;
use crate::model::{ErrorCode, Outcome, Ticket};
use crate::util::clock;

#[derive(Clone, Copy, PartialEq)]
enum CommandState {
    /// The alarm has just been raised or cleared, and the command has not been sent yet.
    Triggered,
    InFlight(Ticket),
    /// The command has failed, or was still pending before a reload or a restart.
    AwaitingRetry,
}

/// A command of an alarm's rule that has not been confirmed yet.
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
    /// The rule's command as [`AlarmCommands::done`] stores it.
    fn target(&self) -> [String; 3] {
        [self.device.to_string(), self.point.clone(), self.payload.clone()]
    }

    /// Whether the rule's command needs no retry after this outcome.
    fn is_completed_by(&self, outcome: &Outcome) -> bool {
        match (self.effect, outcome.code()) {
            (_, None) => true,
            (Effect::Off, _) => false,
            (Effect::Level, Some(code)) => matches!(code, ErrorCode::Superseded | ErrorCode::Mismatch),
            // A pulse or a toggle is retried only if it has certainly not been sent.
            (Effect::Momentary, Some(code)) => {
                !matches!(code, ErrorCode::Offline | ErrorCode::Busy | ErrorCode::Expired)
            }
        }
    }
}

impl State {
    /// The saved progress of a device's alarms, by the name of each alarm.
    fn alarm_commands(&mut self, owner: &str) -> Option<&mut BTreeMap<String, AlarmCommands>> {
        let entry = self.store.entries.get_mut(&self.devices.get(owner)?.entry)?;
        Some(&mut entry.record.alarm_commands)
    }

    /// Whether the alarm was raised when its rules were last triggered.
    pub(super) fn is_alarm_raised(&self, owner: &Device, source: &str) -> bool {
        let entry = self.store.entries.get(&owner.entry);
        entry.and_then(|entry| entry.record.alarm_commands.get(source)).is_some_and(|alarm| alarm.is_raised)
    }

    /// Handles the alarm `source` of `owner` being raised or cleared. `rules` replace the alarm's pending commands.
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

    /// Saves whether a command is done, so that a restart neither repeats it nor loses it.
    pub(super) fn set_alarm_command_done(&mut self, owner: &str, rule: &Rule, is_done: bool) {
        if let Some(alarm) = self.alarm_commands(owner).and_then(|alarms| alarms.get_mut(&rule.source)) {
            alarm.done.retain(|target| *target != rule.target());
            if is_done {
                alarm.done.push(rule.target());
            }
        }
        self.store.mark_changed();
    }

    /// Drops the saved progress of an alarm that is cleared and has no pending commands.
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

    /// Works out which commands are pending under the rules of a new configuration.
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

    /// For each saved alarm, returns its device, its name, and the configured rules whose commands are not done.
    fn unfinished_alarm_rules(&self) -> Vec<(Arc<str>, String, Vec<Rule>)> {
        let mut alarms = Vec::new();
        for device in self.devices.values() {
            let Some(entry) = self.store.entries.get(&device.entry) else { continue };
            for (source, AlarmCommands { is_raised, done }) in &entry.record.alarm_commands {
                let trigger = if *is_raised { "ON" } else { "OFF" };
                // A target that was renamed got its command under its old id, which no longer exists.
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

    /// When to send the command, or `None` while it is in flight or has to wait.
    ///
    /// Only an OFF is retried while the alarm's device is offline. Any other command waits for a reading that shows
    /// that the alarm is unchanged.
    fn alarm_command_due_time(&self, pending: &PendingAlarmCommand) -> Option<Instant> {
        let is_owner_online = || self.devices.get(&pending.owner).is_some_and(|owner| owner.is_online());
        // Just after a start, a target that has not been contacted yet must not be reported as a failure.
        let is_target_known = || {
            let target = self.devices.get(&pending.rule.device);
            target.is_some_and(|target| target.is_online() || target.offline_reason.is_some())
        };
        match pending.state {
            CommandState::Triggered => Some(pending.since),
            CommandState::AwaitingRetry
                if (pending.rule.effect == Effect::Off || is_owner_online()) && is_target_known() =>
            {
                Some(pending.retry.next_attempt(pending.since))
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
            // A pulse or a toggle must not be repeated after a crash, so it is saved as done while it is in flight.
            if rule.effect == Effect::Momentary {
                self.set_alarm_command_done(&owner, &rule, true);
            }
            let request =
                CommandRequest::new(&rule.device, &rule.point, Verb::Set, Payload::parse(rule.payload.as_bytes()));
            let reply = ReplyTo::Rule { payload: rule.payload.clone(), attempt: Some(attempt) };
            let origin = rule_origin(&owner, &rule.source, &rule.trigger);
            self.submit(CommandRequest { reply: Some(reply), origin, ..request }, Some(batch));
        }
    }

    /// Handles the outcome of one attempt. Returns whether to publish it, which is so for the first failure and for the
    /// final outcome.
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
        let should_report = pending.retry.record_outcome(outcome, clock::now());
        let (owner, rule) = (pending.owner.clone(), pending.rule.clone());
        self.set_alarm_command_done(&owner, &rule, false);
        self.timers_changed.notify_one();
        should_report
    }

    /// Cancels the pending alarm commands to a point, because a later command takes precedence. A pending OFF stays.
    pub(super) fn supersede_alarm_commands(&mut self, device: &str, point: &str) {
        let is_superseded = |pending: &PendingAlarmCommand| {
            let is_target = *pending.rule.device == *device && pending.rule.point == point;
            is_target && pending.rule.effect != Effect::Off
        };
        while let Some(index) = self.pending_alarm_commands.iter().position(is_superseded) {
            self.complete_alarm_command(index);
        }
    }

    /// Handles a device coming online or going offline, which may make a command due. The commands to a device that has
    /// come online are retried at once.
    pub(in crate::bridge) fn handle_availability_change(&mut self, device: &str, is_online: bool) {
        if self.pending_alarm_commands.is_empty() {
            return;
        }
        for pending in &mut self.pending_alarm_commands {
            if is_online && *pending.rule.device == *device {
                pending.retry.set_earliest(clock::now());
            }
        }
        self.timers_changed.notify_one();
    }
}
