use std::collections::BTreeMap;

use super::*;
use crate::bridge::{self, Order, Payload, Verb};
use crate::model::Outage;
use crate::mqtt::HomeAssistant;
use crate::mqtt::client::{Delivery, Incoming, ReasonCode};

type Rule = Box<dyn FnMut(&str, Instant) -> Option<ReasonCode>>;

/// A session, and a broker that answers at once as `refuse` says of each topic or filter.
struct Bench {
    session: Session,
    now: Instant,
    stored: BTreeMap<String, String>,
    /// Each topic and payload that was accepted.
    published: Vec<(String, String)>,
    subscribed: Vec<(String, bool)>,
    refuse: Rule,
}

impl Bench {
    fn new(stored: &[(&str, &str)]) -> Self {
        Self::with(&Settings::default(), stored)
    }

    fn with(settings: &Settings, stored: &[(&str, &str)]) -> Self {
        let (now, expiry) = (crate::util::clock::now(), Duration::from_secs(60));
        let bridge = Bridge::new(bridge::Settings { event_expiry: expiry, tag_expiry: expiry, watched: false });
        let topics = Topics::new("b", HomeAssistant::default());
        let mut session = Session::new(settings, topics, bridge, OnlineFlag::default(), now);
        session.connected(Protocol::V5, Limits::NONE, now);
        let stored = stored.iter().map(|(topic, payload)| (topic.to_string(), payload.to_string())).collect();
        Self { session, now, stored, published: Vec::new(), subscribed: Vec::new(), refuse: Box::new(|_, _| None) }
    }

    fn message(topic: &str, payload: &str, retain: bool) -> Incoming {
        let (size, payload) = (payload.len(), payload.to_owned().into());
        Incoming::Message(Delivery { topic: topic.into(), payload, size, retain, ..Delivery::default() })
    }

    fn hear(&mut self, packet: Incoming) {
        self.session.record_input(self.now);
        self.session.take_packet(packet, Duration::ZERO, self.now).unwrap();
    }

    fn run(&mut self, seconds: u64) -> &mut Self {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            let mut answers = Vec::new();
            self.session.transmit(self.now, &mut |packet| match packet {
                Outgoing::Publish(id, it) => {
                    let refusal = (self.refuse)(it.topic, self.now);
                    let text = String::from_utf8_lossy(it.payload).into_owned();
                    self.published.extend(refusal.is_none().then(|| (it.topic.to_owned(), text)));
                    answers.push(Incoming::Ack { id, refusal });
                }
                Outgoing::Subscribe(id, it) => {
                    let (filter, refusal) = (&it.filters[0], (self.refuse)(&it.filters[0], self.now));
                    answers.push(Incoming::Ack { id, refusal });
                    self.subscribed.extend(refusal.is_none().then(|| (filter.clone(), it.qos_1)));
                    let stored = self.stored.iter().filter(|(topic, _)| rumqttc::matches(topic, filter));
                    answers.extend(stored.map(|(topic, payload)| Self::message(topic, payload, true)));
                }
                Outgoing::Unsubscribe(id, _) => answers.push(Incoming::Ack { id, refusal: None }),
                Outgoing::PingReq => answers.push(Incoming::PingResp),
                _ => {}
            });
            if answers.is_empty() {
                let deadline = self.session.deadline(false).max(self.now + Duration::from_micros(1));
                self.now = self.session.pause(self.now).into_iter().fold(deadline.min(end), Instant::min);
                self.session.handle_timeout(false, self.now).unwrap();
            }
            answers.into_iter().for_each(|answer| self.hear(answer));
        }
        self
    }

    fn reconnect(&mut self, cause: ConnectionError) -> &mut Self {
        self.session.lost(&cause, self.now);
        self.session.connected(Protocol::V5, Limits::NONE, self.now);
        self
    }

    fn outage_start(&self, outage: Outage) -> Option<Instant> {
        self.session.bridge.outage_start(outage)
    }

    /// Gives the start of the outage that follows a connection that has worked.
    fn begin_outage(&mut self) -> Option<Instant> {
        self.run(60).reconnect(ConnectionError::Closed);
        Some(self.now)
    }

    fn say_status(&mut self, status: &str, retain: bool) -> &mut Self {
        if retain {
            self.stored.insert(STATUS.into(), status.into());
        }
        self.hear(Self::message(STATUS, status, false));
        self.run(1)
    }

    fn topics(&self, wanted: impl Fn(&str, &str) -> bool) -> Vec<&str> {
        self.published.iter().filter(|(topic, text)| wanted(topic, text)).map(|(topic, _)| &**topic).collect()
    }
}

