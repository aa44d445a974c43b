//! The world that is explored: the real behaviours, plan and state file format, between a model device and a model
//! machine.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::checker::{CheckResult, Checker, Loss};
use super::device::Device;
use super::machine::Machine;
use super::scenarios::{Edit, Edits, Scenario};
use crate::behaviour::{Host, HostEvent, ShutdownReason};
use crate::bridge::DeviceSettings;
use crate::bridge::site::device_record::DeviceRecord;
use crate::bridge::site::store::StoredDevice;
use crate::line::Port;
use crate::model::{Outage, Update};

mod line;
mod site;

const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// What goes wrong in the next exchange to which it can apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    LostRequest,
    LostReply,
    WrongReading,
    /// The process dies just after a write has reached the device, before anything more is saved.
    CrashAfterWrite,
}

/// One step of a history.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disturbance {
    Command(usize, &'static str),
    /// Lets this many seconds pass.
    Wait(u64),
    Fault(Fault),
    /// Pulls the device's cable, or plugs it in again.
    Plug,
    RestartDevice,
    /// Edits the configuration. This is a reload if the bridge is running, and otherwise takes effect at the next
    /// start.
    Edit(Edit),
    /// An outage of the broker begins or ends.
    Outage,
    Crash,
    Stop,
    /// The machine loses power, and comes back without the bridge.
    Reboot,
    StepClock,
    Start,
    /// The disk begins to fail, or recovers.
    Disk,
}

/// A device's settings, which are printed as their address in memory. Each configuration is parsed once, so the address
/// identifies them.
#[derive(Clone)]
struct Settings(Arc<DeviceSettings>);

impl Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:p}", self.0)
    }
}

/// A device as the running bridge knows it.
#[derive(Clone, Debug)]
struct Entry {
    record: DeviceRecord,
    settings: Option<Settings>,
    /// The neighbour has no host while it has no saved state, which keeps the exploration quick.
    host: Option<Host>,
    is_online: bool,
}

#[derive(Clone)]
pub struct World {
    pub scenario: &'static Scenario,
    pub state: State,
    /// What has happened, in words. This is kept only while a failing history is played again.
    pub trace: Option<Vec<String>>,
}

/// Everything that tells two worlds apart.
#[derive(Clone, Debug)]
pub struct State {
    pub now: Instant,
    pub edits: Edits,
    pub fault: Option<Fault>,
    pub is_unplugged: bool,
    pub has_outage: bool,
    pub machine: Machine,
    pub checker: Checker,
    device: Device,
    /// The last reading of the device was wrong. Two wrong ones in a row are beyond what the bridge claims to handle.
    pub was_misread: bool,
    /// The edits under which the device was last configured in a running bridge.
    last_configured: Edits,
    /// This is `None` while the bridge is not running.
    entries: Option<Vec<Entry>>,
    outage_since: Option<Instant>,
    next_poll: Instant,
}

/// Why a history ends early.
enum Abort {
    Crash,
    Violation(&'static str),
}

impl From<&'static str> for Abort {
    fn from(message: &'static str) -> Self {
        Self::Violation(message)
    }
}

impl Entry {
    fn port(&self) -> &str {
        match self.settings.as_ref().map(|settings| &settings.0.line.port) {
            Some(Port::Serial(path)) => path,
            _ => "",
        }
    }
}

impl World {
    pub fn new(scenario: &'static Scenario, now: Instant) -> Self {
        let state = State {
            now,
            edits: Edits::default(),
            fault: None,
            is_unplugged: false,
            has_outage: false,
            machine: Machine::new(now),
            checker: Checker::new(scenario, now),
            device: Device::new([false; 2]),
            was_misread: false,
            last_configured: Edits::default(),
            entries: None,
            outage_since: None,
            next_poll: now + POLL_INTERVAL,
        };
        let mut world = Self { scenario, state, trace: None };
        world.apply(Disturbance::Start).unwrap();
        world
    }

    pub fn is_running(&self) -> bool {
        self.state.entries.is_some()
    }

