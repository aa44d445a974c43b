//! Tries a device that is not saved yet. It only looks on, so nothing moves.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::bridge::{Bridge, DeviceSettings};
use crate::line::{Key, Leaving, Line, LineMeters, Observer, Recorder, Shared, Station};
use crate::model::{Identity, Update, Value, convert, find_row, quoted};
use crate::util::clock;
use crate::web::EditReply;

/// No running station has it.
const KEY: Key = Key::MAX;
const PATIENCE: Duration = Duration::from_secs(20);
/// A first request may meet what an earlier program has left in the device.
const SECOND_CHANCE: Duration = Duration::from_secs(2);
const VALUES_SHOWN: usize = 4;

#[derive(Default)]
struct Findings {
    is_online: bool,
    trouble: Option<String>,
    identity: Identity,
    values: IndexMap<String, Value>,
}

impl Observer for watch::Sender<Findings> {
    fn observe(&self, _: Key, update: Update) {
        self.send_modify(|findings| match update {
            Update::Online => findings.is_online = true,
            Update::Offline(_, why) => _ = findings.trouble.get_or_insert(why),
            Update::Identity(identity) => findings.identity = identity,
            Update::Value(point, value) if value != Value::Unknown && findings.values.len() < VALUES_SHOWN => {
                findings.values.insert(point, value);
            }
            _ => {}
        });
    }
}

fn failed(report: String) -> EditReply {
    EditReply::Tested { has_answered: false, report }
}

fn report(findings: &Findings, device: &DeviceSettings) -> EditReply {
    if !findings.is_online {
        return failed(findings.trouble.clone().unwrap_or(format!(
            "nothing came on {} within {} s",
            device.line.port,
            PATIENCE.as_secs()
        )));
    }
    let Identity { model, firmware, serial } = &findings.identity;
    let names: Vec<_> = [model, firmware, serial].into_iter().flatten().map(String::as_str).collect();
    let shown = |(name, value): (&String, &Value)| {
        let (_, point) = find_row(&device.catalog, name).filter(|(_, point)| !point.is_secret)?;
        let options = device.options.of(&point).unwrap_or_default();
        Some(format!("{name} is {}", quoted(&convert::state(value, &point.kind, &options).to_string())))
    };
    let values: Vec<_> = findings.values.iter().filter_map(shown).collect();
    let report = match (names.join(", "), values.is_empty()) {
        (_, true) => "Its port is open, and it has given no value yet.".into(),
        (name, false) => {
            format!("{} has answered: {}.", if name.is_empty() { device.title } else { &name }, values.join(", "))
        }
    };
    EditReply::Tested { has_answered: true, report }
}

/// The running line that the device would be on, or why it cannot be tried there.
fn running_line(bridge: &Bridge, device: &DeviceSettings) -> Result<Option<Arc<Line>>, EditReply> {
    let place = |line: &crate::line::LineSettings| (line.port.canonical(), line.from, line.caller.clone());
    let neighbours: Vec<_> =
        bridge.devices().into_iter().filter(|it| place(&it.line.settings) == place(&device.line)).collect();
    let Some(line) = neighbours.first().map(|first| first.line.clone()) else { return Ok(None) };
    if let Some(itself) = neighbours.iter().find(|it| it.description.id == device.station.id) {
        let state = if itself.online {
            "It answers".into()
        } else {
            format!("It is offline: {}", itself.outage.as_deref().unwrap_or("no answer yet"))
        };
        let report = format!("{state}. That is with its saved settings, since it has the port; save to try others.");
        return Err(EditReply::Tested { has_answered: itself.online, report });
    }
    if line.settings != device.line {
        return Err(failed("the port is in use with other line settings; save to give all its devices these".into()));
    }
    Ok(Some(line))
}

pub async fn try_device(bridge: &Bridge, mut device: DeviceSettings) -> EditReply {
    device.station.setup.is_passive = true;
    let (observer, mut findings) = watch::channel(Findings::default());
    let observer = Arc::new(observer);
    let (line, own_task) = match running_line(bridge, &device) {
        Err(verdict) => return verdict,
        Ok(Some(line)) => (line, None),
        Ok(None) => {
            let meters = LineMeters::new(Recorder::default());
            let (line, task) =
                Line::start(device.line.clone(), &device.station, meters, &Shared::new(observer.clone()));
            (line, Some(task))
        }
    };
    line.add(Station::new(KEY, device.station.clone(), Arc::default(), observer, clock::now()));
    _ = timeout(PATIENCE, findings.wait_for(|it| it.is_online || it.trouble.is_some())).await.map(drop);
    _ = timeout(SECOND_CHANCE, findings.wait_for(|it| it.is_online && !it.values.is_empty())).await.map(drop);
    let verdict = report(&findings.borrow(), &device);
    match own_task {
        Some(task) => _ = line.stop(task, Leaving::Stop).await,
        None => line.retire(KEY, Leaving::Removal),
    }
    verdict
}
