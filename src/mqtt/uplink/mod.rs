//! Runs the session over a connection to the broker, and reconnects when that connection fails.

mod dispatcher;
#[cfg(test)]
mod tests;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::cleanup::Leftovers;
use super::client::{ConnectFailures, Connection, ConnectionError, Dialer, Negotiated, ReasonCode};
use super::self_check::OnlineFlag;
use super::session::{Loss, Session};
use super::topics::OFFLINE;
use super::{Settings, Topics, Watcher};
use crate::bridge::Bridge;
use crate::model::HumanDuration;
use crate::util::clock::{now, sleep_until};
use crate::util::{Backoff, InputAge, current_pause};
use dispatcher::Dispatcher;

const RECONNECT_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(60));
const MAX_DELAY_AFTER_LOSS: Duration = Duration::from_secs(30);
const MAX_DELAY_WHILE_UNREACHABLE: Duration = Duration::from_secs(3);
const MIN_DELAY_AFTER_REJECTION: Duration = Duration::from_millis(800);
/// A connection that the broker closes sooner than this was probably taken over by a client with the same id.
const SHORT_CONNECTION: Duration = Duration::from_secs(60);
/// So many short connections in a row are no longer put down to chance.
const SUSPICIOUS_SHORT_CONNECTIONS: u32 = 3;
/// How long the last messages and the DISCONNECT may take.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// After the process has been paused, what arrived meanwhile gets this long to be read before any timeout counts.
const GRACE_AFTER_PAUSE: Duration = Duration::from_millis(50);

/// Why a connection has ended.
enum ConnectionEnd {
    Shutdown,
    Lost(ConnectionError),
    /// The broker has turned out to accept better connect options than this connection has.
    BetterOptions,
}

/// The bridge's link to its broker.
pub struct Uplink {
    dialer: Dialer,
    bridge: Arc<Bridge>,
    dispatcher: Dispatcher,
    /// The search for leftovers, which runs on a connection of its own.
    searches: JoinSet<Result<Leftovers, String>>,
    has_searched: bool,
    input_age: InputAge,
    backoff: Backoff,
    /// How many connections in a row have ended early.
    short_connections: u32,
    /// Why the last attempt to connect failed. The same failure is logged only once in a row.
    last_failure: String,
}

impl Uplink {
    pub fn new(settings: &Settings, topics: Topics, bridge: Arc<Bridge>, online: OnlineFlag) -> Result<Self, String> {
        let mut dialer = Dialer::new(settings)?;
        dialer.set_will(topics.bridge_state(), OFFLINE);
        let session = Session::new(settings, topics, online, now());
        Ok(Self {
            dialer,
            dispatcher: Dispatcher::new(session, bridge.clone()),
            bridge,
            searches: JoinSet::new(),
            has_searched: false,
            input_age: InputAge::default(),
            backoff: RECONNECT_BACKOFF,
            short_connections: 0,
            last_failure: String::new(),
        })
    }

