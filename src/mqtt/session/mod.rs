//! The bridge's dealings with its broker: commands in, changes out.
//!
//! It does no I/O. It takes packets and the time, and says what to send and when to wake.

mod home_assistant;
mod incoming;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::cleanup::{Cleanup, Leftovers, Search};
use super::client::{ConnectionError, Limits, Outgoing, Protocol};
use super::commands::{Inbox, Redeliveries, Stability};
use super::publish::{Publisher, Rows};
use super::request::{Message, Purpose, Request, Role};
use super::self_check::{EchoCheck, OnlineFlag, OtherBridges, Presence, PresenceEvent};
use super::send::{Sender, SenderEvent};
use super::topics::OFFLINE;
use super::{Settings, Topics, hourly_warnings};
use crate::bridge::Bridge;
use crate::util::LogThrottle;
use home_assistant::HomeAssistantStatus;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Nothing is announced until so many answers have shown whether another bridge has our name.
    Introducing(usize),
    Running,
    Draining,
    LeavingInfo,
    SayingOffline,
    Stopped,
}

pub struct Loss {
    /// What the broker may have hung up on.
    pub guess: Option<String>,
    pub had_lone_request: bool,
}

pub struct Session {
    bridge: Arc<Bridge>,
    topics: Topics,
    online: OnlineFlag,
    publisher: Publisher,
    rows: Rows,
    sender: Sender,
    cleanup: Cleanup,
    other_bridges: OtherBridges,
    warnings: LogThrottle,
    is_introduced: bool,
    home_assistant: HomeAssistantStatus,
    // The rest is of one connection.
    began: Instant,
    protocol: Protocol,
    stage: Stage,
    acknowledgements: Vec<u16>,
    redeliveries: Redeliveries,
    inbox: Inbox,
    stability: Stability,
    presence: Presence,
    echo: EchoCheck,
}

impl Session {
    pub fn new(settings: &Settings, topics: Topics, bridge: Arc<Bridge>, online: OnlineFlag, now: Instant) -> Self {
        Self {
            publisher: Publisher::new(bridge.clone(), topics.clone()),
            rows: Rows::new(bridge.clone()),
            sender: Sender::new(settings.max_rate, now),
            cleanup: Cleanup::new(topics.clone()),
            other_bridges: OtherBridges::default(),
            warnings: hourly_warnings(),
            is_introduced: false,
            home_assistant: HomeAssistantStatus::default(),
            began: now,
            protocol: Protocol::V5,
            stage: Stage::Running,
            acknowledgements: Vec::new(),
            redeliveries: Redeliveries::new(),
            inbox: Inbox::default(),
            stability: Stability::default(),
            presence: Presence::new(online.clone()),
            echo: EchoCheck::new(&topics, true),
            bridge,
            topics,
            online,
        }
    }

    pub fn connected(&mut self, protocol: Protocol, limits: Limits, now: Instant) {
        self.sender.connected(limits, now);
        let limits = self.sender.limits();
        (self.began, self.protocol) = (now, protocol);
        self.acknowledgements.clear();
        self.redeliveries = Redeliveries::new();
        self.inbox = Inbox::default();
        self.stability = Stability::default();
        self.presence = Presence::new(self.online.clone());
        self.echo = EchoCheck::new(&self.topics, limits.retain);
        self.home_assistant.note_connection();
        self.warn_of_limits(now);
        self.subscribe();
        self.sender.ask([self.echo.probe(&self.topics)]);
        self.publisher.connected(now);
        self.rows.note_connection();
        self.review_subscriptions(now);
    }

    /// The broker's outage is lifted once commands can arrive.
    fn review_subscriptions(&mut self, now: Instant) {
        let error = self.inbox.subscription_error(&self.topics);
        if error.is_none() {
            self.stability.mark_subscribed(now);
        }
        self.bridge.set_broker_outage(error.as_deref());
    }

