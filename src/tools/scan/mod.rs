//! Finds the devices on a port, by sending each family's probes to each address.

mod arguments;
mod ports;

use std::time::Duration;

use indicatif::ProgressBar;
use serde_json::{Map, Value as Json, json};
use tokio::sync::watch;

pub use arguments::Arguments;
pub use ports::{is_serial_port, serial_ports, stable_port_names};

use crate::driver::{Family, FoundDevice, LinkKind, Parity, SerialFormat, Sweep};
use crate::families::{self, FAMILIES};
use crate::line::{Port, Scanner, Signals, Unrecognised};
use crate::model::{HumanDuration, printable};

/// One of a family's sweeps, at one speed.
struct Pass {
    family: &'static Family,
    sweep: Sweep,
}

/// The devices that a running scan has found so far.
#[derive(Clone, Default)]
pub struct PartialResult {
    /// The result of [`Scan::to_yaml`], once anything has been found.
    pub yaml: Option<String>,
    /// The keys of each device by its id, or null while nothing has been found.
    pub devices: Json,
}

/// A scan of one port, which [`plan`] makes.
pub struct Scan {
    port: Port,
    passes: Vec<Pass>,
    /// Prints what is found, and also the progress while the bar is hidden.
    print: fn(&str),
    signals: Signals,
    reply_timeout: Duration,
    bar: ProgressBar,
    /// What has been received that was no device's reply.
    unrecognised: Unrecognised,
    /// The keys of each device that has been found, by its id.
    devices: Map<String, Json>,
    /// YAML comments that say what the user must still fill in.
    to_do_comments: Vec<String>,
    partial_result: watch::Sender<PartialResult>,
}

/// Checks the arguments, and decides which sweeps to run in which order. Nothing is sent until [`Scan::run`].
pub fn plan(port: Port, arguments: Arguments, bar: ProgressBar, print: fn(&str)) -> Result<Scan, String> {
    if arguments.baud.0.len() > 1 && port.link_kind() != LinkKind::Serial {
        return Err("a tcp:// port's speed is set in the serial server; use rfc2217:// for --baud auto".into());
    }
    let chosen = arguments.family.as_deref().map(families::find_family).transpose()?;
    if chosen.is_some_and(|family| (family.sweeps)(None, port.link_kind()).is_empty()) {
        return Err("this type cannot be scanned for; configure the device, and try it with `fieldbridge send`".into());
    }
    let passes = plan_passes(&arguments, chosen, port.link_kind());
    bar.set_length(passes.iter().map(|pass| pass.sweep.probes.len() as u64).sum());
    Ok(Scan {
        port,
        passes,
        print,
        signals: Signals { dtr: arguments.dtr, rts: arguments.rts },
        reply_timeout: arguments.timeout.0,
        bar,
        unrecognised: Unrecognised::default(),
        devices: Map::new(),
        to_do_comments: Vec::new(),
        partial_result: watch::Sender::default(),
    })
}

fn plan_passes(arguments: &Arguments, chosen: Option<&Family>, link: LinkKind) -> Vec<Pass> {
    let parity = serde_json::from_value(arguments.parity.as_str().into()).unwrap_or(Parity::None);
    let is_scanning_alone = chosen.is_some_and(|family| family.is_scanned_alone);
    let mut passes = Vec::new();
    for &baud in &arguments.baud.0 {
        for family in FAMILIES {
            let is_wanted = match chosen {
                Some(chosen) => chosen.name == family.name,
                None => !family.is_scanned_alone,
            };
            for sweep in (family.sweeps)(arguments.addresses.clone(), link) {
                let is_needed_as_guard = sweep.guards_others && !is_scanning_alone;
                if is_wanted || is_needed_as_guard {
                    let format = SerialFormat { baud, parity, ..sweep.format };
                    passes.push(Pass { family, sweep: Sweep { format, ..sweep } });
                }
            }
        }
    }
    // The short sweeps of every speed go before the long ones of any speed. Ties keep the order of the families.
    // A server may hang up on frames that are not its own, so on the network one protocol is finished first.
    if link == LinkKind::Serial || !is_scanning_alone {
        passes.sort_by_key(|pass| length_class(&pass.sweep));
    }
    passes
}

fn length_class(sweep: &Sweep) -> u8 {
    match sweep.probes.len() {
        0..=1 => 0,
        2..=100 => 1,
        _ => 2,
    }
}

impl Scan {
    /// Returns a receiver that is updated each time a device is found.
    pub fn watch_partial_result(&self) -> watch::Receiver<PartialResult> {
        self.partial_result.subscribe()
    }

