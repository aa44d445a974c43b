//! Guesses which requests make a broker close the connection, so that they are not sent again at every reconnect.
//!
//! On MQTT 3.1.1, closing the connection is a broker's only way to refuse a publish. Every request that was in flight
//! then becomes a suspect, and is sent alone the next time. If the connection is lost twice with the same request alone
//! in flight, that request is withheld. But a failing network looks the same, so each guess expires, and what it
//! withheld is then tried alone again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::window::Sent;
use crate::model::{HumanDuration, quoted};
use crate::mqtt::client::{ConnectionError, Limits, Protocol, ReasonCode};
use crate::mqtt::request::{Message, Purpose, Request, Role};
use crate::util::Backoff;

/// How often the connection must be lost with a suspect alone in flight before a guess is made.
const FAILURES_FOR_A_GUESS: u8 = 2;
/// When so many topics of one group are withheld, the whole group is.
const TOPICS_FOR_A_GROUP: u8 = 3;
const MAX_SUBJECTS: usize = 4096;
/// No broker limits packets to less than this, so a smaller one was refused for another reason.
const MIN_PACKET_LIMIT: usize = 2048;
/// The first packet that is larger than this goes alone. If a disconnect follows promptly, once is enough for a guess.
const LARGE_PACKET_BYTES: usize = 16 << 10;
const PROMPT_DISCONNECT: Duration = Duration::from_secs(2);
const MAX_GUESS_LIFETIME: Duration = Duration::from_secs(3600);
/// A guess about one topic expires soon, because a door may depend on that topic.
const TOPIC_GUESS_LIFETIMES: Backoff = Backoff::new(Duration::from_secs(2), MAX_GUESS_LIFETIME);
/// The other guesses take longer to make, and cost less while they are active.
const OTHER_GUESS_LIFETIMES: Backoff = Backoff::new(Duration::from_secs(25), MAX_GUESS_LIFETIME);

/// What a suspicion or a guess is about.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Subject {
    Topic(String),
    Filter(String),
    /// All topics directly under this parent.
    Under(String),
    Discovery,
    /// All of the response topics that commands name.
    Responses,
    /// The cleanup's subscriptions, and every UNSUBSCRIBE.
    Cleanup,
    EveryTopic,
    Size,
    Retain,
    Qos1,
}

impl Subject {
    /// Returns the narrowest subject that covers a request.
    fn of(request: &Request) -> Self {
        match request {
            Request::Publish(Message { role: Role::Transient(change), .. }) if change.return_address().is_some() => {
                Self::Responses
            }
            Request::Publish(message) => Self::Topic(message.topic.clone()),
            Request::Subscribe(Purpose::Cleanup, _) | Request::Unsubscribe(_) => Self::Cleanup,
            Request::Subscribe(_, subscription) => Self::Filter(subscription.filters.concat()),
        }
    }

    /// Returns the wider subject that is withheld once several of its members have been.
    fn group_of(request: &Request) -> Self {
        match (request.message(), Self::of(request)) {
            (Some(Message { role: Role::Discovery, .. }), _) => Self::Discovery,
            (_, Self::Topic(topic)) => Self::Under(topic.rsplit_once('/').unwrap_or_default().0.into()),
            (_, subject) => subject,
        }
    }

    /// Whether a guess about this subject changes the limits, instead of withholding requests.
    fn is_limit(&self) -> bool {
        matches!(self, Self::Size | Self::Retain | Self::Qos1)
    }

    /// Words a guess about this subject for the log.
    fn explain(&self) -> String {
        let activity = match self {
            Self::Size => {
                return "It may limit the size of a packet, so large ones are left out; raise that limit".into();
            }
            Self::Retain => return "It may refuse retained messages, so the bridge goes on without retain".into(),
            Self::Qos1 => return "It may refuse QoS 1, so the bridge goes on at QoS 0".into(),
            Self::Topic(topic) => format!("publishing to {}", quoted(topic)),
            Self::Filter(filter) => format!("subscribing to {}", quoted(filter)),
            Self::Under(parent) => format!("publishing under {}", quoted(parent)),
            Self::Discovery => "publishing Home Assistant's discovery".into(),
            Self::Responses => "publishing to response topics".into(),
            Self::Cleanup => "looking for the leftovers of earlier runs".into(),
            Self::EveryTopic => "publishing anything".into(),
        };
        format!("It may hang up on the bridge for {activity}, which is left out; check this user's rights in the ACL")
    }
}

