//! From the messages on one connection to commands, each at most once.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::Instant;

use super::Topics;
use super::client::{Delivery, Limits, Subscription};
use super::message::{Purpose, Request};
use super::overlap::Overlap;
use super::settings::RetainedCommands;
use super::warnings::Warnings;
use crate::bridge::{Order, Payload, ReplyTo, ReturnAddress, SEVERAL_POINTS};
use crate::model::quoted;

/// A result's topic is longer than its command's, and must still be a valid one. Also for correlation data.
pub const LONGEST_TOPIC: usize = 1024;
const MOST_STORED: usize = 1024;
/// rmqtt tags no message from a 3.1.1 sender, so after this long an untagged one is live too.
const UNTAGGED_AFTER: Duration = Duration::from_millis(300);
const STORED_COME_WITHIN: Duration = Duration::from_secs(3);

/// Tells a broker's repeat of a message from a new one that has the same packet id.
pub struct Repeats {
    hasher: RandomState,
    /// By packet id. Only the pages that are used take memory.
    fingerprints: Vec<u32>,
}

impl Repeats {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), fingerprints: vec![0; 1 << 16] }
    }

    pub fn is_repeat(&mut self, id: u16, message: &Delivery) -> bool {
        let fingerprint = self.hasher.hash_one((&message.topic, &message.payload)) as u32 | 1;
        let last = std::mem::replace(&mut self.fingerprints[usize::from(id)], fingerprint);
        message.duplicate && last == fingerprint
    }
}

/// Under `run_once` a live command's retain flag is asked for, to warn of it. A stored command has the flag too, so
/// the subscriptions are made again with a tag once the stored ones have come, and a tagged one counts as live.
#[derive(Clone, Copy, PartialEq)]
enum Tagging {
    /// The flag alone refuses a command.
    Never,
    AwaitingGrant,
    At(Instant),
    Since(Instant),
}

pub struct Inbox {
    tagging: Tagging,
    /// The topics on which the broker was found to hold a command.
    stored: HashSet<String>,
    overlap: Overlap,
}

fn subscriptions(topics: &Topics, kind: Subscription) -> impl Iterator<Item = Request> {
    let subscribe = move |filter| {
        Request::Subscribe(Purpose::Listening, Subscription { filters: vec![filter], qos_1: true, ..kind.clone() })
    };
    topics.command_filters().into_iter().map(subscribe)
}

impl Inbox {
    pub fn open(policy: RetainedCommands, limits: &Limits, topics: &Topics) -> (Self, impl Iterator<Item = Request>) {
        let tags = policy == RetainedCommands::RunOnce && limits.subscription_tags;
        let tagging = if tags { Tagging::AwaitingGrant } else { Tagging::Never };
        let inbox = Self { tagging, stored: HashSet::new(), overlap: Overlap::default() };
        let keeps_retain_flag = tags || policy == RetainedCommands::Refuse;
        (inbox, subscriptions(topics, Subscription { keeps_retain_flag, ..Subscription::default() }))
    }

    pub fn note_survey(&mut self, is_running: bool) {
        self.overlap.note_survey(is_running, Instant::now());
    }

    pub fn note_granted(&mut self, now: Instant) {
        if self.tagging == Tagging::AwaitingGrant {
            self.tagging = Tagging::At(now + STORED_COME_WITHIN);
        }
    }

