//! A model of a broker or a cluster, with the habits that real ones have shown and the faults of a network.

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

use super::packets::{self, Filter, Message, Packet, packet};
use super::site::pick;

const MOST_SUBSCRIPTIONS: usize = 10;
const RECEIVE_MAXIMUM: u8 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Version {
    V5,
    Refuses5,
    WaitsOn5,
}

/// What it is like for a whole run.
#[derive(Debug)]
pub struct Habits {
    version: Version,
    pub retains: bool,
    gives_wildcards_stored: bool,
    has_store_on_each_node: bool,
    /// Publishes a second. The rest are refused, or on 3.1.1 discarded.
    quota: Option<f64>,
    largest_packet: usize,
}

/// What it does during a storm.
#[derive(Default)]
pub struct Weather {
    pub latency: Duration,
    /// Stored messages come this much later still, so other topics overtake them.
    pub stored_delay: Duration,
    pub redelivers: bool,
    pub refuses_qos_1_subscriptions: bool,
    pub refuses_all_subscriptions: bool,
    /// Each of the next publishes ends its connection with one of these reason codes, which have nothing to do with it.
    pub dismissals: Vec<u8>,
    /// It refuses a publish whose topic holds this text, with a reason code if it may and can.
    pub denies: Option<(String, bool)>,
    /// The connection breaks after so many more bytes, in either direction.
    pub breaks_after: Option<usize>,
}

struct Client {
    stream: DuplexStream,
    node: String,
    id: String,
    is_v5: bool,
    will: Option<Message>,
    filters: Vec<Filter>,
    input: BytesMut,
    /// Each with its time, and whether it is an acknowledgement.
    output: VecDeque<(Instant, Vec<u8>, bool)>,
    last_packet_id: u16,
    is_gone: bool,
}

/// What a subscriber to everything sees, and what it does not.
pub enum Seen {
    Message(Message),
    Loss(&'static str),
}

pub struct Broker {
    pub habits: Habits,
    pub weather: Weather,
    /// What the bridge's node holds.
    pub stored: BTreeMap<String, String>,
    /// The bridge's node, and what the other one holds if they share no store.
    bridges_node: String,
    stored_elsewhere: BTreeMap<String, String>,
    dead_nodes: Rc<RefCell<Vec<String>>>,
    callers: mpsc::UnboundedReceiver<(String, DuplexStream)>,
    clients: Vec<Client>,
    tokens: (f64, Instant),
    seen: Vec<Seen>,
}

impl Client {
    fn send(&mut self, bytes: Vec<u8>, delay: Duration) {
        let due = Instant::now() + delay;
        let is_acknowledgement = bytes[0] == 0x40;
        self.output.insert(self.output.partition_point(|(other, ..)| *other <= due), (due, bytes, is_acknowledgement));
    }

    fn write(&mut self, bytes: &[u8]) {
        _ = Pin::new(&mut self.stream).poll_write(&mut Context::from_waker(Waker::noop()), bytes);
    }

    /// On MQTT 5 it says why, and names the second node.
    fn dismiss(&mut self, code: u8) {
        if self.is_v5 {
            self.write(&packet(0xe0, &[&[code, 6, 0x1c, 0, 3][..], b"two"].concat()));
        }
        self.is_gone = true;
    }

    fn answer(&mut self, header: u8, id: u16, codes: &[u8], delay: Duration) {
        let properties = if self.is_v5 && header != 0x40 { &[0][..] } else { &[] };
        let codes = if self.is_v5 || header == 0x90 { codes } else { &[] };
        self.send(packet(header, &[&id.to_be_bytes(), properties, codes].concat()), delay);
    }

    fn deliver(&mut self, message: &Message, filter: &Filter, delay: Duration, is_doubled: bool) {
        self.last_packet_id = self.last_packet_id % u16::MAX + 1;
        let mut bytes = packets::publish(message, filter.qos_1.then_some(self.last_packet_id), self.is_v5);
        self.send(bytes.clone(), delay);
        if is_doubled && filter.qos_1 {
            bytes[0] |= 8;
            self.send(bytes, delay + Duration::from_millis(400));
        }
    }
}

impl Broker {
    pub fn new(random: &mut Rng) -> Self {
        let (call, callers) = mpsc::unbounded_channel();
        let dead_nodes = Rc::<RefCell<Vec<String>>>::default();
        let dead = dead_nodes.clone();
        crate::mqtt::mock::install(move |node| {
            let (ours, theirs) = tokio::io::duplex(1 << 24);
            let is_up = dead.borrow().iter().all(|dead| dead != node) && call.send((node.to_owned(), ours)).is_ok();
            is_up.then_some(theirs).ok_or(std::io::ErrorKind::ConnectionRefused.into())
        });
        let habits = Habits {
            version: pick(random, &[Version::V5, Version::V5, Version::V5, Version::Refuses5, Version::WaitsOn5]),
            retains: random.u8(..8) > 0,
            gives_wildcards_stored: random.u8(..6) > 0,
            quota: pick(random, &[None, None, None, Some(20.0), Some(100.0)]),
            largest_packet: pick(random, &[usize::MAX, usize::MAX, 4000]),
            has_store_on_each_node: random.u8(..4) == 0,
        };
        let (stored, weather, tokens) = (BTreeMap::new(), Weather::default(), (0.0, Instant::now()));
        let (bridges_node, stored_elsewhere) = Default::default();
        Self {
            habits,
            weather,
            stored,
            bridges_node,
            stored_elsewhere,
            dead_nodes,
            callers,
            clients: Vec::new(),
            tokens,
            seen: Vec::new(),
        }
    }

