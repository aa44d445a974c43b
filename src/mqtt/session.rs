//! Keeps a connection to the broker: commands in, changes out, and back off when it fails.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use rumqttc::{Packet, PubAck, Publish, QoS, Subscribe, SubscribeFilter, SubscribeReasonCode, Unsubscribe};
use tokio::time::{Instant, sleep};

use super::connection::{Connection, Dialer, KEEP_ALIVE, STALL};
use super::publisher::Publisher;
use super::topics::{OFFLINE, ONLINE};
use super::{Message, Topics, leftovers};
use crate::bridge::{Alarm, Bridge, Change, Order, Payload};
use crate::model::Span;

/// Publishes that may await their acknowledgement.
const WINDOW: usize = 128;
/// Retained messages have all come once none has for this long.
const SURVEY_QUIET: Duration = Duration::from_millis(500);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection that the broker closes sooner than this was probably taken over.
const SHORT_LIFE: Duration = Duration::from_secs(60);
/// A result's topic is longer than its command's, and must still be a valid one.
const LONGEST_TOPIC: usize = 1024;

/// Packet ids below those of publishes.
const COMMANDS_ID: u16 = 1;
const SURVEY_ID: u16 = 2;
const FIRST_PUBLISH_ID: u16 = 3;

/// Runs until `stop` ends, and then publishes what is left and `offline`.
pub async fn serve(mut dialer: Dialer, topics: Topics, bridge: Arc<Bridge>, stop: impl Future<Output = ()>) {
    dialer.set_will(topics.bridge_state(), OFFLINE);
    let mut publisher = Publisher::new(bridge.clone(), topics);
    let mut stop = pin!(stop);
    let (mut wait, mut failures, mut short_lives, mut last_complaint) = (Duration::ZERO, 0, 0, String::new());
    loop {
        let attempt = async {
            if !wait.is_zero() {
                sleep(wait).await;
            }
            bridge.expire_waiting();
            dialer.connect().await
        };
        let attempt = tokio::select! {
            attempt = attempt => attempt,
            () = &mut stop => break,
        };
        let longest = match attempt {
            Ok(connection) => {
                tracing::info!("connected to the broker at {}", dialer.address);
                let mut session = Session::new(connection, &mut publisher);
                let ended = session.run(stop.as_mut()).await;
                let began = session.began;
                session.abandon();
                let Err(why) = ended else { break };
                short_lives = if began.elapsed() < SHORT_LIFE { short_lives + 1 } else { 1 };
                (failures, last_complaint) = (short_lives - 1, String::new());
                let cause = if short_lives < 3 { String::new() } else { takeover_hint(&dialer) };
                tracing::warn!("lost the broker: {why}{cause}");
                Duration::from_secs(30)
            }
            Err(refusal) => {
                // The broker itself was away, so nobody took the connection over.
                short_lives = 0;
                if std::mem::replace(&mut last_complaint, refusal.message.clone()) != refusal.message {
                    tracing::warn!("{}. Trying again, and polling the devices meanwhile", refusal.message);
                }
                failures = failures.max(if refusal.lasting { 3 } else { 0 });
                Duration::from_secs(if refusal.lasting { 60 } else { 3 })
            }
        };
        wait = (Duration::from_millis(100) * 2u32.pow(failures.min(10))).min(longest);
        failures = failures.saturating_add(1);
        tracing::debug!("connecting to the broker again in {}", Span(wait));
    }
    bridge.drop_waiting("the bridge stopped before the broker could take it");
}

fn takeover_hint(dialer: &Dialer) -> String {
    format!(
        ". It keeps closing fresh connections: is another bridge running with the client id `{}`? \
         Give each its own `mqtt.base_topic` or `mqtt.client_id`",
        dialer.client_id()
    )
}

struct Unacknowledged {
    id: u16,
    /// The event or result that it carries, or the topic that it erases.
    change: Option<Change>,
    erases: Option<String>,
}

struct Session<'a> {
    connection: Connection,
    publisher: &'a mut Publisher,
    outgoing: Vec<Packet>,
    /// Oldest first.
    in_flight: VecDeque<Unacknowledged>,
    last_id: u16,
    began: Instant,
    /// Since when an answer from the broker is overdue, if one is expected.
    last_heard: Instant,
    pinged: bool,
    last_sent: Instant,
    survey_ends: Option<Instant>,
}

