//! The outages of the broker and of Home Assistant, as the fail-safes and the health checks see them.

use std::time::Instant;

use super::{Bridge, State};
use crate::behaviour::HostEvent;
use crate::model::Outage;

/// The broker's current outage, or its most recent one.
pub(super) struct BrokerOutage {
    /// Why no command can arrive, or `None` while commands can arrive.
    cause: Option<String>,
    /// When the outage began. This is kept after the outage ends, because the outage resumes from the same start if the
    /// next connection turns out not to work.
    start: Instant,
}

impl BrokerOutage {
    /// A bridge starts in an outage, which lasts until the broker first answers.
    pub fn until_first_connection(start: Instant) -> Self {
        Self { cause: Some("it has not answered yet".into()), start }
    }
}

impl Bridge {
    /// Sets why the broker is not connected or delivers no commands, in the words of the log. `None` ends the outage.
    ///
    /// An outage that resumes keeps its previous start, so a broker that keeps disconnecting cannot postpone a
    /// fail-safe. Only [`Self::begin_broker_outage`] sets a new start.
    pub fn set_broker_outage(&self, cause: Option<&str>) {
        let state = &mut *self.state();
        state.broker_outage.cause = cause.map(str::to_owned);
        let start = cause.map(|_| state.broker_outage.start);
        state.set_outage(Outage::Broker, start);
    }

    /// Starts a new outage, after the loss of a connection that had worked.
    pub fn begin_broker_outage(&self, cause: &str, now: Instant) {
        self.state().broker_outage.start = now;
        self.set_broker_outage(Some(cause));
    }

    /// Why no command can arrive from the broker, or `None` if commands can arrive.
    pub fn broker_outage(&self) -> Option<String> {
        self.state().broker_outage.cause.clone()
    }

    /// Sets since when Home Assistant has been offline. `None` means that it is online.
    pub fn set_home_assistant_outage(&self, start: Option<Instant>) {
        self.state().set_outage(Outage::HomeAssistant, start);
    }

    #[cfg(test)]
    pub fn outage_start(&self, outage: Outage) -> Option<Instant> {
        self.state().outage_start(outage)
    }
}

impl State {
    fn outage_start(&self, outage: Outage) -> Option<Instant> {
        self.outages.iter().find(|(kind, _)| *kind == outage).map(|(_, start)| *start)
    }

    /// Sets or clears an outage, and notifies the devices that have a `fail_safe` if that is a change.
    fn set_outage(&mut self, outage: Outage, start: Option<Instant>) {
        if self.outage_start(outage) == start {
            return;
        }
        self.outages.retain(|(kind, _)| *kind != outage);
        self.outages.extend(start.map(|start| (outage, start)));
        for device in self.devices.values() {
            if !device.settings.station.behaviours.fail_safes.is_empty() {
                device.line.send_event(device.key, HostEvent::Outages(self.outages.clone()));
            }
        }
    }
}