struct Guess {
    /// After this time the guess is on trial, until a request that it covers is accepted or loses the connection.
    expires: Instant,
    lifetimes: Backoff,
}

/// How a request is to be sent.
#[derive(Debug, PartialEq)]
pub enum Treatment {
    Send,
    /// Nothing else may be in flight with it, so that a disconnect can be put down to this request.
    SendAlone,
    Withhold,
}

/// What one broker is suspected or guessed to refuse, and what it is known to accept.
#[derive(Default)]
pub struct Restrictions {
    /// How often the connection has been lost with each suspect alone in flight.
    suspects: HashMap<Subject, u8>,
    guesses: HashMap<Subject, Guess>,
    /// How many guesses have been made about the members of each group.
    guesses_by_group: HashMap<Subject, u8>,
    /// The guessed limit on the size of a packet. It applies while the guess about [`Subject::Size`] is active.
    packet_bytes: usize,
    largest_accepted: usize,
    has_accepted_retained: bool,
    has_accepted_discovery: bool,
}

impl Restrictions {
    fn is_active(&self, subject: &Subject, now: Instant) -> bool {
        self.guesses.get(subject).is_some_and(|guess| now < guess.expires)
    }

    /// Returns the limits that the broker has announced, narrowed by those that it is guessed to have.
    pub fn apply(&self, announced: Limits, now: Instant) -> Limits {
        let guessed_bytes = if self.is_active(&Subject::Size, now) { self.packet_bytes } else { usize::MAX };
        Limits {
            packet_bytes: announced.packet_bytes.min(guessed_bytes),
            retain: announced.retain && !self.is_active(&Subject::Retain, now),
            qos_1: announced.qos_1 && !self.is_active(&Subject::Qos1, now),
            ..announced
        }
    }

    /// Returns when the first of the guesses that were active at `since` expires.
    pub fn next_expiry(&self, since: Instant) -> Option<Instant> {
        self.guesses.values().map(|guess| guess.expires).filter(|expires| since < *expires).min()
    }

    /// Returns the subjects of the guesses that cover a request, the narrowest first.
    fn guesses_about(&self, request: &Request) -> Vec<Subject> {
        if self.guesses.is_empty() {
            return Vec::new();
        }
        let mut subjects = vec![Subject::of(request)];
        if request.message().is_some_and(|message| message.packet_bytes() > self.packet_bytes) {
            subjects.push(Subject::Size);
        }
        subjects.push(Subject::group_of(request));
        if let Some(message) = request.message() {
            if message.is_retained() {
                subjects.push(Subject::Retain);
            }
            subjects.extend([Subject::Qos1, Subject::EveryTopic]);
        }
        subjects.retain(|subject| self.guesses.contains_key(subject));
        subjects
    }

    /// Returns the subjects of the guesses that cover a request and had expired by the time `at`.
    fn expired_guesses(&self, request: &Request, at: Instant) -> Vec<Subject> {
        self.guesses_about(request).into_iter().filter(|subject| !self.is_active(subject, at)).collect()
    }

    pub fn treatment(&self, request: &Request, now: Instant) -> Treatment {
        let is_suspect = !self.suspects.is_empty() && self.suspects.contains_key(&Subject::of(request));
        let is_untested_large = request.message().is_some_and(|message| self.is_untested_large(message));
        if self.guesses_about(request).iter().any(|subject| !subject.is_limit() && self.is_active(subject, now)) {
            Treatment::Withhold
        } else if is_suspect || is_untested_large || !self.expired_guesses(request, now).is_empty() {
            Treatment::SendAlone
        } else {
            Treatment::Send
        }
    }

