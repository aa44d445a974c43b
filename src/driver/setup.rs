//! What a driver needs from the settings that all families share.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::behaviour::Roles;
use crate::model::{OptionsByPoint, Point, PointOptions, Role, Row, Span};

#[derive(Clone, Debug, PartialEq)]
pub struct Setup {
    pub via: Via,
    pub baud: u32,
    pub poll: Duration,
    pub options: DriverOptions,
    /// The points named by a sensor's id, which have an entity even while it is missing.
    pub named_sensors: Vec<String>,
    /// The outputs that are disabled, and that the driver serves all the same for the sake of a guard or a timer.
    pub hidden: BTreeSet<String>,
    /// Only look on: leave a watchdog as it is found.
    pub is_passive: bool,
    /// Do no more than a raw frame needs: no subscriptions, no watchdog.
    pub raw_only: bool,
}

/// The point options that a driver acts on. The rest change only how a point is shown.
#[derive(Clone, Debug)]
pub struct DriverOptions(Arc<OptionsByPoint>);

/// Whether an entry puts an output into an interlock. A shutter's two outputs are interlocked with each other.
fn is_interlocked(options: &PointOptions) -> bool {
    options.interlock.is_some() || Role::new(options).is_shutter()
}

fn is_reserved(options: &PointOptions) -> Option<bool> {
    is_interlocked(options).then_some(true).or(options.read_only)
}

type Acted = (Option<bool>, Option<bool>, Option<Span>, Option<f64>);

impl DriverOptions {
    pub fn new(options: Arc<OptionsByPoint>) -> Self {
        Self(options)
    }

    fn acted_on(&self, with_polls: bool) -> impl Iterator<Item = (&str, Acted)> {
        let acted = move |it: &PointOptions| (it.enabled, is_reserved(it), it.poll.filter(|_| with_polls), it.range);
        self.0.entries().map(move |(key, options)| (key, acted(options))).filter(|(_, it)| *it != Acted::default())
    }
}

impl PartialEq for DriverOptions {
    fn eq(&self, other: &Self) -> bool {
        self.acted_on(true).eq(other.acted_on(true))
    }
}

impl Setup {
    /// A driver takes such a change while it runs. Any other needs a new one.
    pub fn differs_only_in_polls(&self, other: &Self) -> bool {
        let polls_alike = Self { poll: other.poll, options: other.options.clone(), ..self.clone() };
        polls_alike == *other && self.options.acted_on(false).eq(other.options.acted_on(false))
    }

    /// Whether the driver is to serve this point, if anything says so.
    pub fn enabled(&self, name: &str) -> Option<bool> {
        self.hidden.contains(name).then_some(true).or_else(|| self.options.0.pick(name, |options| options.enabled))
    }

    pub fn roles(&self) -> Roles {
        Roles { options: self.options.0.clone(), hidden: self.hidden.clone() }
    }

    /// Whether the configuration names this point.
    pub fn is_configured(&self, name: &str) -> bool {
        self.options.0.named().any(|(named, _)| named == name)
    }

    pub fn wants(&self, point: &Point) -> bool {
        !self.raw_only && self.enabled(&point.name).unwrap_or(!point.optional)
    }

    /// The slots of a row that the configuration may have enabled, without going through a thousand for nothing.
    pub fn slots_of_interest(&self, row: &Row) -> Vec<String> {
        if self.options.0.patterns().any(|(_, options)| options.enabled == Some(true)) {
            return row.slots.all();
        }
        self.options.0.named().filter_map(|(name, _)| row.slot_of(name)).map(str::to_owned).collect()
    }

    /// Whether the device must not be told to switch this output by itself.
    pub fn is_reserved(&self, name: &str) -> bool {
        self.options.0.pick(name, is_reserved) == Some(true) || self.hidden.contains(name)
    }

    /// Whether the bridge sees to it that this output is not on at the wrong time.
    pub fn is_guarded(&self, name: &str) -> bool {
        let guards = |it: &PointOptions| (it.max_on.is_some() || is_interlocked(it)).then_some(());
        self.options.0.pick(name, guards).is_some()
    }

    pub fn own_poll(&self, name: &str) -> Option<Duration> {
        self.options.0.pick(name, |options| options.poll).map(|poll| poll.0)
    }

    pub fn range(&self, name: &str) -> Option<f64> {
        self.options.0.pick(name, |options| options.range)
    }
}

/// How the bridge reaches a device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Via {
    Serial,
    Tcp,
    DialIn,
}
