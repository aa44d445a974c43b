//! A model of a broker or a cluster, with the quirks that real brokers have shown and the faults of a network.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::BytesMut;
use fastrand::Rng;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::packets::{
    self, CONNACK, DISCONNECT, DUP_FLAG, Filter, Message, PINGRESP, PUBACK, Packet, SUBACK, UNSUBACK, packet,
};
use super::site::pick;

const MAX_SUBSCRIPTIONS: usize = 10;
const RECEIVE_MAXIMUM: u8 = 20;

// These are MQTT 5's reason codes.
const SUCCESS: u8 = 0;
const UNSPECIFIED_ERROR: u8 = 0x80;
const NOT_AUTHORIZED: u8 = 0x87;
const QUOTA_EXCEEDED: u8 = 0x97;

/// What the broker does with an MQTT 5 CONNECT. Every broker accepts 3.1.1.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Version {
    V5,
    RefusesV5,
    IgnoresV5,
}

/// The broker's quirks, which stay the same for a whole run.
#[derive(Debug)]
pub struct Quirks {
    version: Version,
    pub retains: bool,
    gives_wildcards_retained: bool,
    has_store_on_each_node: bool,
    /// How many publishes a second are accepted. The rest are refused, or on 3.1.1 discarded.
    quota: Option<f64>,
    max_packet_bytes: usize,
}

/// The faults that the broker and its network have at present.
#[derive(Default)]
pub struct Faults {
    pub latency: Duration,
    /// Retained messages are delayed by this much more, so that other packets overtake them.
    pub retained_delay: Duration,
    /// Each live message at QoS 1 is delivered a second time, with the DUP flag.
    pub redelivers: bool,
    pub refuses_qos_1_subscriptions: bool,
    pub refuses_all_subscriptions: bool,
    /// Each of the next publishes ends its connection with one of these reason codes, which are unrelated to it.
    pub disconnect_codes: Vec<u8>,
    /// A publish whose topic contains this text is denied. If the flag is set, an MQTT 5 client gets a reason code;
    /// otherwise the connection is closed.
    pub denies: Option<(String, bool)>,
    /// The connection breaks after so many more bytes, in either direction.
    pub breaks_after: Option<usize>,
}

/// A packet that waits to be written to a client.
struct Delayed {
    due: Instant,
    bytes: Vec<u8>,
}

/// One connection to the broker.
struct Client {
    stream: DuplexStream,
    node: String,
    id: String,
    is_v5: bool,
    will: Option<Message>,
    filters: Vec<Filter>,
    input: BytesMut,
    /// The packets are in the order in which they are due.
    output: VecDeque<Delayed>,
    last_packet_id: u16,
    is_closed: bool,
}

/// What the broker reports to the checker.
pub enum Observation {
    /// A subscriber to every topic would have received this message.
    Message(Message),
    /// Messages may have been lost, for this reason.
    Loss(&'static str),
}

pub struct Broker {
    pub quirks: Quirks,
    pub faults: Faults,
    /// The retained messages on the node that the bridge uses.
    pub retained: BTreeMap<String, String>,
    /// The node that the bridge last connected to. It is tracked only if each node has a store of its own.
    bridges_node: String,
    /// The retained messages on the other node, if each node has a store of its own.
    retained_elsewhere: BTreeMap<String, String>,
    dead_nodes: Rc<RefCell<Vec<String>>>,
    new_connections: mpsc::UnboundedReceiver<(String, DuplexStream)>,
    clients: Vec<Client>,
    /// How many publishes the quota had left at `tokens_updated`.
    tokens: f64,
    tokens_updated: Instant,
    observations: Vec<Observation>,
}

impl Client {
    fn new(node: String, stream: DuplexStream) -> Self {
        Self {
            stream,
            node,
            id: String::new(),
            is_v5: false,
            will: None,
            filters: Vec::new(),
            input: BytesMut::new(),
            output: VecDeque::new(),
            last_packet_id: 0,
            is_closed: false,
        }
    }

    /// Queues a packet, which is written after `delay`.
    fn send(&mut self, bytes: Vec<u8>, delay: Duration) {
        let due = Instant::now() + delay;
        let position = self.output.partition_point(|other| other.due <= due);
        self.output.insert(position, Delayed { due, bytes });
    }

