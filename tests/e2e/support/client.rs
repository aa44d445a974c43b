use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rumqttc::{Event, MqttOptions, Packet, QoS};
use serde_json::{Value, json};

use super::eventually;

#[derive(Clone, Debug)]
pub struct Message {
    /// Without the default base topic.
    pub topic: String,
    pub payload: String,
    pub retained: bool,
}

#[derive(Default)]
struct Heard {
    messages: Vec<Message>,
    subscriptions: usize,
}

/// Hears and remembers everything under a filter, through broker restarts.
pub struct Client {
    client: rumqttc::Client,
    heard: Arc<Mutex<Heard>>,
    port: u16,
}

fn unique() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed)
}

impl Client {
    pub fn connect(port: u16, filter: &str) -> Self {
        let mut options = MqttOptions::new(format!("test-{}", unique()), "127.0.0.1", port);
        options.set_max_packet_size(1 << 24, 1 << 24);
        let (client, mut connection) = rumqttc::Client::new(options, 10_000);
        connection.eventloop.network_options.set_tcp_nodelay(true);
        let heard = Arc::<Mutex<Heard>>::default();
        let (subscriber, shared, filter) = (client.clone(), Arc::downgrade(&heard), filter.to_owned());
        std::thread::spawn(move || {
            for event in connection.iter() {
                let Some(heard) = shared.upgrade() else { return };
                match event {
                    Ok(Event::Incoming(Packet::ConnAck(_))) => subscriber.subscribe(&filter, QoS::AtLeastOnce).unwrap(),
                    Ok(Event::Incoming(Packet::SubAck(_))) => heard.lock().unwrap().subscriptions += 1,
                    Ok(Event::Incoming(Packet::Publish(message))) => heard.lock().unwrap().messages.push(Message {
                        topic: message.topic.strip_prefix("fieldbridge/").unwrap_or(&message.topic).to_owned(),
                        payload: String::from_utf8_lossy(&message.payload).into_owned(),
                        retained: message.retain,
                    }),
                    Ok(_) => {}
                    Err(_) => std::thread::sleep(Duration::from_millis(10)),
                }
            }
        });
        let client = Self { client, heard, port };
        client.wait_for_subscription(1);
        client
    }

    /// Waits until it has subscribed so many times, once for each start of the broker.
    pub fn wait_for_subscription(&self, count: usize) {
        eventually(
            || "the test's own subscription".into(),
            || (self.heard.lock().unwrap().subscriptions >= count).then_some(()),
        );
    }

    pub fn len(&self) -> usize {
        self.heard.lock().unwrap().messages.len()
    }

    pub fn since(&self, from: usize) -> Vec<Message> {
        self.heard.lock().unwrap().messages[from..].to_vec()
    }

    pub fn payloads(&self, from: usize, topic: &str) -> Vec<String> {
        self.since(from).into_iter().filter(|message| message.topic == topic).map(|message| message.payload).collect()
    }

    pub fn latest(&self, topic: &str) -> Option<String> {
        self.heard
            .lock()
            .unwrap()
            .messages
            .iter()
            .rfind(|message| message.topic == topic)
            .map(|message| message.payload.clone())
    }

    pub fn publish(&self, topic: &str, payload: impl Into<Vec<u8>>, retain: bool) {
        self.client.publish(topic, QoS::AtLeastOnce, retain, payload).unwrap();
    }

    pub fn publish_at_qos_0(&self, topic: &str, payload: &str) {
        self.client.publish(topic, QoS::AtMostOnce, false, payload).unwrap();
    }

    #[track_caller]
    pub fn wait_from(&self, from: usize, topic: &str, wanted: impl Fn(&str) -> bool) -> String {
        let found = || {
            let heard = self.heard.lock().unwrap();
            heard.messages[from..]
                .iter()
                .find(|message| message.topic == topic && wanted(&message.payload))
                .map(|m| m.payload.clone())
        };
        eventually(|| format!("a message on {topic}, which has had {:?}", self.payloads(from, topic)), found)
    }

    /// Waits until this is the topic's latest payload.
    #[track_caller]
    pub fn expect(&self, topic: &str, payload: &str) {
        let seen = || format!("`{payload}` on {topic}, which has had {:?}", self.payloads(0, topic));
        eventually(seen, || self.latest(topic).filter(|latest| latest == payload));
    }

    #[track_caller]
    pub fn json(&self, topic: &str) -> Value {
        let latest =
            eventually(|| format!("anything on {topic}"), || self.latest(topic).filter(|payload| !payload.is_empty()));
        serde_json::from_str(&latest).unwrap()
    }

    /// Sends a payload as it stands to a point's set-topic, and returns the next result.
    #[track_caller]
    pub fn command(&self, point: &str, payload: impl Into<Vec<u8>>) -> Value {
        let from = self.len();
        self.publish(&format!("fieldbridge/{point}/set"), payload, false);
        serde_json::from_str(&self.wait_from(from, &format!("{point}/result"), |_| true)).unwrap()
    }

    /// `ok`, or the error's code.
    #[track_caller]
    pub fn set(&self, point: &str, value: &str) -> String {
        let (from, id) = (self.len(), format!("command-{}", unique()));
        self.publish(&format!("fieldbridge/{point}/set"), json!({"value": value, "id": id}).to_string(), false);
        let result = self.wait_from(from, &format!("{point}/result"), |result| result.contains(&format!("\"{id}\"")));
        serde_json::from_str::<Value>(&result).unwrap()["error"].as_str().unwrap_or("ok").to_owned()
    }

    /// What a new subscriber is given.
    pub fn retained(&self) -> BTreeMap<String, String> {
        // A broker may send them after live messages, so wait for one that is known to be there and then for quiet.
        let mark = unique().to_string();
        self.publish("test/mark", mark.clone(), true);
        self.expect("test/mark", &mark);
        let newcomer = Self::connect(self.port, "#");
        newcomer.wait_from(0, "test/mark", |_| true);
        let mut counts = std::iter::repeat_with(|| {
            std::thread::sleep(Duration::from_millis(100));
            newcomer.since(0).iter().filter(|message| message.retained).count()
        });
        let mut last = None;
        counts.find(|count| last.replace(*count) == Some(*count));
        newcomer
            .since(0)
            .into_iter()
            .filter(|message| message.retained)
            .map(|message| (message.topic, message.payload))
            .collect()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        _ = self.client.try_disconnect();
    }
}
