//! The part of a device's configuration that its driver needs, whatever its family.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::behaviour::Roles;
use crate::model::{HumanDuration, OptionsByPoint, Point, PointOptions, Role, Row};

/// What a driver is made from, besides its family's own settings. A reload compares it to see whether a driver can
/// stay.
#[derive(Clone, Debug, PartialEq)]
pub struct Setup {
    pub link_kind: LinkKind,
    pub baud: u32,
    /// How often to read the points that have no `poll` of their own.
    pub poll: Duration,
    pub options: DriverOptions,
    /// The configured points that are named after a sensor's ROM id. They have an entity even while it is missing.
    pub named_sensors: Vec<String>,
    /// The outputs that are disabled, and that the driver serves all the same for the sake of a guard or a timer.
    pub hidden: BTreeSet<String>,
    /// The driver only observes the device, and leaves a watchdog as it finds it.
    pub is_passive: bool,
    /// The driver does no more than sending a raw frame needs: no subscriptions and no watchdog.
    pub raw_only: bool,
}

/// A device's point options. Two of these are equal if they agree in the options that a driver acts on.
#[derive(Clone, Debug)]
pub struct DriverOptions(Arc<OptionsByPoint>);

/// The options of one entry under `points:` that a driver acts on.
#[derive(Default, PartialEq)]
struct RelevantOptions {
    enabled: Option<bool>,
    is_interlocked: bool,
    /// `None` in an interlocked entry, whose outputs are reserved whatever this says.
    read_only: Option<bool>,
    poll: Option<HumanDuration>,
    range: Option<f64>,
}

/// Whether an entry puts an output into an interlock. A shutter's two outputs are interlocked with each other.
fn is_interlocked(options: &PointOptions) -> bool {
    options.interlock.is_some() || Role::new(options).is_shutter()
}

impl DriverOptions {
    pub fn new(options: Arc<OptionsByPoint>) -> Self {
        Self(options)
    }

    /// The entries that matter to a driver, each with its key.
    fn relevant_entries(&self, with_polls: bool) -> impl Iterator<Item = (&str, RelevantOptions)> {
        self.0.entries().filter_map(move |(key, options)| {
            let is_interlocked = is_interlocked(options);
            let relevant = RelevantOptions {
                enabled: options.enabled,
                is_interlocked,
                read_only: if is_interlocked { None } else { options.read_only },
                poll: if with_polls { options.poll } else { None },
                range: options.range,
            };
            (relevant != RelevantOptions::default()).then_some((key, relevant))
        })
    }
}

impl PartialEq for DriverOptions {
    fn eq(&self, other: &Self) -> bool {
        self.relevant_entries(true).eq(other.relevant_entries(true))
    }
}

impl Setup {
    /// Whether the two differ at most in poll intervals. A running driver can take such a change, while any other
    /// change needs a new driver.
    pub fn differs_only_in_polls(&self, other: &Self) -> bool {
        let has_same_options = self.options.relevant_entries(false).eq(other.options.relevant_entries(false));
        let has_same_rest = Self { poll: other.poll, options: other.options.clone(), ..self.clone() } == *other;
        has_same_options && has_same_rest
    }

    /// Whether the driver is to serve this point, or `None` if the configuration does not say.
    pub fn enabled(&self, name: &str) -> Option<bool> {
        if self.hidden.contains(name) {
            return Some(true);
        }
        self.options.0.lookup(name, |options| options.enabled)
    }

    /// What the configuration uses each output for, as the device's behaviours need to know it.
    pub fn roles(&self) -> Roles {
        Roles { options: self.options.0.clone(), hidden: self.hidden.clone() }
    }

    /// Whether the configuration names this point.
    pub fn is_configured(&self, name: &str) -> bool {
        self.options.0.named().any(|(named, _)| named == name)
    }

    /// Whether the driver is to serve this point, by the configuration or else by default.
    pub fn wants(&self, point: &Point) -> bool {
        !self.raw_only && self.enabled(&point.name).unwrap_or(!point.optional)
    }

    /// The slots of a row that the configuration may have enabled. A row can have a thousand slots, so all of them are
    /// listed only if a pattern enables points.
    pub fn possibly_enabled_slots(&self, row: &Row) -> Vec<String> {
        if self.options.0.patterns().any(|(_, options)| options.enabled == Some(true)) {
            return row.slots.all();
        }
        self.options.0.named().filter_map(|(name, _)| row.slot_of(name)).map(str::to_owned).collect()
    }

    /// Whether the device must not be set up to switch this output by itself, because the output is read-only,
    /// interlocked or hidden.
    pub fn is_reserved(&self, name: &str) -> bool {
        let is_read_only = self.options.0.lookup(name, |options| options.read_only) == Some(true);
        is_read_only || self.has_entry(name, is_interlocked) || self.hidden.contains(name)
    }

    /// Whether the bridge keeps this output from being on at the wrong time, by `max_on` or an interlock.
    pub fn is_guarded(&self, name: &str) -> bool {
        self.has_entry(name, |options| options.max_on.is_some() || is_interlocked(options))
    }

    /// Whether any entry that matches the point passes the test.
    fn has_entry(&self, name: &str, test: impl Fn(&PointOptions) -> bool) -> bool {
        self.options.0.lookup(name, |options| test(options).then_some(())).is_some()
    }

    /// The point's own poll interval, if it has one.
    pub fn own_poll(&self, name: &str) -> Option<Duration> {
        self.options.0.lookup(name, |options| options.poll).map(|poll| poll.0)
    }

    /// The point's measuring range in volts, if the configuration chooses one.
    pub fn range(&self, name: &str) -> Option<f64> {
        self.options.0.lookup(name, |options| options.range)
    }
}

/// How the bridge reaches a device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkKind {
    Serial,
    /// The bridge opens a TCP connection.
    Tcp,
    /// The device or its serial server connects to a port on which the bridge listens.
    DialIn,
}