impl<'a> Session<'a> {
    fn new(connection: Connection, publisher: &'a mut Publisher) -> Self {
        let topics = &publisher.topics;
        let subscribe = |pkid, paths: Vec<String>, qos| {
            Packet::Subscribe(Subscribe {
                pkid,
                filters: paths.into_iter().map(|path| SubscribeFilter { path, qos }).collect(),
            })
        };
        let mut commands = vec![topics.under("+", "+", "set"), topics.under("+", "+", "get")];
        commands.extend(topics.home_assistant.enabled.then(|| topics.birth()));
        let mut outgoing = vec![subscribe(COMMANDS_ID, commands, QoS::AtLeastOnce)];
        if !publisher.surveyed {
            outgoing.push(subscribe(SURVEY_ID, leftovers::filters(topics).into(), QoS::AtMostOnce));
        }
        publisher.connected();
        let now = Instant::now();
        let in_flight = VecDeque::new();
        Self {
            connection,
            publisher,
            outgoing,
            in_flight,
            last_id: 0,
            began: now,
            last_heard: now,
            pinged: false,
            last_sent: now,
            survey_ends: None,
        }
    }

    /// An unacknowledged event may or may not have arrived, and is never sent twice.
    fn abandon(self) {
        self.publisher.bridge.set_connected(false);
        for Unacknowledged { change, erases, .. } in self.in_flight {
            change.inspect(|change| change.dropped("the connection was lost before the broker acknowledged it"));
            erases.into_iter().for_each(|topic| self.publisher.erase_again(topic));
        }
    }

    async fn run(&mut self, mut stop: Pin<&mut impl Future<Output = ()>>) -> Result<(), String> {
        let (bridge, mut alarm) = (self.publisher.bridge.clone(), Alarm::default());
        loop {
            self.fill_window();
            self.flush().await?;
            tokio::select! {
                biased;
                () = &mut stop => break,
                () = alarm.wait(Some(self.deadline().into_std())) => self.take_time()?,
                packet = self.connection.read() => {
                    if self.take_packet(packet?) {
                        // The frame goes to the device before the acknowledgement goes to the broker.
                        tokio::task::yield_now().await;
                    }
                    self.take_waiting_packets().await?;
                }
                () = bridge.changed(), if self.in_flight.len() < WINDOW => {}
            }
        }
        if !matches!(tokio::time::timeout(FAREWELL_TIMEOUT, self.farewell()).await, Ok(Ok(()))) {
            tracing::warn!("the broker did not take the last messages; it will publish `offline` itself");
        }
        Ok(())
    }

    /// Takes the packets that have already arrived, so that their answers share a write.
    async fn take_waiting_packets(&mut self) -> Result<(), String> {
        for _ in 0..WINDOW {
            let packet = tokio::select! {
                biased;
                packet = self.connection.read() => packet?,
                () = std::future::ready(()) => break,
            };
            self.take_packet(packet);
        }
        Ok(())
    }

    async fn farewell(&mut self) -> Result<(), String> {
        // Even a short run leaves its list of devices, by which the next one knows its own leftovers.
        self.publisher.survey_done();
        self.drain().await?;
        self.publish(Message::retained(self.publisher.topics.bridge_state(), OFFLINE), None);
        self.drain().await?;
        self.connection.send([Packet::Disconnect].into_iter()).await
    }

    async fn drain(&mut self) -> Result<(), String> {
        loop {
            self.fill_window();
            self.flush().await?;
            if self.in_flight.is_empty() {
                return Ok(());
            }
            match self.connection.read().await? {
                // A replay now would end by saying `online`.
                Packet::Publish(message) if message.topic == self.publisher.topics.birth() => {}
                packet => _ = self.take_packet(packet),
            }
        }
    }

    fn fill_window(&mut self) {
        while self.in_flight.len() < WINDOW
            && let Some((message, change)) = self.publisher.next()
        {
            self.publish(message, change);
        }
    }

