//! From the messages on one connection to commands, each at most once.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use crate::bridge::{Order, Payload, ReplyTo, ReturnAddress};
use crate::model::quoted;
use crate::mqtt::Topics;
use crate::mqtt::client::{Delivery, Subscription};
use crate::mqtt::request::{Purpose, Request};
use crate::mqtt::topics::MAX_TOPIC_LEVELS;
use crate::util::LogThrottle;

/// A result's topic is longer than its command's, and must still be a valid one. Also for correlation data.
pub const MAX_TOPIC_BYTES: usize = 1024;
const MAX_RETAINED_TOPICS: usize = 1024;

/// Tells a broker's repeat of a message from a new one that has the same packet id.
pub struct Redeliveries {
    hasher: RandomState,
    /// By packet id. Only the pages that are used take memory.
    fingerprints: Vec<u32>,
}

impl Redeliveries {
    pub fn new() -> Self {
        Self { hasher: RandomState::new(), fingerprints: vec![0; 1 << 16] }
    }

    pub fn is_repeat(&mut self, id: u16, message: &Delivery) -> bool {
        let fingerprint = self.hasher.hash_one((&message.topic, &message.payload)) as u32 | 1;
        let last = std::mem::replace(&mut self.fingerprints[usize::from(id)], fingerprint);
        message.duplicate && last == fingerprint
    }
}

/// A command with the retain flag is marked, so that the bridge refuses it.
///
/// A stored command always has the flag. A live one keeps it only on MQTT 5, where the subscriptions ask for that:
/// a link between two brokers delivers a stored command as a live one each time the link returns.
#[derive(Default)]
pub struct Inbox {
    granted: HashSet<Vec<String>>,
    /// The filters that the broker has not granted in any form, and why.
    denied: BTreeMap<Vec<String>, String>,
    /// The topics on which the broker was found to hold a command.
    retained_topics: HashSet<String>,
}

impl Inbox {
    pub fn subscriptions(topics: &Topics) -> Vec<Request> {
        let kind = Subscription { qos_1: true, keeps_retain_flag: true, ..Subscription::default() };
        let subscribe = |filter| Request::Subscribe(Purpose::Commands, Subscription { filters: vec![filter], ..kind });
        topics.command_filters().into_iter().map(subscribe).collect()
    }

    /// What to ask for meanwhile. A cluster that has lost a node may grant only QoS 0.
    pub fn handle_denied(&mut self, wanted: Subscription, reason: String) -> Option<Request> {
        if self.granted.contains(&wanted.filters) {
            return None;
        }
        let is_first = self.denied.insert(wanted.filters.clone(), reason).is_none();
        is_first.then_some(Request::Subscribe(Purpose::Commands, Subscription { qos_1: false, ..wanted }))
    }

    /// Why commands cannot arrive, if they cannot.
    pub fn subscription_error(&self, topics: &Topics) -> Option<String> {
        let set_filters = topics.command_filters().into_iter().filter(|filter| filter.ends_with("/set"));
        let lacking: Vec<_> = set_filters.map(|filter| vec![filter]).filter(|it| !self.granted.contains(it)).collect();
        let (filters, reason) = match lacking.iter().find_map(|filters| self.denied.get_key_value(filters)) {
            Some((filters, reason)) => (filters, reason.as_str()),
            None => (lacking.first()?, "the broker has not granted it yet"),
        };
        Some(format!("no command reaches the bridge, for lack of a subscription to `{}`: {reason}", filters.concat()))
    }

    /// The subscription at QoS 1 that is to replace one at QoS 0.
    pub fn handle_granted(&mut self, granted: Subscription) -> Option<Request> {
        self.denied.remove(&granted.filters);
        self.granted.insert(granted.filters.clone());
        (!granted.qos_1).then_some(Request::Subscribe(Purpose::Commands, Subscription { qos_1: true, ..granted }))
    }

    /// The command that a message is, if it is one.
    pub fn parse_command<'a>(
        &mut self,
        message: &'a Delivery,
        topics: &Topics,
        warnings: &mut LogThrottle,
        now: Instant,
    ) -> Option<Order<'a>> {
        let (device, point, verb) = topics.parse_command(&message.topic)?;
        if message.size == 0 && (self.retained_topics.remove(&message.topic) || message.retain) {
            return None;
        }
        if message.retain && self.retained_topics.len() < MAX_RETAINED_TOPICS {
            self.retained_topics.insert(message.topic.clone());
        }
        let payload = match message.size == message.payload.len() {
            true => Payload::parse(&message.payload),
            false => Payload::too_large(message.size),
        };
        let reply = return_address(message, topics, warnings, now).map(ReplyTo::Address);
        let order = Order::new(device, point, verb, payload);
        Some(Order { retained: message.retain, lifetime: message.expiry, reply, ..order })
    }
}

fn return_address(
    message: &Delivery,
    topics: &Topics,
    warnings: &mut LogThrottle,
    now: Instant,
) -> Option<Box<ReturnAddress>> {
    let topic = message.response_topic.as_ref()?;
    let correlation = message.correlation.as_deref();
    if topic.len().max(correlation.map_or(0, <[u8]>::len)) > MAX_TOPIC_BYTES || !topics.may_respond_to(topic) {
        let warning = format!(
            "no response goes to {}: use a topic outside the base topic and the discovery prefix, without wildcards \
             and of up to {MAX_TOPIC_LEVELS} levels, and keep it and the correlation data to {MAX_TOPIC_BYTES} bytes",
            quoted(topic)
        );
        warnings.warn("response topic", now, warning);
        return None;
    }
    Some(Box::new(ReturnAddress { place: topic.clone(), correlation: correlation.map(<[u8]>::to_vec) }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mqtt::HomeAssistant;

    fn command(payload: &'static str) -> Delivery {
        Delivery { topic: "b/d/p/set".into(), payload: payload.into(), size: payload.len(), ..Delivery::default() }
    }

    #[test]
    fn only_a_flagged_copy_under_the_same_packet_id_is_a_repeat() {
        let (mut repeats, again) = (Redeliveries::new(), |payload| Delivery { duplicate: true, ..command(payload) });
        let are_repeats =
            [(1, command("ON")), (1, command("ON")), (1, again("ON")), (2, again("ON")), (1, again("OFF"))]
                .map(|(id, message)| repeats.is_repeat(id, &message));
        assert_eq!(are_repeats, [false, false, true, false, false]);
    }

    #[test]
    fn a_flagged_command_is_marked_and_clearing_it_is_no_command() {
        let (mut inbox, topics) = (Inbox::default(), Topics::new("b", HomeAssistant::default()));
        let mut is_marked = |payload, retain| {
            let message = Delivery { retain, ..command(payload) };
            let order = inbox.parse_command(&message, &topics, &mut crate::mqtt::hourly_warnings(), Instant::now());
            order.map(|order| order.retained)
        };
        assert_eq!(is_marked("ON", true), Some(true));
        assert_eq!(is_marked("ON", false), Some(false));
        assert_eq!(is_marked("", false), None, "MQTT 3.1.1 hides the flag of the message that clears it");
        assert_eq!(is_marked("", true), None);
        assert_eq!(is_marked("", false), Some(false));
    }
}