    fn log(&mut self, message: &dyn Debug) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:>8.3?} {message:?}", self.state.machine.time_since_start(self.state.now)));
        }
    }

    pub fn apply(&mut self, disturbance: Disturbance) -> CheckResult {
        self.log(&disturbance);
        match self.disturb(disturbance) {
            Ok(()) => Ok(()),
            Err(Abort::Crash) => {
                self.state.checker.end_command(None, false, self.state.now);
                self.end_process(Loss::LastWrite);
                Ok(())
            }
            Err(Abort::Violation(message)) => Err(message),
        }
    }

    fn disturb(&mut self, disturbance: Disturbance) -> Result<(), Abort> {
        let now = self.state.now;
        match disturbance {
            Disturbance::Command(output, payload) => self.command(output, payload)?,
            Disturbance::Wait(seconds) => return self.run_until(now + Duration::from_secs(seconds)),
            Disturbance::Fault(fault) => self.state.fault = Some(fault),
            Disturbance::Plug => self.state.is_unplugged ^= true,
            Disturbance::RestartDevice => self.restart_device(),
            Disturbance::Edit(edit) => self.edit(edit)?,
            Disturbance::Outage => {
                self.state.has_outage ^= true;
                self.send_outages();
            }
            Disturbance::Crash => self.end_process(Loss::Nothing),
            Disturbance::Stop => {
                for index in 0..self.entries().len() {
                    self.shut_down(index, ShutdownReason::Stop)?;
                }
                self.end_process(Loss::Nothing);
            }
            Disturbance::Reboot => {
                self.state.machine.reboot(now);
                self.state.checker.allow_early_off(now);
                self.end_process(Loss::Nothing);
            }
            Disturbance::StepClock => self.state.machine.step_clock(),
            Disturbance::Start => self.start()?,
            Disturbance::Disk => self.state.machine.is_disk_failing ^= true,
        }
        self.run_until(self.state.now)
    }

    fn entries(&mut self) -> &mut [Entry] {
        self.state.entries.as_deref_mut().unwrap_or_default()
    }

    /// Calls the behaviours of an entry, and records the state that they save.
    fn call<T>(&mut self, index: usize, call: impl FnOnce(&mut Host, Instant) -> T) -> Option<T> {
        let now = self.state.now;
        let Entry { record, settings, host, .. } = &mut self.entries()[index];
        let host = host.as_mut()?;
        let result = call(host, now);
        for update in host.poll_updates(now) {
            if let (Update::Save(state, _), Some(settings)) = (update, &settings) {
                record.set_state(*state, &settings.0);
            }
        }
        Some(result)
    }

    fn send_event(&mut self, index: usize, event: HostEvent) {
        self.call(index, |host, now| host.handle_event(event, now));
    }

    fn report(&mut self, index: usize, updates: Vec<Update>) {
        self.call(index, |host, now| host.handle_updates(updates, Duration::ZERO, now));
    }

    /// Writes the state file, and answers the hosts that wait for it. Returns whether the write succeeded.
    fn store(&mut self) -> bool {
        let stored =
            |entry: &Entry| StoredDevice::of(&entry.record, entry.settings.as_ref().map(|settings| &*settings.0));
        let Some(entries) = &self.state.entries else { return false };
        let result = self.state.machine.store(entries.iter().filter_map(stored).collect(), self.state.now);
        for index in 0..self.entries().len() {
            let Some(host) = &self.entries()[index].host else { continue };
            let revision = host.revision();
            if !host.is_write_finished(revision) {
                self.send_event(index, HostEvent::Stored(revision, result.clone()));
            }
        }
        result.is_ok()
    }

    /// Restarts the time within which the checker expects pending OFFs to be done.
    fn record_disturbance(&mut self) {
        let is_undisturbed = self.is_running() && !self.state.is_unplugged;
        self.state.checker.set_undisturbed_since(is_undisturbed.then_some(self.state.now));
    }

    fn send_outages(&mut self) {
        let has_outage = self.state.has_outage && self.is_running();
        self.state.outage_since = has_outage.then(|| self.state.outage_since.unwrap_or(self.state.now));
        let outages = Vec::from_iter(self.state.outage_since.map(|since| (Outage::Broker, since)));
        let is_configured = !self.state.edits.has(Edit::Remove);
        self.state.checker.set_outage(self.state.outage_since.filter(|_| is_configured));
        for index in 0..self.entries().len() {
            self.send_event(index, HostEvent::Outages(outages.clone()));
        }
    }
}