    fn subscribe(&mut self) {
        let topics = &self.topics;
        let subscribe_qos_0 = |purpose| move |filter| Request::subscribe_qos_0(purpose, vec![filter]);
        // The answer to the second comes behind what the first brings.
        let announces = topics.home_assistant.enabled;
        let introductions: Vec<_> =
            announces.then(|| topics.own_discovery()).into_iter().chain([topics.nested_states()]).collect();
        self.stage =
            if announces && !self.is_introduced { Stage::Introducing(introductions.len()) } else { Stage::Running };
        self.sender.ask(introductions.into_iter().map(subscribe_qos_0(Purpose::Node)));
        self.sender.ask(Inbox::subscriptions(topics));
        self.sender.ask(
            topics.status_topics().into_iter().chain([topics.bridge_state()]).map(subscribe_qos_0(Purpose::Listening)),
        );
        if !self.sender.limits().retain {
            self.cleanup.abandon();
        }
        self.sender.ask(self.cleanup.ask());
    }

    fn warn_of_limits(&mut self, now: Instant) {
        let limits = self.sender.limits();
        let warnings = [
            (
                !limits.retain,
                "the broker does not retain messages, so a new subscriber sees no state until it changes; switch retain on in it",
            ),
            (!limits.qos_1, "the broker takes only QoS 0, so it may drop a command or a result; allow QoS 1 in it"),
        ];
        for (_, warning) in warnings.into_iter().filter(|(applies, _)| *applies) {
            self.warnings.warn(warning, now, warning);
        }
    }

    pub fn lost(&mut self, cause: &ConnectionError, now: Instant) -> Loss {
        let had_lone_request = self.sender.in_flight() == 1;
        let (guess, unconfirmed) = self.sender.lost(cause, self.protocol, now);
        self.presence.lose();
        let message = format!("lost the broker: {cause}");
        match self.stability.has_passed(cause, now) {
            true => self.bridge.begin_broker_outage(&message, now),
            false => self.bridge.set_broker_outage(Some(&message)),
        }
        self.bridge.set_connected(false);
        unconfirmed.into_iter().for_each(|message| self.publisher.take_back(message));
        Loss { guess, had_lone_request }
    }

    pub fn switch_node(&mut self, node: String) {
        self.sender.switch_node(node);
    }

    /// For a broker that has been away and may return with other settings.
    pub fn clear_guesses(&mut self) {
        self.sender.clear_guesses();
    }

    /// Another bridge with our name may have left something.
    pub fn clean_up_again(&mut self) -> Vec<Request> {
        if !self.cleanup.is_done() {
            return Vec::new();
        }
        self.cleanup = Cleanup::new(self.topics.clone());
        self.cleanup.ask()
    }

    /// A search to be made on another connection. What it finds goes to [`Self::take_found`].
    pub fn take_search(&mut self) -> Option<Search> {
        self.cleanup.take_search()
    }

    pub fn take_found(&mut self, found: Leftovers) {
        self.publisher.erase(self.cleanup.take_found(found, &self.bridge));
    }

    /// Begins to publish what is left, and then `offline`.
    pub fn stop(&mut self) {
        self.stage = Stage::Draining;
        self.sender.begin_closing();
    }

    fn is_stopping(&self) -> bool {
        !matches!(self.stage, Stage::Introducing(..) | Stage::Running)
    }

    pub fn has_stopped(&self) -> bool {
        self.stage == Stage::Stopped
    }

    /// Logs the events and results that will now never be published.
    pub fn drop_waiting(&mut self, reason: &str) {
        self.sender.drop_waiting(reason);
        self.bridge.set_connected(false);
        self.bridge.drop_waiting(reason);
    }

    /// Whether a change in the bridge would be sent at once.
    pub fn wants_changes(&self, now: Instant) -> bool {
        !matches!(self.stage, Stage::Introducing(..)) && self.sender.wants_more() && self.sender.pause(now).is_none()
    }

