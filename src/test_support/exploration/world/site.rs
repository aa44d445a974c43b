//! A model of `Lines`, which cannot be cloned. It carries out the real plan at a start and at a reload.

use super::{Abort, Entry, Settings, World};
use crate::behaviour::{Host, HostEvent, ShutdownReason};
use crate::bridge::DeviceSettings;
use crate::bridge::site::cleanup;
use crate::bridge::site::device_record::DeviceRecord;
use crate::bridge::site::identity::Aliases;
use crate::bridge::site::lines::hide_disabled_outputs;
use crate::bridge::site::plan::{Previous, Step, plan};
use crate::bridge::site::store::StoredDevice;
use crate::line::StationSettings;
use crate::model::{SavedState, Trust};
use crate::test_support::exploration::checker::Loss;
use crate::test_support::exploration::scenarios::{Edit, Edits, NEIGHBOURS_PORT};

const MAX_SHUTDOWN_ATTEMPTS: usize = 8;

impl World {
    pub(super) fn shut_down(&mut self, index: usize, reason: ShutdownReason) -> Result<(), Abort> {
        for _ in 0..MAX_SHUTDOWN_ATTEMPTS {
            let entry = &self.entries()[index];
            if entry.is_online && entry.host.as_ref().is_some_and(|host| host.has_pending_shutdown(reason)) {
                self.state.checker.allow_early_off(self.state.now);
                self.send_event(index, HostEvent::Shutdown(reason));
                self.run_urgent_job(index)?;
            }
        }
        Ok(())
    }

    /// Ends the bridge's process. `loss` is what the process has had no time to save.
    pub(super) fn end_process(&mut self, loss: Loss) {
        if self.is_running() {
            self.state.checker.handle_end_of_process(loss.max(self.state.machine.loss()));
        }
        self.state.entries = None;
        self.send_outages();
        self.record_disturbance();
    }

    pub(super) fn start(&mut self) -> Result<(), Abort> {
        let (devices, trust) = self.state.machine.load(self.state.now);
        let entry = |StoredDevice { record, connection }| {
            let mut edits = Edits::default();
            if record.identity.as_ref().is_some_and(|identity| identity.port.to_string() != edits.port()) {
                edits.toggle(Edit::MovePort);
            }
            let settings = connection.map(|_| Settings(self.scenario.site(edits)[1].clone()));
            Entry { record, settings, host: None, is_online: false }
        };
        self.state.entries = Some(devices.into_iter().map(entry).collect());
        self.state.checker.handle_start(
            trust,
            self.scenario.options(self.state.edits).contains("pulse"),
            self.state.now,
        );
        self.load(trust)
    }

    pub(super) fn edit(&mut self, edit: Edit) -> Result<(), Abort> {
        self.state.edits.toggle(edit);
        if !self.is_running() {
            return Ok(());
        }
        self.update_links();
        self.load(Trust::Full)
    }

    fn new_host(
        &self,
        mut station: StationSettings,
        device: &DeviceSettings,
        saved: &SavedState,
        trust: Trust,
    ) -> Host {
        hide_disabled_outputs(&mut station, saved, device);
        let mut host = Host::new(&station.behaviours, station.setup.roles());
        host.use_state_file();
        host.restore(saved, trust, self.state.now);
        host
    }

    /// Plans the change to the present configuration, and carries the plan out.
    fn load(&mut self, trust: Trust) -> Result<(), Abort> {
        let now = self.state.now;
        let site = self.scenario.site(self.state.edits);
        self.state.checker.handle_edits(self.state.last_configured, self.state.edits, now);
        if !self.state.edits.has(Edit::Remove) {
            self.state.last_configured = self.state.edits;
        }
        fn previous(entry: &Entry) -> Previous<'_> {
            let is_running = entry.host.is_some() && entry.record.removal.is_none();
            Previous {
                record: &entry.record,
                running: entry.settings.as_ref().filter(|_| is_running).map(|settings| &*settings.0),
            }
        }
        let steps = plan(&self.entries().iter().map(previous).collect::<Vec<_>>(), &site, &Aliases::default());
        for step in &steps {
            if let Step::Replace { old, .. } | Step::Remove { old, .. } = *step {
                self.shut_down(old, ShutdownReason::Removal)?;
            }
        }
        let mut old: Vec<_> = self.entries().iter().cloned().map(Some).collect();
        let (mut entries, mut leftovers) = (Vec::new(), Vec::new());
        for step in steps {
            let (same, replaced, new) = match step {
                Step::Keep { old, new } | Step::Retune { old, new } | Step::Move { old, new } => {
                    (Some(old), None, Some(new))
                }
                Step::Replace { old, new } => (None, Some(old), Some(new)),
                Step::Remove { old, .. } => (None, Some(old), None),
                Step::Add { new } => (None, None, Some(new)),
            };
            let mut removed = replaced.and_then(|index| old[index].take());
            if let Some(entry) = &mut removed {
                entry.record.mark_removed(trust, now);
                let device = entry.settings.as_ref().filter(|_| entry.record.has_pending_off());
                let station = |settings: &Settings| {
                    self.new_host(cleanup::station_settings(&settings.0), &settings.0, &entry.record.state, trust)
                };
                entry.host = device.map(station);
                entry.is_online = false;
            }
            if let Some(device) = new.map(|new| &site[new]) {
                let fresh = Entry {
                    record: DeviceRecord::new(String::new(), SavedState::default()),
                    settings: None,
                    host: None,
                    is_online: false,
                };
                let mut entry = same.and_then(|index| old[index].take()).unwrap_or(fresh);
                entry.record.assign_to(device);
                entry.settings = Some(Settings(device.clone()));
                let is_idle_neighbour = entry.port() == NEIGHBOURS_PORT && entry.record.is_empty() && removed.is_none();
                match (step, &mut entry.host) {
                    (Step::Keep { .. } | Step::Retune { .. }, Some(host)) => {
                        host.handle_event(HostEvent::RolesChanged(device.station.setup.roles()), now)
                    }
                    _ if is_idle_neighbour => {}
                    _ => {
                        let host = self.new_host(device.station.clone(), device, &entry.record.state, trust);
                        entry.record.set_state(host.save(), device);
                        entry.host = Some(host);
                        entry.is_online = false;
                    }
                }
                entries.push(entry);
            }
            // The steps of the new devices come first, in their order.
            let successor = match step {
                Step::Replace { new, .. } | Step::Remove { successor: Some(new), .. } => Some(new),
                _ => None,
            };
            if let Some((new, replaced)) = successor.zip(removed.as_mut())
                && let Some(host) = &mut entries[new].host
            {
                host.handle_event(HostEvent::Inherited(Box::new(replaced.record.restrictions(now))), now);
                if replaced.port() != self.state.edits.port() || self.state.is_unplugged {
                    host.handle_event(
                        HostEvent::Inherited(Box::new(replaced.record.forward_pending_offs(&site[new]))),
                        now,
                    );
                }
            }
            leftovers.extend(removed.filter(|entry| !entry.record.is_empty()));
        }
        entries.extend(leftovers);
        self.state.entries = Some(entries);
        self.send_outages();
        self.record_disturbance();
        Ok(())
    }
}