    fn publish(&mut self, Message { topic, payload, retain }: Message, change: Option<Change>) {
        if !self.expects_answer() {
            self.last_heard = Instant::now();
        }
        self.last_id = self.last_id.wrapping_add(1).max(FIRST_PUBLISH_ID);
        self.in_flight.push_back(Unacknowledged {
            id: self.last_id,
            change,
            erases: payload.is_empty().then(|| topic.clone()),
        });
        let (qos, pkid) = (QoS::AtLeastOnce, self.last_id);
        self.outgoing.push(Packet::Publish(Publish { dup: false, qos, retain, topic, pkid, payload: payload.into() }));
    }

    async fn flush(&mut self) -> Result<(), String> {
        if !self.outgoing.is_empty() {
            self.connection.send(self.outgoing.drain(..)).await?;
            self.last_sent = Instant::now();
        }
        Ok(())
    }

    fn expects_answer(&self) -> bool {
        self.pinged || !self.in_flight.is_empty()
    }

    fn deadline(&self) -> Instant {
        let watchdog = if self.expects_answer() { self.last_heard + STALL } else { self.last_sent + KEEP_ALIVE };
        // On a whole second, so that the timer is not set anew for every packet.
        let watchdog = self.began + Duration::from_secs((watchdog - self.began).as_secs() + 1);
        [self.survey_ends, self.publisher.info_due].into_iter().flatten().fold(watchdog, Instant::min)
    }

    fn take_time(&mut self) -> Result<(), String> {
        let now = Instant::now();
        if self.expects_answer() && now >= self.last_heard + STALL {
            return Err(format!("it has not answered for {}", Span(STALL)));
        }
        if !self.expects_answer() && now >= self.last_sent + KEEP_ALIVE {
            (self.pinged, self.last_heard) = (true, now);
            self.outgoing.push(Packet::PingReq);
        }
        if self.publisher.info_due.is_some_and(|due| due <= now) {
            self.publisher.publish_info();
        }
        if self.survey_ends.take_if(|ends| *ends <= now).is_some() {
            let topics = leftovers::filters(&self.publisher.topics).into();
            self.outgoing.push(Packet::Unsubscribe(Unsubscribe { pkid: SURVEY_ID, topics }));
            self.publisher.survey_done();
        }
        Ok(())
    }

    /// True if it was a command.
    fn take_packet(&mut self, packet: Packet) -> bool {
        self.last_heard = Instant::now();
        match packet {
            Packet::Publish(message) => return self.take_message(&message),
            Packet::PubAck(ack) => {
                let position = self.in_flight.iter().position(|sent| sent.id == ack.pkid);
                position.and_then(|position| self.in_flight.remove(position));
            }
            Packet::PingResp => self.pinged = false,
            Packet::SubAck(ack) if ack.pkid == SURVEY_ID => self.survey_ends = Some(self.last_heard + SURVEY_QUIET),
            Packet::SubAck(ack) if ack.return_codes.contains(&SubscribeReasonCode::Failure) => {
                tracing::error!("the broker refused a subscription, so commands may not arrive; check this user's ACL");
            }
            _ => {}
        }
        false
    }

    fn take_message(&mut self, message: &Publish) -> bool {
        if message.qos == QoS::AtLeastOnce {
            self.outgoing.push(Packet::PubAck(PubAck::new(message.pkid)));
        }
        let publisher = &mut *self.publisher;
        if message.topic.len() > LONGEST_TOPIC {
            tracing::warn!("ignored a message whose topic is over {LONGEST_TOPIC} bytes");
        } else if let Some((device, point, verb)) = publisher.topics.command(&message.topic) {
            publisher.bridge.submit(Order {
                device,
                point,
                verb,
                payload: Payload::parse(&message.payload),
                lifetime: None,
                retained: message.retain,
                reply: None,
            });
            return true;
        } else if message.retain && !publisher.surveyed {
            publisher.leftovers.note(&publisher.topics, &message.topic, &message.payload);
            self.survey_ends = self.survey_ends.map(|_| self.last_heard + SURVEY_QUIET);
        } else if !message.retain && message.payload == ONLINE && message.topic == publisher.topics.birth() {
            tracing::info!("Home Assistant has started; publishing everything again");
            publisher.replay_all();
        }
        false
    }
}