    pub fn take_seen(&mut self) -> Vec<Seen> {
        std::mem::take(&mut self.seen)
    }

    /// Its clients' wills die with a node.
    pub fn set_dead_nodes(&mut self, nodes: &[&str]) {
        *self.dead_nodes.borrow_mut() = nodes.iter().map(|node| node.to_string()).collect();
        self.clients.retain(|client| !nodes.contains(&&*client.node));
        self.seen.push(Seen::Loss("nodes have died or returned"));
    }

    /// Passes a message on, once for each subscription that matches. False if there is none.
    pub fn publish(&mut self, message: &Message) -> bool {
        match message.retain && self.habits.retains {
            true if message.payload.is_empty() => _ = self.stored.remove(&message.topic),
            true => _ = self.stored.insert(message.topic.clone(), message.payload.clone()),
            false => {}
        }
        let mut copies = 0;
        for client in &mut self.clients {
            for filter in client.filters.clone().iter().filter(|filter| rumqttc::matches(&message.topic, &filter.text))
            {
                let message = Message { retain: message.retain && filter.keeps_retain_flag, ..message.clone() };
                client.deliver(&message, filter, self.weather.latency * (copies + 1), self.weather.redelivers);
                copies += 1;
            }
        }
        copies > 0
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.clients.iter().filter_map(|client| Some(client.output.front()?.0)).min()
    }

    /// Cuts `bytes` short where the connection breaks, and says whether it does.
    fn breaks_within(&mut self, bytes: &mut Vec<u8>) -> bool {
        let Some(left) = self.weather.breaks_after else { return false };
        self.weather.breaks_after = left.checked_sub(bytes.len());
        bytes.truncate(left);
        self.weather.breaks_after.is_none()
    }

    /// Writes all that is due.
    pub fn flush(&mut self) {
        for index in 0..self.clients.len() {
            while let Some((_, mut bytes, _)) = self.clients[index].output.pop_front_if(|it| it.0 <= Instant::now()) {
                let breaks = self.breaks_within(&mut bytes);
                let client = &mut self.clients[index];
                client.write(&bytes);
                if breaks {
                    client.is_gone = true;
                    break;
                }
            }
        }
        let gone: Vec<_> = self.clients.extract_if(.., |client| client.is_gone).collect();
        for client in gone {
            self.seen.push(Seen::Loss("a connection has ended"));
            client.will.inspect(|will| _ = self.publish(will));
        }
    }

    /// Waits for a client to do something, and acts on it. Can be cancelled.
    pub async fn serve(&mut self) {
        std::future::poll_fn(|cx| {
            if let Poll::Ready(Some((node, stream))) = self.callers.poll_recv(cx) {
                let (id, filters, input, output) = Default::default();
                let is_gone = self.dead_nodes.borrow().contains(&node);
                let client = Client {
                    stream,
                    node,
                    id,
                    is_v5: false,
                    will: None,
                    filters,
                    input,
                    output,
                    last_packet_id: 0,
                    is_gone,
                };
                self.clients.push(client);
                return Poll::Ready(());
            }
            for index in 0..self.clients.len() {
                let mut space = [0; 4096];
                let mut read = ReadBuf::new(&mut space);
                if Pin::new(&mut self.clients[index].stream).poll_read(cx, &mut read).is_ready() {
                    self.take_bytes(index, read.filled().to_vec());
                    return Poll::Ready(());
                }
            }
            Poll::Pending
        })
        .await
    }

    fn take_bytes(&mut self, index: usize, mut bytes: Vec<u8>) {
        let is_last = bytes.is_empty() || self.breaks_within(&mut bytes);
        self.clients[index].input.extend(bytes);
        while let Client { input, is_v5, is_gone: false, .. } = &mut self.clients[index]
            && let Some(packet) = Packet::take(input, *is_v5)
        {
            self.take_packet(index, packet);
        }
        self.clients[index].is_gone |= is_last;
    }

