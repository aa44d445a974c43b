//! Finds the devices on a port, by sending each family's probes to each address.

mod advice;
mod arguments;
mod heard;
mod passes;
mod ports;
mod search;
#[cfg(test)]
mod tests;
mod unit_reader;
mod units;

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::time::Duration;

use indexmap::IndexMap;
use indicatif::ProgressBar;
use serde_json::{Map, Value as Json, json};
use tokio::sync::watch;
use tokio::time::Instant;

pub use arguments::Arguments;
pub use ports::{is_serial_port, serial_ports, stable_port_names};

use crate::driver::{Family, FoundDevice, LinkKind, Parity, SerialFormat, Sweep};
use crate::families::modbus::survey::Survey;
use crate::families::{self, modbus};
use crate::line::{Port, Scanner, Signals};
use crate::model::HumanDuration;
use advice::Advice;
use heard::Heard;
use passes::{Condition, Pass};
use search::{Outcome, Search};

/// How long a scan that has only heard garbage listens at its end, for a device that sends by itself.
const STREAM_WAIT: Duration = Duration::from_secs(2);
/// A device that takes longer than this to answer gets a `timeout` of its own, since some families wait only 300 ms.
const MAX_USUAL_DELAY: Duration = Duration::from_millis(200);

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
    /// The passes that are still to come.
    passes: VecDeque<Pass>,
    /// The format and the name of the framing in which a device has answered. All devices on a line have the same.
    working_settings: Option<(SerialFormat, String)>,
    /// Prints what is found, and also the progress while the bar is hidden.
    print: fn(&str),
    arguments: Arguments,
    bar: ProgressBar,
    heard: Heard,
    /// The keys of each device that has been found, by its id.
    devices: Map<String, Json>,
    /// YAML comments that say what the user must still fill in.
    to_do_comments: Vec<String>,
    partial_result: watch::Sender<PartialResult>,
    /// What `--registers` has found, by the unit's id.
    surveys: IndexMap<String, Survey>,
    /// What `--describe` has found.
    description: Option<String>,
}

/// Checks the arguments, and decides which sweeps to run in which order. Nothing is sent until [`Scan::run`].
pub fn plan(port: Port, mut arguments: Arguments, bar: ProgressBar, print: fn(&str)) -> Result<Scan, String> {
    if arguments.has_several_formats() && port.link_kind() != LinkKind::Serial {
        return Err("a tcp:// port's speed and parity are set in the serial server; use rfc2217:// for `auto`".into());
    }
    if arguments.looks_into_unit() {
        arguments.family.get_or_insert_with(|| modbus::FAMILY.name.into());
    }
    let chosen = arguments.family.as_deref().map(families::find_family).transpose()?;
    if arguments.looks_into_unit() && chosen.is_some_and(|family| family.name != modbus::FAMILY.name) {
        return Err("--registers and --describe are for --type modbus".into());
    }
    if chosen.is_some_and(|family| (family.sweeps)(None, port.link_kind()).is_empty()) {
        return Err("this type cannot be scanned for; configure the device, and try it with `fieldbridge send`".into());
    }
    let passes = passes::plan(&arguments, chosen, port.link_kind());
    let heard = Heard::new(passes.iter().map(|pass| (pass.family, &pass.sweep)));
    Ok(Scan {
        port,
        passes: passes.into(),
        working_settings: None,
        print,
        arguments,
        bar,
        heard,
        devices: Map::new(),
        to_do_comments: Vec::new(),
        partial_result: watch::Sender::default(),
        surveys: IndexMap::new(),
        description: None,
    })
}

/// The progress as it is printed where there is no terminal for a bar.
fn progress_line(done: u64, total: u64, time_left: Duration, step: &str) -> String {
    format!("[{done}/{total}, about {} left] {step}", HumanDuration::seconds(time_left.as_secs()))
}

impl Scan {
    /// Returns a receiver that is updated each time a device is found.
    pub fn watch_partial_result(&self) -> watch::Receiver<PartialResult> {
        self.partial_result.subscribe()
    }

    /// Runs the sweeps. What has been found stays available if this fails or is cancelled.
    pub async fn run(&mut self) -> Result<(), String> {
        let mut open_port: Option<Scanner> = None;
        let mut was_scanned_alone = false;
        while let Some(mut pass) = self.passes.pop_front() {
            if !self.is_admitted(&pass) {
                continue;
            }
            // A serial port must be closed and opened again for another format. A server that has had the frames of
            // other protocols may be out of step until it gets a new connection.
            let is_reusable = |scanner: &Scanner| match self.port.link_kind() {
                LinkKind::Serial => scanner.format() == pass.sweep.format,
                _ => pass.family.is_scanned_alone == was_scanned_alone,
            };
            let reused = open_port.take().filter(is_reusable);
            was_scanned_alone = pass.family.is_scanned_alone;
            let scanner = match reused {
                Some(scanner) => scanner,
                None => Scanner::open(&self.port, pass.sweep.format, self.signals()).await?,
            };
            if self.run_pass(&mut pass, open_port.insert(scanner)).await?.is_break() {
                break;
            }
        }
        let Some(scanner) = &mut open_port else { return Ok(()) };
        if !self.devices.is_empty() {
            self.report_other_replies();
            return Ok(());
        }
        if self.heard.has_only_garbage() {
            let unasked = scanner.listen(Instant::now() + STREAM_WAIT).await?;
            self.heard.record_stream(&unasked, scanner.format().baud);
        }
        self.survey_unfound_unit(scanner).await
    }