    /// Clears the suspicion of a request that the broker has accepted, and drops the guesses that were on
    /// trial with it.
    pub fn record_accepted(&mut self, request: &Request, sent: Instant) {
        if !self.suspects.is_empty() {
            self.suspects.remove(&Subject::of(request));
        }
        for refuted in self.expired_guesses(request, sent) {
            tracing::info!(
                "the broker now accepts {}, which the bridge had guessed that it refuses",
                quoted(&request.subject())
            );
            self.guesses.remove(&refuted);
            self.guesses_by_group.remove(&Subject::group_of(request));
        }
        if let Some(message) = request.message() {
            self.largest_accepted = self.largest_accepted.max(message.packet_bytes());
            self.has_accepted_retained |= message.is_retained() && !self.is_active(&Subject::Retain, sent);
            self.has_accepted_discovery |= matches!(message.role, Role::Discovery);
        }
    }

    /// Guesses a limit on the size of a packet from a message that was too large.
    /// Returns the guess, worded for the log.
    pub fn handle_too_large(&mut self, message: &Message, now: Instant) -> String {
        self.packet_bytes = self.largest_accepted.max(message.packet_bytes() / 2);
        let guess = self.guess(Subject::Size, now);
        format!("{} had {} bytes. {guess}", quoted(&message.topic), message.packet_bytes())
    }

    /// Makes a guess, or renews it for a longer time. Returns the guess, worded for the log.
    fn guess(&mut self, subject: Subject, now: Instant) -> String {
        let explanation = subject.explain();
        let lifetimes = if matches!(subject, Subject::Topic(_) | Subject::Filter(_)) {
            TOPIC_GUESS_LIFETIMES
        } else {
            OTHER_GUESS_LIFETIMES
        };
        let guess = self.guesses.entry(subject).or_insert(Guess { expires: now, lifetimes });
        let lifetime = guess.lifetimes.next();
        // Each trial may cost a connection, so one doubling is skipped and the lifetime grows fourfold.
        guess.lifetimes.next();
        guess.expires = now + lifetime;
        format!("{explanation}. The bridge is not sure of that, and tries again in {}", HumanDuration(lifetime))
    }

    /// Learns from the end of a connection. If that leads to a guess, returns it, worded for the log.
    pub fn handle_disconnect(
        &mut self,
        error: &ConnectionError,
        protocol: Protocol,
        unanswered: &[Sent],
        now: Instant,
    ) -> Option<String> {
        if self.suspects.len() + self.guesses.len() > MAX_SUBJECTS {
            *self = Self::default();
        }
        // A DISCONNECT's reason code is about the connection, so by itself it proves nothing against a request.
        let reason = match error {
            ConnectionError::Disconnected(reason, _) => Some(*reason),
            ConnectionError::Closed | ConnectionError::Silent(_) => None,
            _ => return None,
        };
        let largest = unanswered.iter().filter_map(|sent| Some((sent.request.message()?, sent.at)));
        let largest = largest.max_by_key(|(message, _)| message.packet_bytes());
        // An MQTT 5 broker announces its limit on the size of a packet, so that is only guessed on 3.1.1.
        let may_be_size = protocol == Protocol::V311 && unanswered.len() == 1;
        match (reason, largest) {
            (Some(reason), _) if reason.is_overload() || reason.is_unrelated_to_requests() => None,
            (Some(ReasonCode::NO_RETAIN), _) => Some(self.guess(Subject::Retain, now)),
            (Some(ReasonCode::NO_QOS), _) => Some(self.guess(Subject::Qos1, now)),
            (Some(ReasonCode::TOO_LARGE), Some((message, _))) => Some(self.handle_too_large(message, now)),
            (None, Some((message, at)))
                if may_be_size && self.is_untested_large(message) && now - at < PROMPT_DISCONNECT =>
            {
                Some(self.handle_too_large(message, now))
            }
            _ => self.suspect(unanswered, now),
        }
    }

