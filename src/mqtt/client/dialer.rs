//! Connects to one of a broker's nodes, on the best terms that it takes.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustls::ClientConfig;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::node::Node;
use super::packet::Hello;
use super::connect_options::Terms;
use super::{Cause, Connection, Incoming, Limits, Outgoing, Protocol, Publication, Reason, socket, websocket};
use crate::model::{Secret, Span, quoted};
use crate::mqtt::settings::{Broker, Settings, Version};
use crate::util::Backoff;

/// What each node of a list gets at first. It doubles while all fail, up to `connect_timeout`.
const FIRST_PATIENCE_AMONG_NODES: Duration = Duration::from_secs(3);
const WORTH_EXPLAINING: Duration = Duration::from_secs(5);
const TRIALS_OF_BETTER_TERMS: Backoff = Backoff::new(Duration::from_secs(20), Duration::from_secs(3600));

pub struct Agreement {
    pub connection: Connection,
    pub limits: Limits,
    terms: Terms,
    /// Better terms failed without a reason, as they also do while a broker is starting.
    pub is_guess: bool,
    /// The broker may make the client id from the user name or the certificate.
    pub may_share_id: bool,
}

#[derive(Clone)]
pub struct Dialer {
    nodes: Vec<Node>,
    /// The one in use, or to be tried first.
    current: usize,
    tls: Option<Arc<ClientConfig>>,
    is_known_by_name: bool,
    version: Version,
    patience: Backoff,
    longest_patience: Duration,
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
        let longest_patience = settings.connect_timeout.0;
        let first_patience = if nodes.len() > 1 { FIRST_PATIENCE_AMONG_NODES } else { longest_patience };
        let tls = settings.uses_tls().then(|| settings.tls_config()).transpose();
        Ok(Self {
            nodes,
            current: 0,
            tls: tls.map_err(|error| error.within("mqtt").to_string())?,
            is_known_by_name: settings.username.is_some() || settings.cert_file.is_some(),
            version: settings.version,
            patience: Backoff::new(first_patience, longest_patience),
            longest_patience,
            client_id: settings.client_id.clone().unwrap_or_else(|| format!("fieldbridge-{}", settings.base_topic)),
            login: settings.username.clone().map(|username| (username, settings.password.clone())),
            will: None,
        })
    }

    /// For a passing client, which must not take the running bridge's id.
    pub fn passing(&self) -> Self {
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
    pub fn move_on(&mut self, cause: &Cause) {
        let references = match cause {
            Cause::Refused(_, remarks) | Cause::Disconnected(_, remarks) => remarks.servers.as_deref(),
            _ => None,
        };
        let mut others = (1..self.nodes.len()).map(|step| (self.current + step) % self.nodes.len());
        let is_named = |node: &usize| references.unwrap_or("").split(' ').any(|it| self.nodes[*node].is_named_by(it));
        self.current = others.clone().find(is_named).or(others.next()).unwrap_or(self.current);
    }

    /// Tries as many nodes as there are. Each failure comes with its explanation.
    pub async fn connect(&mut self) -> Result<Agreement, Vec<(Cause, String)>> {
        let patience = self.patience.next();
        let mut failures = Vec::new();
        while failures.len() < self.nodes.len() {
            match self.connect_to_node(patience).await {
                Ok(agreement) => {
                    self.patience.reset();
                    failures.iter().for_each(|(_, complaint)| tracing::warn!("{complaint}"));
                    return Ok(agreement);
                }
                Err(cause) => {
                    let complaint = format!("cannot connect to the broker at {}: {cause}", self.address());
                    self.move_on(&cause);
                    failures.push((cause, complaint));
                }
            }
        }
        Err(failures)
    }

    async fn connect_to_node(&mut self, patience: Duration) -> Result<Agreement, Cause> {
        let mut agreement = self.negotiate(patience).await?;
        if agreement.is_guess && self.nodes[self.current].slow_to_find.is_none() {
            _ = timeout(patience, agreement.connection.close()).await;
            drop(agreement);
            agreement = self.negotiate(patience).await?;
        }
        Ok(agreement)
    }

    /// Ends once the node has taken better terms than the `guessed` ones, from a passing client.
    pub fn find_better_terms(&self, guessed: &Agreement) -> impl Future<Output = ()> + use<> {
        let (trier, guessed) = (Self { will: self.will.clone(), ..self.passing() }, guessed.terms);
        async move {
            let mut waits = TRIALS_OF_BETTER_TERMS;
            loop {
                sleep(waits.next()).await;
                let mut better = Some(Terms::best(trier.version));
                while let Some(terms) = better.filter(|terms| *terms != guessed) {
                    match trier.offer(terms, trier.longest_patience).await {
                        Ok(Agreement { mut connection, .. }) => {
                            _ = timeout(trier.longest_patience, connection.close()).await;
                            return;
                        }
                        Err(cause) => better = terms.lesser(&cause, trier.version, true),
                    }
                }
            }
        }
    }

    pub fn forget_terms(&mut self) {
        self.nodes[self.current].slow_to_find = None;
    }

    async fn negotiate(&mut self, patience: Duration) -> Result<Agreement, Cause> {
        let remembered = self.nodes[self.current].slow_to_find;
        let mut terms = remembered.unwrap_or(Terms::best(self.version));
        let (mut is_guess, mut was_slow) = (remembered.is_some(), remembered.is_some());
        loop {
            let cause = match self.offer_and_explain(terms, patience).await {
                Ok(agreement) => {
                    self.nodes[self.current].slow_to_find = was_slow.then_some(terms);
                    return Ok(Agreement { is_guess, ..agreement });
                }
                Err(cause) => cause,
            };
            if matches!(cause, Cause::Refused(Reason::VERSION, _)) {
                self.forget_terms();
            }
            is_guess |= !matches!(cause, Cause::Refused(Reason::VERSION | Reason::NO_RETAIN | Reason::NO_QOS, _));
            was_slow |= matches!(cause, Cause::NoWelcome(_));
            terms = terms.lesser(&cause, self.version, self.will.is_some()).ok_or(cause)?;
            tracing::debug!("trying the broker on other terms: {terms:?}");
        }
    }

    async fn offer_and_explain(&self, terms: Terms, patience: Duration) -> Result<Agreement, Cause> {
        let mut offer = pin!(self.offer(terms, patience));
        if let Ok(outcome) = timeout(WORTH_EXPLAINING, &mut offer).await {
            return outcome;
        }
        if terms.protocol == Protocol::V5 && self.version == Version::Auto {
            tracing::info!(
                "the broker at {} has not answered yet. One that speaks only MQTT 3.1.1 may never, so that is tried \
                 after {}; `mqtt.version: 3.1.1` saves the wait",
                self.address(),
                Span(patience)
            );
        }
        offer.await
    }

    async fn offer(&self, terms: Terms, patience: Duration) -> Result<Agreement, Cause> {
        let deadline = Instant::now() + patience;
        let opened = timeout_at(deadline, Box::pin(self.open(terms.protocol, deadline))).await;
        let mut connection = match opened.map_err(|_| Cause::SlowSocket(patience))? {
            Err(Cause::Closed) => return Err(Cause::HungUp),
            opened => opened?,
        };
        connection.queue(Outgoing::Connect(self.hello(terms)));
        match timeout_at(deadline, connection.next_packet()).await.map_err(|_| Cause::NoWelcome(patience))? {
            Ok(Incoming::Welcome(mut limits, assigned_id)) => {
                let assigned_id = assigned_id.filter(|id| *id != self.client_id);
                // 3.1.1 cannot tell us, and mosquitto 2.0 does not.
                let may_share_id = assigned_id.is_some() || self.is_known_by_name;
                if let Some(id) = assigned_id.filter(|_| self.will.is_some()) {
                    tracing::info!("the broker has given this bridge the client id {}", quoted(&id));
                }
                limits.retain &= terms.retain;
                limits.qos_1 &= terms.qos_1;
                Ok(Agreement { connection, limits, terms, is_guess: false, may_share_id })
            }
            Ok(_) => Err(Cause::NotMqtt),
            Err(Cause::Closed) => Err(Cause::HungUp),
            Err(Cause::Disconnected(reason, remarks)) => Err(Cause::Refused(reason, remarks)),
            Err(cause) => Err(cause),
        }
    }

    async fn open(&self, protocol: Protocol, deadline: Instant) -> Result<Connection, Cause> {
        let node = &self.nodes[self.current];
        let mut socket = socket::open(&node.host, node.port, self.tls.clone(), deadline).await?;
        let websocket = match &node.websocket {
            Some(url) => Some(websocket::upgrade(&mut socket, url).await?),
            None => None,
        };
        Ok(Connection::new(socket, websocket, protocol))
    }

    fn hello(&self, Terms { retain, qos_1, .. }: Terms) -> Hello<'_> {
        let login = self.login.as_ref().map(|(name, password)| (&**name, password.as_ref().map_or("", Secret::expose)));
        let will = self.will.as_ref();
        let will = will.map(|(topic, payload)| Publication { topic, payload, retain, qos_1, correlation: None });
        Hello { client_id: &self.client_id, login, will }
    }
}

#[cfg(test)]
mod tests {
    use super::super::error::Remarks;
    use super::*;

    #[test]
    fn the_next_node_is_the_one_that_the_broker_names_if_that_is_listed() {
        let config = crate::test_support::config(b"devices: {}\nmqtt: {url: ['mqtt://a', 'mqtt://b', 'mqtt://c:7']}");
        let mut dialer = Dialer::new(&config.unwrap().mqtt).unwrap();
        let moves = ["elsewhere c:7", "elsewhere", "C", ""].map(|servers| {
            dialer.move_on(&Cause::Disconnected(Reason::MOVED, Remarks { text: None, servers: Some(servers.into()) }));
            dialer.address()
        });
        assert_eq!(moves, ["c:7", "a:1883", "c:7", "a:1883"]);
    }
}
