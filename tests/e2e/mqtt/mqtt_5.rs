//! What only MQTT 5 has: response topics, and the retain flag of a live command.

use std::time::Duration;

use rumqttc::v5::mqttbytes::QoS;
use rumqttc::v5::mqttbytes::v5::{Packet, Publish, PublishProperties};
use rumqttc::v5::{Client, Connection, Event, MqttOptions};

use crate::support::{Process, Sim, Site, Verdict, device, eventually};

fn start(site: Site) -> (Site, Sim, Process) {
    let sim = Sim::tcp("laurent", &[]);
    site.configure_with("version: 5", "", &[device("garage", "laurent", &sim, "")]);
    let bridge = site.start("garage bridge/state");
    (site, sim, bridge)
}

struct Asker(Client, Connection);

impl Asker {
    fn subscribe(site: &Site, filter: &str) -> Self {
        let mut options = MqttOptions::new("asker", "127.0.0.1", site.broker.port);
        options.set_max_packet_size(Some(1 << 20));
        let (client, connection) = Client::new(options, 100);
        client.subscribe(filter, QoS::AtLeastOnce).unwrap();
        Self(client, connection)
    }

    fn ask(&self, topic: &str, payload: &'static str, respond_to: &str) {
        let (response_topic, correlation_data) = (Some(respond_to.into()), Some(vec![0, 255].into()));
        let properties = PublishProperties { response_topic, correlation_data, ..Default::default() };
        self.0.publish_with_properties(topic, QoS::AtLeastOnce, false, payload, properties).unwrap();
    }

    fn publish_retained(site: &Site, payload: &'static str) -> Self {
        let mut asker = Self::subscribe(site, "nothing");
        asker.0.publish("fieldbridge/garage/relay_1/set", QoS::AtLeastOnce, true, payload).unwrap();
        asker.1.iter().find(|event| matches!(event, Ok(Event::Incoming(Packet::PubAck(_)))));
        asker
    }

    fn next(&mut self) -> Publish {
        loop {
            if let Event::Incoming(Packet::Publish(message)) =
                self.1.recv_timeout(Duration::from_secs(40)).unwrap().unwrap()
            {
                return message;
            }
        }
    }
}

#[test]
fn a_response_topic_gets_the_result_with_its_correlation_data_unless_it_is_the_bridges_own() {
    let (site, sim, bridge) = start(Site::new());
    let mut asker = Asker::subscribe(&site, "replies/#");
    let too_deep = format!("replies{}", "/a".repeat(250));
    let forbidden = ["fieldbridge/garage/lcd_line_1/set", "fieldbridge", "homeassistant/switch/x/config", &too_deep];
    forbidden.iter().for_each(|topic| asker.ask("fieldbridge/garage/input_1/set", "ON", topic));
    for verb in ["set", "get"] {
        asker.ask(&format!("fieldbridge/garage/relay_1/{verb}"), "ON", "replies/1");
        let response = asker.next();
        assert_eq!(response.payload, r#"{"ok":true}"#);
        assert_eq!(response.properties.unwrap().correlation_data.unwrap(), &[0, 255][..]);
    }
    assert_eq!(site.client.set("garage/relay_2", "ON"), "ok");
    assert_eq!(site.client.payloads(0, "garage/relay_1/result"), [r#"{"ok":true}"#]);
    assert_eq!(site.client.payloads(0, "garage/input_1/result").len(), forbidden.len());
    assert_eq!(bridge.err.count("lost the broker"), 0);
    assert!(forbidden.iter().all(|topic| site.client.latest(topic.trim_start_matches("fieldbridge/")).is_none()));
    bridge.err.wait_for("no response goes to");
    assert_eq!(sim.did(), ["relay_1 1", "relay_2 1"]);
}

fn refuses_live_retained_commands(site: Site) {
    let (site, sim, _bridge) = start(site);
    let _over_mqtt_5 = Asker::publish_retained(&site, "ON");
    site.client.publish("fieldbridge/garage/relay_3/set", "ON", true);
    for point in ["relay_1", "relay_3"] {
        assert_eq!(site.client.json(&format!("garage/{point}/result"))["error"], "retained");
    }
    site.client.publish("fieldbridge/garage/relay_1/set", "", true);
    assert_eq!(site.client.set("garage/relay_2", "ON"), "ok");
    assert_eq!(site.client.payloads(0, "garage/relay_1/result").len(), 1, "clearing it is no command");
    assert_eq!(sim.did(), ["relay_2 1"]);
}

#[test]
fn a_live_retained_command_is_refused_whichever_version_its_sender_speaks() {
    refuses_live_retained_commands(Site::new());
}

#[test]
#[cfg(feature = "embedded-broker")]
fn the_embedded_broker_shows_the_retain_flag_too() {
    refuses_live_retained_commands(Site::with(crate::support::Broker::embedded("")));
}

#[test]
fn on_3_1_1_a_live_retained_command_runs_and_the_log_has_no_warning_of_that() {
    let (site, sim) = (Site::new(), Sim::tcp("laurent", &[]));
    site.configure_with("version: 3.1.1", "", &[device("garage", "laurent", &sim, "")]);
    let bridge = site.start("garage bridge/state");
    site.client.publish("fieldbridge/garage/relay_1/set", "ON", true);
    assert_eq!(site.client.json("garage/relay_1/result")["ok"], true);
    assert_eq!(bridge.err.count("retain flag"), 0);
}

#[test]
fn a_stored_command_does_not_run_however_late_the_broker_hands_it_over() {
    let mut stored = None;
    let site = Site::behind(move |packet| {
        if packet.topic().ends_with("relay_1/set") {
            stored = Some(packet.bytes.clone());
            return Verdict::Drop;
        }
        if packet.topic().ends_with("relay_2/set") {
            packet.bytes.splice(..0, stored.take().unwrap());
        }
        Verdict::Pass
    });
    let sim = Sim::tcp("laurent", &[]);
    Asker::publish_retained(&site, "ON");
    site.configure_with("version: 5", "", &[device("garage", "laurent", &sim, "")]);
    let _bridge = site.start("garage bridge/state");
    eventually(|| "the list of devices".into(), || site.client.latest("bridge/info"));
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(site.client.set("garage/relay_2", "ON"), "ok");
    assert_eq!(site.client.json("garage/relay_1/result")["error"], "retained");
    assert_eq!(sim.did(), ["relay_2 1"]);
}