    /// Runs the sweeps. What has been found stays available if this fails or is cancelled.
    pub async fn run(&mut self) -> Result<(), String> {
        let port = self.port.clone();
        let port_error = |error| format!("lost {port}: {error}");
        let mut open_port = None;
        let mut open_format = None;
        let mut working_settings = None;
        for Pass { family, mut sweep } in std::mem::take(&mut self.passes) {
            // All devices on a line have one speed and one framing, so once a device is found no others are tried.
            let settings = (sweep.format, sweep.framing.name.clone());
            if working_settings.as_ref().is_some_and(|working| *working != settings) {
                self.bar.dec_length(sweep.probes.len() as u64);
                continue;
            }
            // A serial port must be closed and opened again for another format.
            if port.link_kind() == LinkKind::Serial && open_format != Some(sweep.format) {
                open_port = None;
            }
            open_format = Some(sweep.format);
            let scanner = match open_port.take() {
                Some(scanner) => scanner,
                None => Scanner::open(&port, sweep.format, sweep.framing.clone(), self.signals).await?,
            };
            let scanner = open_port.insert(scanner);
            let clears_buffers = !family.is_scanned_alone;
            scanner.set_framing(sweep.framing.clone(), clears_buffers, self.reply_timeout).await.map_err(port_error)?;
            self.show_progress(&sweep);
            for probe in &mut sweep.probes {
                let result = scanner.probe(&mut **probe, self.reply_timeout, &mut self.unrecognised).await;
                self.bar.inc(1);
                let Some(found) = result.map_err(port_error)? else { continue };
                // A device without an address has the line to itself.
                let is_only_device = found.address.is_empty();
                self.record_found_device(family, sweep.format, found);
                if is_only_device {
                    return Ok(());
                }
                working_settings = Some(settings.clone());
            }
        }
        Ok(())
    }

    fn show_progress(&self, sweep: &Sweep) {
        let mut step = sweep.title.to_string();
        if self.port.link_kind() == LinkKind::Serial {
            step += &format!(" at {} baud", sweep.format.baud);
        }
        self.bar.set_message(step.clone());
        if self.bar.is_hidden() {
            let done = self.bar.position();
            let total = self.bar.length().unwrap_or_default();
            let seconds_left = (self.reply_timeout * (total - done) as u32).as_secs();
            (self.print)(&format!(
                "[{done}/{total}, about {} left] {step}",
                HumanDuration(Duration::from_secs(seconds_left))
            ));
        }
    }

    fn record_found_device(&mut self, family: &Family, format: SerialFormat, found: FoundDevice) {
        let id = format!("{}_{}", family.name, found.address).trim_end_matches('_').to_owned();
        if self.devices.contains_key(&id) {
            return;
        }
        self.bar.suspend(|| (self.print)(&format!("Found {id}: {}", found.identity)));
        if let Some(to_do) = found.to_do {
            self.bar.suspend(|| (self.print)(&format!("{id}: {to_do}")));
            self.to_do_comments.push(format!("# {id}: {to_do}\n"));
        }
        let mut keys = self.line_keys(family, format);
        for (key, value) in found.settings {
            keys[key] = value;
        }
        self.devices.insert(id, keys);
        self.partial_result
            .send_replace(PartialResult { yaml: self.to_yaml().ok(), devices: self.devices.clone().into() });
    }

    /// Returns the keys by which the bridge reaches a device that has answered in this format.
    fn line_keys(&self, family: &Family, format: SerialFormat) -> Json {
        let mut keys = json!({"type": family.name, "port": self.port});
        if self.port.link_kind() == LinkKind::Serial {
            keys["baud"] = format.baud.into();
        }
        if format.parity != Parity::None {
            keys["parity"] = json!(format.parity);
        }
        if let Some(level) = self.signals.dtr {
            keys["dtr"] = level.into();
        }
        if let Some(level) = self.signals.rts {
            keys["rts"] = level.into();
        }
        if self.unrecognised.echo {
            keys["echo"] = true.into();
        }
        keys
    }

    /// Returns what was found as YAML for the configuration. If nothing was found, the error says what to try next.
    pub fn to_yaml(&self) -> Result<String, String> {
        if self.devices.is_empty() {
            return Err(format!("no device found on {}: {}", self.port, self.explain_failure()));
        }
        Ok(self.to_do_comments.concat() + &crate::config::print(&json!({"devices": self.devices})))
    }

    fn explain_failure(&self) -> String {
        let speed_advice = match self.port.link_kind() {
            LinkKind::Serial => "try --baud auto or --parity even",
            _ => "check the port's number, and behind a serial server its speed and parity",
        };
        match self.unrecognised {
            Unrecognised { bytes: 1.., ref sample, .. } => format!(
                "{} bytes of garbage came, starting `{}`. \
                Something is there: {speed_advice}, and on RS-485 swap A and B",
                self.unrecognised.bytes,
                printable(sample)
            ),
            Unrecognised { echo: true, .. } => format!(
                "only our own echo came back, so the adapter works. \
                Check the device's power, swap A and B on RS-485, and {speed_advice}"
            ),
            _ => format!(
                "there was only silence. Check the device's power and the wiring (swap RX and TX, or A and B), \
                then {speed_advice}, and try a longer --timeout"
            ),
        }
    }
}