    fn write(&mut self, bytes: &[u8]) {
        _ = Pin::new(&mut self.stream).poll_write(&mut Context::from_waker(Waker::noop()), bytes);
    }

    /// Closes the connection. On MQTT 5 it first sends a DISCONNECT with this code, which refers to the second node.
    fn disconnect(&mut self, code: u8) {
        if self.is_v5 {
            self.write(&packet(DISCONNECT, &[&[code, 6, 0x1c, 0, 3][..], b"two"].concat()));
        }
        self.is_closed = true;
    }

    /// Sends a PUBACK, a SUBACK or an UNSUBACK. On 3.1.1 only a SUBACK has codes.
    fn acknowledge(&mut self, header: u8, id: u16, codes: &[u8], delay: Duration) {
        let properties = if self.is_v5 && header != PUBACK { &[0][..] } else { &[] };
        let codes = if self.is_v5 || header == SUBACK { codes } else { &[] };
        self.send(packet(header, &[&id.to_be_bytes(), properties, codes].concat()), delay);
    }

    fn deliver(&mut self, message: &Message, filter: &Filter, delay: Duration, is_redelivered: bool) {
        self.last_packet_id = self.last_packet_id % u16::MAX + 1;
        let mut bytes = packets::publish(message, filter.qos_1.then_some(self.last_packet_id), self.is_v5);
        self.send(bytes.clone(), delay);
        if is_redelivered && filter.qos_1 {
            bytes[0] |= DUP_FLAG;
            self.send(bytes, delay + Duration::from_millis(400));
        }
    }
}

impl Broker {
    /// Makes a broker with random quirks, which from now on receives all of this thread's connections.
    pub fn new(random: &mut Rng) -> Self {
        let (connect, new_connections) = mpsc::unbounded_channel();
        let dead_nodes = Rc::<RefCell<Vec<String>>>::default();
        let dead = dead_nodes.clone();
        crate::mqtt::mock::install(move |node| {
            let (ours, theirs) = tokio::io::duplex(1 << 24);
            let is_dead = dead.borrow().iter().any(|dead| dead == node);
            if is_dead {
                return Err(std::io::ErrorKind::ConnectionRefused.into());
            }
            connect.send((node.to_owned(), ours)).map_err(|_| std::io::ErrorKind::ConnectionRefused)?;
            Ok(theirs)
        });
        let quirks = Quirks {
            version: pick(random, &[Version::V5, Version::V5, Version::V5, Version::RefusesV5, Version::IgnoresV5]),
            retains: random.u8(..8) > 0,
            gives_wildcards_retained: random.u8(..6) > 0,
            quota: pick(random, &[None, None, None, Some(20.0), Some(100.0)]),
            max_packet_bytes: pick(random, &[usize::MAX, usize::MAX, 4000]),
            has_store_on_each_node: random.u8(..4) == 0,
        };
        Self {
            quirks,
            faults: Faults::default(),
            retained: BTreeMap::new(),
            bridges_node: String::new(),
            retained_elsewhere: BTreeMap::new(),
            dead_nodes,
            new_connections,
            clients: Vec::new(),
            tokens: 0.0,
            tokens_updated: Instant::now(),
            observations: Vec::new(),
        }
    }

    pub fn take_observations(&mut self) -> Vec<Observation> {
        std::mem::take(&mut self.observations)
    }

    /// Kills these nodes and revives the others. A node that dies drops its clients without publishing their wills.
    pub fn set_dead_nodes(&mut self, nodes: &[&str]) {
        *self.dead_nodes.borrow_mut() = nodes.iter().map(|node| node.to_string()).collect();
        self.clients.retain(|client| !nodes.contains(&&*client.node));
        self.observations.push(Observation::Loss("nodes have died or returned"));
    }

    /// Delivers a message once for each subscription that matches. Returns whether there was any.
    pub fn publish(&mut self, message: &Message) -> bool {
        if message.retain && self.quirks.retains {
            if message.payload.is_empty() {
                self.retained.remove(&message.topic);
            } else {
                self.retained.insert(message.topic.clone(), message.payload.clone());
            }
        }
        let mut copies = 0;
        for client in &mut self.clients {
            let mut matching = client.filters.clone();
            matching.retain(|filter| rumqttc::matches(&message.topic, &filter.text));
            for filter in &matching {
                let message = Message { retain: message.retain && filter.keeps_retain_flag, ..message.clone() };
                client.deliver(&message, filter, self.faults.latency * (copies + 1), self.faults.redelivers);
                copies += 1;
            }
        }
        copies > 0
    }

