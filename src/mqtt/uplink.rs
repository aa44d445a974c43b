//! Carries the session over a connection to the broker, and makes a new one when that fails.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::cleanup::Leftovers;
use super::client::{Connection, ConnectionError, Dialer, Negotiated, ReasonCode};
use super::self_check::OnlineFlag;
use super::session::{Loss, Session};
use super::topics::OFFLINE;
use super::{Settings, Topics, Watcher};
use crate::bridge::Bridge;
use crate::model::Span;
use crate::util::clock::{now, sleep_until};
use crate::util::{Backoff, InputAge, current_pause};

const RECONNECTIONS: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(60));
const LONGEST_WAIT_AFTER_LOSS: Duration = Duration::from_secs(30);
const LONGEST_WAIT_FOR_ABSENT: Duration = Duration::from_secs(3);
const SHORTEST_WAIT_AFTER_REJECTION: Duration = Duration::from_millis(800);
/// A connection that the broker closes sooner than this was probably taken over.
const SHORT_LIFE: Duration = Duration::from_secs(60);
const LONGEST_FAREWELL: Duration = Duration::from_secs(3);
/// For what has arrived during a pause of the process to be read, before its absence means anything.
const AFTER_PAUSE: Duration = Duration::from_millis(50);

enum Ended {
    Stopped,
    Lost(ConnectionError),
    BetterTerms,
}

/// The bridge's link to its broker.
pub struct Uplink {
    dialer: Dialer,
    bridge: Arc<Bridge>,
    session: Session,
    info_topic: String,
    searches: JoinSet<Result<Leftovers, String>>,
    may_share_id: bool,
    has_searched: bool,
    input_age: InputAge,
    waits: Backoff,
    /// Connections in a row that were closed young.
    short_lives: u32,
    last_complaint: String,
}

impl Uplink {
    pub fn new(settings: &Settings, topics: Topics, bridge: Arc<Bridge>, online: OnlineFlag) -> Result<Self, String> {
        let mut dialer = Dialer::new(settings)?;
        dialer.set_will(topics.bridge_state(), OFFLINE);
        Ok(Self {
            dialer,
            info_topic: topics.bridge_info(),
            session: Session::new(settings, topics, bridge.clone(), online, now()),
            bridge,
            searches: JoinSet::new(),
            may_share_id: false,
            has_searched: false,
            input_age: InputAge::default(),
            waits: RECONNECTIONS,
            short_lives: 0,
            last_complaint: String::new(),
        })
    }

