//! Tests the session and its dispatcher against a real bridge and a scripted broker, without I/O.

use std::collections::BTreeMap;
use std::time::Instant;

use super::*;
use crate::bridge::{self, CommandRequest, Payload, Verb};
use crate::model::Outage;
use crate::mqtt::HomeAssistant;
use crate::mqtt::client::{Delivery, Incoming, Limits, Outgoing, Protocol};

/// Says whether the broker refuses a topic or a filter at a time, and with which reason code.
type RefusalRule = Box<dyn FnMut(&str, Instant) -> Option<ReasonCode>>;

/// A session, and a broker that answers at once.
struct Bench {
    dispatcher: Dispatcher,
    bridge: Arc<Bridge>,
    now: Instant,
    /// The broker's retained messages. What the session publishes is not added to them.
    retained: BTreeMap<String, String>,
    /// The topic and payload of each publish that was accepted.
    published: Vec<(String, String)>,
    /// The filter of each subscription that was granted, and whether it was at QoS 1.
    subscribed: Vec<(String, bool)>,
    refuse: RefusalRule,
}

impl Bench {
    fn new(retained: &[(&str, &str)]) -> Self {
        Self::with_settings(&Settings::default(), retained)
    }

    fn with_settings(settings: &Settings, retained: &[(&str, &str)]) -> Self {
        let now = now();
        let expiry = Duration::from_secs(60);
        let bridge = Bridge::new(bridge::Settings { event_expiry: expiry, tag_expiry: expiry, has_status_page: false });
        let session = Session::new(settings, Topics::new("b", HomeAssistant::default()), OnlineFlag::default(), now);
        let mut dispatcher = Dispatcher::new(session, bridge.clone());
        dispatcher.handle_connected(Protocol::V5, Limits::NONE, now);
        Self {
            dispatcher,
            bridge,
            now,
            retained: retained.iter().map(|(topic, payload)| (topic.to_string(), payload.to_string())).collect(),
            published: Vec::new(),
            subscribed: Vec::new(),
            refuse: Box::new(|_, _| None),
        }
    }

    fn message(topic: &str, payload: &str, retain: bool) -> Incoming {
        let size = payload.len();
        let payload = payload.to_owned().into();
        Incoming::Message(Delivery { topic: topic.into(), payload, size, retain, ..Delivery::default() })
    }

    fn receive(&mut self, packet: Incoming) {
        self.dispatcher.session.record_input(self.now);
        self.dispatcher.handle_packet(&packet, Duration::ZERO, self.now).unwrap();
    }

    /// Lets the session send, and returns the broker's answers.
    fn transmit(&mut self) -> Vec<Incoming> {
        let mut answers = Vec::new();
        self.dispatcher.transmit(self.now, &mut |packet| match packet {
            Outgoing::Publish(id, publication) => {
                let refusal = (self.refuse)(publication.topic, self.now);
                if refusal.is_none() {
                    let payload = String::from_utf8_lossy(publication.payload).into_owned();
                    self.published.push((publication.topic.to_owned(), payload));
                }
                answers.push(Incoming::Ack { id, refusal });
            }
            Outgoing::Subscribe(id, subscription) => {
                let filter = &subscription.filters[0];
                let refusal = (self.refuse)(filter, self.now);
                if refusal.is_none() {
                    self.subscribed.push((filter.clone(), subscription.qos_1));
                }
                answers.push(Incoming::Ack { id, refusal });
                let matching = self.retained.iter().filter(|(topic, _)| rumqttc::matches(topic, filter));
                answers.extend(matching.map(|(topic, payload)| Self::message(topic, payload, true)));
            }
            Outgoing::Unsubscribe(id, _) => answers.push(Incoming::Ack { id, refusal: None }),
            Outgoing::PingReq => answers.push(Incoming::PingResp),
            _ => {}
        });
        answers
    }