    /// Returns when [`Self::flush`] next has a packet to write.
    pub fn deadline(&self) -> Option<Instant> {
        self.clients.iter().filter_map(|client| Some(client.output.front()?.due)).min()
    }

    /// Returns whether the connection breaks within these bytes, and cuts them off at that place.
    fn breaks_within(&mut self, bytes: &mut Vec<u8>) -> bool {
        let Some(remaining) = self.faults.breaks_after else { return false };
        self.faults.breaks_after = remaining.checked_sub(bytes.len());
        bytes.truncate(remaining);
        self.faults.breaks_after.is_none()
    }

    /// Writes the packets that are due, and publishes the wills of the connections that have ended.
    pub fn flush(&mut self) {
        let is_due = |packet: &mut Delayed| packet.due <= Instant::now();
        for index in 0..self.clients.len() {
            while let Some(Delayed { mut bytes, .. }) = self.clients[index].output.pop_front_if(is_due) {
                let breaks = self.breaks_within(&mut bytes);
                let client = &mut self.clients[index];
                client.write(&bytes);
                if breaks {
                    client.is_closed = true;
                    break;
                }
            }
        }
        let closed: Vec<_> = self.clients.extract_if(.., |client| client.is_closed).collect();
        for client in closed {
            self.observations.push(Observation::Loss("a connection has ended"));
            if let Some(will) = &client.will {
                self.publish(will);
            }
        }
    }

    /// Waits for a new connection or for bytes from a client, and handles that. The future is safe to cancel.
    pub async fn serve(&mut self) {
        std::future::poll_fn(|cx| {
            if let Poll::Ready(Some((node, stream))) = self.new_connections.poll_recv(cx) {
                let mut client = Client::new(node, stream);
                client.is_closed = self.dead_nodes.borrow().contains(&client.node);
                self.clients.push(client);
                return Poll::Ready(());
            }
            for index in 0..self.clients.len() {
                let mut space = [0; 4096];
                let mut read = ReadBuf::new(&mut space);
                if Pin::new(&mut self.clients[index].stream).poll_read(cx, &mut read).is_ready() {
                    self.handle_bytes(index, read.filled().to_vec());
                    return Poll::Ready(());
                }
            }
            Poll::Pending
        })
        .await
    }

    fn handle_bytes(&mut self, index: usize, mut bytes: Vec<u8>) {
        // An empty read means that the client has closed the connection.
        let mut is_last = bytes.is_empty();
        if !is_last {
            is_last = self.breaks_within(&mut bytes);
        }
        self.clients[index].input.extend(bytes);
        while let Client { input, is_v5, is_closed: false, .. } = &mut self.clients[index]
            && let Some(packet) = Packet::parse(input, *is_v5)
        {
            self.handle_packet(index, packet);
        }
        self.clients[index].is_closed |= is_last;
    }

    fn handle_packet(&mut self, index: usize, packet: Packet) {
        let client = &mut self.clients[index];
        let delay = self.faults.latency;
        match packet {
            Packet::Connect { is_v5, client_id, will } => self.handle_connect(index, is_v5, client_id, will),
            Packet::Publish(id, message) => self.handle_publish(index, id, message),
            Packet::Subscribe(id, filters) => self.handle_subscribe(index, id, filters),
            Packet::Unsubscribe(id, filters) => {
                client.filters.retain(|filter| !filters.contains(&filter.text));
                client.acknowledge(UNSUBACK, id, &vec![SUCCESS; filters.len()], delay);
            }
            Packet::PubAck => {}
            Packet::PingReq => client.send(vec![PINGRESP, 0], delay),
            Packet::Disconnect => {
                client.will = None;
                client.is_closed = true;
            }
        }
    }

