//! Connects to one of a broker's nodes, with the best connect options that the node accepts.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustls::ClientConfig;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connect_options::ConnectOptions;
use super::node::Node;
use super::packet::Connect;
use super::{
    Connection, ConnectionError, Incoming, Limits, Outgoing, Protocol, Publication, ReasonCode, socket, websocket,
};
use crate::model::{HumanDuration, Secret, quoted};
use crate::mqtt::settings::{Broker, Settings, Version};
use crate::util::Backoff;

/// The first timeout for each node of a cluster. It doubles while all nodes fail, up to `connect_timeout`.
const FIRST_CLUSTER_TIMEOUT: Duration = Duration::from_secs(3);
/// If the broker has not answered after this long, the log says what the bridge is waiting for.
const SLOW_CONNECT_NOTICE: Duration = Duration::from_secs(5);
/// The delays between attempts to find better options than those that were guessed.
const BETTER_OPTIONS_BACKOFF: Backoff = Backoff::new(Duration::from_secs(20), Duration::from_secs(3600));

/// A connection that the broker has accepted, and what was learned while making it.
pub struct Negotiated {
    pub connection: Connection,
    pub limits: Limits,
    options: ConnectOptions,
    /// Better options failed without a reason, as they also do while a broker is starting. So they may work later.
    pub is_guess: bool,
    /// The broker may make the client id from the user name or the certificate, so a second connection may
    /// end this one.
    pub may_share_id: bool,
}

/// Why the connection to each node has failed: the error, and its explanation for the log.
pub struct ConnectFailures(Vec<(ConnectionError, String)>);

impl ConnectFailures {
    /// Whether every node will go on failing until somebody changes a setting.
    pub fn are_permanent(&self) -> bool {
        self.0.iter().all(|(error, _)| error.is_permanent())
    }
}

impl fmt::Display for ConnectFailures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let messages: Vec<_> = self.0.iter().map(|(_, message)| message.as_str()).collect();
        f.write_str(&messages.join(". "))
    }
}

/// Makes connections to a broker, and remembers which of its nodes to try first.
#[derive(Clone)]
pub struct Dialer {
    nodes: Vec<Node>,
    /// The index of the node that is in use, or is to be tried first.
    current: usize,
    tls: Option<Arc<ClientConfig>>,
    /// The bridge identifies itself by a user name or a client certificate.
    has_credentials: bool,
    version: Version,
    /// The time limit for each node in successive rounds of attempts.
    timeouts: Backoff,
    max_timeout: Duration,
    client_id: String,
    login: Option<(String, Option<Secret>)>,
    /// The topic and the payload of the will.
    will: Option<(String, Bytes)>,
}

