//! A model of the scheduler and the driver, since the real ones cannot be cloned. An exchange takes no time.

use std::time::{Duration, Instant};

use super::{Abort, Entry, Fault, POLL_INTERVAL, Settings, World};
use crate::behaviour::{CommandStatus, HostEvent, NextStep, Wakeup};
use crate::bridge::parse_configured_command;
use crate::model::{Action, Command, ErrorCode, Identity, Outcome, Point, Update, Value, find_row};
use crate::test_support::exploration::device::{CONTACT, OUTPUTS};
use crate::test_support::exploration::scenarios::NEIGHBOURS_PORT;

/// More jobs than this at one instant are an endless loop.
const MAX_JOBS_AT_ONCE: usize = 30;

impl World {
    fn read(&mut self, output: usize) -> Update {
        self.state.was_misread = self.state.fault == Some(Fault::WrongReading);
        if self.state.was_misread {
            self.state.fault = None;
            self.state.checker.handle_wrong_reading(self.state.now);
            self.record_disturbance();
        }
        let level = self.state.device.levels[output] != self.state.was_misread;
        Update::Value(OUTPUTS[output].into(), level.into())
    }

    fn poll(&mut self, index: usize) {
        let mut values = vec![Update::Value(CONTACT.into(), false.into())];
        if self.scenario.model.is_readable {
            values.push(self.read(0));
            values.push(Update::Value(OUTPUTS[1].into(), self.state.device.levels[1].into()));
        }
        self.report(index, values);
    }

    /// Brings each entry online or offline, as its port says.
    pub(super) fn update_links(&mut self) {
        let model = self.scenario.model;
        let port = Some(self.state.edits.port()).filter(|_| !self.state.is_unplugged);
        for index in 0..self.entries().len() {
            let entry = &mut self.entries()[index];
            let is_reachable = Some(entry.port()) == port || entry.port() == NEIGHBOURS_PORT;
            let was_online = std::mem::replace(&mut entry.is_online, is_reachable);
            let (Some(_), Some(Settings(device))) = (&entry.host, &entry.settings) else { continue };
            let setup = device.station.setup.clone();
            if is_reachable && !was_online {
                let serial = Some(if entry.port() == NEIGHBOURS_PORT { "neighbour" } else { "explored" }.into());
                let is_served =
                    |point: &Point| setup.wants(point) || entry.record.state.outputs.contains_key(&point.name);
                let points = model.points().into_iter().filter(|point| is_served(point)).collect();
                self.report(
                    index,
                    vec![Update::Identity(Identity { serial, ..Identity::default() }), Update::Points(points)],
                );
                self.poll(index);
                self.send_event(index, HostEvent::Online);
                self.record_disturbance();
            } else if was_online && !is_reachable {
                self.send_event(index, HostEvent::Offline);
                self.record_disturbance();
            }
        }
    }

    /// Carries out one command of the driver. There is no outcome if the device does not answer.
    fn exchange(&mut self, index: usize, command: &Command) -> Result<Option<Outcome>, Abort> {
        let (model, now) = (self.scenario.model, self.state.now);
        let is_neighbour = self.entries()[index].port() == NEIGHBOURS_PORT;
        let lost = self.state.fault.take_if(|fault| matches!(fault, Fault::LostRequest | Fault::LostReply));
        self.log(&(&command.point, &command.action, command.hold, lost, self.state.device.levels));
        let output = OUTPUTS.iter().position(|name| *name == command.point);
        let level = match (&command.action, output) {
            (Action::Set(_), _) if is_neighbour => return Err("the neighbour's output was switched".into()),
            (Action::Set(Value::Bool(level)), Some(output)) => {
                self.call(index, |host, now| host.handle_command_status(CommandStatus::Sent, now));
                self.state.checker.handle_attempt(output, now);
                // An OFF does not wait for the disk, so a crash can come between the two.
                let is_unsaved = self.state.machine.is_disk_failing || self.state.fault == Some(Fault::CrashAfterWrite);
                if !level && command.hold.is_some() && !command.is_backstop && is_unsaved {
                    self.state.checker.record_unsaved_device_timer();
                }
                if lost != Some(Fault::LostRequest) {
                    self.state.checker.handle_write(output, *level, self.state.device.levels, now)?;
                    self.state.device.write(model, output, *level, command.hold, now);
                }
                if self.state.fault == Some(Fault::CrashAfterWrite) {
                    self.state.fault = None;
                    return Err(Abort::Crash);
                }
                Some(*level)
            }
            _ => None,
        };
        let value = |value: Value| Update::Value(command.point.clone(), value);
        let reading = match (output, level) {
            (_, Some(_)) if lost.is_some() && !model.is_readable => Some(value(Value::Unknown)),
            _ if lost.is_some() => None,
            (Some(output), _) if model.is_readable => Some(self.read(output)),
            (Some(_), level) => level.map(|level| value(level.into())),
            (None, _) => Some(value((command.point != CONTACT).into())),
        };
        let agrees = level.is_none_or(|level| reading == Some(value(level.into())));
        let is_confirmed_on = level == Some(true) && lost.is_none() && agrees;
        if is_confirmed_on && let Some(output) = output {
            self.state.checker.handle_confirmed_on(output);
        }
        self.report(index, reading.into_iter().collect());
        if lost.is_some() {
            self.record_disturbance();
        }
        Ok(lost.is_none().then(|| Outcome::from_read_back(agrees)))
    }