    /// Whether a message is large, and larger than any that the broker has accepted.
    fn is_untested_large(&self, message: &Message) -> bool {
        message.packet_bytes() > LARGE_PACKET_BYTES.max(self.largest_accepted)
    }

    /// Suspects the requests that were in flight. Returns a guess if one has now failed often enough alone.
    fn suspect(&mut self, unanswered: &[Sent], now: Instant) -> Option<String> {
        let [Sent { request, at, .. }] = unanswered else {
            for sent in unanswered {
                self.suspects.entry(Subject::of(&sent.request)).or_default();
            }
            return None;
        };
        if let Some(tried) = self.expired_guesses(request, *at).into_iter().next() {
            return Some(self.guess(tried, now));
        }
        let failures = self.suspects.entry(Subject::of(request)).or_default();
        *failures += 1;
        if *failures < FAILURES_FOR_A_GUESS {
            return None;
        }
        *failures = 0;
        if let Some(message) = request.message()
            && let Some(guess) = self.guess_limit(message, now)
        {
            return Some(guess);
        }
        Some(self.guess_denied(request, now))
    }

    /// Guesses that the size, the retain flag or the QoS of a message was refused, if any of those is plausible.
    fn guess_limit(&mut self, message: &Message, now: Instant) -> Option<String> {
        if message.packet_bytes() > MIN_PACKET_LIMIT.max(self.largest_accepted) {
            return Some(self.handle_too_large(message, now));
        }
        let is_retained_under_base = message.is_retained() && !matches!(message.role, Role::Discovery);
        if !is_retained_under_base {
            return None;
        }
        let limit = if !self.has_accepted_retained && !self.is_active(&Subject::Retain, now) {
            Subject::Retain
        } else if self.largest_accepted == 0 && !self.is_active(&Subject::Qos1, now) {
            Subject::Qos1
        } else {
            return None;
        };
        // This limit would explain the earlier failures, so the guesses made from those are dropped. But if retain is
        // guessed while QoS 1 is off already, the broker may lack both.
        let keeps_qos_guess = limit == Subject::Retain && self.is_active(&Subject::Qos1, now);
        self.guesses.retain(|subject, _| keeps_qos_guess && *subject == Subject::Qos1);
        Some(self.guess(limit, now))
    }

    /// Guesses that the broker's ACL denies this request, or its whole group if the evidence points to that.
    fn guess_denied(&mut self, request: &Request, now: Instant) -> String {
        let group = Subject::group_of(request);
        let accepts_nothing = self.largest_accepted == 0 && self.is_active(&Subject::Qos1, now);
        let topics = self.guesses_by_group.entry(group.clone()).or_default();
        *topics = topics.saturating_add(1);
        let subject = match group {
            Subject::Under(_) if accepts_nothing && self.guesses.contains_key(&Subject::Retain) => Subject::EveryTopic,
            Subject::Discovery if !self.has_accepted_discovery => group,
            _ if *topics >= TOPICS_FOR_A_GROUP => group,
            _ => Subject::of(request),
        };
        self.guess(subject, now)
    }
}

#[cfg(test)]
mod tests {
    use super::super::window::Window;
    use super::*;