    /// Gives `send` all that is to go out now.
    pub fn transmit(&mut self, now: Instant, send: &mut impl FnMut(Outgoing)) {
        self.acknowledgements.drain(..).for_each(|id| send(Outgoing::PubAck(id)));
        self.settle_all(now);
        while self.sender.pause(now).is_none() {
            let is_publishing = !matches!(self.stage, Stage::Introducing(..) | Stage::SayingOffline | Stage::Stopped);
            let source = || {
                let message = is_publishing.then(|| self.publisher.next(now))??;
                if matches!(message.role, Role::Online) {
                    self.presence.mark_online_sent();
                }
                Some(message)
            };
            // A backlog does not hold up a stop. It stays in the store.
            let has_backlog = || self.bridge.with_journal(|journal| journal.backlog().stored_bytes > 0);
            let takes_rows = self.stage == Stage::Running || self.stage == Stage::Draining && !has_backlog();
            let places = self.sender.limits().in_flight;
            self.sender.fill(now, send, source, || takes_rows.then(|| self.rows.next(&self.topics, places))?);
            if !(self.settle_all(now) | self.sweep_touched() || self.advance_stop(now)) {
                break;
            }
        }
        self.sender.ping_if_due(now, send);
    }

    fn sweep_touched(&mut self) -> bool {
        let touched = self.publisher.take_changed_devices();
        let erasures: Vec<_> = touched.iter().flat_map(|device| self.cleanup.sweep(device, &self.bridge)).collect();
        let has_any = !erasures.is_empty();
        self.publisher.erase(erasures);
        has_any
    }

    fn advance_stop(&mut self, now: Instant) -> bool {
        self.stage = match self.stage {
            _ if !self.sender.is_idle(now) => return false,
            Stage::Draining => {
                // Even a short run leaves its list of devices, by which the next one knows its own leftovers.
                if self.publisher.info_deadline().is_some() && !self.cleanup.needs_previous_info() {
                    self.publisher.publish_info(self.sender.limits().packet_bytes);
                }
                Stage::LeavingInfo
            }
            Stage::LeavingInfo => {
                self.sender.ask([Request::Publish(Message::new(Role::State, self.topics.bridge_state(), OFFLINE))]);
                Stage::SayingOffline
            }
            Stage::SayingOffline => Stage::Stopped,
            _ => return false,
        };
        true
    }

    /// True if there was anything.
    fn settle_all(&mut self, now: Instant) -> bool {
        let settled = self.sender.take_events();
        let has_any = !settled.is_empty();
        settled.into_iter().for_each(|settled| self.settle(settled, now));
        has_any
    }

    fn settle(&mut self, settled: SenderEvent, now: Instant) {
        match settled {
            SenderEvent::Granted(subscription) => {
                self.sender.ask(self.inbox.handle_granted(subscription));
                self.review_subscriptions(now);
            }
            SenderEvent::Denied(subscription, reason) => {
                self.sender.ask(self.inbox.handle_denied(subscription, reason));
                self.review_subscriptions(now);
            }
            SenderEvent::Subscription(
                Purpose::Commands | Purpose::Listening | Purpose::ListeningLate | Purpose::Reading,
            ) => {}
            SenderEvent::Subscription(Purpose::Node) => match self.stage {
                Stage::Introducing(1) => (self.stage, self.is_introduced) = (Stage::Running, true),
                Stage::Introducing(awaited) => self.stage = Stage::Introducing(awaited - 1),
                _ => {}
            },
            SenderEvent::Subscription(Purpose::Presence) => self.presence.handle_granted(now),
            SenderEvent::Subscription(Purpose::Cleanup) => self.cleanup.handle_granted(now),
            SenderEvent::Online => {
                self.presence.handle_online_accepted(now);
                self.echo.handle_online_accepted(now);
            }
            SenderEvent::Info { sent } => self.publisher.info.handle_answered(sent, now),
            SenderEvent::RowAccepted(device, seq) => self.rows.record_accepted(&device, seq),
            SenderEvent::RowFailed => self.rows.record_failure(now),
            SenderEvent::ProbeRefused => self.echo.handle_probe_refused(),
            SenderEvent::SizeLimitChanged => self.publisher.info.mark_lost(now),
            SenderEvent::RepublishAll if self.is_stopping() => {}
            SenderEvent::RepublishAll => self.publisher.republish_all(now),
        }
    }

