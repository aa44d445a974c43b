//! The handle through which the rest of the program controls a running line.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::port::opener::Opener;
use super::scheduler::Scheduler;
use super::task::{Control, LineRunner};
use super::{Brake, Handover, Key, LineMeters, LineSettings, Shared, Station, StationSettings};
use crate::behaviour::HostEvent;
use crate::driver::RetireReason;
use crate::model::{Command, Ticket};
use crate::util::{clock, critical_task};

/// The handle of a running line. Its methods send a message to the line's task, and do not wait.
pub struct Line {
    pub settings: LineSettings,
    pub meters: Arc<LineMeters>,
    pub brake: Brake,
    /// The channel can be unbounded because the caller limits how many commands are under way.
    control: mpsc::UnboundedSender<Control>,
}

/// The task of a line. It ends when the line has stopped and its port is closed.
pub type LineTask = JoinHandle<Handover>;

impl Line {
    /// Starts a line without stations. It gets its framing from `example`, which is any station that it is meant for.
    pub fn start(
        settings: LineSettings,
        example: &StationSettings,
        meters: LineMeters,
        shared: &Shared,
    ) -> (Arc<Self>, LineTask) {
        let (control, inbox) = mpsc::unbounded_channel();
        let meters = Arc::new(meters);
        let profile = &example.profile;
        let scheduler = Scheduler::new(settings.clone(), profile.framing(), meters.clone(), clock::now());
        let opener = Opener::new(settings.clone(), profile.dial_in_identity(), shared.listeners.clone());
        let brake = Brake::default();
        let runner = Box::new(LineRunner::new(scheduler, inbox, meters.clone(), brake.clone(), shared));
        let task = tokio::spawn(critical_task("a line", runner.run(Box::new(opener))));
        (Arc::new(Self { settings, meters, brake, control }), task)
    }

    /// Adds a station. If it is the successor of another station, that one shuts down.
    pub fn add(&self, station: Station) {
        _ = self.control.send(Control::Add(Box::new(station)));
    }

    /// Gives a running station new settings, of a kind that [`StationSettings::can_retune_to`] allows.
    pub fn retune(&self, key: Key, settings: StationSettings) {
        _ = self.control.send(Control::Retune(key, Box::new(settings)));
    }

    /// Keeps the line from starting a job while a reply to a previous line's request may still come.
    pub fn expect_late_reply(&self, until: Instant) {
        _ = self.control.send(Control::ExpectLateReply(until));
    }

    /// Sends an event to a station's behaviours.
    pub fn send_event(&self, key: Key, event: HostEvent) {
        _ = self.control.send(Control::Event(key, Box::new(event)));
    }

    /// Shuts one station down, and removes it from the line.
    pub fn retire(&self, key: Key, reason: RetireReason) {
        _ = self.control.send(Control::ShutDownStation(key, reason));
    }

    /// Makes the line close its port and end once no station is left on it.
    pub fn end_with_last_station(&self) {
        _ = self.control.send(Control::EndWithLastStation);
    }

    /// Queues a command. Returns false if the line has ended, in which case no outcome follows.
    pub fn submit(&self, key: Key, ticket: Ticket, command: Command) -> bool {
        self.control.send(Control::Command(key, ticket, Box::new(command))).is_ok()
    }

    /// Asks the line to stop now. The future ends when its port is closed.
    pub fn stop(&self, task: LineTask, reason: RetireReason) -> impl Future<Output = Option<Handover>> + use<> {
        _ = self.control.send(Control::Stop(reason));
        async move { task.await.ok() }
    }
}
