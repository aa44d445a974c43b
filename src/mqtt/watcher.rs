//! A temporary client, for the commands and searches that look at a bridge's topics from outside.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::client::{Connection, ConnectionError, Delivery, Dialer, Incoming};
use super::request::{Message, Purpose, Request, Role};
use super::send::Sender;
use super::topics::ONLINE;
use super::{Settings, Topics};
use crate::model::quoted;
use crate::util::clock;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// All retained messages are assumed to have arrived once none has for this long.
const RETAINED_TIMEOUT: Duration = Duration::from_millis(500);
/// One batch stays subscribed while the next is requested, and some hosted brokers allow only ten subscriptions.
const FILTERS_PER_BATCH: usize = 5;
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Requests are given up when an attempt and so many retries in a row have got none of them accepted.
const MAX_RETRIES_WITHOUT_PROGRESS: u32 = 2;

/// A connection without a will and with a client id of its own, which reads and erases retained messages.
pub struct Watcher {
    connection: Connection,
    sender: Sender,
    /// The first filter whose subscription was given up.
    failed_filter: Option<String>,
}

impl Watcher {
    pub(super) async fn connect(settings: &Settings) -> Result<Self, String> {
        Self::dial(Dialer::new(settings)?.for_temporary_client(), settings.max_rate).await
    }

    pub(super) async fn dial(mut dialer: Dialer, max_rate: Option<f64>) -> Result<Self, String> {
        let negotiated = dialer.connect().await.map_err(|failures| failures.to_string())?;
        let mut sender = Sender::new(max_rate, clock::now());
        sender.handle_connected(negotiated.limits, clock::now());
        Ok(Self { connection: negotiated.connection, sender, failed_filter: None })
    }

    /// Connects and subscribes to a filter. [`Self::next_message`] returns its messages.
    pub async fn subscribe(settings: &Settings, filter: String) -> Result<Self, String> {
        let mut watcher = Self::connect(settings).await?;
        watcher.sender.enqueue([Request::subscribe_qos_0(Purpose::Listening, vec![filter])]);
        Ok(watcher)
    }

    /// Keeps the payload of a large retained message on this topic, instead of skipping it.
    pub(super) fn allow_large_message(&mut self, topic: String) {
        self.connection.allow_large_message(Some(topic));
    }

    /// Waits for the next message, and returns its topic and payload.
    pub async fn next_message(&mut self) -> Result<(String, String), String> {
        loop {
            if let Some(message) = self.step().await? {
                return Ok((message.topic, String::from_utf8_lossy(&message.payload).into_owned()));
            }
        }
    }

    /// Gives `consume` the topic and the payload of each retained message that matches one of the filters.
    pub(super) async fn read_retained(
        &mut self,
        filters: impl IntoIterator<Item = String>,
        mut consume: impl FnMut(&str, &[u8]),
    ) -> Result<(), String> {
        let filters: Vec<_> = filters.into_iter().collect();
        let mut unsubscribe = None;
        for batch in filters.chunks(FILTERS_PER_BATCH) {
            let subscribe = Request::subscribe_qos_0(Purpose::Reading, batch.into());
            let is_granted = self.send_with_retries(vec![subscribe], &mut consume).await?;
            if !is_granted && self.failed_filter.is_none() {
                self.failed_filter = Some(batch[0].clone());
            }
            // The previous batch ends only now, so that its messages have had time to arrive.
            self.sender.enqueue(unsubscribe);
            unsubscribe = Some(Request::Unsubscribe(batch.into()));
        }
        let mut last_retained = clock::now();
        while clock::now() < last_retained + RETAINED_TIMEOUT || self.connection.is_inside_packet() {
            let Ok(stepped) = timeout(RETAINED_TIMEOUT, self.step()).await else { continue };
            if let Some(message) = stepped?
                && message.retain
            {
                consume(&message.topic, &message.payload);
                last_retained = clock::now();
            }
        }
        self.sender.enqueue(unsubscribe);
        Ok(())
    }

    /// Returns the payload of each retained message that matches one of the filters, by topic.
    pub(super) async fn collect_retained(
        &mut self,
        filters: impl IntoIterator<Item = String>,
    ) -> Result<BTreeMap<String, Vec<u8>>, String> {
        let mut retained = BTreeMap::new();
        self.read_retained(filters, |topic, payload| _ = retained.insert(topic.to_owned(), payload.to_vec())).await?;
        Ok(retained)
    }

