//! The outages of the broker and of Home Assistant, as the fail-safes and the health checks see them.

use std::time::Instant;

use super::{Bridge, State};
use crate::behaviour::News;
use crate::model::Outage;

/// The broker's present outage, or its last one.
pub(super) struct BrokerOutage {
    /// Why no command can arrive. It is `None` while commands can.
    cause: Option<String>,
    /// It outlives the outage, which goes on from this time if the next connection proves useless.
    start: Instant,
}

impl BrokerOutage {
    pub fn until_first_connection(start: Instant) -> Self {
        Self { cause: Some("it has not answered yet".into()), start }
    }
}

impl Bridge {
    /// Says why the broker is not connected, or brings no commands, in the log's words. `None` lifts the outage.
    ///
    /// A lifted outage resumes with the start that it had, so a broker that keeps hanging up cannot put a fail-safe
    /// off. Only [`Self::begin_broker_outage`] gives it a new start.
    pub fn set_broker_outage(&self, cause: Option<&str>) {
        let state = &mut *self.state();
        state.broker_outage.cause = cause.map(str::to_owned);
        let start = cause.map(|_| state.broker_outage.start);
        state.set_outage(Outage::Broker, start);
    }

    /// For the loss of a connection that has worked.
    pub fn begin_broker_outage(&self, cause: &str, now: Instant) {
        self.state().broker_outage.start = now;
        self.set_broker_outage(Some(cause));
    }

    pub fn broker_outage(&self) -> Option<String> {
        self.state().broker_outage.cause.clone()
    }

    /// Says since when Home Assistant has been offline, if it is.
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

    /// Tells the devices with a `fail_safe` of any change.
    fn set_outage(&mut self, outage: Outage, start: Option<Instant>) {
        if self.outage_start(outage) == start {
            return;
        }
        self.outages.retain(|(kind, _)| *kind != outage);
        self.outages.extend(start.map(|start| (outage, start)));
        for device in self.devices.values() {
            if !device.settings.station.behaviours.fail_safes.is_empty() {
                device.line.tell(device.key, News::Outages(self.outages.clone()));
            }
        }
    }
}
