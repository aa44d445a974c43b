//! The task that owns a port and carries out its scheduler's decisions.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::dial_in::{Calls, Switchboard};
use super::scheduler::Scheduler;
use super::transport::Transport;
use super::{Alarm, Backoff, Key, LineMeters, Observer, Port, Station, StationSettings};
use crate::devices::{Caller, Format, Framing};
use crate::model::{Command, Ticket, Update};

const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, PartialEq)]
pub struct LineSettings {
    pub port: Port,
    pub format: Format,
    pub echo: bool,
    /// The least silence before a request.
    pub gap: Duration,
    /// On a `listen://` port, whose line this is.
    pub caller: Option<String>,
    pub framing: &'static str,
}

impl LineSettings {
    pub fn name(&self) -> String {
        self.caller.as_ref().map_or_else(|| self.port.to_string(), |caller| format!("{}/{caller}", self.port))
    }

    /// Behind `tcp://` there may be a serial server, which is allowed for only when a gap asks for exactness.
    pub(super) fn time_on_wire(&self, bytes: usize) -> Duration {
        let is_serial = matches!(self.port, Port::Serial(_) | Port::Rfc2217(_)) || !self.gap.is_zero();
        if is_serial { self.format.time_for(bytes) } else { Duration::ZERO }
    }
}

enum Control {
    Add(Box<Station>),
    Retire(Key),
    Command(Key, Ticket, Command),
    Stop,
}

/// The handle of a running line.
pub struct Line {
    pub settings: LineSettings,
    pub meters: Arc<LineMeters>,
    /// Unbounded in type only: the caller limits the commands under way.
    control: mpsc::UnboundedSender<Control>,
}

pub type LineTask = JoinHandle<()>;

impl Line {
    /// Starts a line for stations like `example`.
    /// While `congested` is true the line reads nothing, which holds back a device that outruns the broker.
    pub fn start(
        settings: LineSettings,
        example: &StationSettings,
        meters: LineMeters,
        observer: Arc<dyn Observer>,
        congested: watch::Receiver<bool>,
        switchboard: Switchboard,
    ) -> (Arc<Self>, LineTask) {
        let (control, inbox) = mpsc::unbounded_channel();
        let meters = Arc::new(meters);
        let profile = &example.profile;
        let (framing, caller) = (profile.framing(), profile.caller());
        let scheduler = Scheduler::new(settings.clone(), framing, meters.clone(), now());
        let opener = Opener { settings: settings.clone(), caller, switchboard, calls: None };
        let task = Task {
            scheduler,
            inbox,
            observer,
            congested,
            meters: meters.clone(),
            alarm: Alarm::default(),
            stopping: false,
        };
        (Arc::new(Self { settings, meters, control }), tokio::spawn(task.run(opener)))
    }

    pub fn add(&self, station: Station) {
        _ = self.control.send(Control::Add(Box::new(station)));
    }

    pub fn retire(&self, key: Key) {
        _ = self.control.send(Control::Retire(key));
    }

    /// False if the line has ended, in which case no outcome follows.
    pub fn submit(&self, key: Key, ticket: Ticket, command: Command) -> bool {
        self.control.send(Control::Command(key, ticket, command)).is_ok()
    }

    /// Asks the line to stop now; the future ends when its port is closed.
    pub fn stop(&self, mut task: LineTask) -> impl Future<Output = ()> + use<> {
        _ = self.control.send(Control::Stop);
        let deadline = Instant::now() + STOP_TIMEOUT;
        async move {
            if tokio::time::timeout_at(deadline, &mut task).await.is_err() {
                task.abort();
                _ = task.await;
            }
        }
    }
}

fn now() -> std::time::Instant {
    Instant::now().into_std()
}

struct Opener {
    settings: LineSettings,
    caller: Option<Caller>,
    switchboard: Switchboard,
    calls: Option<Calls>,
}

impl Opener {
    async fn open(&mut self, framing: Framing) -> Result<Transport, String> {
        if let (Port::Listen(address), Some(caller), None) = (&self.settings.port, &self.caller, &self.calls) {
            self.calls = Some(self.switchboard.expect(*address, caller.clone(), framing)?);
        }
        if self.calls.is_some() {
            Ok(self.next_call().await)
        } else {
            Transport::open(&self.settings.port, self.settings.format).await
        }
    }

    async fn next_call(&mut self) -> Transport {
        match &mut self.calls {
            Some(calls) => Transport::Tcp(calls.next().await),
            None => std::future::pending().await,
        }
    }
}

struct Task {
    scheduler: Scheduler,
    inbox: mpsc::UnboundedReceiver<Control>,
    observer: Arc<dyn Observer>,
    congested: watch::Receiver<bool>,
    meters: Arc<LineMeters>,
    alarm: Alarm,
    stopping: bool,
}

/// However the task ends, every command it was given is answered and no device stays online.
impl Drop for Task {
    fn drop(&mut self) {
        self.scheduler.closed("the line has stopped", now());
        self.inbox.close();
        self.obey_all();
    }
}