    /// Fails if a subscription was refused, so that a message that was not found may still be retained.
    pub(super) fn check_all_was_read(&self) -> Result<(), String> {
        let Some(filter) = &self.failed_filter else { return Ok(()) };
        Err(format!(
            "the broker refuses to show what it holds, as under {}; check this user's rights in its ACL",
            quoted(filter)
        ))
    }

    /// Publishes an empty retained message to each topic. Only reading the topics back proves that they are erased.
    pub(super) async fn erase(&mut self, topics: impl IntoIterator<Item = String>) -> Result<(), String> {
        let erasures = topics.into_iter().map(|topic| Request::Publish(Message::erasure(Role::State, topic)));
        self.send_with_retries(erasures.collect(), |_, _| {}).await?;
        Ok(())
    }

    /// Sends requests, and retries them for as long as the broker accepts more. Returns whether it has accepted all.
    ///
    /// `consume` is given the topic and the payload of each retained message that arrives meanwhile.
    async fn send_with_retries(
        &mut self,
        mut pending: Vec<Request>,
        mut consume: impl FnMut(&str, &[u8]),
    ) -> Result<bool, String> {
        let mut attempts_without_progress = 0;
        loop {
            let sent = pending.len();
            self.sender.enqueue(pending);
            while !self.sender.is_idle(clock::now()) {
                if let Some(message) = self.step().await?
                    && message.retain
                {
                    consume(&message.topic, &message.payload);
                }
            }
            pending = self.sender.take_retries().collect();
            if pending.is_empty() {
                return Ok(true);
            }
            attempts_without_progress = if pending.len() < sent { 0 } else { attempts_without_progress + 1 };
            // An ACL that has refused one subscription may refuse hundreds, and retrying each would take minutes.
            let max_retries = if self.failed_filter.is_some() { 0 } else { MAX_RETRIES_WITHOUT_PROGRESS };
            if attempts_without_progress > max_retries {
                return Ok(false);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Sends what it can, and then handles one packet, one read or one timeout. The future is safe to cancel.
    async fn step(&mut self) -> Result<Option<Delivery>, String> {
        self.try_step().await.map_err(|error| format!("lost the broker: {error}"))
    }

    async fn try_step(&mut self) -> Result<Option<Delivery>, ConnectionError> {
        let now = clock::now();
        self.sender.send_requests(now, &mut |packet| self.connection.queue(packet), || None, || None);
        self.sender.ping_if_due(now, &mut |packet| self.connection.queue(packet));
        // The sender's events matter only to a session, so they are discarded.
        self.sender.take_events();
        match self.connection.poll_packet()? {
            Some(Incoming::Message(message)) => return Ok(Some(message)),
            Some(Incoming::Ack { id, refusal }) => self.sender.handle_ack(id, refusal, now),
            Some(Incoming::PingResp) => self.sender.handle_ping_response(now),
            Some(Incoming::ConnAck(..)) => return Err(ConnectionError::NotMqtt),
            None => self.wait_for_input(now).await?,
        }
        Ok(None)
    }

    /// Waits until bytes arrive or the sender has work.
    async fn wait_for_input(&mut self, now: Instant) -> Result<(), ConnectionError> {
        let wake = self.sender.paused_until(now).unwrap_or(self.sender.keep_alive_deadline());
        tokio::select! {
            biased;
            exchanged = self.connection.exchange() => {
                exchanged?;
                self.sender.record_input(clock::now());
                Ok(())
            }
            () = clock::sleep_until(Some(wake)) => self.sender.handle_timeout(clock::now()),
        }
    }

    pub(super) async fn close(mut self) {
        _ = timeout(CLOSE_TIMEOUT, self.connection.close()).await;
    }
}

/// Asks the broker whether it retains `online` for a bridge.
pub async fn is_shown_online(settings: &Settings, topics: &Topics) -> Result<bool, String> {
    let mut watcher = Watcher::connect(settings).await?;
    let retained = watcher.collect_retained([topics.bridge_state()]).await?;
    watcher.check_all_was_read()?;
    watcher.close().await;
    Ok(retained.values().any(|state| state == ONLINE.as_bytes()))
}