    /// Runs until `stop` ends, and then publishes what is left and `offline`.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) {
        let mut stop = pin!(stop);
        let mut wait = Duration::ZERO;
        loop {
            let attempt = async {
                sleep(wait).await;
                self.bridge.expire_waiting();
                self.dialer.connect().await
            };
            let attempt = tokio::select! {
                biased;
                () = &mut stop => break,
                attempt = attempt => attempt,
            };
            let began = now();
            wait = match attempt {
                Err(failures) => self.report_failures(&failures),
                Ok(negotiated) => match self.use_connection(negotiated, stop.as_mut()).await {
                    Ended::Stopped => break,
                    Ended::Lost(cause) => self.report_loss(&cause, now() - began),
                    Ended::BetterTerms => {
                        tracing::info!("the broker takes better terms after all; connecting again on those");
                        self.session.lost(&ConnectionError::HungUp, now());
                        self.dialer.clear_cached_options();
                        Duration::ZERO
                    }
                },
            };
            tracing::debug!("connecting to the broker again in {}", Span(wait));
        }
        self.session.drop_waiting("the bridge stopped before the broker could take it");
    }

    async fn use_connection(&mut self, negotiated: Negotiated, stop: Pin<&mut impl Future<Output = ()>>) -> Ended {
        let address = self.dialer.address();
        tracing::info!("connected to the broker at {address} over {}", negotiated.connection.protocol());
        self.session.switch_node(address);
        let better_terms = self.dialer.find_better_options(&negotiated);
        let Negotiated { mut connection, limits, is_guess, may_share_id, .. } = negotiated;
        self.may_share_id = may_share_id;
        connection.allow_large_message(Some(self.info_topic.clone()));
        self.session.connected(connection.protocol(), limits, now());
        let ended = tokio::select! {
            biased;
            () = stop => Ended::Stopped,
            Err(cause) = self.exchange(&mut connection) => return Ended::Lost(cause),
            () = better_terms, if is_guess => Ended::BetterTerms,
        };
        let farewell = async {
            if matches!(ended, Ended::Stopped) {
                self.session.stop();
                self.exchange(&mut connection).await?;
            }
            connection.close().await
        };
        if !matches!(timeout(LONGEST_FAREWELL, farewell).await, Ok(Ok(()))) {
            tracing::warn!("the broker did not take the last messages; it will publish `offline` itself");
            self.session.lost(&ConnectionError::HungUp, now());
        }
        ended
    }

    /// Runs until the session has stopped. Can be cancelled.
    async fn exchange(&mut self, connection: &mut Connection) -> Result<(), ConnectionError> {
        loop {
            let start = now();
            self.session.transmit(start, &mut |packet| connection.queue(packet));
            if self.session.has_stopped() {
                return Ok(());
            }
            connection.acknowledge_tcp_if_idle();
            let deadline = self.session.deadline(connection.is_inside_packet());
            let deadline = if current_pause().is_some() { deadline.max(start + AFTER_PAUSE) } else { deadline };
            let wake = self.session.pause(start).map_or(deadline, |until| until.min(deadline));
            tokio::select! {
                biased;
                exchanged = connection.exchange() => {
                    exchanged?;
                    if self.take_packets(connection)? {
                        // The frame goes to the device before the acknowledgement goes to the broker.
                        tokio::task::yield_now().await;
                    }
                }
                () = sleep_until(Some(wake)) => {}
                () = self.bridge.changed(), if self.session.wants_changes(start) => {}
                Some(Ok(searched)) = self.searches.join_next() => match searched {
                    Ok(found) => self.session.take_found(found),
                    Err(reason) => tracing::warn!("some leftovers of earlier runs may stay: {reason}"),
                },
            }
            if now() >= deadline && current_pause().is_none() {
                self.session.handle_timeout(connection.is_inside_packet(), now())?;
                self.start_search();
            }
        }
    }

    /// Takes all that has arrived, so that the answers share a write. True if there was a command among it.
    fn take_packets(&mut self, connection: &mut Connection) -> Result<bool, ConnectionError> {
        let waiting_since = self.input_age.note_read(connection.may_have_more());
        let now = now();
        let age = waiting_since.map_or(Duration::ZERO, |since| now - since);
        self.session.record_input(now);
        let mut had_command = false;
        while let Some(packet) = connection.poll_packet()? {
            had_command |= self.session.take_packet(packet, age, now)?;
        }
        Ok(had_command)
    }

    fn start_search(&mut self) {
        let Some(search) = self.session.take_search() else { return };
        // Where all connections of a user get one id, a search throws us off. So it is made once, and only if needed.
        if self.may_share_id && !search.is_needed() || std::mem::replace(&mut self.has_searched, true) {
            return;
        }
        let dialer = self.dialer.for_temporary_client();
        self.searches.spawn(async move {
            let mut watcher = Watcher::dial(dialer, None).await?;
            let found = search.run(&mut watcher).await;
            watcher.close().await;
            found
        });
    }

    /// Gives the time to wait.
    fn report_loss(&mut self, cause: &ConnectionError, life: Duration) -> Duration {
        let Loss { guess, had_lone_request } = self.session.lost(cause, now());
        if life >= SHORT_LIFE || guess.is_some() {
            self.short_lives = 0;
        }
        if self.short_lives == 0 {
            self.waits.reset();
        }
        self.short_lives += 1;
        self.last_complaint.clear();
        let is_takeover = match cause {
            ConnectionError::Disconnected(reason, _) => *reason == ReasonCode::TAKEN_OVER,
            ConnectionError::Closed => self.short_lives >= 3 && !had_lone_request,
            _ => false,
        };
        if is_takeover || matches!(cause, ConnectionError::Closed) && life < SHORT_LIFE {
            self.session.clean_up_again();
        }
        let warning = match guess {
            Some(guess) => format!("lost the broker: {cause}. {guess}"),
            None if is_takeover => format!(
                "lost the broker: {cause}: is another bridge running with the client id `{}`? Give each its own \
                 `mqtt.base_topic` or `mqtt.client_id`. If the broker makes the id from the user name or the \
                 certificate, every client needs its own of those",
                self.dialer.client_id()
            ),
            None => format!("lost the broker: {cause}"),
        };
        tracing::warn!("{warning}");
        self.bridge.set_broker_outage(Some(&warning));
        if matches!(cause, ConnectionError::Silent(_) | ConnectionError::Disconnected(..)) || self.short_lives >= 3 {
            self.dialer.select_next_node(cause);
        }
        self.waits.next().min(LONGEST_WAIT_AFTER_LOSS)
    }

    fn report_failures(&mut self, failures: &[(ConnectionError, String)]) -> Duration {
        // The broker itself was away, so nobody took the connection over.
        self.short_lives = 0;
        self.session.clear_guesses();
        let warning = failures.iter().map(|(_, warning)| warning.as_str()).collect::<Vec<_>>().join(". ");
        if warning != self.last_complaint {
            tracing::warn!("{warning}. Trying again, and polling the devices meanwhile");
            self.bridge.set_broker_outage(Some(&warning));
            self.last_complaint = warning;
        }
        match failures.iter().all(|(cause, _)| cause.is_permanent()) {
            true => self.waits.next().max(SHORTEST_WAIT_AFTER_REJECTION),
            false => self.waits.next().min(LONGEST_WAIT_FOR_ABSENT),
        }
    }
}
