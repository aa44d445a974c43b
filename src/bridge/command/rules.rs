//! Runs the rules that `when` configures.
//!
//! Their commands take the same path as any other, and their outcomes are published as `acted` events.

use std::sync::Arc;
use std::time::Duration;

use super::payload::Payload;
use super::request::{CommandRequest, ReplyTo, Verb};
use super::rule_limit::{MAX_BURST, QUIET_PERIOD, RuleAction, RuleLimit};
use crate::bridge::State;
use crate::model::{Cause, HumanDuration, Kind, Origin, Secret, Update, parse_hex};
use crate::util::clock;

/// What a rule's command does, which decides whether it is safe to send twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    /// An OFF or a STOP.
    Off,
    /// The command sets an absolute value, so sending it again changes nothing.
    Level,
    /// A toggle, a pulse, a press or a message.
    Momentary,
}

/// One command of a `when`.
#[derive(Clone, PartialEq)]
pub struct Rule {
    /// The point that triggers the rule.
    pub source: String,
    /// The level, gesture or tag of `source` that triggers the rule.
    pub trigger: String,
    /// The device that gets the command.
    pub device: Arc<str>,
    pub point: String,
    pub payload: String,
    pub effect: Effect,
    /// The payload that switches the target off, if the target has such a command.
    pub off_payload: Option<&'static str>,
}

impl std::fmt::Debug for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to {}/{}", self.source, self.device, self.point)
    }
}

/// The origin of the commands that `trigger` on the point `source` of the device `owner` has set off.
pub(super) fn rule_origin(owner: &str, source: &str, trigger: &str) -> Origin {
    Origin { trigger: Some(format!("{owner}/{source} {trigger}").into()), ..Origin::new(Cause::Rule) }
}

#[derive(Clone, Copy, PartialEq)]
enum SourceKind {
    Input,
    Tag,
    Alarm { is_raised: bool },
}

/// The rules that one update of a point triggers.
pub struct TriggeredRules {
    source: String,
    kind: SourceKind,
    rules: Vec<Rule>,
    /// How long the update may have waited before the bridge read it.
    age: Duration,
}

/// Compares two triggers. A tag in hexadecimal can be spelled in several ways, so tags are also compared as bytes.
fn is_same_trigger(listed: &str, seen: &str) -> bool {
    listed == seen || parse_hex(listed).is_some_and(|bytes| Some(bytes) == parse_hex(seen))
}

impl State {
    /// Finds the rules that an update of the device at `position` triggers. Call this before applying the update.
    pub fn triggered_rules(&self, position: usize, update: &Update) -> Option<TriggeredRules> {
        let device = &self.devices[position];
        let rules = &device.settings.rules;
        let is_alarm = |name: &str| device.settings.station.behaviours.all_alarms().any(|alarm| alarm.point == name);
        if device.settings.station.is_passive() {
            return None;
        }
        let (source, kind, triggers, age): (&str, _, Vec<&str>, _) = match update {
            Update::Triggered(source, trigger, age) if is_alarm(source) => {
                (source, SourceKind::Alarm { is_raised: *trigger == "ON" }, vec![trigger], *age)
            }
            Update::AlarmUnchanged(source, is_raised) if self.is_alarm_raised(device, source) != *is_raised => {
                let trigger = if *is_raised { "ON" } else { "OFF" };
                (source, SourceKind::Alarm { is_raised: *is_raised }, vec![trigger], Duration::ZERO)
            }
            Update::Triggered(source, trigger, age) => (source, SourceKind::Input, vec![trigger], *age),
            Update::Event(read) if !rules.is_empty() && read.age <= self.settings.tag_expiry => {
                let slot = device.slots.get(&*read.point)?;
                if slot.point.kind != Kind::Tag {
                    return None;
                }
                let tags = read.details.iter().filter_map(|(_, tag)| tag.as_str()).collect();
                (&read.point, SourceKind::Tag, tags, read.age)
            }
            _ => return None,
        };
        let is_triggered = |rule: &&Rule| {
            rule.source == source && triggers.iter().any(|trigger| is_same_trigger(&rule.trigger, trigger))
        };
        let rules = rules.iter().filter(is_triggered).cloned().collect();
        Some(TriggeredRules { source: source.to_owned(), kind, rules, age })
    }

