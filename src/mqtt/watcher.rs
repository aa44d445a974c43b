//! A passing client, for looking at a bridge from outside.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::client::{Connection, ConnectionError, Delivery, Dialer, Incoming};
use super::request::{Message, Purpose, Request, Role};
use super::send::Sender;
use super::topics::ONLINE;
use super::{Settings, Topics};
use crate::model::quoted;
use crate::util::clock;

const CLOSING: Duration = Duration::from_secs(2);
/// Stored messages are taken to have all come once none has for this long.
const QUIET: Duration = Duration::from_millis(500);
/// One batch stays subscribed while the next is asked for, and some hosts allow only ten subscriptions.
const FILTERS_AT_ONCE: usize = 5;
const BEFORE_NEXT_OFFER: Duration = Duration::from_secs(1);
/// What the broker has not taken is given up after more offers than this in a row have brought nothing.
const FRUITLESS_OFFERS: u32 = 2;

pub struct Watcher {
    connection: Connection,
    sender: Sender,
    /// The first filter whose subscription was given up.
    unread: Option<String>,
}

impl Watcher {
    pub(super) async fn connect(settings: &Settings) -> Result<Self, String> {
        Self::dial(Dialer::new(settings)?.for_temporary_client(), settings.max_rate).await
    }

    pub(super) async fn dial(mut dialer: Dialer, max_rate: Option<f64>) -> Result<Self, String> {
        let negotiated = dialer.connect().await.map_err(|failures| failures.to_string())?;
        let mut sender = Sender::new(max_rate, clock::now());
        sender.handle_connected(negotiated.limits, clock::now());
        Ok(Self { connection: negotiated.connection, sender, unread: None })
    }

    pub async fn subscribe(settings: &Settings, filter: String) -> Result<Self, String> {
        let mut watcher = Self::connect(settings).await?;
        watcher.sender.enqueue([Request::subscribe_qos_0(Purpose::Listening, vec![filter])]);
        Ok(watcher)
    }

    pub(super) fn allow_large_message(&mut self, topic: String) {
        self.connection.allow_large_message(Some(topic));
    }

    /// The next topic and payload.
    pub async fn next(&mut self) -> Result<(String, String), String> {
        loop {
            if let Some(message) = self.step().await? {
                return Ok((message.topic, String::from_utf8_lossy(&message.payload).into_owned()));
            }
        }
    }

    /// Gives `take` the topic and payload of each message that the broker holds under these filters.
    pub(super) async fn read_retained(
        &mut self,
        filters: impl IntoIterator<Item = String>,
        mut take: impl FnMut(&str, &[u8]),
    ) -> Result<(), String> {
        let mut take =
            |message: Option<Delivery>| message.filter(|it| it.retain).map(|it| take(&it.topic, &it.payload));
        let filters: Vec<_> = filters.into_iter().collect();
        let mut last_batch = None;
        for batch in filters.chunks(FILTERS_AT_ONCE) {
            let subscribe_qos_0 = Request::subscribe_qos_0(Purpose::Reading, batch.into());
            if !self.insist(vec![subscribe_qos_0], |message| _ = take(message)).await? {
                self.unread.get_or_insert_with(|| batch[0].clone());
            }
            self.sender.enqueue(last_batch.replace(batch.into()).map(Request::Unsubscribe));
        }
        let mut last_stored = clock::now();
        while clock::now() < last_stored + QUIET || self.connection.is_inside_packet() {
            if take(timeout(QUIET, self.step()).await.unwrap_or(Ok(None))?).is_some() {
                last_stored = clock::now();
            }
        }
        self.sender.enqueue(last_batch.map(Request::Unsubscribe));
        Ok(())
    }

    pub(super) async fn stored(
        &mut self,
        filters: impl IntoIterator<Item = String>,
    ) -> Result<BTreeMap<String, Vec<u8>>, String> {
        let mut stored = BTreeMap::new();
        self.read_retained(filters, |topic, payload| _ = stored.insert(topic.to_owned(), payload.to_vec())).await?;
        Ok(stored)
    }

    /// Fails if something that was not found may yet be stored.
    pub(super) fn check_all_was_read(&self) -> Result<(), String> {
        let Some(filter) = &self.unread else { return Ok(()) };
        Err(format!(
            "the broker refuses to show what it holds, as under {}; check this user's rights in its ACL",
            quoted(filter)
        ))
    }

    /// Only reading them back shows that they are gone.
    pub(super) async fn erase(&mut self, topics: impl IntoIterator<Item = String>) -> Result<(), String> {
        let erasures = topics.into_iter().map(|topic| Request::Publish(Message::erasure(Role::State, topic)));
        self.insist(erasures.collect(), drop).await.map(drop)
    }

    /// Offers the requests for as long as the broker takes more of them. True if it has taken all.
    async fn insist(&mut self, mut left: Vec<Request>, mut take: impl FnMut(Option<Delivery>)) -> Result<bool, String> {
        let mut fruitless = 0;
        loop {
            let offered = left.len();
            self.sender.enqueue(left);
            while !self.sender.is_idle(clock::now()) {
                take(self.step().await?);
            }
            left = self.sender.take_retries().collect();
            fruitless = if left.len() < offered { 0 } else { fruitless + 1 };
            // An ACL that refuses one look-up may refuse hundreds.
            if left.is_empty() || fruitless > FRUITLESS_OFFERS || fruitless > 0 && self.unread.is_some() {
                return Ok(left.is_empty());
            }
            sleep(BEFORE_NEXT_OFFER).await;
        }
    }

    /// Sends what it can, and takes one packet or lets a deadline pass. Can be cancelled.
    async fn step(&mut self) -> Result<Option<Delivery>, String> {
        self.try_step().await.map_err(|cause| format!("lost the broker: {cause}"))
    }

    async fn try_step(&mut self) -> Result<Option<Delivery>, ConnectionError> {
        let now = clock::now();
        self.sender.send_requests(now, &mut |packet| self.connection.queue(packet), || None, || None);
        self.sender.ping_if_due(now, &mut |packet| self.connection.queue(packet));
        self.sender.take_events();
        match self.connection.poll_packet()? {
            Some(Incoming::Message(message)) => return Ok(Some(message)),
            Some(Incoming::Ack { id, refusal }) => self.sender.handle_ack(id, refusal, now),
            Some(Incoming::PingResp) => self.sender.handle_ping_response(now),
            Some(Incoming::ConnAck(..)) => return Err(ConnectionError::NotMqtt),
            None => tokio::select! {
                biased;
                exchanged = self.connection.exchange() => exchanged.map(|()| self.sender.record_input(clock::now()))?,
                () = clock::sleep_until(self.sender.paused_until(now).or(Some(self.sender.keep_alive_deadline()))) => {
                    self.sender.handle_timeout(clock::now())?;
                }
            },
        }
        Ok(None)
    }

    pub(super) async fn close(mut self) {
        _ = timeout(CLOSING, self.connection.close()).await;
    }
}

/// Asks the broker whether it has a bridge as online.
pub async fn is_shown_online(settings: &Settings, topics: &Topics) -> Result<bool, String> {
    let mut watcher = Watcher::connect(settings).await?;
    let state = watcher.stored([topics.bridge_state()]).await?;
    watcher.check_all_was_read()?;
    watcher.close().await;
    Ok(state.values().any(|state| state == ONLINE.as_bytes()))
}
