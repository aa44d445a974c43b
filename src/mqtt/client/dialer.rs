//! Connects to one of a broker's nodes, on the best terms that it takes.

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
use crate::model::{Secret, Span, quoted};
use crate::mqtt::settings::{Broker, Settings, Version};
use crate::util::Backoff;

/// What each node of a list gets at first. It doubles while all fail, up to `connect_timeout`.
const FIRST_CLUSTER_TIMEOUT: Duration = Duration::from_secs(3);
const SLOW_CONNECT_NOTICE: Duration = Duration::from_secs(5);
const BETTER_OPTIONS_BACKOFF: Backoff = Backoff::new(Duration::from_secs(20), Duration::from_secs(3600));

pub struct Negotiated {
    pub connection: Connection,
    pub limits: Limits,
    options: ConnectOptions,
    /// Better terms failed without a reason, as they also do while a broker is starting.
    pub is_guess: bool,
    /// The broker may make the client id from the user name or the certificate.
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

#[derive(Clone)]
pub struct Dialer {
    nodes: Vec<Node>,
    /// The one in use, or to be tried first.
    current: usize,
    tls: Option<Arc<ClientConfig>>,
    has_credentials: bool,
    version: Version,
    timeout_limit: Backoff,
    max_timeout: Duration,
    client_id: String,
    login: Option<(String, Option<Secret>)>,
    will: Option<(String, Bytes)>,
}

impl Dialer {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let embedded = settings.embedded_client_address();
        let nodes = match &settings.url {
            Broker::Embedded => vec![Node::at(embedded.ip().to_string(), embedded.port())],
            Broker::Remote(urls) => urls.iter().map(Node::of).collect(),
        };
        let max_timeout = settings.connect_timeout.0;
        let first_timeout = if nodes.len() > 1 { FIRST_CLUSTER_TIMEOUT } else { max_timeout };
        let tls = settings.uses_tls().then(|| settings.tls_config()).transpose();
        Ok(Self {
            nodes,
            current: 0,
            tls: tls.map_err(|error| error.within("mqtt").to_string())?,
            has_credentials: settings.username.is_some() || settings.cert_file.is_some(),
            version: settings.version,
            timeout_limit: Backoff::new(first_timeout, max_timeout),
            max_timeout,
            client_id: settings.client_id.clone().unwrap_or_else(|| format!("fieldbridge-{}", settings.base_topic)),
            login: settings.username.clone().map(|username| (username, settings.password.clone())),
            will: None,
        })
    }

    /// For a passing client, which must not take the running bridge's id.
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

    /// Chooses the node to try next, after this one has failed.
    pub fn select_next_node(&mut self, error: &ConnectionError) {
        let references = match error {
            ConnectionError::Refused(_, details) | ConnectionError::Disconnected(_, details) => {
                details.servers.as_deref()
            }
            _ => None,
        };
        let mut others = (1..self.nodes.len()).map(|step| (self.current + step) % self.nodes.len());
        let is_named = |node: &usize| references.unwrap_or("").split(' ').any(|it| self.nodes[*node].is_named_by(it));
        self.current = others.clone().find(is_named).or(others.next()).unwrap_or(self.current);
    }

    /// Tries as many nodes as there are. Each failure comes with its explanation.
    pub async fn connect(&mut self) -> Result<Negotiated, ConnectFailures> {
        let timeout_limit = self.timeout_limit.next();
        let mut failures = Vec::new();
        while failures.len() < self.nodes.len() {
            match self.connect_to_node(timeout_limit).await {
                Ok(negotiated) => {
                    self.timeout_limit.reset();
                    failures.iter().for_each(|(_, message)| tracing::warn!("{message}"));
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

    async fn connect_to_node(&mut self, timeout_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let mut negotiated = self.negotiate(timeout_limit).await?;
        if negotiated.is_guess && self.nodes[self.current].cached_options.is_none() {
            _ = timeout(timeout_limit, negotiated.connection.close()).await;
            drop(negotiated);
            negotiated = self.negotiate(timeout_limit).await?;
        }
        Ok(negotiated)
    }

    /// Ends once the node has taken better terms than the `guessed` ones, from a passing client.
    pub fn find_better_options(&self, guessed: &Negotiated) -> impl Future<Output = ()> + use<> {
        let (prober, guessed) = (Self { will: self.will.clone(), ..self.for_temporary_client() }, guessed.options);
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

    pub fn clear_cached_options(&mut self) {
        self.nodes[self.current].cached_options = None;
    }

    async fn negotiate(&mut self, timeout_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let remembered = self.nodes[self.current].cached_options;
        let mut options = remembered.unwrap_or(ConnectOptions::best(self.version));
        let (mut is_guess, mut was_slow) = (remembered.is_some(), remembered.is_some());
        loop {
            let error = match self.attempt_with_notice(options, timeout_limit).await {
                Ok(negotiated) => {
                    self.nodes[self.current].cached_options = was_slow.then_some(options);
                    return Ok(Negotiated { is_guess, ..negotiated });
                }
                Err(error) => error,
            };
            if matches!(error, ConnectionError::Refused(ReasonCode::VERSION, _)) {
                self.clear_cached_options();
            }
            is_guess |= !matches!(
                error,
                ConnectionError::Refused(ReasonCode::VERSION | ReasonCode::NO_RETAIN | ReasonCode::NO_QOS, _)
            );
            was_slow |= matches!(error, ConnectionError::ConnAckTimeout(_));
            options = options.fallback(&error, self.version, self.will.is_some()).ok_or(error)?;
            tracing::debug!("trying the broker on other terms: {options:?}");
        }
    }

    async fn attempt_with_notice(
        &self,
        options: ConnectOptions,
        timeout_limit: Duration,
    ) -> Result<Negotiated, ConnectionError> {
        let mut attempt = pin!(self.attempt(options, timeout_limit));
        if let Ok(outcome) = timeout(SLOW_CONNECT_NOTICE, &mut attempt).await {
            return outcome;
        }
        if options.protocol == Protocol::V5 && self.version == Version::Auto {
            tracing::info!(
                "the broker at {} has not answered yet. One that speaks only MQTT 3.1.1 may never, so that is tried \
                 after {}; `mqtt.version: 3.1.1` saves the wait",
                self.address(),
                Span(timeout_limit)
            );
        }
        attempt.await
    }

    async fn attempt(&self, options: ConnectOptions, timeout_limit: Duration) -> Result<Negotiated, ConnectionError> {
        let deadline = Instant::now() + timeout_limit;
        let opened = timeout_at(deadline, Box::pin(self.open(options.protocol, deadline))).await;
        let mut connection = match opened.map_err(|_| ConnectionError::ConnectTimeout(timeout_limit))? {
            Err(ConnectionError::Closed) => return Err(ConnectionError::HungUp),
            opened => opened?,
        };
        connection.queue(Outgoing::Connect(self.connect_packet(options)));
        match timeout_at(deadline, connection.next_packet())
            .await
            .map_err(|_| ConnectionError::ConnAckTimeout(timeout_limit))?
        {
            Ok(Incoming::ConnAck(mut limits, assigned_id)) => {
                let assigned_id = assigned_id.filter(|id| *id != self.client_id);
                // 3.1.1 cannot tell us, and mosquitto 2.0 does not.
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
            dialer.select_next_node(&ConnectionError::Disconnected(
                ReasonCode::MOVED,
                ReasonDetails { text: None, servers: Some(servers.into()) },
            ));
            dialer.address()
        });
        assert_eq!(moves, ["c:7", "a:1883", "c:7", "a:1883"]);
    }
}