    fn handle_connect(&mut self, index: usize, is_v5: bool, id: String, will: Option<Message>) {
        let Quirks { version, retains, max_packet_bytes, .. } = self.quirks;
        // The properties are Receive Maximum, Retain Available and Maximum Packet Size.
        let mut limits = vec![0x21, 0, RECEIVE_MAXIMUM, 0x25, retains.into(), 0x27];
        limits.extend((max_packet_bytes.min(1 << 24) as u32).to_be_bytes());
        let connack = match version {
            _ if !is_v5 => vec![0, 0],
            Version::V5 => [&[0, 0, limits.len() as u8][..], &limits].concat(),
            Version::RefusesV5 => return self.clients[index].send(packet(CONNACK, &[0, 1]), self.faults.latency),
            Version::IgnoresV5 => return,
        };
        // A new connection takes over from any other with the same client id.
        for other in &mut self.clients {
            other.is_closed |= other.id == id;
        }
        let client = &mut self.clients[index];
        if will.is_some() && self.quirks.has_store_on_each_node && self.bridges_node != client.node {
            self.bridges_node.clone_from(&client.node);
            std::mem::swap(&mut self.retained, &mut self.retained_elsewhere);
        }
        client.is_v5 = is_v5;
        client.id = id;
        client.will = will;
        client.send(packet(CONNACK, &connack), self.faults.latency);
    }

    fn handle_subscribe(&mut self, index: usize, id: u16, filters: Vec<Filter>) {
        let client = &mut self.clients[index];
        let faults = &self.faults;
        if faults.refuses_all_subscriptions || (faults.refuses_qos_1_subscriptions && filters[0].qos_1) {
            return client.acknowledge(SUBACK, id, &[UNSPECIFIED_ERROR], faults.latency);
        }
        client.acknowledge(SUBACK, id, &vec![SUCCESS; filters.len()], faults.latency);
        for filter in filters {
            let gives_retained = self.quirks.gives_wildcards_retained || !filter.text.contains('+');
            let is_wanted = |topic: &str| gives_retained && rumqttc::matches(topic, &filter.text);
            for (topic, payload) in self.retained.iter().filter(|(topic, _)| is_wanted(topic)) {
                let message = Message { topic: topic.clone(), payload: payload.clone(), retain: true };
                client.deliver(&message, &filter, faults.latency + faults.retained_delay, false);
            }
            client.filters.retain(|other| other.text != filter.text);
            client.filters.push(filter);
        }
        assert!(client.filters.len() <= MAX_SUBSCRIPTIONS, "more subscriptions than a host allows");
    }

    /// Counts a publish against the quota. Returns false if the quota has no room for it.
    fn try_use_quota(&mut self) -> bool {
        let Some(rate) = self.quirks.quota else { return true };
        self.tokens = rate.min(self.tokens + self.tokens_updated.elapsed().as_secs_f64() * rate);
        self.tokens_updated = Instant::now();
        if self.tokens < 1.0 {
            return false;
        }
        self.tokens -= 1.0;
        true
    }

    fn handle_publish(&mut self, index: usize, id: Option<u16>, message: Message) {
        if let Some(code) = self.faults.disconnect_codes.pop() {
            return self.clients[index].disconnect(code);
        }
        let denial = self.faults.denies.as_ref().filter(|(part, _)| message.topic.contains(part));
        let gives_reason = denial.is_some_and(|(_, gives_reason)| *gives_reason);
        let is_denied = denial.is_some() || message.topic.len() + message.payload.len() > self.quirks.max_packet_bytes;
        let is_over_quota = !self.try_use_quota();
        let client = &mut self.clients[index];
        let unacknowledged = client.output.iter().filter(|packet| packet.bytes[0] == PUBACK).count();
        assert!(!client.is_v5 || unacknowledged < RECEIVE_MAXIMUM.into(), "the Receive Maximum was passed");
        let code = match (is_denied, is_over_quota) {
            (true, _) if client.is_v5 && gives_reason => NOT_AUTHORIZED,
            (true, _) => {
                client.is_closed = true;
                return;
            }
            (_, true) if client.is_v5 => QUOTA_EXCEEDED,
            (_, true) => return self.observations.push(Observation::Loss("a publish was discarded")),
            _ => SUCCESS,
        };
        if let Some(id) = id {
            client.acknowledge(PUBACK, id, &[code], self.faults.latency);
        }
        match code {
            SUCCESS => {
                self.publish(&message);
                self.observations.push(Observation::Message(message));
            }
            NOT_AUTHORIZED => self.observations.push(Observation::Loss("a publish was denied")),
            _ => {}
        }
    }
}