impl Dialer {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let embedded = settings.embedded_client_address();
        let nodes = match &settings.url {
            Broker::Embedded => vec![Node::new(embedded.ip().to_string(), embedded.port())],
            Broker::Remote(urls) => urls.iter().map(Node::from_url).collect(),
        };
        let max_timeout = settings.connect_timeout.0;
        let first_timeout = if nodes.len() > 1 { FIRST_CLUSTER_TIMEOUT } else { max_timeout };
        let tls = settings.tls_config().map_err(|error| error.within("mqtt").to_string())?;
        Ok(Self {
            nodes,
            current: 0,
            tls,
            has_credentials: settings.username.is_some() || settings.cert_file.is_some(),
            version: settings.version,
            timeouts: Backoff::new(first_timeout, max_timeout),
            max_timeout,
            client_id: settings.client_id.clone().unwrap_or_else(|| format!("fieldbridge-{}", settings.base_topic)),
            login: settings.username.clone().map(|username| (username, settings.password.clone())),
            will: None,
        })
    }

    /// Returns a dialer without a will and with a random client id, which cannot take over the bridge's connection.
    pub fn for_temporary_client(&self) -> Self {
        Self { client_id: format!("fieldbridge-watch-{:08x}", fastrand::u32(..)), will: None, ..self.clone() }
    }

    pub fn set_will(&mut self, topic: String, payload: &'static str) {
        self.will = Some((topic, payload.into()));
    }

    pub fn client_id(&self) -> &str {
        &self.client_id
    }

    pub fn address(&self) -> String {
        self.nodes[self.current].address()
    }

    /// Chooses the node to try after the present one has failed. A listed node that the broker refers to comes first.
    pub fn select_next_node(&mut self, error: &ConnectionError) {
        let references = match error {
            ConnectionError::Refused(_, details) | ConnectionError::Disconnected(_, details) => {
                details.servers.as_deref()
            }
            _ => None,
        };
        let references: Vec<_> = references.unwrap_or("").split(' ').collect();
        let count = self.nodes.len();
        let mut others = (1..count).map(|step| (self.current + step) % count);
        let referred = others.find(|index| references.iter().any(|name| self.nodes[*index].is_named_by(name)));
        self.current = referred.unwrap_or((self.current + 1) % count);
    }

    /// Connects to the first node that accepts. It makes as many attempts as there are nodes.
    pub async fn connect(&mut self) -> Result<Negotiated, ConnectFailures> {
        let time_limit = self.timeouts.next();
        let mut failures = Vec::new();
        while failures.len() < self.nodes.len() {
            match self.connect_to_node(time_limit).await {
                Ok(negotiated) => {
                    self.timeouts.reset();
                    for (_, message) in &failures {
                        tracing::warn!("{message}");
                    }
                    return Ok(negotiated);
                }
                Err(error) => {
                    let message = format!("cannot connect to the broker at {}: {error}", self.address());
                    self.select_next_node(&error);
                    failures.push((error, message));
                }
            }
        }
        Err(ConnectFailures(failures))
    }

    /// Negotiates a second time if the first result is a guess, because the broker may only have been starting.
    async fn connect_to_node(&mut self, time_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let mut negotiated = self.negotiate(time_limit).await?;
        if negotiated.is_guess && self.nodes[self.current].cached_options.is_none() {
            _ = timeout(time_limit, negotiated.connection.close()).await;
            drop(negotiated);
            negotiated = self.negotiate(time_limit).await?;
        }
        Ok(negotiated)
    }

    /// Returns a future that completes once the node accepts better options than the `guessed` ones.
    ///
    /// The attempts are made as a temporary client, so they do not disturb the connection that is in use.
    pub fn find_better_options(&self, guessed: &Negotiated) -> impl Future<Output = ()> + use<> {
        let prober = Self { will: self.will.clone(), ..self.for_temporary_client() };
        let guessed = guessed.options;
        async move {
            let mut backoff = BETTER_OPTIONS_BACKOFF;
            loop {
                sleep(backoff.next()).await;
                let mut better = Some(ConnectOptions::best(prober.version));
                while let Some(options) = better.filter(|options| *options != guessed) {
                    match prober.attempt(options, prober.max_timeout).await {
                        Ok(Negotiated { mut connection, .. }) => {
                            _ = timeout(prober.max_timeout, connection.close()).await;
                            return;
                        }
                        Err(error) => better = options.fallback(&error, prober.version, true),
                    }
                }
            }
        }
    }

    /// Makes the next connection to the present node start from the best options again.
    pub fn clear_cached_options(&mut self) {
        self.nodes[self.current].cached_options = None;
    }

    /// Connects to the present node, and falls back to lesser options until it accepts some.
    async fn negotiate(&mut self, time_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let cached = self.nodes[self.current].cached_options;
        let mut options = cached.unwrap_or(ConnectOptions::best(self.version));
        let mut is_guess = cached.is_some();
        let mut was_slow = cached.is_some();
        loop {
            let error = match self.attempt_with_notice(options, time_limit).await {
                Ok(negotiated) => {
                    self.nodes[self.current].cached_options = was_slow.then_some(options);
                    return Ok(Negotiated { is_guess, ..negotiated });
                }
                Err(error) => error,
            };
            if matches!(error, ConnectionError::Refused(ReasonCode::VERSION, _)) {
                self.clear_cached_options();
            }
            let gave_reason = matches!(
                error,
                ConnectionError::Refused(ReasonCode::VERSION | ReasonCode::NO_RETAIN | ReasonCode::NO_QOS, _)
            );
            is_guess |= !gave_reason;
            was_slow |= matches!(error, ConnectionError::ConnAckTimeout(_));
            options = options.fallback(&error, self.version, self.will.is_some()).ok_or(error)?;
            tracing::debug!("connecting to the broker again with other options: {options:?}");
        }
    }

    /// Makes one attempt, and explains in the log if it is slow.
    async fn attempt_with_notice(
        &self,
        options: ConnectOptions,
        time_limit: Duration,
    ) -> Result<Negotiated, ConnectionError> {
        let mut attempt = pin!(self.attempt(options, time_limit));
        if let Ok(outcome) = timeout(SLOW_CONNECT_NOTICE, &mut attempt).await {
            return outcome;
        }
        if options.protocol == Protocol::V5 && self.version == Version::Auto {
            tracing::info!(
                "the broker at {} has not answered yet. One that speaks only MQTT 3.1.1 may never answer MQTT 5, so \
                 3.1.1 is tried after {}; `mqtt.version: 3.1.1` saves the wait",
                self.address(),
                HumanDuration(time_limit)
            );
        }
        attempt.await
    }

    /// Opens a socket, sends a CONNECT and waits for the CONNACK.
    async fn attempt(&self, options: ConnectOptions, time_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let deadline = Instant::now() + time_limit;
        let opened = timeout_at(deadline, Box::pin(self.open(options.protocol, deadline))).await;
        let mut connection = match opened.map_err(|_| ConnectionError::ConnectTimeout(time_limit))? {
            Err(ConnectionError::Closed) => return Err(ConnectionError::HungUp),
            opened => opened?,
        };
        connection.queue(Outgoing::Connect(self.connect_packet(options)));
        let answer = timeout_at(deadline, connection.next_packet()).await;
        match answer.map_err(|_| ConnectionError::ConnAckTimeout(time_limit))? {
            Ok(Incoming::ConnAck(mut limits, assigned_id)) => {
                let assigned_id = assigned_id.filter(|id| *id != self.client_id);
                // MQTT 3.1.1 cannot report an assigned id, and mosquitto 2.0 does not. So credentials count too.
                let may_share_id = assigned_id.is_some() || self.has_credentials;
                if let Some(id) = assigned_id.filter(|_| self.will.is_some()) {
                    tracing::info!("the broker has given this bridge the client id {}", quoted(&id));
                }
                limits.retain &= options.retain;
                limits.qos_1 &= options.qos_1;
                Ok(Negotiated { connection, limits, options, is_guess: false, may_share_id })
            }
            Ok(_) => Err(ConnectionError::NotMqtt),
            Err(ConnectionError::Closed) => Err(ConnectionError::HungUp),
            Err(ConnectionError::Disconnected(reason, details)) => Err(ConnectionError::Refused(reason, details)),
            Err(error) => Err(error),
        }
    }

    async fn open(&self, protocol: Protocol, deadline: Instant) -> Result<Connection, ConnectionError> {
        let node = &self.nodes[self.current];
        let mut socket = socket::open(&node.host, node.port, self.tls.clone(), deadline).await?;
        let websocket = match &node.websocket {
            Some(url) => Some(websocket::upgrade(&mut socket, url).await?),
            None => None,
        };
        Ok(Connection::new(socket, websocket, protocol))
    }

    fn connect_packet(&self, ConnectOptions { retain, qos_1, .. }: ConnectOptions) -> Connect<'_> {
        let login = self.login.as_ref().map(|(name, password)| (&**name, password.as_ref().map_or("", Secret::expose)));
        let will = self.will.as_ref();
        let will = will.map(|(topic, payload)| Publication { topic, payload, retain, qos_1, correlation: None });
        Connect { client_id: &self.client_id, login, will }
    }
}

#[cfg(test)]
mod tests {
    use super::super::error::ReasonDetails;
    use super::*;

    #[test]
    fn the_next_node_is_the_one_that_the_broker_names_if_that_is_listed() {
        let config = crate::test_support::config(b"devices: {}\nmqtt: {url: ['mqtt://a', 'mqtt://b', 'mqtt://c:7']}");
        let mut dialer = Dialer::new(&config.unwrap().mqtt).unwrap();
        let moves = ["elsewhere c:7", "elsewhere", "C", ""].map(|servers| {
            let details = ReasonDetails { text: None, servers: Some(servers.into()) };
            dialer.select_next_node(&ConnectionError::Disconnected(ReasonCode::MOVED, details));
            dialer.address()
        });
        assert_eq!(moves, ["c:7", "a:1883", "c:7", "a:1883"]);
    }
}