    /// Reconnects until a whole site has been published.
    /// Returns how many connections were lost, and the topics that arrived.
    fn connect_until_done(hangs_up: impl Fn(&Message, &Limits) -> bool) -> (usize, Vec<String>) {
        let site = || {
            let mut messages = vec![Message::new(Role::Probe, "b/bridge/probe/set".into(), "1")];
            for (device, point) in ["a", "b"].into_iter().flat_map(|device| (0..20).map(move |point| (device, point))) {
                messages.push(Message::new(Role::Discovery, format!("ha/{device}{point}/config"), "{}"));
                messages.push(Message::new(Role::State, format!("b/{device}/{point}"), "1"));
            }
            messages.into_iter().chain([Message::new(Role::Info, "b/bridge/info".into(), vec![0; 200_000])])
        };
        let (mut restrictions, now) = (Restrictions::default(), Instant::now());
        'connections: for lost in 0..40 {
            let (limits, mut arrived) = (restrictions.apply(Limits::NONE, now), Vec::new());
            let mut requests =
                site().filter(|message| message.packet_bytes() <= limits.packet_bytes).map(Request::Publish);
            while let Some(request) = requests.next() {
                let (treatment, message) = (restrictions.treatment(&request, now), request.message().unwrap());
                if treatment == Treatment::Withhold {
                    continue;
                }
                if !hangs_up(message, &limits) {
                    arrived.push(message.topic.clone());
                    restrictions.record_accepted(&request, now);
                    continue;
                }
                let mut window = Window::new(limits, now);
                // The requests that follow are in flight too, unless one of them or this one must go alone.
                let is_pipelined = treatment == Treatment::Send;
                let following =
                    requests.take_while(|next| is_pipelined && restrictions.treatment(next, now) == Treatment::Send);
                for request in [request].into_iter().chain(following) {
                    window.send(request, false, now);
                }
                restrictions.handle_disconnect(
                    &ConnectionError::Closed,
                    Protocol::V311,
                    &window.into_unanswered(),
                    now,
                );
                continue 'connections;
            }
            return (lost, arrived);
        }
        panic!("a reconnect loop");
    }

    #[test]
    fn whatever_a_broker_hangs_up_on_is_found_and_the_rest_arrives() {
        type Rule = fn(&Message, &Limits) -> bool;
        // Each row has what the broker hangs up on, how many connections that may cost, and how many topics arrive.
        let brokers: [(Rule, usize, usize); 7] = [
            (|message, _| message.payload.len() > 131_072, 1, 81),
            (|message, _| message.topic.starts_with("ha/"), 3, 42),
            (|message, _| message.topic == "b/b/7", 3, 81),
            (|message, _| message.topic.starts_with("b/b/"), 7, 62),
            (|message, limits| message.is_retained() && limits.retain, 5, 82),
            (|_, limits| limits.qos_1, 13, 82),
            (|_, _| true, 22, 0),
        ];
        for (number, (hangs_up, max_lost, arriving)) in brokers.into_iter().enumerate() {
            let (lost, arrived) = connect_until_done(hangs_up);
            assert!(
                lost <= max_lost && arrived.len() == arriving,
                "broker {number}: {lost} lost, {} arrived",
                arrived.len()
            );
        }
    }

    #[test]
    fn every_guess_is_tested_again_within_30_s_then_with_backoff_and_one_success_ends_it() {
        for (protocol, bytes) in [(Protocol::V5, 1), (Protocol::V311, 200_000)] {
            let request = || Request::Publish(Message::new(Role::State, "b/d/p".into(), vec![0; bytes]));
            let (mut restrictions, mut now) = (Restrictions::default(), Instant::now());
            restrictions.record_accepted(&Request::Publish(Message::new(Role::State, "b/d/q".into(), "1")), now);
            let mut lifetimes = Vec::new();
            while lifetimes.len() < 4 {
                let mut window = Window::new(Limits::NONE, now);
                window.send(request(), true, now);
                let Some(guess) =
                    restrictions.handle_disconnect(&ConnectionError::Closed, protocol, &window.into_unanswered(), now)
                else {
                    continue;
                };
                assert!(guess.contains("not sure"), "{guess}");
                lifetimes.push(restrictions.next_expiry(now).unwrap() - now);
                now += lifetimes[lifetimes.len() - 1];
                assert_eq!(restrictions.treatment(&request(), now), Treatment::SendAlone);
            }
            assert!(lifetimes[0].as_secs() < 30 && lifetimes.is_sorted_by(|a, b| a < b), "{lifetimes:?}");
            restrictions.record_accepted(&request(), now);
            assert_eq!((restrictions.treatment(&request(), now), restrictions.guesses.len()), (Treatment::Send, 0));
        }
    }
}