    fn info_deadline(&self) -> Option<Instant> {
        self.publisher.info_deadline().filter(|_| self.cleanup.is_done())
    }

    fn state_repeat_deadline(&self) -> Option<Instant> {
        self.publisher
            .state_repeat_deadline()
            .filter(|_| !self.sender.limits().retain || self.presence.withholds_retained_from_wildcards())
    }

    /// When [`Self::handle_timeout`] next has work. While a packet `is_arriving`, silence proves nothing.
    pub fn deadline(&self, is_arriving: bool) -> Instant {
        let (watchdog, retries) = self.sender.deadlines();
        // On a whole second, so that the timer is not set anew for every packet.
        let watchdog = self.began + Duration::from_secs((watchdog - self.began).as_secs() + 1);
        let silences = [self.cleanup.deadline(), self.presence.deadline(), self.echo.deadline()];
        let own = silences.into_iter().filter(|_| !is_arriving).chain([
            self.info_deadline(),
            self.state_repeat_deadline(),
            self.rows.deadline(),
        ]);
        own.filter(|_| !self.is_stopping()).chain([retries]).flatten().fold(watchdog, Instant::min)
    }

    /// Until when [`Self::transmit`] holds back.
    pub fn pause(&self, now: Instant) -> Option<Instant> {
        self.sender.pause(now)
    }

    pub fn handle_timeout(&mut self, is_arriving: bool, now: Instant) -> Result<(), ConnectionError> {
        self.sender.handle_timeout(now)?;
        if self.is_stopping() {
            return Ok(());
        }
        self.rows.handle_timeout(now);
        if self.info_deadline().is_some_and(|due| due <= now) {
            self.publisher.publish_info(self.sender.limits().packet_bytes);
        }
        if self.state_repeat_deadline().is_some_and(|due| due <= now) {
            self.publisher.repeat_states();
        }
        if !is_arriving {
            self.take_silence(now);
        }
        Ok(())
    }

    /// Gives up on what has not come in its time.
    fn take_silence(&mut self, now: Instant) {
        if let Some(finding) = self.presence.handle_timeout(now) {
            self.take_finding(finding, now);
        }
        if !self.other_bridges.owns_node_id() {
            self.echo.stop_expecting_discovery();
        }
        for message in self.echo.poll_warnings(&self.topics, now) {
            self.warnings.warn(&message, now, &message);
        }
        let (requests, erasures) = self.cleanup.handle_timeout(&self.bridge, now);
        self.sender.ask(requests);
        self.publisher.erase(erasures);
    }

    fn take_finding(&mut self, finding: PresenceEvent, now: Instant) {
        let wildcard = vec![self.topics.point("+", "state")];
        match finding {
            PresenceEvent::LookAgain => {
                self.sender.ask([Request::subscribe_qos_0(Purpose::Presence, vec![self.topics.bridge_state()])])
            }
            PresenceEvent::LookByWildcard => self.sender.ask([Request::subscribe_qos_0(Purpose::Presence, wildcard)]),
            PresenceEvent::WildcardTried => self.sender.ask([Request::Unsubscribe(wildcard)]),
            PresenceEvent::Overwritten => {
                self.publisher.republish_all(now);
                let requests = self.clean_up_again();
                self.sender.ask(requests);
            }
            PresenceEvent::Restored => {
                let warning = "`bridge/state` was overwritten, by an earlier connection's last will or by a second \
                               bridge with this base topic; everything has been published again";
                self.warnings.warn("overwritten", now, warning);
            }
            PresenceEvent::Forgotten => {
                let warning = "the broker has lost retained messages; publishing everything again. If it lets them \
                               expire, switch that off";
                self.warnings.warn("forgotten", now, warning);
                self.publisher.republish_all(now);
            }
        }
    }
}