    /// Runs until `stop` completes, and then publishes what is still queued, and `offline`.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) {
        let mut stop = pin!(stop);
        let mut delay = Duration::ZERO;
        loop {
            let attempt = async {
                sleep(delay).await;
                self.bridge.expire_held();
                self.dialer.connect().await
            };
            let attempt = tokio::select! {
                biased;
                () = &mut stop => break,
                attempt = attempt => attempt,
            };
            let started = now();
            delay = match attempt {
                Err(failures) => self.handle_connect_failures(&failures),
                Ok(negotiated) => match self.run_connection(negotiated, stop.as_mut()).await {
                    ConnectionEnd::Shutdown => break,
                    ConnectionEnd::Lost(error) => self.handle_loss(&error, now() - started),
                    ConnectionEnd::BetterOptions => {
                        tracing::info!(
                            "the broker now accepts MQTT 5, retain or QoS 1, which it did not before; reconnecting to \
                             use that"
                        );
                        self.dispatcher.handle_disconnect(&ConnectionError::HungUp, now());
                        self.dialer.clear_cached_options();
                        Duration::ZERO
                    }
                },
            };
            tracing::debug!("connecting to the broker again in {}", HumanDuration(delay));
        }
        self.dispatcher.drop_unsent("the bridge stopped before the broker could take it");
    }

    /// Runs the session on a new connection, and closes that connection unless it is lost.
    async fn run_connection(
        &mut self,
        negotiated: Negotiated,
        stop: Pin<&mut impl Future<Output = ()>>,
    ) -> ConnectionEnd {
        let address = self.dialer.address();
        tracing::info!("connected to the broker at {address} over {}", negotiated.connection.protocol());
        self.dispatcher.session.switch_node(address);
        let better_options = self.dialer.find_better_options(&negotiated);
        let Negotiated { mut connection, limits, is_guess, may_share_id, .. } = negotiated;
        connection.allow_large_message(Some(self.dispatcher.session.topics().bridge_info()));
        self.dispatcher.handle_connected(connection.protocol(), limits, now());
        let end = tokio::select! {
            biased;
            () = stop => ConnectionEnd::Shutdown,
            Err(error) = self.exchange(&mut connection, may_share_id) => return ConnectionEnd::Lost(error),
            () = better_options, if is_guess => ConnectionEnd::BetterOptions,
        };
        let close = async {
            if matches!(end, ConnectionEnd::Shutdown) {
                self.dispatcher.session.begin_shutdown();
                self.exchange(&mut connection, may_share_id).await?;
            }
            connection.close().await
        };
        let closed = timeout(CLOSE_TIMEOUT, close).await;
        if !matches!(closed, Ok(Ok(()))) {
            tracing::warn!("the broker did not take the last messages; it will publish `offline` itself");
            self.dispatcher.handle_disconnect(&ConnectionError::HungUp, now());
        }
        end
    }

    /// Sends and receives packets until the session has stopped. The future is safe to cancel.
    async fn exchange(&mut self, connection: &mut Connection, may_share_id: bool) -> Result<(), ConnectionError> {
        loop {
            let start = now();
            self.dispatcher.transmit(start, &mut |packet| connection.queue(packet));
            if self.dispatcher.session.has_stopped() {
                return Ok(());
            }
            connection.acknowledge_tcp_if_idle();
            let mut deadline = self.dispatcher.deadline(connection.is_inside_packet());
            if current_pause().is_some() {
                deadline = deadline.map(|deadline| deadline.max(start + GRACE_AFTER_PAUSE));
            }
            let paused_until = self.dispatcher.session.paused_until(start);
            let wake = [deadline, paused_until].into_iter().flatten().min();
            tokio::select! {
                biased;
                exchanged = connection.exchange() => {
                    exchanged?;
                    let had_command = self.handle_packets(connection)?;
                    if had_command {
                        // Let the line send its frame to the device before the PUBACK goes to the broker.
                        tokio::task::yield_now().await;
                    }
                }
                () = sleep_until(wake) => {}
                () = self.bridge.changed(), if self.dispatcher.session.wants_changes(start) => {}
                Some(Ok(result)) = self.searches.join_next() => match result {
                    Ok(found) => self.dispatcher.handle_search_result(found),
                    Err(reason) => tracing::warn!("some leftovers of earlier runs may stay: {reason}"),
                },
            }
            let is_due = deadline.is_some_and(|deadline| now() >= deadline);
            if is_due && current_pause().is_none() {
                self.dispatcher.handle_timeout(connection.is_inside_packet(), now())?;
                self.start_search(may_share_id);
            }
        }
    }

    /// Handles every packet that has arrived, so that the answers share one write. Returns whether any was a command.
    fn handle_packets(&mut self, connection: &mut Connection) -> Result<bool, ConnectionError> {
        let waiting_since = self.input_age.record_read(connection.may_have_more());
        let now = now();
        let age = waiting_since.map_or(Duration::ZERO, |since| now - since);
        self.dispatcher.session.record_input(now);
        let mut had_command = false;
        while let Some(packet) = connection.poll_packet()? {
            had_command |= self.dispatcher.handle_packet(&packet, age, now)?;
        }
        Ok(had_command)
    }

    /// Starts the search for leftovers on a second connection, if the cleanup has asked for one.
    fn start_search(&mut self, may_share_id: bool) {
        let Some(search) = self.dispatcher.session.cleanup_mut().take_search() else { return };
        // If the broker gives all of a user's connections one client id, a second connection ends ours. So the search
        // is made only once, and on such a broker only if it is needed.
        if self.has_searched || (may_share_id && !search.is_needed()) {
            return;
        }
        self.has_searched = true;
        let dialer = self.dialer.for_temporary_client();
        self.searches.spawn(async move {
            let mut watcher = Watcher::dial(dialer, None).await?;
            let found = search.run(&mut watcher).await;
            watcher.close().await;
            found
        });
    }

    /// Reports the loss of a connection that had lasted for `lifetime`. Returns the delay before reconnecting.
    fn handle_loss(&mut self, error: &ConnectionError, lifetime: Duration) -> Duration {
        let Loss { guess, had_lone_request } = self.dispatcher.handle_disconnect(error, now());
        let was_short = lifetime < SHORT_CONNECTION;
        if !was_short || guess.is_some() {
            self.short_connections = 0;
        }
        if self.short_connections == 0 {
            self.backoff.reset();
        }
        self.short_connections += 1;
        self.last_failure.clear();
        let keeps_failing = self.short_connections >= SUSPICIOUS_SHORT_CONNECTIONS;
        let is_takeover = match error {
            ConnectionError::Disconnected(reason, _) => *reason == ReasonCode::TAKEN_OVER,
            ConnectionError::Closed => keeps_failing && !had_lone_request,
            _ => false,
        };
        if is_takeover || (was_short && matches!(error, ConnectionError::Closed)) {
            self.dispatcher.session.cleanup_mut().restart_if_done();
        }
        let warning = match guess {
            Some(guess) => format!("lost the broker: {error}. {guess}"),
            None if is_takeover => format!(
                "lost the broker: {error}: is another bridge running with the client id `{}`? Give each its own \
                 `mqtt.base_topic` or `mqtt.client_id`. If the broker makes the id from the user name or the \
                 certificate, every client needs its own of those",
                self.dialer.client_id()
            ),
            None => format!("lost the broker: {error}"),
        };
        tracing::warn!("{warning}");
        self.bridge.set_broker_outage(Some(&warning));
        if keeps_failing || matches!(error, ConnectionError::Silent(_) | ConnectionError::Disconnected(..)) {
            self.dialer.select_next_node(error);
        }
        self.backoff.next().min(MAX_DELAY_AFTER_LOSS)
    }

    /// Reports that no node has accepted a connection. Returns the delay before the next attempt.
    fn handle_connect_failures(&mut self, failures: &ConnectFailures) -> Duration {
        // The broker itself was down, so no other client took the last connections over.
        self.short_connections = 0;
        self.dispatcher.session.clear_guesses();
        let failure = failures.to_string();
        if failure != self.last_failure {
            tracing::warn!("{failure}. Trying again, and polling the devices meanwhile");
            self.bridge.set_broker_outage(Some(&failure));
            self.last_failure = failure;
        }
        let delay = self.backoff.next();
        if failures.are_permanent() {
            delay.max(MIN_DELAY_AFTER_REJECTION)
        } else {
            delay.min(MAX_DELAY_WHILE_UNREACHABLE)
        }
    }
}