/// However it is closed, a command that was given up on must not reach the device minutes later.
struct Open {
    transport: Transport,
    settled: bool,
}

impl Drop for Open {
    fn drop(&mut self) {
        if !self.settled {
            self.transport.discard_unsent();
        }
    }
}

enum Ended {
    Stopped,
    Failed(String),
    /// The device has dialled in again, so the old connection is dead whatever it looks like.
    Replaced(Transport),
}

impl Task {
    async fn run(mut self, mut opener: Opener) {
        let mut backoff = Backoff::up_to(Duration::from_secs(5));
        let (mut wait, mut replacement, mut was_open) = (Duration::ZERO, None, false);
        let framing = self.scheduler.framing();
        loop {
            let opening = async {
                if let Some(transport) = replacement.take() {
                    return Ok(transport);
                }
                if !wait.is_zero() {
                    sleep(wait).await;
                }
                opener.open(framing).await
            };
            let reason = match self.while_closed(opening).await {
                None => return,
                Some(Err(reason)) => reason,
                Some(Ok(transport)) => {
                    tracing::debug!("{} is open", opener.settings.name());
                    self.meters.reconnects.add(std::mem::replace(&mut was_open, true).into());
                    self.scheduler.opened(now());
                    // The port is closed before any wait, or a USB adapter would return under a new name.
                    match self.while_open(Open { transport, settled: false }, &mut opener, &mut backoff).await {
                        Ended::Stopped => return,
                        Ended::Failed(why) => format!("lost {}: {why}; reconnecting", opener.settings.port),
                        Ended::Replaced(transport) => {
                            replacement = Some(transport);
                            "the device has dialled in anew".to_owned()
                        }
                    }
                }
            };
            self.scheduler.closed(&reason, now());
            wait = backoff.next();
        }
    }

    /// Serves commands and timers until `opening` ends; `None` if the line is stopped first.
    async fn while_closed<T>(&mut self, opening: impl Future<Output = T>) -> Option<T> {
        let mut opening = pin!(opening);
        loop {
            // Stations that are on their way must be there to hear how the opening ends.
            self.obey_all();
            self.scheduler.advance(now());
            if self.stopping {
                return None;
            }
            tokio::select! {
                control = self.inbox.recv() => self.obey(control),
                opened = &mut opening => return Some(opened),
                () = self.alarm.wait(self.scheduler.deadline()) => {}
            }
        }
    }

    async fn while_open(&mut self, mut open: Open, opener: &mut Opener, backoff: &mut Backoff) -> Ended {
        let mut buffer = vec![0; 2048];
        loop {
            while let Some(bytes) = self.scheduler.advance(now()) {
                match timeout(WRITE_TIMEOUT, open.transport.write(&bytes)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => return Ended::Failed(error.to_string()),
                    Err(_) => return Ended::Failed("it takes no more bytes".into()),
                }
            }
            if self.stopping && self.scheduler.is_empty() {
                open.settled = self.scheduler.was_last_request_heard();
                return Ended::Stopped;
            }
            if self.scheduler.peer_is_gone() {
                return Ended::Failed("the connection is open but silent; check the device and its network".into());
            }
            if self.scheduler.any_online() {
                backoff.reset();
            }
            self.while_congested().await;
            tokio::select! {
                // Input first: what has already arrived must not be taken for the reply to the next request.
                biased;
                read = open.transport.read(&mut buffer) => match read {
                    Ok(count) => {
                        self.scheduler.receive(&buffer[..count], now());
                        self.obey_all();
                    }
                    Err(error) => return Ended::Failed(error.to_string()),
                },
                control = self.inbox.recv(), if !self.stopping => self.obey(control),
                () = self.alarm.wait(self.scheduler.deadline()) => {}
                call = opener.next_call() => return Ended::Replaced(call),
            }
        }
    }

    /// Neither reads nor sends until the broker has caught up, but commands still expire and a stop is heard.
    async fn while_congested(&mut self) {
        while *self.congested.borrow_and_update() && !self.stopping {
            self.scheduler.expire_commands(now());
            tokio::select! {
                Ok(()) = self.congested.changed() => {}
                control = self.inbox.recv() => self.obey(control),
                () = self.alarm.wait(self.scheduler.next_expiry()) => {}
            }
        }
    }

    fn obey_all(&mut self) {
        while let Ok(control) = self.inbox.try_recv() {
            self.obey(Some(control));
        }
    }

    fn obey(&mut self, control: Option<Control>) {
        match control {
            Some(Control::Add(station)) => self.scheduler.add(*station, now()),
            Some(Control::Retire(key)) => self.scheduler.retire(|other| other == key),
            Some(Control::Command(key, ticket, command)) => {
                if let Err(outcome) = self.scheduler.submit(key, ticket, command, now()) {
                    self.observer.observe(key, Update::Done(ticket, outcome));
                }
            }
            Some(Control::Stop) | None => {
                self.stopping = true;
                self.scheduler.retire(|_| true);
            }
        }
    }
}