    /// Whether a pass is run, by what is known so far.
    fn is_admitted(&self, pass: &Pass) -> bool {
        match (&self.working_settings, pass.condition) {
            (Some(working), _) => *working == pass.settings(),
            (None, Condition::Always) => true,
            (None, Condition::FormatWorks) => false,
            (None, Condition::NoOtherFamily) => !self.heard.has_protocol_besides(pass.family),
        }
    }

    /// Sets the bar's length to the probes up to the end of the running pass, and those of the passes that will follow.
    fn update_length(&self, end_of_pass: u64) {
        let following = self.passes.iter().filter(|pass| self.is_admitted(pass));
        self.bar.set_length(end_of_pass + following.map(|pass| pass.sweep.probes.len() as u64).sum::<u64>());
    }

    /// Breaks when a device has been found that has the line to itself, or that is all the scan was looking for.
    async fn run_pass(&mut self, pass: &mut Pass, scanner: &mut Scanner) -> Result<ControlFlow<()>, String> {
        let probes_before = self.bar.position();
        let end_of_pass = probes_before + pass.sweep.probes.len() as u64;
        self.update_length(end_of_pass);
        self.show_progress(&pass.sweep);
        let (format, settings) = (pass.sweep.format, pass.settings());
        let mut search = Search::new(scanner, &mut pass.sweep, self.arguments.reply_timeout());
        search.start(!pass.family.is_scanned_alone, &mut self.heard).await?;
        while let Some(outcome) = search.run_next_probe(&mut self.heard).await? {
            if !matches!(outcome, Outcome::NoAnswer) {
                self.working_settings = Some(settings.clone());
            }
            if let Outcome::Found { device, delay } = outcome {
                let is_alone = device.is_alone;
                self.handle_found_device(pass.family, format, device, delay, &mut search).await?;
                if is_alone || self.has_listing() {
                    return Ok(ControlFlow::Break(()));
                }
                self.update_length(end_of_pass);
            }
            self.bar.set_position(probes_before + search.asked_count() as u64);
        }
        Ok(ControlFlow::Continue(()))
    }

    fn signals(&self) -> Signals {
        Signals { dtr: self.arguments.dtr, rts: self.arguments.rts, rs485: None }
    }

    fn advice(&self) -> Advice<'_> {
        Advice { arguments: &self.arguments, link: self.port.link_kind(), heard: &self.heard }
    }

    /// Names the replies that have led to no device, which the devices that were found would otherwise hide.
    fn report_other_replies(&mut self) {
        for remark in self.advice().explain_other_replies() {
            self.report(&remark);
            self.to_do_comments.push(format!("# {remark}\n"));
        }
        self.publish_partial_result();
    }

    fn report(&self, text: &str) {
        self.bar.suspend(|| (self.print)(text));
    }

    fn publish_partial_result(&self) {
        self.partial_result
            .send_replace(PartialResult { yaml: self.to_yaml().ok(), devices: self.devices.clone().into() });
    }

    fn show_progress(&self, sweep: &Sweep) {
        let mut step = sweep.title.to_string();
        if self.port.link_kind() == LinkKind::Serial {
            step += &format!(" at {} baud", sweep.format.baud);
        }
        match sweep.format.parity {
            Parity::None => {}
            Parity::Even => step += ", even",
            Parity::Odd => step += ", odd",
        }
        self.bar.set_message(step.clone());
        if self.bar.is_hidden() {
            let done = self.bar.position();
            let total = self.bar.length().unwrap_or_default();
            let time_left = self.arguments.reply_timeout() * total.saturating_sub(done) as u32;
            (self.print)(&progress_line(done, total, time_left, &step));
        }
    }

    async fn handle_found_device(
        &mut self,
        family: &Family,
        format: SerialFormat,
        found: FoundDevice,
        delay: Duration,
        search: &mut Search<'_>,
    ) -> Result<(), String> {
        let id = format!("{}_{}", family.name, found.address).trim_end_matches('_').to_owned();
        if self.devices.contains_key(&id) {
            return Ok(());
        }
        self.report(&format!("Found {id}: {}", found.identity));
        let mut keys = self.line_keys(family, format);
        for (key, value) in found.settings {
            keys[key] = value;
        }
        if delay > MAX_USUAL_DELAY {
            keys["timeout"] = json!(HumanDuration(Duration::from_secs((delay * 2).as_secs() + 1)));
        }
        self.heard.record_found(family, &found.address);
        self.devices.insert(id.clone(), keys);
        let mut to_do = found.to_do;
        if family.name == modbus::FAMILY.name {
            self.look_into_unit(&id, delay, search.lend_scanner().await?).await?;
            to_do.take_if(|_| self.arguments.looks_into_unit() || self.devices[&id].get("model").is_some());
        }
        if let Some(to_do) = to_do {
            self.report(&format!("{id}: {to_do}"));
            self.to_do_comments.push(format!("# {id}: {to_do}\n"));
        }
        self.publish_partial_result();
        Ok(())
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
        if let Some(level) = self.arguments.dtr {
            keys["dtr"] = level.into();
        }
        if let Some(level) = self.arguments.rts {
            keys["rts"] = level.into();
        }
        if self.heard.has_echo {
            keys["echo"] = true.into();
        }
        keys
    }

    /// Returns what was found as YAML for the configuration. If nothing was found, the error says what to try next.
    pub fn to_yaml(&self) -> Result<String, String> {
        if self.devices.is_empty() {
            return Err(format!("no device found on {}: {}", self.port, self.advice().explain_failure()));
        }
        Ok(self.to_do_comments.concat() + &crate::config::print(&json!({"devices": self.devices})))
    }
}