    fn run(&mut self, seconds: u64) -> &mut Self {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            let answers = self.transmit();
            if answers.is_empty() {
                let deadline = self.dispatcher.deadline(false).unwrap().max(self.now + Duration::from_micros(1));
                let pause_end = self.dispatcher.session.paused_until(self.now).unwrap_or(end);
                self.now = deadline.min(pause_end).min(end);
                self.dispatcher.handle_timeout(false, self.now).unwrap();
            }
            for answer in answers {
                self.receive(answer);
            }
        }
        self
    }

    fn reconnect(&mut self, error: ConnectionError) -> &mut Self {
        self.reconnect_with(Protocol::V5, error)
    }

    fn reconnect_with(&mut self, protocol: Protocol, error: ConnectionError) -> &mut Self {
        self.dispatcher.handle_disconnect(&error, self.now);
        self.dispatcher.handle_connected(protocol, Limits::NONE, self.now);
        self
    }

    fn outage_start(&self, outage: Outage) -> Option<Instant> {
        self.bridge.outage_start(outage)
    }

    /// Loses a connection that has worked, and returns the start of the outage that follows.
    fn begin_outage(&mut self) -> Option<Instant> {
        self.run(60).reconnect(ConnectionError::Closed);
        Some(self.now)
    }

    /// Publishes a status as Home Assistant does.
    fn publish_status(&mut self, status: &str, retain: bool) -> &mut Self {
        if retain {
            self.retained.insert(STATUS.into(), status.into());
        }
        self.receive(Self::message(STATUS, status, false));
        self.run(1)
    }

    /// For each subscription to this filter that was granted, whether it was at QoS 1.
    fn qos_1_grants(&self, filter: &str) -> Vec<bool> {
        self.subscribed.iter().filter(|(granted, _)| granted == filter).map(|(_, is_qos_1)| *is_qos_1).collect()
    }

    /// Returns the topics of the accepted publishes whose topic and payload are `wanted`.
    fn topics(&self, wanted: impl Fn(&str, &str) -> bool) -> Vec<&str> {
        self.published.iter().filter(|(topic, text)| wanted(topic, text)).map(|(topic, _)| &**topic).collect()
    }
}

const STATUS: &str = "homeassistant/status";
const OWN_DISCOVERY: &str = "homeassistant/binary_sensor/b/bridge-state/config";