    /// A stored message has come for a later subscription than ours, so the stored commands have all come.
    pub fn pass_stored(&mut self, now: Instant) {
        if matches!(self.tagging, Tagging::AwaitingGrant | Tagging::At(_)) {
            self.tagging = Tagging::At(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Tagging::At(due) = self.tagging { Some(due) } else { None }
    }

    /// The tagged subscriptions, when they are due.
    pub fn take_time(&mut self, topics: &Topics, now: Instant) -> Vec<Request> {
        if self.deadline().is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.tagging = Tagging::Since(now);
        let kind =
            Subscription { keeps_retain_flag: true, without_stored: true, tags: true, ..Subscription::default() };
        subscriptions(topics, kind).collect()
    }

    fn is_live(&self, message: &Delivery) -> bool {
        match self.tagging {
            _ if !message.retain => true,
            // A broker may send the stored ones again, although it was asked not to.
            Tagging::Since(since) if since.elapsed() < STORED_COME_WITHIN && self.stored.contains(&message.topic) => {
                false
            }
            Tagging::Since(since) => message.tagged || since.elapsed() >= UNTAGGED_AFTER,
            _ => false,
        }
    }

    /// The command that a message is, if it is one.
    pub fn take<'a>(&mut self, message: &'a Delivery, topics: &Topics, warnings: &mut Warnings) -> Option<Order<'a>> {
        let (device, point, verb) = topics.command(&message.topic)?;
        if message.size == 0 && (self.stored.remove(&message.topic) || message.retain) {
            return None;
        }
        let may_be_looked_up = point == SEVERAL_POINTS && self.overlap.is_possible(Instant::now());
        if may_be_looked_up && self.overlap.is_copy(message, Instant::now()) {
            return None;
        }
        let is_live = self.is_live(message) && !(may_be_looked_up && message.retain);
        if !is_live && self.stored.len() < MOST_STORED {
            self.stored.insert(message.topic.clone());
        }
        if is_live && message.retain {
            let harm = "It is run, but the broker keeps it, and a link between brokers can bring it again as new";
            let advice = "Publish commands without retain, or set `mqtt.retained_commands: refuse`";
            let topic = quoted(&message.topic);
            warnings.give("live retained", format_args!("a command to {topic} has the retain flag. {harm}. {advice}"));
        }
        let payload = match message.size == message.payload.len() {
            true => Payload::parse(&message.payload),
            false => Payload::too_large(message.size),
        };
        let reply = return_address(message, topics, warnings).map(ReplyTo::Address);
        Some(Order { device, point, verb, payload, retained: !is_live, lifetime: message.expiry, reply })
    }
}

fn return_address(message: &Delivery, topics: &Topics, warnings: &mut Warnings) -> Option<Box<ReturnAddress>> {
    let topic = message.response_topic.as_ref()?;
    let correlation = message.correlation.as_deref();
    if topic.len().max(correlation.map_or(0, <[u8]>::len)) > LONGEST_TOPIC || !topics.may_respond_to(topic) {
        let warning = format!(
            "no response goes to {}: use a topic outside the base topic and the discovery prefix, without wildcards, \
             and keep it and the correlation data to {LONGEST_TOPIC} bytes",
            quoted(topic)
        );
        warnings.give("response topic", warning);
        return None;
    }
    Some(Box::new(ReturnAddress { place: topic.clone(), correlation: correlation.map(<[u8]>::to_vec) }))
}

#[cfg(test)]
mod tests {
    use super::super::HomeAssistant;
    use super::*;

    fn command(payload: &'static str) -> Delivery {
        Delivery { topic: "b/d/p/set".into(), payload: payload.into(), size: payload.len(), ..Delivery::default() }
    }

    #[test]
    fn only_a_flagged_copy_under_the_same_packet_id_is_a_repeat() {
        let (mut repeats, again) = (Repeats::new(), |payload| Delivery { duplicate: true, ..command(payload) });
        let verdicts = [(1, command("ON")), (1, command("ON")), (1, again("ON")), (2, again("ON")), (1, again("OFF"))]
            .map(|(id, message)| repeats.is_repeat(id, &message));
        assert_eq!(verdicts, [false, false, true, false, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flagged_command_is_live_only_once_the_stored_ones_have_come() {
        let (topics, limits) =
            (Topics::new("b", HomeAssistant::default()), Limits { subscription_tags: true, ..Limits::NONE });
        let mut inbox = Inbox::open(RetainedCommands::RunOnce, &limits, &topics).0;
        let runs = |inbox: &mut Inbox, tagged| {
            let message = Delivery { retain: true, tagged, ..command("ON") };
            !inbox.take(&message, &topics, &mut Warnings::default()).unwrap().retained
        };
        assert!(!runs(&mut inbox, true));
        inbox.note_granted(Instant::now());
        assert!(inbox.take_time(&topics, Instant::now()).is_empty());
        inbox.pass_stored(Instant::now());
        assert_eq!(inbox.take_time(&topics, Instant::now()).len(), 3);
        assert!(!runs(&mut inbox, true), "a broker might send the stored one again");
        tokio::time::advance(STORED_COME_WITHIN).await;
        assert_eq!((runs(&mut inbox, false), runs(&mut inbox, true)), (true, true));
    }
}
