//! Finds the devices on a port.

use std::ops::RangeInclusive;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use indicatif::ProgressBar;
use rustix::fs::{major, minor};
use serde_json::{Map, Value as Json, json};
use tokio::sync::watch;

use crate::driver::{Family, Finding, Format, Parity, Sweep, Via};
use crate::families::{self, FAMILIES};
use crate::line::{Port, Signals, Sweeper, Unrecognised};
use crate::model::{Span, printable};

const USUAL_BAUDS: [u32; 8] = [9600, 19_200, 38_400, 4800, 2400, 1200, 57_600, 115_200];

#[derive(clap::Parser)]
pub struct Arguments {
    /// A serial path, tcp://HOST:PORT or rfc2217://HOST:PORT. Without one, the serial ports are listed.
    pub port: Option<Port>,
    /// Look for this family only: laurent, om621, gsnet, swse, or modbus, which is not looked for otherwise.
    #[arg(long = "type", value_name = "TYPE")]
    family: Option<String>,
    /// Try only these addresses, such as 1-20 [default: OM 621 0-31, GS-NET 1-999, SWSE 0-20, Modbus 1-247]
    #[arg(long, value_name = "FIRST-LAST", value_parser = range)]
    addresses: Option<RangeInclusive<u16>>,
    /// The line's speed, or `auto` to try the usual ones.
    #[arg(long, default_value = "9600", value_parser = bauds)]
    baud: Bauds,
    /// The line's parity.
    #[arg(long, default_value = "none", value_parser = ["none", "even", "odd"])]
    parity: String,
    /// The level of DTR, for a cable that draws power from it.
    #[arg(long, value_name = "true|false")]
    dtr: Option<bool>,
    /// The level of RTS.
    #[arg(long, value_name = "true|false")]
    rts: Option<bool>,
    /// How long to wait for each reply.
    #[arg(long, default_value = "100ms")]
    timeout: Span,
}

#[derive(Clone)]
struct Bauds(Vec<u32>);

fn bauds(text: &str) -> Result<Bauds, &'static str> {
    let one = || text.parse().ok().filter(|baud| (50..=4_000_000).contains(baud)).map(|baud| vec![baud]);
    (text == "auto").then(|| USUAL_BAUDS.into()).or_else(one).map(Bauds).ok_or("write a rate such as 9600, or `auto`")
}

fn range(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let ends = first.parse().ok().zip(last.parse().ok()).filter(|(first, last)| first <= last && *last <= 999);
    ends.map(|(first, last)| first..=last).ok_or("write a number or a range from 0 to 999, such as 1-20")
}

struct Pass {
    family: &'static Family,
    sweep: Sweep,
}

pub struct Scan {
    port: Port,
    passes: Vec<Pass>,
    /// Takes what is found, and the progress while there is no bar to show it.
    tell: fn(&str),
    signals: Signals,
    wait: Duration,
    bar: ProgressBar,
    seen: Unrecognised,
    devices: Map<String, Json>,
    to_do: Vec<String>,
    so_far: watch::Sender<(Option<String>, Json)>,
}

impl Scan {
    fn note(&mut self, family: &Family, format: Format, finding: Finding) {
        let id = [family.name, &finding.address].join("_").trim_end_matches('_').to_owned();
        if self.devices.contains_key(&id) {
            return;
        }
        self.bar.suspend(|| (self.tell)(&format!("Found {id}: {}", finding.identity)));
        if let Some(to_do) = finding.to_do {
            self.bar.suspend(|| (self.tell)(&format!("{id}: {to_do}")));
            self.to_do.push(format!("# {id}: {to_do}\n"));
        }
        let mut settings = json!({"type": family.name, "port": self.port});
        let line = [
            ("baud", (self.port.via() == Via::Serial).then(|| format.baud.into())),
            ("parity", (format.parity != Parity::None).then(|| json!(format.parity))),
            ("dtr", self.signals.dtr.map(Json::from)),
            ("rts", self.signals.rts.map(Json::from)),
            ("echo", self.seen.echo.then_some(true.into())),
        ];
        for (key, value) in line.into_iter().filter_map(|(key, value)| Some((key, value?))).chain(finding.settings) {
            settings[key] = value;
        }
        self.devices.insert(id, settings);
        self.so_far.send_replace((self.block().ok(), self.devices.clone().into()));
    }