#[test]
fn a_removed_device_is_erased_by_the_previous_info_and_no_extra_subscription_matches_a_command() {
    let info = r#"{"devices":{"gone":{"points":{"lamp":{"type":"switch","as":"light","writable":true}}}}}"#;
    let mut bench = Bench::new(&[("b/bridge/info", info), (OWN_DISCOVERY, r#"{"state_topic":"b/bridge/state"}"#)]);
    let erased = bench.run(100).topics(|_, payload| payload.is_empty()).join(" ");
    let expected = "homeassistant/event/b/gone-command_failed/config homeassistant/light/b/gone-lamp/config \
                    homeassistant/sensor/b/bridge-gone_errors/config homeassistant/sensor/b/bridge-gone_failed_requests/config \
                    b/bridge/gone_errors b/bridge/gone_failed_requests b/gone/availability b/gone/lamp";
    assert_eq!(erased, expected);
    for command in ["b/d/set", "b/d/p/set", "b/d/p/get", "b/bridge/reload/set"] {
        assert_eq!(bench.subscribed.iter().filter(|(filter, _)| rumqttc::matches(command, filter)).count(), 1);
    }
}

#[test]
fn another_bridges_node_id_is_not_taken_over_until_its_discovery_is_erased() {
    let mut bench = Bench::new(&[(OWN_DISCOVERY, r#"{"state_topic":"other/bridge/state"}"#)]);
    let is_discovery = |topic: &str, _: &str| topic.starts_with("homeassistant/");
    assert_eq!(bench.run(100).topics(is_discovery), [""; 0]);
    assert!(bench.published.contains(&("b/bridge/state".into(), "online".into())));
    bench.receive(Bench::message(OWN_DISCOVERY, "", false));
    assert!(bench.run(1).topics(is_discovery).contains(&OWN_DISCOVERY));
}

#[test]
fn nothing_is_announced_until_a_slow_broker_has_shown_who_owns_the_node_id() {
    let mut bench = Bench::new(&[(OWN_DISCOVERY, r#"{"state_topic":"other/bridge/state"}"#)]);
    let mut topics = Vec::new();
    for _ in 0..2 {
        for _ in 0..9 {
            bench.dispatcher.transmit(bench.now, &mut |packet| {
                if let Outgoing::Publish(_, publication) = packet {
                    topics.push(publication.topic.to_owned());
                }
            });
            bench.now += Duration::from_secs(1);
            bench.dispatcher.handle_timeout(false, bench.now).unwrap();
        }
        bench.dispatcher.handle_disconnect(&ConnectionError::Closed, bench.now);
        bench.dispatcher.handle_connected(Protocol::V5, Limits::NONE, bench.now);
    }
    assert!(topics.iter().all(|topic| topic == "b/bridge/probe/set"), "{topics:?}");
    assert_eq!(bench.run(100).topics(|topic, _| topic.starts_with("homeassistant/")), [""; 0]);
    assert!(bench.published.contains(&("b/bridge/state".into(), "online".into())));
}

#[test]
fn a_command_to_a_nested_bridge_is_not_answered() {
    let mut bench = Bench::new(&[("b/barn/bridge/state", "offline")]);
    for topic in ["b/barn/door/set", "b/typo/door/set"] {
        bench.run(1).receive(Bench::message(topic, "{}", false));
    }
    assert_eq!(bench.run(1).topics(|topic, _| topic.ends_with("/result")), ["b/typo/door/result"]);
}

#[test]
fn a_refused_subscription_is_an_outage_until_it_is_granted_and_regains_qos_1_only_on_mqtt_5() {
    for (protocol, grants) in [(Protocol::V5, &[false, true][..]), (Protocol::V311, &[false])] {
        let mut bench = Bench::new(&[]);
        bench.reconnect_with(protocol, ConnectionError::Closed);
        let granted_from = bench.now + Duration::from_secs(20);
        bench.refuse =
            Box::new(move |filter, now| (filter == "b/+/+/set" && now < granted_from).then_some(ReasonCode(0x80)));
        assert!(bench.run(19).bridge.broker_outage().unwrap().contains("b/+/+/set"));
        assert_eq!(bench.run(30).bridge.broker_outage(), None);
        assert_eq!(bench.qos_1_grants("b/+/+/set"), grants);
    }
}

#[test]
fn only_a_cluster_on_mqtt_3_1_1_is_asked_for_commands_at_qos_0() {
    for (url, protocol, is_qos_1) in [
        ("['mqtt://a', 'mqtt://b']", Protocol::V311, false),
        ("['mqtt://a', 'mqtt://b']", Protocol::V5, true),
        ("'mqtt://a'", Protocol::V311, true),
    ] {
        let config = crate::test_support::config(format!("devices: {{}}\nmqtt: {{url: {url}}}").as_bytes()).unwrap();
        let mut bench = Bench::with_settings(&config.mqtt, &[]);
        bench.reconnect_with(protocol, ConnectionError::Closed).run(100);
        for filter in ["b/+/+/set", "b/+/+/get", "b/+/set"] {
            assert_eq!(bench.qos_1_grants(filter), [is_qos_1], "{url} on {protocol}");
        }
    }
}

#[test]
fn a_connection_whose_subscriptions_are_never_answered_does_not_lift_an_outage() {
    let mut bench = Bench::new(&[]);
    let start = bench.begin_outage();
    for _ in 0..60 {
        bench.dispatcher.transmit(bench.now, &mut |_| ());
        bench.now += Duration::from_secs(1);
        bench.receive(Incoming::PingResp);
        bench.dispatcher.handle_timeout(false, bench.now).unwrap();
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
fn an_outage_goes_on_through_short_connections_that_bring_only_a_retained_command() {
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
    bench.run(1).receive(Bench::message("b/d/p/set", "ON", false));
    bench.reconnect(ConnectionError::Closed);
    assert_eq!(bench.outage_start(Outage::Broker), Some(bench.now));
}

#[test]
fn a_connection_that_falls_silent_has_lasted_only_until_its_last_input() {
    let mut bench = Bench::new(&[]);
    let silence = Duration::from_secs(20);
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
            bench.run(1).publish_status("online", retains_birth).reconnect(ConnectionError::Closed).run(1);
            assert_eq!(bench.outage_start(Outage::HomeAssistant), None, "{retains_birth} {retains_will}");
            let start = Some(bench.now);
            bench.publish_status("offline", retains_will).reconnect(ConnectionError::Closed).run(1);
            assert_eq!(bench.outage_start(Outage::HomeAssistant), start, "{retains_birth} {retains_will}");
        }
    }
}

#[test]
fn a_status_that_was_retained_while_the_bridge_was_disconnected_counts() {
    let mut bench = Bench::new(&[(STATUS, "online")]);
    bench.run(1).publish_status("offline", true);
    for (status, is_offline) in [("online", false), ("offline", true)] {
        bench.retained.insert(STATUS.into(), status.into());
        bench.reconnect(ConnectionError::Closed).run(1);
        assert_eq!(bench.outage_start(Outage::HomeAssistant).is_some(), is_offline);
    }
}

#[test]
fn a_second_will_begins_a_new_outage_only_if_a_birth_may_have_been_missed() {
    let mut bench = Bench::new(&[]);
    let first = Some(bench.run(1).now);
    bench.publish_status("offline", false).publish_status("offline", false);
    assert_eq!(bench.outage_start(Outage::HomeAssistant), first);
    let second = Some(bench.reconnect(ConnectionError::Closed).run(1).now);
    assert_eq!(bench.publish_status("offline", false).outage_start(Outage::HomeAssistant), second);
}

#[test]
fn everything_is_published_again_if_a_will_or_a_birth_may_have_been_missed() {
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
    let mut tokens = 10.0;
    let mut last_refill = bench.now;
    let refused = std::rc::Rc::new(std::cell::Cell::new(0));
    let count = refused.clone();
    bench.run(10).refuse = Box::new(move |_, now| {
        let elapsed = now - last_refill;
        last_refill = now;
        tokens = f64::min(10.0, tokens + elapsed.as_secs_f64() * 10.0);
        let is_over = tokens < 1.0;
        if is_over {
            count.set(count.get() + 1);
        } else {
            tokens -= 1.0;
        }
        is_over.then_some(ReasonCode::QUOTA)
    });
    let devices: Vec<_> = (0..100).map(|number| format!("d{number}")).collect();
    for id in &devices {
        bench.bridge.submit(CommandRequest::new(id, "p", Verb::Get, Payload::parse(b"")));
    }
    let results: Vec<_> = devices.iter().map(|id| format!("b/{id}/p/result")).collect();
    assert_eq!(bench.run(30).topics(|topic, _| topic.ends_with("/result")), results);
    assert!(refused.get() < 150, "{}", refused.get());
}

#[test]
fn where_nothing_is_retained_the_states_are_repeated_twice_after_discovery() {
    for (retained, expected) in [(&[][..], 3), (&[("b/bridge/state", "online")], 1)] {
        assert_eq!(Bench::new(retained).run(50).topics(|topic, _| topic == "b/bridge/state").len(), expected);
    }
}

#[test]
fn a_ping_is_sent_while_the_rate_holds_all_else_back() {
    let mut bench = Bench::with_settings(&Settings { max_rate: Some(0.001), ..Settings::default() }, &[]);
    bench.run(1).now += Duration::from_secs(300);
    assert!(bench.dispatcher.session.paused_until(bench.now).is_some());
    let mut pings = 0;
    bench.dispatcher.transmit(bench.now, &mut |packet| pings += u32::from(matches!(packet, Outgoing::PingReq)));
    assert_eq!(pings, 1);
}

#[test]
fn a_shutdown_ends_with_offline() {
    let mut bench = Bench::new(&[]);
    bench.dispatcher.session.begin_shutdown();
    assert!(bench.run(1).dispatcher.session.has_stopped());
    assert_eq!(bench.published.last().unwrap(), &("b/bridge/state".into(), "offline".into()));
}

#[test]
fn a_row_that_is_always_refused_holds_up_the_record_only_until_it_is_dropped() {
    let mut bench = Bench::new(&[]);
    bench.refuse = Box::new(|topic, _| (topic == "b/denied/record").then_some(ReasonCode(0x87)));
    let add_rows = |bench: &Bench, device: &str, rows: usize| {
        for _ in 0..rows {
            let keys = format!(r#""values":{{"a":"{}"}}"#, "x".repeat(10_000));
            bench
                .bridge
                .with_journal(|journal| journal.add(&device.into(), std::time::SystemTime::now(), keys, bench.now));
        }
    };
    add_rows(&bench, "denied", 1);
    add_rows(&bench, "d", 10);
    assert_eq!(bench.run(100).topics(|topic, _| topic.ends_with("/record")), [""; 0]);
    // Without a store, the limit is that of the rows in memory.
    add_rows(&bench, "d", 300);
    assert_eq!(bench.run(100).topics(|_, payload| payload.contains(r#""seq":310,"#)), ["b/d/record"]);
    bench.refuse = Box::new(|_, _| None);
    add_rows(&bench, "denied", 1);
    assert_eq!(bench.run(1).topics(|_, payload| payload.contains(r#""seq":2,"lost":1,"#)), ["b/denied/record"]);
}