const STATUS: &str = "homeassistant/status";
const OWN_DISCOVERY: &str = "homeassistant/binary_sensor/b/bridge-state/config";

#[test]
fn a_removed_device_is_erased_by_the_earlier_list_and_no_look_up_matches_a_command() {
    let info = r#"{"devices":{"gone":{"points":{"lamp":{"type":"switch","as":"light","writable":true}}}}}"#;
    let mut bench = Bench::new(&[("b/bridge/info", info), (OWN_DISCOVERY, r#"{"state_topic":"b/bridge/state"}"#)]);
    let erased = bench.run(100).topics(|_, payload| payload.is_empty()).join(" ");
    let expected = "b/bridge/gone_errors b/gone/availability b/gone/lamp homeassistant/event/b/gone-command_failed/config \
                    homeassistant/light/b/gone-lamp/config homeassistant/sensor/b/bridge-gone_errors/config";
    assert_eq!(erased, expected);
    for command in ["b/d/set", "b/d/p/set", "b/d/p/get", "b/bridge/reload/set"] {
        assert_eq!(bench.subscribed.iter().filter(|(filter, _)| rumqttc::matches(command, filter)).count(), 1);
    }
}

#[test]
fn a_name_that_another_bridge_has_is_not_taken_over_until_that_is_erased() {
    let mut bench = Bench::new(&[(OWN_DISCOVERY, r#"{"state_topic":"other/bridge/state"}"#)]);
    let is_discovery = |topic: &str, _: &str| topic.starts_with("homeassistant/");
    assert_eq!(bench.run(100).topics(is_discovery), [""; 0]);
    assert!(bench.published.contains(&("b/bridge/state".into(), "online".into())));
    bench.hear(Bench::message(OWN_DISCOVERY, "", false));
    assert!(bench.run(1).topics(is_discovery).contains(&OWN_DISCOVERY));
}

#[test]
fn nothing_is_announced_before_a_late_broker_has_said_whose_the_name_is() {
    let mut bench = Bench::new(&[(OWN_DISCOVERY, r#"{"state_topic":"other/bridge/state"}"#)]);
    let mut topics = Vec::new();
    for _ in 0..2 {
        for _ in 0..9 {
            bench.session.transmit(bench.now, &mut |packet| {
                if let Outgoing::Publish(_, it) = packet {
                    topics.push(it.topic.to_owned());
                }
            });
            bench.now += Duration::from_secs(1);
            bench.session.handle_timeout(false, bench.now).unwrap();
        }
        bench.session.lost(&ConnectionError::Closed, bench.now);
        bench.session.connected(Protocol::V5, Limits::NONE, bench.now);
    }
    assert!(topics.iter().all(|topic| topic == "b/bridge/probe/set"), "{topics:?}");
    assert_eq!(bench.run(100).topics(|topic, _| topic.starts_with("homeassistant/")), [""; 0]);
    assert!(bench.published.contains(&("b/bridge/state".into(), "online".into())));
}

#[test]
fn a_command_to_a_bridge_under_ours_is_not_answered() {
    let mut bench = Bench::new(&[("b/barn/bridge/state", "offline")]);
    for topic in ["b/barn/door/set", "b/typo/door/set"] {
        bench.run(1).hear(Bench::message(topic, "{}", false));
    }
    assert_eq!(bench.run(1).topics(|topic, _| topic.ends_with("/result")), ["b/typo/door/result"]);
}

#[test]
fn a_refused_subscription_is_an_outage_until_it_is_granted_in_any_form() {
    let mut bench = Bench::new(&[]);
    let granted_from = bench.now + Duration::from_secs(20);
    bench.refuse =
        Box::new(move |filter, now| (filter == "b/+/+/set" && now < granted_from).then_some(ReasonCode(0x80)));
    assert!(bench.run(19).session.bridge.broker_outage().unwrap().contains("b/+/+/set"));
    assert_eq!(bench.run(30).session.bridge.broker_outage(), None);
    assert!(bench.subscribed.contains(&("b/+/+/set".into(), true)));
}

#[test]
fn a_connection_whose_subscriptions_are_never_answered_does_not_lift_an_outage() {
    let mut bench = Bench::new(&[]);
    let start = bench.begin_outage();
    for _ in 0..60 {
        bench.session.transmit(bench.now, &mut |_| ());
        bench.now += Duration::from_secs(1);
        bench.hear(Incoming::PingResp);
        bench.session.handle_timeout(false, bench.now).unwrap();
        assert_eq!(bench.outage_start(Outage::Broker), start);
    }
    assert_eq!(bench.reconnect(ConnectionError::Closed).outage_start(Outage::Broker), start);
}

#[test]
fn an_outage_lasts_until_every_set_topic_is_granted() {
    for (refused, lasts) in [("b/+/+/set", true), ("b/+/set", true), ("b/+/+/get", false)] {
        let mut bench = Bench::new(&[]);
        let start = bench.begin_outage();
        bench.refuse = Box::new(move |filter, _| (filter == refused).then_some(ReasonCode(0x80)));
        bench.run(60).reconnect(ConnectionError::Closed).run(60);
        assert_eq!(bench.outage_start(Outage::Broker), start.filter(|_| lasts), "{refused}");
    }
}

#[test]
fn an_outage_goes_on_through_short_connections_that_bring_only_a_stored_command() {
    let mut bench = Bench::new(&[("b/d/p/set", "ON")]);
    let start = bench.begin_outage();
    for _ in 0..10 {
        assert_eq!(bench.run(4).outage_start(Outage::Broker), None);
        assert_eq!(bench.reconnect(ConnectionError::Closed).outage_start(Outage::Broker), start);
    }
}

#[test]
fn a_new_outage_follows_a_connection_that_has_lasted_or_brought_a_command() {
    let mut bench = Bench::new(&[]);
    bench.run(5).reconnect(ConnectionError::Closed);
    assert_eq!(bench.outage_start(Outage::Broker), Some(bench.now));
    bench.run(1).hear(Bench::message("b/d/p/set", "ON", false));
    bench.reconnect(ConnectionError::Closed);
    assert_eq!(bench.outage_start(Outage::Broker), Some(bench.now));
}

#[test]
fn a_connection_that_falls_silent_has_lasted_only_until_its_last_input() {
    let (mut bench, silence) = (Bench::new(&[]), Duration::from_secs(20));
    let start = bench.begin_outage();
    bench.run(1).now += silence;
    assert_eq!(bench.reconnect(ConnectionError::Silent(silence)).outage_start(Outage::Broker), start);
    bench.run(60).now += silence;
    bench.reconnect(ConnectionError::Silent(silence));
    assert_eq!(bench.outage_start(Outage::Broker), Some(bench.now));
}

#[test]
fn a_reconnection_changes_no_outage_of_home_assistant_whichever_of_its_messages_it_retains() {
    for (retains_birth, retains_will) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut bench = Bench::new(&[]);
        for _ in 0..2 {
            bench.run(1).say_status("online", retains_birth).reconnect(ConnectionError::Closed).run(1);
            assert_eq!(bench.outage_start(Outage::HomeAssistant), None, "{retains_birth} {retains_will}");
            let start = Some(bench.now);
            bench.say_status("offline", retains_will).reconnect(ConnectionError::Closed).run(1);
            assert_eq!(bench.outage_start(Outage::HomeAssistant), start, "{retains_birth} {retains_will}");
        }
    }
}

#[test]
fn a_status_that_was_stored_while_the_bridge_was_away_counts() {
    let mut bench = Bench::new(&[(STATUS, "online")]);
    bench.run(1).say_status("offline", true);
    for (status, is_out) in [("online", false), ("offline", true)] {
        bench.stored.insert(STATUS.into(), status.into());
        bench.reconnect(ConnectionError::Closed).run(1);
        assert_eq!(bench.outage_start(Outage::HomeAssistant).is_some(), is_out);
    }
}

#[test]
fn a_second_will_begins_a_new_outage_only_if_a_birth_may_have_been_missed() {
    let mut bench = Bench::new(&[]);
    let first = Some(bench.run(1).now);
    bench.say_status("offline", false).say_status("offline", false);
    assert_eq!(bench.outage_start(Outage::HomeAssistant), first);
    let second = Some(bench.reconnect(ConnectionError::Closed).run(1).now);
    assert_eq!(bench.say_status("offline", false).outage_start(Outage::HomeAssistant), second);
}

#[test]
fn all_is_published_again_after_a_time_in_which_a_will_or_a_birth_could_not_be_heard() {
    let mut bench = Bench::new(&[("b/bridge/state", "online")]);
    let granted_from = bench.now + Duration::from_secs(50);
    let is_state = |topic: &str, _: &str| topic == "b/bridge/state";
    bench.refuse =
        Box::new(move |name, now| (name == "homeassistant/status" && now < granted_from).then_some(ReasonCode(0x80)));
    assert_eq!(bench.run(49).topics(is_state).len(), 1);
    assert_eq!(bench.run(40).topics(is_state).len(), 2);
}

#[test]
fn under_a_quota_every_result_arrives_once_and_in_order_and_few_are_refused() {
    let mut bench = Bench::new(&[]);
    let (mut tokens, mut last) = (10.0, bench.now);
    let refused = std::rc::Rc::new(std::cell::Cell::new(0));
    let count = refused.clone();
    bench.run(10).refuse = Box::new(move |_, now| {
        tokens = f64::min(10.0, tokens + (now - std::mem::replace(&mut last, now)).as_secs_f64() * 10.0);
        let is_over = tokens < 1.0;
        tokens -= f64::from(!is_over);
        count.set(count.get() + usize::from(is_over));
        is_over.then_some(ReasonCode::QUOTA)
    });
    let devices: Vec<_> = (0..100).map(|number| format!("d{number}")).collect();
    devices.iter().for_each(|id| bench.session.bridge.submit(Order::new(id, "p", Verb::Get, Payload::parse(b""))));
    let results: Vec<_> = devices.iter().map(|id| format!("b/{id}/p/result")).collect();
    assert_eq!(bench.run(30).topics(|topic, _| topic.ends_with("/result")), results);
    assert!(refused.get() < 150, "{}", refused.get());
}

#[test]
fn where_nothing_is_stored_the_states_follow_discovery_twice_more() {
    for (stored, expected) in [(&[][..], 3), (&[("b/bridge/state", "online")], 1)] {
        assert_eq!(Bench::new(stored).run(50).topics(|topic, _| topic == "b/bridge/state").len(), expected);
    }
}

#[test]
fn a_ping_is_sent_while_the_rate_holds_all_else_back() {
    let mut bench = Bench::with(&Settings { max_rate: Some(0.001), ..Settings::default() }, &[]);
    bench.run(1).now += Duration::from_secs(300);
    assert!(bench.session.pause(bench.now).is_some());
    let mut pings = 0;
    bench.session.transmit(bench.now, &mut |packet| pings += u32::from(matches!(packet, Outgoing::PingReq)));
    assert_eq!(pings, 1);
}

#[test]
fn a_stop_ends_with_offline() {
    let mut bench = Bench::new(&[]);
    bench.session.stop();
    assert!(bench.run(1).session.has_stopped());
    assert_eq!(bench.published.last().unwrap(), &("b/bridge/state".into(), "offline".into()));
}
