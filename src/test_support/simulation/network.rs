//! Puts the real uplink and the model broker between the bridge and the checker, and injects their faults.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::Simulation;
use super::broker::{Broker, Faults};
use super::packets::Message;
use super::site::{Write, pick};
use crate::mqtt::{OnlineFlag, Topics, Uplink};
use crate::test_support::config;

/// The base topic, with the slash that follows it.
pub const BASE: &str = "fieldbridge/";
const NODES: [&str; 2] = ["one", "two"];

/// The model broker, and the uplink that connects the bridge to it.
pub struct Network {
    pub broker: Broker,
    /// The running uplink's task, and the sender whose drop stops it.
    uplink: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Network {
    pub fn new(broker: Broker) -> Self {
        Self { broker, uplink: None }
    }
}

/// Returns the will of an old connection, which a broker may publish after the bridge has reconnected.
fn late_will() -> Message {
    Message { topic: format!("{BASE}bridge/state"), payload: "offline".into(), retain: true }
}

impl Simulation {
    /// Starts the uplink. In a run without a broker, it sets the bridge up as if it were connected.
    pub(super) fn start_uplink(&mut self) {
        let Some(network) = &mut self.network else {
            self.bridge.set_connected(true);
            self.bridge.set_broker_outage(self.has_outage.then_some("it is away"));
            return self.bridge.release_events();
        };
        let config = config(b"devices: {}\nmqtt: {url: ['mqtt://one', 'mqtt://two']}").unwrap();
        let topics = Topics::new(&config.mqtt.base_topic, config.home_assistant);
        let uplink = Uplink::new(&config.mqtt, topics, self.bridge.clone(), OnlineFlag::default()).unwrap();
        let (stop, stopped) = oneshot::channel();
        network.uplink = Some((stop, tokio::spawn(uplink.serve(async { _ = stopped.await }))));
    }

    pub(super) async fn stop_uplink(&mut self) {
        if let Some((stop, task)) = self.network.as_mut().and_then(|network| network.uplink.take()) {
            drop(stop);
            self.run_until(async { task.await.unwrap() }).await;
        }
    }

    /// Publishes a command to the point's set-topic or to its device's. Returns false if the bridge is not subscribed.
    pub(super) fn publish_command(&mut self, write: &Write, id: u64) -> bool {
        let (device, point) = write.path.split_once('/').unwrap();
        let (topic, payload) = match self.random.bool() {
            true => (format!("{BASE}{}/set", write.path), serde_json::json!({"value": write.payload, "id": id})),
            false => (format!("{BASE}{device}/set"), serde_json::json!({point: write.payload, "id": id})),
        };
        let message = Message { topic, payload: payload.to_string(), retain: false };
        self.network.as_mut().is_some_and(|network| network.broker.publish(&message))
    }

    /// Puts a command into the bridge's socket without delay.
    /// Nobody waits for it, because it is meant to go stale there.
    pub(super) fn send_command_that_will_be_stale(&mut self) {
        let Some(network) = &mut self.network else { return };
        // An OFF never goes stale.
        let writes: Vec<_> = self.site.writes.iter().filter(|write| write.payload != "OFF").cloned().collect();
        let write = pick(&mut self.random, &writes);
        let faults = std::mem::take(&mut network.broker.faults);
        network.broker.publish(&Message {
            topic: format!("{BASE}{}/set", write.path),
            payload: write.payload,
            retain: false,
        });
        network.broker.flush();
        network.broker.faults = faults;
    }

    /// Injects one random fault into the broker or the network.
    pub(super) async fn inject_network_fault(&mut self) {
        let Some(Network { broker, .. }) = &mut self.network else { return };
        let random = &mut self.random;
        let faults = &mut broker.faults;
        let millis = |random: &mut fastrand::Rng| Duration::from_millis(pick(random, &[0, 30, 400, 3000]));
        let kind = random.u8(..13);
        match kind {
            0 => {
                // The latency only grows here, because a sudden drop would reorder the packets that are under way.
                faults.latency = faults.latency.max(millis(random));
                faults.retained_delay = millis(random) * 2;
            }
            1 => {
                faults.redelivers = random.bool();
                faults.refuses_qos_1_subscriptions = random.bool();
            }
            2 | 3 => faults.breaks_after = Some(random.usize(..400)),
            4 => {
                // The record's topic is spared, because a broker that drops rows silently looks like one that
                // takes them.
                let wide = if self.site.is_recorded { "/availability" } else { "/d0/" };
                let part =
                    pick(random, &["/rfid", "/result", wide, "homeassistant/", &self.site.inputs[0].path]).to_owned();
                faults.denies = Some((part, random.bool()));
            }
            5 => faults.denies = None,
            6 => {
                let write = pick(random, &self.site.writes);
                broker.retained.insert(format!("{BASE}{}/set", write.path), write.payload);
            }
            7 => {
                let birth = Message { topic: "homeassistant/status".into(), payload: "online".into(), retain: false };
                broker.publish(&birth);
            }
            8 => broker.set_dead_nodes(&[pick(random, &NODES)]),
            9 => _ = broker.publish(&late_will()),
            // These codes stand for an expired login, a shutdown, a quota and a move to another server.
            10 => faults.disconnect_codes = vec![pick(random, &[0x87, 0x8b, 0x97, 0x9d]); random.usize(1..=4)],
            11 => {
                faults.refuses_all_subscriptions = true;
                broker.set_dead_nodes(&[pick(random, &NODES)]);
                self.run_for_up_to(20_000).await;
                let broker = &mut self.network.as_mut().unwrap().broker;
                broker.publish(&late_will());
                broker.faults.refuses_all_subscriptions = false;
            }
            _ => {
                broker.set_dead_nodes(&NODES);
                broker.retained.retain(|topic, _| topic.ends_with("/set"));
                if self.site.reads_tags {
                    self.read_tag();
                }
                self.run_for_up_to(40_000).await;
                if let Some(network) = &mut self.network {
                    network.broker.set_dead_nodes(&[]);
                }
            }
        }
        self.checker.log(format!("network fault {kind}"));
    }

    /// Ends all faults, and waits for the sender's guesses to expire. That takes up to three times the `fault_phase`.
    pub(super) async fn end_network_faults(&mut self, fault_phase: Duration) {
        let Some(Network { broker, .. }) = &mut self.network else { return };
        broker.faults = Faults { latency: broker.faults.latency, ..Faults::default() };
        broker.set_dead_nodes(&[]);
        while let Some(network) = &mut self.network
            && !network.broker.faults.latency.is_zero()
        {
            let faults = &mut network.broker.faults;
            faults.latency = faults.latency.saturating_sub(Duration::from_millis(500));
            self.run_for(Duration::from_millis(600)).await;
        }
        self.run_for(fault_phase * 3).await;
    }

    /// Checks that the broker retains the latest states, if it retains anything.
    pub(super) fn check_retained(&self) {
        if let Some(network) = self.network.as_ref().filter(|network| network.broker.quirks.retains) {
            self.checker.check_retained(&network.broker.retained);
        }
    }
}