    /// Follows [`Self::block`], and the devices in it, while the scan runs.
    pub fn so_far(&self) -> watch::Receiver<(Option<String>, Json)> {
        self.so_far.subscribe()
    }

    pub async fn run(&mut self) -> Result<(), String> {
        let mut open: Option<(Format, Sweeper)> = None;
        let mut found_with = None;
        let port = self.port.clone();
        for Pass { family, mut sweep } in std::mem::take(&mut self.passes) {
            // All devices on a line have one speed and one framing, so after a find the others are not tried.
            if found_with.as_ref().is_some_and(|found| *found != (sweep.format, sweep.framing.name.clone())) {
                self.bar.dec_length(sweep.probes.len() as u64);
                continue;
            }
            let reusable = open.take().filter(|(format, _)| *format == sweep.format || self.port.via() != Via::Serial);
            let (_, sweeper) = open.insert(match reusable {
                Some(open) => open,
                None => {
                    (sweep.format, Sweeper::open(&self.port, sweep.format, sweep.framing.clone(), self.signals).await?)
                }
            });
            let lost = |error| format!("lost {port}: {error}");
            sweeper.reframe(sweep.framing.clone(), !family.is_scanned_alone, self.wait).await.map_err(lost)?;
            self.announce(&sweep);
            for probe in &mut sweep.probes {
                let finding = sweeper.probe(&mut **probe, self.wait, &mut self.seen).await;
                self.bar.inc(1);
                let Some(finding) = finding.map_err(lost)? else { continue };
                let alone = finding.address.is_empty();
                self.note(family, sweep.format, finding);
                found_with = Some((sweep.format, sweep.framing.name.clone()));
                if alone {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn announce(&self, sweep: &Sweep) {
        let speed =
            if self.port.via() == Via::Serial { format!(" at {} baud", sweep.format.baud) } else { String::new() };
        self.bar.set_message(format!("{}{speed}", sweep.title));
        if self.bar.is_hidden() {
            let done = self.bar.position();
            let all = self.bar.length().unwrap_or_default();
            let left = Duration::from_secs((self.wait * (all - done) as u32).as_secs());
            (self.tell)(&format!("[{done}/{all}, about {} left] {}{speed}", Span(left), sweep.title));
        }
    }

    /// What was found, as it goes into the configuration.
    pub fn block(&self) -> Result<String, String> {
        if self.devices.is_empty() {
            return Err(format!("no device found on {}: {}", self.port, self.diagnosis()));
        }
        Ok(self.to_do.concat() + &crate::config::print(&json!({"devices": self.devices})))
    }

    fn diagnosis(&self) -> String {
        let speed = match self.port.via() {
            Via::Serial => "try --baud auto or --parity even",
            _ => "check the port's number, and behind a serial server its speed and parity",
        };
        match self.seen {
            Unrecognised { bytes: 1.., ref sample, .. } => format!(
                "{} bytes of garbage came, starting `{}`. Something is there: {speed}, and on RS-485 swap A and B",
                self.seen.bytes,
                printable(sample)
            ),
            Unrecognised { echo: true, .. } => format!(
                "only our own echo came back, so the adapter works. Check the device's power, swap A and B on RS-485, and {speed}"
            ),
            _ => format!(
                "there was only silence. Check the device's power and the wiring (swap RX and TX, or A and B), \
                then {speed}, and try a longer --timeout"
            ),
        }
    }
}

/// Each port's most stable name, and its present one.
pub fn serial_ports() -> Result<Vec<(String, String)>, String> {
    let links =
        ["/dev/serial/by-id", "/dev/serial/by-path"].into_iter().flat_map(std::fs::read_dir).flatten().flatten();
    let links: Vec<String> = links.map(|link| link.path().display().to_string()).collect();
    let ports = tokio_serial::available_ports().map_err(|error| format!("cannot list the serial ports: {error}"))?;
    let with_stable_name = |name: String| {
        let stable = links.iter().find(|link| Port::Serial((*link).clone()).canonical() == Port::Serial(name.clone()));
        (stable.unwrap_or(&name).clone(), name)
    };
    Ok(ports.into_iter().map(|port| with_stable_name(port.port_name)).collect())
}

/// Such as socat and the simulators make. Other pseudo-terminals are somebody's screen.
fn is_link_to_virtual_port(path: &Path) -> bool {
    let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
    folder.is_some_and(|folder| !folder.starts_with("/proc"))
        && path.read_link().is_ok_and(|target| target.starts_with("/dev/pts"))
}

/// Under any name, as a container gives it. Consoles and pseudo-terminals have no `device`.
fn has_serial_driver(path: &Path) -> bool {
    let Some(node) = path.metadata().ok().filter(|file| file.file_type().is_char_device()) else { return false };
    let folder = Path::new("/sys/dev/char").join(format!("{}:{}", major(node.rdev() as _), minor(node.rdev() as _)));
    folder.join("subsystem").read_link().is_ok_and(|class| class.ends_with("tty")) && folder.join("device").exists()
}

/// What a browser names must not be any other file.
pub fn is_serial_port(path: &Path) -> bool {
    let port = Port::Serial(path.display().to_string()).canonical();
    serial_ports().unwrap_or_default().into_iter().any(|(_, name)| port == Port::Serial(name))
        || has_serial_driver(path)
        || is_link_to_virtual_port(path)
}

pub fn plan(port: Port, arguments: Arguments, bar: ProgressBar, tell: fn(&str)) -> Result<Scan, String> {
    if arguments.baud.0.len() > 1 && port.via() != Via::Serial {
        return Err("a tcp:// port's speed is set in the serial server; use rfc2217:// for --baud auto".into());
    }
    let chosen = arguments.family.as_deref().map(families::family).transpose()?;
    if chosen.is_some_and(|family| (family.sweeps)(None, port.via()).is_empty()) {
        return Err("this type cannot be scanned for; configure the device, and try it with `fieldbridge send`".into());
    }
    let parity = serde_json::from_value(arguments.parity.into()).unwrap_or(Parity::None);
    let mut passes = Vec::new();
    for baud in arguments.baud.0 {
        for family in FAMILIES {
            let is_chosen = chosen.map_or(!family.is_scanned_alone, |chosen| chosen.name == family.name);
            let needs_guards = chosen.is_none_or(|chosen| !chosen.is_scanned_alone);
            let sweeps = (family.sweeps)(arguments.addresses.clone(), port.via()).into_iter();
            let sweeps = sweeps.filter(|sweep| is_chosen || sweep.guards_others && needs_guards);
            passes.extend(sweeps.map(|sweep| Pass {
                family,
                sweep: Sweep { format: Format { baud, parity, ..sweep.format }, ..sweep },
            }));
        }
    }
    // The quick sweeps of every speed go before the slow ones of any. Ties keep the families' order.
    // A server may hang up on frames that are not its own, so on the network one protocol is finished first.
    if port.via() == Via::Serial || chosen.is_none_or(|chosen| !chosen.is_scanned_alone) {
        passes.sort_by_key(|pass| [1, 100].map(|size| pass.sweep.probes.len() > size));
    }
    bar.set_length(passes.iter().map(|pass| pass.sweep.probes.len() as u64).sum());
    Ok(Scan {
        port,
        passes,
        tell,
        signals: Signals { dtr: arguments.dtr, rts: arguments.rts },
        wait: arguments.timeout.0,
        bar,
        seen: Unrecognised::default(),
        devices: Map::new(),
        to_do: Vec::new(),
        so_far: watch::Sender::default(),
    })
}