    fn take_packet(&mut self, index: usize, packet: Packet) {
        let (client, delay) = (&mut self.clients[index], self.weather.latency);
        match packet {
            Packet::Connect { is_v5, client_id, will } => self.connect(index, is_v5, client_id, will),
            Packet::Publish(id, message) => self.take_publish(index, id, message),
            Packet::Subscribe(id, filters) => self.subscribe(index, id, filters),
            Packet::Unsubscribe(id, filters) => {
                client.filters.retain(|filter| !filters.contains(&filter.text));
                client.answer(0xb0, id, &vec![0; filters.len()], delay);
            }
            Packet::Acknowledge => {}
            Packet::Ping => client.send(vec![0xd0, 0], delay),
            Packet::Disconnect => (client.will, client.is_gone) = (None, true),
        }
    }

    fn connect(&mut self, index: usize, is_v5: bool, id: String, will: Option<Message>) {
        let Habits { version, retains, largest_packet, .. } = self.habits;
        let mut limits = vec![0x21, 0, RECEIVE_MAXIMUM, 0x25, retains.into(), 0x27];
        limits.extend((largest_packet.min(1 << 24) as u32).to_be_bytes());
        let welcome = match version {
            _ if !is_v5 => vec![0, 0],
            Version::V5 => [&[0, 0, limits.len() as u8][..], &limits].concat(),
            Version::Refuses5 => return self.clients[index].send(packet(0x20, &[0, 1]), self.weather.latency),
            Version::WaitsOn5 => return,
        };
        self.clients.iter_mut().for_each(|other| other.is_gone |= other.id == id);
        let client = &mut self.clients[index];
        if will.is_some() && self.habits.has_store_on_each_node && self.bridges_node != client.node {
            self.bridges_node.clone_from(&client.node);
            std::mem::swap(&mut self.stored, &mut self.stored_elsewhere);
        }
        (client.is_v5, client.id, client.will) = (is_v5, id, will);
        client.send(packet(0x20, &welcome), self.weather.latency);
    }

    fn subscribe(&mut self, index: usize, id: u16, filters: Vec<Filter>) {
        let (client, weather) = (&mut self.clients[index], &self.weather);
        if weather.refuses_all_subscriptions || weather.refuses_qos_1_subscriptions && filters[0].qos_1 {
            return client.answer(0x90, id, &[0x80], weather.latency);
        }
        client.answer(0x90, id, &vec![0; filters.len()], weather.latency);
        for filter in filters {
            let gives_stored = self.habits.gives_wildcards_stored || !filter.text.contains('+');
            for (topic, payload) in
                self.stored.iter().filter(|(it, _)| gives_stored && rumqttc::matches(it, &filter.text))
            {
                let message = Message { topic: topic.clone(), payload: payload.clone(), retain: true };
                client.deliver(&message, &filter, weather.latency + weather.stored_delay, false);
            }
            client.filters.retain(|other| other.text != filter.text);
            client.filters.push(filter);
        }
        assert!(client.filters.len() <= MOST_SUBSCRIPTIONS, "more subscriptions than a host allows");
    }

    fn is_over_quota(&mut self) -> bool {
        let Some(rate) = self.habits.quota else { return false };
        let tokens = rate.min(self.tokens.0 + self.tokens.1.elapsed().as_secs_f64() * rate);
        self.tokens = (if tokens < 1.0 { tokens } else { tokens - 1.0 }, Instant::now());
        tokens < 1.0
    }

    fn take_publish(&mut self, index: usize, id: Option<u16>, message: Message) {
        if let Some(code) = self.weather.dismissals.pop() {
            return self.clients[index].dismiss(code);
        }
        let denial = self.weather.denies.as_ref().filter(|(part, _)| message.topic.contains(part));
        let gives_reason = denial.is_some_and(|(_, gives_reason)| *gives_reason);
        let is_denied = denial.is_some() || message.topic.len() + message.payload.len() > self.habits.largest_packet;
        let is_over_quota = self.is_over_quota();
        let client = &mut self.clients[index];
        let unacknowledged = client.output.iter().filter(|(.., is_acknowledgement)| *is_acknowledgement).count();
        assert!(!client.is_v5 || unacknowledged < RECEIVE_MAXIMUM.into(), "the Receive Maximum was passed");
        let code = match (is_denied, is_over_quota) {
            (true, _) if client.is_v5 && gives_reason => 0x87,
            (true, _) => return client.is_gone = true,
            (_, true) if client.is_v5 => 0x97,
            (_, true) => return self.seen.push(Seen::Loss("a publish was discarded")),
            _ => 0,
        };
        id.inspect(|id| client.answer(0x40, *id, &[code], self.weather.latency));
        match code {
            0 => {
                self.publish(&message);
                self.seen.push(Seen::Message(message));
            }
            0x87 => self.seen.push(Seen::Loss("a publish was denied")),
            _ => {}
        }
    }
}
