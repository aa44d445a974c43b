//! The form's Test button, which tries to reach a device that is not saved yet. The device is only read, so nothing
//! moves.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::bridge::{Bridge, DeviceSettings, DeviceView};
use crate::line::{Key, Line, LineMeters, LineSettings, Observer, Recorder, RetireReason, Shared, Station};
use crate::model::{DeviceErrorKind, Identity, Update, Value, convert, find_row, quoted};
use crate::tools::direct::time_to_notice_delay;
use crate::util::clock;
use crate::web::EditReply;

/// The key of the station under test, which no running station has.
const STATION_KEY: Key = Key::MAX;
/// How long the device may take to come online or to fail.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// How much longer the test waits for a value. It also waits after a failure, because the first request may fail on
/// what an earlier program has left in the device.
const VALUE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_VALUES: usize = 4;

/// What the station has found out so far.
#[derive(Default)]
struct Findings {
    has_been_online: bool,
    /// The first error, unless a later one shows that the device is not silent after all.
    error: Option<(DeviceErrorKind, String)>,
    identity: Identity,
    values: IndexMap<String, Value>,
}

impl Findings {
    fn is_silent(&self) -> bool {
        !self.has_been_online && matches!(self.error, Some((DeviceErrorKind::NoReply, _)))
    }

    fn handle_update(&mut self, update: Update) {
        match update {
            Update::Online => self.has_been_online = true,
            Update::Offline(kind, reason) if self.error.is_none() => self.error = Some((kind, reason)),
            Update::Offline(kind @ (DeviceErrorKind::LateReply | DeviceErrorKind::BadReply), reason)
                if self.is_silent() =>
            {
                self.error = Some((kind, reason));
            }
            Update::Identity(identity) => self.identity = identity,
            Update::Value(point, value) if value != Value::Unknown && self.values.len() < MAX_VALUES => {
                self.values.insert(point, value);
            }
            _ => {}
        }
    }

    fn to_reply(&self, device: &DeviceSettings) -> EditReply {
        if !self.has_been_online {
            let silence = || format!("nothing came on {} within {} s", device.line.port, CONNECT_TIMEOUT.as_secs());
            return failure(self.error.clone().map_or_else(silence, |(_, reason)| reason));
        }
        let values: Vec<_> =
            self.values.iter().filter_map(|(name, value)| describe_value(device, name, value)).collect();
        let report = if values.is_empty() {
            "Its port is open, and it has given no value yet.".into()
        } else {
            format!("{} has answered: {}.", self.device_name(device), values.join(", "))
        };
        EditReply::Tested { has_answered: true, report }
    }

    /// Returns what the device says that it is, or else the title of its family.
    fn device_name(&self, device: &DeviceSettings) -> String {
        let Identity { manufacturer, model, firmware, serial, .. } = &self.identity;
        let parts: Vec<_> = [manufacturer, model, firmware, serial].into_iter().filter_map(Option::as_deref).collect();
        let name = parts.join(", ");
        if name.is_empty() { device.title.to_owned() } else { name }
    }
}

impl Observer for watch::Sender<Findings> {
    fn observe(&self, _: Key, update: Update) {
        self.send_modify(|findings| findings.handle_update(update));
    }
}

fn failure(report: String) -> EditReply {
    EditReply::Tested { has_answered: false, report }
}

/// Returns `None` for a point that is secret or unknown.
fn describe_value(device: &DeviceSettings, name: &str, value: &Value) -> Option<String> {
    let (_, point) = find_row(&device.catalog, name)?;
    if point.is_secret {
        return None;
    }
    let options = device.options.merged(&point).unwrap_or_default();
    let state = convert::published_state(value, &point.kind, &options);
    Some(format!("{name} is {}", quoted(&state.to_string())))
}

/// A device that is already running on this port cannot be tested beside itself, so its present state is reported.
fn describe_running_device(device: &DeviceView) -> EditReply {
    let state = if device.online {
        "It answers".into()
    } else {
        format!("It is offline: {}", device.offline_reason.as_deref().unwrap_or("no answer yet"))
    };
    let report = format!("{state}. That is with its saved settings, since it has the port; save to try others.");
    EditReply::Tested { has_answered: device.online, report }
}

fn is_same_connection(one: &LineSettings, other: &LineSettings) -> bool {
    one.port.canonical() == other.port.canonical() && one.from == other.from && one.dial_in_name == other.dial_in_name
}

/// Tests a device on the running line that has its port, or else on a line that is opened just for the test.
pub async fn run(bridge: &Bridge, mut device: DeviceSettings) -> EditReply {
    device.station.setup.is_passive = true;
    let mut neighbours = bridge.devices();
    neighbours.retain(|other| is_same_connection(&other.line.settings, &device.line));
    if let Some(itself) = neighbours.iter().find(|other| other.info.id == device.station.id) {
        return describe_running_device(itself);
    }
    let running_line = neighbours.into_iter().next().map(|neighbour| neighbour.line);
    if running_line.as_ref().is_some_and(|line| line.settings != device.line) {
        return failure("the port is in use with other line settings; save to give all its devices these".into());
    }

    let (observer, mut findings) = watch::channel(Findings::default());
    let observer = Arc::new(observer);
    let (line, own_task) = match running_line {
        Some(line) => (line, None),
        None => {
            let meters = LineMeters::new(Recorder::default());
            let shared = Shared::new(observer.clone());
            let (line, task) = Line::start(device.line.clone(), &device.station, meters, &shared);
            (line, Some(task))
        }
    };
    line.add(Station::new(STATION_KEY, device.station.clone(), Arc::default(), observer, clock::now()));
    wait_for_findings(&mut findings, &device).await;
    let reply = findings.borrow().to_reply(&device);
    match own_task {
        Some(task) => _ = line.stop(task, RetireReason::Stop).await,
        None => line.retire(STATION_KEY, RetireReason::Removal),
    }
    reply
}

async fn wait_for_findings(findings: &mut watch::Receiver<Findings>, device: &DeviceSettings) {
    let has_outcome = |findings: &Findings| findings.has_been_online || findings.error.is_some();
    let has_values = |findings: &Findings| findings.has_been_online && !findings.values.is_empty();
    _ = timeout(CONNECT_TIMEOUT, findings.wait_for(has_outcome)).await;
    let delay_time = time_to_notice_delay(device).min(CONNECT_TIMEOUT);
    _ = timeout(delay_time, findings.wait_for(|findings| !findings.is_silent())).await;
    if !findings.borrow().is_silent() {
        _ = timeout(VALUE_TIMEOUT, findings.wait_for(has_values)).await;
    }
}
