//! The part of a run that has the real MQTT session and the model broker between the bridge and the judge.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::Simulation;
use super::broker::{Broker, Weather};
use super::packets::Message;
use super::site::{Write, pick};
use crate::mqtt::{OnlineFlag, Topics, Uplink};
use crate::test_support::config;

pub const BASE: &str = "fieldbridge/";
const NODES: [&str; 2] = ["one", "two"];

pub struct Network {
    pub broker: Broker,
    uplink: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Network {
    pub fn new(broker: Broker) -> Self {
        Self { broker, uplink: None }
    }
}

fn late_will() -> Message {
    Message { topic: format!("{BASE}bridge/state"), payload: "offline".into(), retain: true }
}

impl Simulation {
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
            self.during(async { task.await.unwrap() }).await;
        }
    }

    /// To the point's own set-topic or to its device's. False if the bridge is not listening.
    pub(super) fn publish_command(&mut self, write: &Write, id: u64) -> bool {
        let (device, point) = write.path.split_once('/').unwrap();
        let (topic, payload) = match self.random.bool() {
            true => (format!("{BASE}{}/set", write.path), serde_json::json!({"value": write.payload, "id": id})),
            false => (format!("{BASE}{device}/set"), serde_json::json!({point: write.payload, "id": id})),
        };
        let message = Message { topic, payload: payload.to_string(), retain: false };
        self.network.as_mut().is_some_and(|network| network.broker.publish(&message))
    }

    /// Puts a command that nobody is waiting for into the bridge's socket, at once.
    pub(super) fn send_command_that_will_be_stale(&mut self) {
        let Some(network) = &mut self.network else { return };
        // An OFF never goes stale.
        let writes: Vec<_> = self.site.writes.iter().filter(|write| write.payload != "OFF").cloned().collect();
        let write = pick(&mut self.random, &writes);
        let weather = std::mem::take(&mut network.broker.weather);
        network.broker.publish(&Message {
            topic: format!("{BASE}{}/set", write.path),
            payload: write.payload,
            retain: false,
        });
        network.broker.flush();
        network.broker.weather = weather;
    }

    pub(super) async fn upset_network(&mut self) {
        let Some(Network { broker, .. }) = &mut self.network else { return };
        let (random, weather) = (&mut self.random, &mut broker.weather);
        let millis = |random: &mut fastrand::Rng| Duration::from_millis(pick(random, &[0, 30, 400, 3000]));
        let kind = random.u8(..13);
        match kind {
            // A link that became quicker at a stroke would reorder what is on it.
            0 => (weather.latency, weather.stored_delay) = (weather.latency.max(millis(random)), millis(random) * 2),
            1 => (weather.redelivers, weather.refuses_qos_1_subscriptions) = (random.bool(), random.bool()),
            2 | 3 => weather.breaks_after = Some(random.usize(..400)),
            4 => {
                // A broker that drops rows in silence cannot be told from one that takes them.
                let wide = if self.site.is_recorded { "/availability" } else { "/d0/" };
                let part =
                    pick(random, &["/rfid", "/result", wide, "homeassistant/", &self.site.inputs[0].path]).to_owned();
                weather.denies = Some((part, random.bool()));
            }
            5 => weather.denies = None,
            6 => {
                let write = pick(random, &self.site.writes);
                broker.stored.insert(format!("{BASE}{}/set", write.path), write.payload);
            }
            7 => {
                _ = broker.publish(&Message {
                    topic: "homeassistant/status".into(),
                    payload: "online".into(),
                    retain: false,
                })
            }
            8 => broker.set_dead_nodes(&[pick(random, &NODES)]),
            9 => _ = broker.publish(&late_will()),
            // An expired login, a shutdown, a quota or a move.
            10 => weather.dismissals = vec![pick(random, &[0x87, 0x8b, 0x97, 0x9d]); random.usize(1..=4)],
            11 => {
                weather.refuses_all_subscriptions = true;
                broker.set_dead_nodes(&[pick(random, &NODES)]);
                self.pass_up_to(20_000).await;
                let broker = &mut self.network.as_mut().unwrap().broker;
                broker.publish(&late_will());
                broker.weather.refuses_all_subscriptions = false;
            }
            _ => {
                broker.set_dead_nodes(&NODES);
                broker.stored.retain(|topic, _| topic.ends_with("/set"));
                if self.site.reads_tags {
                    self.read_tag();
                }
                self.pass_up_to(40_000).await;
                self.network.iter_mut().for_each(|network| network.broker.set_dead_nodes(&[]));
            }
        }
        self.judge.note(format!("network upset {kind}"));
    }

    /// Each guess that a storm has caused lapses within three times its length.
    pub(super) async fn calm_network(&mut self, storm: Duration) {
        let Some(Network { broker, .. }) = &mut self.network else { return };
        broker.weather = Weather { latency: broker.weather.latency, ..Weather::default() };
        broker.set_dead_nodes(&[]);
        while self.network.as_ref().is_some_and(|it| !it.broker.weather.latency.is_zero()) {
            let weather = &mut self.network.as_mut().unwrap().broker.weather;
            weather.latency = weather.latency.saturating_sub(Duration::from_millis(500));
            self.pass(Duration::from_millis(600)).await;
        }
        self.pass(storm * 3).await;
    }

    pub(super) fn check_stored(&self) {
        if let Some(network) = self.network.as_ref().filter(|network| network.broker.habits.retains) {
            self.judge.check_stored(&network.broker.stored);
        }
    }
}