    /// Runs the rules that an update of the device at `position` has triggered. Call this after applying the update.
    pub fn run_triggered_rules(&mut self, position: usize, triggered: TriggeredRules) {
        let TriggeredRules { source, kind, rules, age } = triggered;
        let owner = self.devices[position].id().clone();
        // An output cannot trigger a card reader, so tags cannot form a feedback loop.
        let is_limited = kind != SourceKind::Tag && !rules.is_empty();
        let action = if is_limited { self.count_trigger(&owner, &source) } else { RuleAction::Run };
        let is_allowed = |rule: &Rule| action == RuleAction::Run || rule.effect == Effect::Off;
        let (allowed, dropped): (Vec<_>, Vec<_>) = rules.into_iter().partition(is_allowed);
        match kind {
            SourceKind::Alarm { is_raised } => {
                self.handle_alarm(&owner, &source, is_raised, allowed);
                for rule in &dropped {
                    self.set_alarm_command_done(&owner, rule, true);
                }
            }
            SourceKind::Input => self.run_rules(&allowed, age, |rule| rule_origin(&owner, &source, &rule.trigger)),
            SourceKind::Tag => self.run_rules(&allowed, age, |_| rule_origin(&owner, &source, Secret::MASK)),
        }
        if action == RuleAction::StopNow {
            self.stop_loop(position, &source);
        }
    }

    fn count_trigger(&mut self, owner: &Arc<str>, source: &str) -> RuleAction {
        let now = clock::now();
        let limit = self.rule_limits.entry((owner.clone(), source.to_owned())).or_insert_with(|| RuleLimit::new(now));
        limit.handle_trigger(now)
    }

    /// Warns of a suspected feedback loop, and switches off everything that the rules of `source` may have left on.
    fn stop_loop(&mut self, position: usize, source: &str) {
        let device = &mut self.devices[position];
        device.warn(format!(
            "`{source}` has set off its rules more than {MAX_BURST} times in quick succession, so they may feed their own \
             input. What they switch is switched off, and they stay stopped until `{source}` has not changed for {}. \
             Check the wiring and the `when`, or give a bouncing contact a `debounce`",
            HumanDuration(QUIET_PERIOD)
        ));
        let mut offs: Vec<Rule> = Vec::new();
        for rule in device.settings.rules.iter().filter(|rule| rule.source == source && rule.effect != Effect::Off) {
            let is_listed = offs.iter().any(|off| (&off.device, &off.point) == (&rule.device, &rule.point));
            if !is_listed && let Some(payload) = rule.off_payload {
                offs.push(Rule { payload: payload.to_owned(), ..rule.clone() });
            }
        }
        let origin = rule_origin(device.id(), source, "in a feedback loop");
        self.run_rules(&offs, Duration::ZERO, |_| origin.clone());
    }

    /// Brings the state of the rules in line with a new configuration.
    pub(in crate::bridge) fn reload_rules(&mut self) {
        self.rule_limits.retain(|(owner, _), _| self.devices.contains_key(owner));
        self.reload_alarm_commands();
    }

    fn run_rules(&mut self, rules: &[Rule], age: Duration, origin_of: impl Fn(&Rule) -> Origin) {
        let batch = self.next_ticket();
        for rule @ Rule { device, point, payload, .. } in rules {
            let request = CommandRequest::new(device, point, Verb::Set, Payload::parse(payload.as_bytes()));
            let reply = ReplyTo::Rule { payload: payload.clone(), attempt: None };
            self.submit(CommandRequest { age, reply: Some(reply), origin: origin_of(rule), ..request }, Some(batch));
        }
    }
}