    /// Runs a job until it is done or must wait.
    fn run_job(&mut self, index: usize, mut next: Option<NextStep>) -> Result<NextStep, Abort> {
        while let Some(NextStep::Run(command)) = &next {
            next = match self.exchange(index, command)? {
                Some(outcome) => self.call(index, |host, now| host.handle_outcome(outcome, now)),
                None => {
                    self.call(index, |host, now| host.handle_command_status(CommandStatus::Unanswered, now));
                    Some(NextStep::Done(ErrorCode::Timeout.with_message("no reply")))
                }
            };
        }
        self.store();
        Ok(next.unwrap_or(NextStep::Done(Outcome::OK)))
    }

    /// Runs an entry's urgent job if one is due, and returns whether there was one.
    pub(super) fn run_urgent_job(&mut self, index: usize) -> Result<bool, Abort> {
        let now = self.state.now;
        let entry = &self.entries()[index];
        if !entry.is_online
            || entry.host.as_ref().and_then(|host| host.poll_wakeup(Wakeup::UrgentJob)).is_none_or(|due| now < due)
        {
            return Ok(false);
        }
        let first = self.call(index, |host, now| host.start_due_job(Wakeup::UrgentJob, now)).flatten();
        self.run_job(index, first)?;
        Ok(true)
    }

    fn do_all_that_is_due(&mut self) -> Result<(), Abort> {
        let now = self.state.now;
        while let Some(output) = self.state.device.end_timer(now) {
            self.state.checker.handle_device_timer(output, self.state.device.levels[output], now);
        }
        self.update_links();
        let is_poll_due = self.state.next_poll <= now;
        if is_poll_due {
            self.state.next_poll = now + POLL_INTERVAL;
        }
        for index in 0..self.entries().len() {
            self.call(index, |_, _| ());
            if is_poll_due && self.entries()[index].is_online && self.entries()[index].host.is_some() {
                self.poll(index);
            }
            let mut jobs = 0;
            while self.run_urgent_job(index)? {
                jobs += 1;
                if jobs > MAX_JOBS_AT_ONCE {
                    return Err("the bridge never stops acting".into());
                }
            }
            let entry = &mut self.entries()[index];
            if entry.record.removal.is_some() && !entry.record.has_pending_off() {
                entry.host = None;
            }
        }
        self.store();
        Ok(self.state.checker.check_times(self.state.device.levels, now)?)
    }

    pub(super) fn run_until(&mut self, end: Instant) -> Result<(), Abort> {
        loop {
            self.do_all_that_is_due()?;
            if self.state.now >= end {
                return Ok(());
            }
            let wakes = self.state.entries.iter().flatten().filter_map(|entry| {
                let host = entry.host.as_ref()?;
                let urgent_job = host.poll_wakeup(Wakeup::UrgentJob).filter(|_| entry.is_online);
                [urgent_job, host.poll_wakeup(Wakeup::Tick)].into_iter().flatten().min()
            });
            let next = wakes.chain(self.state.device.next_timer()).fold(end.min(self.state.next_poll), Instant::min);
            self.state.now = next.max(self.state.now + Duration::from_millis(1));
        }
    }

    /// Gives the command, and lets time pass for as long as it waits.
    pub(super) fn command(&mut self, output: usize, payload: &str) -> Result<(), Abort> {
        let port = self.state.edits.port();
        let is_addressed = |entry: &Entry| entry.port() == port && entry.record.removal.is_none();
        let Some(index) = self.entries().iter().position(is_addressed) else { return Ok(()) };
        let Some(Settings(device)) = self.entries()[index].settings.clone() else { return Ok(()) };
        let Some((_, point)) = find_row(&device.catalog, OUTPUTS[output]) else { return Ok(()) };
        let options = device.options.merged(&point).unwrap_or_default();
        let Ok(command) = parse_configured_command(&point, &options, payload) else { return Ok(()) };
        if options.enabled == Some(false) {
            return Ok(());
        }
        let mut outcome = ErrorCode::Offline.with_message("it is offline");
        if !self.entries()[index].is_online && command.is_off {
            self.send_event(index, HostEvent::OffFailed(command.point.clone()));
        } else if command.is_untimed_off() {
            self.send_event(index, HostEvent::OffQueued(command.point.clone()));
        }
        self.state.checker.begin_command(output, &command);
        while self.entries()[index].is_online {
            let first = self.call(index, |host, now| host.handle_command(command.clone(), now));
            match self.run_job(index, first)? {
                NextStep::Postpone(wait) if wait.is_for_disk => {}
                NextStep::Postpone(wait) => {
                    self.state.checker.end_command(None, false, self.state.now);
                    self.run_until(wait.until)?;
                    self.state.checker.begin_command(output, &command);
                }
                NextStep::Done(done) => {
                    outcome = done;
                    break;
                }
                NextStep::Run(_) => unreachable!(),
            }
        }
        let is_stored = self.store();
        self.state.checker.end_command(Some(&outcome), is_stored, self.state.now);
        Ok(())
    }

    pub(super) fn restart_device(&mut self) {
        self.state.device.restart(self.scenario.model);
        self.record_disturbance();
        // A device that cannot be read gives no sign of its restart.
        for index in 0..self.entries().len() {
            if self.scenario.model.is_readable && self.entries()[index].port() != NEIGHBOURS_PORT {
                self.entries()[index].is_online = false;
                self.send_event(index, HostEvent::Offline);
                self.send_event(index, HostEvent::DeviceRestarted);
            }
        }
    }
}
