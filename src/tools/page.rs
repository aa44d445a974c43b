//! Gives the status page its tools: the editor, transcripts, backups of settings, and scans.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use clap::Parser;
use indicatif::ProgressBar;
use tokio::sync::{Notify, watch};

use super::editor::Editor;
use super::scan::{self, PartialResult};
use crate::bridge::Bridge;
use crate::bridge::backup::SavedSettings;
use crate::config::{DataPaths, load_saved_settings};
use crate::daemon::logging;
use crate::daemon::settings_history::SettingsFolder;
use crate::driver::LinkKind;
use crate::families::FAMILIES;
use crate::line::Port;
use crate::transcript::Writer;
use crate::web::{self, ScanProgress, ScanRequest, Tools};

/// A scan that runs in a task of its own, or has finished.
struct BackgroundScan {
    port: String,
    /// The bar is hidden, and only counts the progress.
    bar: ProgressBar,
    stop: Notify,
    partial_result: watch::Receiver<PartialResult>,
    /// This is set when the scan has finished.
    result: OnceLock<Result<(), String>>,
}

impl BackgroundScan {
    fn start(port: String, arguments: scan::Arguments) -> Result<Arc<Self>, String> {
        let bar = ProgressBar::hidden();
        let scan = scan::plan(Port::Serial(port.clone()), arguments, bar.clone(), |text| tracing::debug!("{text}"))?;
        tracing::info!("scanning {port}, as asked on the status page");
        let partial_result = scan.watch_partial_result();
        let background = Arc::new(Self { port, bar, stop: Notify::new(), partial_result, result: OnceLock::new() });
        tokio::spawn(background.clone().run(scan));
        Ok(background)
    }

    async fn run(self: Arc<Self>, mut scan: scan::Scan) {
        let result = tokio::select! {
            result = scan.run() => result.and_then(|()| scan.to_yaml()),
            () = self.stop.notified() => scan.to_yaml().map_err(|_| "stopped before anything was found".into()),
        };
        _ = self.result.set(result.map(drop).map_err(replace_flags_with_fields));
    }

    fn progress(&self) -> ScanProgress {
        let result = self.result.get().cloned();
        let PartialResult { yaml, devices } = self.partial_result.borrow().clone();
        ScanProgress {
            port: self.port.clone(),
            running: result.is_none(),
            done: self.bar.position(),
            total: self.bar.length().unwrap_or_default(),
            step: self.bar.message(),
            block: yaml,
            devices,
            error: result.and_then(Result::err),
        }
    }
}

/// Each flag of `fieldbridge scan`, and the label of its field in the page's form.
const SCAN_FIELDS: [(&str, &str); 5] = [
    ("--type", "Type"),
    ("--baud", "Baud"),
    ("--parity", "Parity"),
    ("--timeout", "Timeout"),
    ("--addresses", "Addresses"),
];

/// Rewrites a message for the command line so that it names the fields of the form.
fn replace_flags_with_fields(mut message: String) -> String {
    for (flag, field) in SCAN_FIELDS {
        message = message.replace(flag, field);
    }
    message
}

/// Parses the form as a command line, so that both take the same values and have the same defaults.
fn parse_scan_arguments(request: &ScanRequest) -> Result<scan::Arguments, String> {
    let values = [&request.family, &request.baud, &request.parity, &request.timeout, &request.addresses];
    let mut command_line = vec!["scan".to_owned()];
    for ((flag, _), value) in SCAN_FIELDS.iter().zip(values) {
        if let Some(value) = value {
            command_line.push(format!("{flag}={}", value.trim()));
        }
    }
    scan::Arguments::try_parse_from(command_line).map_err(|error| {
        let text = error.to_string();
        let first_line = text.lines().next().unwrap_or_default();
        replace_flags_with_fields(first_line.replacen("error: ", "", 1))
    })
}

struct PageTools {
    bridge: Arc<Bridge>,
    data: Option<DataPaths>,
    editor: Option<Arc<dyn web::Editor>>,
    last_scan: Mutex<Option<Arc<BackgroundScan>>>,
}

/// Returns the tools for the status page. The editor needs the stored data, where its devices are kept.
pub fn tools(bridge: Arc<Bridge>, data: Option<DataPaths>, is_editable: bool) -> Box<dyn Tools> {
    let editable_data = data.clone().filter(|_| is_editable);
    let editor = editable_data.map(|data| Arc::new(Editor::new(bridge.clone(), data)) as Arc<dyn web::Editor>);
    Box::new(PageTools { bridge, data, editor, last_scan: Mutex::default() })
}

impl PageTools {
    fn last_scan(&self) -> MutexGuard<'_, Option<Arc<BackgroundScan>>> {
        self.last_scan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the id of a device that uses this serial port.
    fn device_on_port(&self, path: &str) -> Option<Arc<str>> {
        let port = Port::Serial(path.into()).canonical();
        let device = self.bridge.devices().into_iter().find(|device| device.line.settings.port.canonical() == port)?;
        Some(device.info.id.clone())
    }

    /// Allows only a free serial port, because a browser must not be able to aim the probes at another machine or at a
    /// file.
    fn check_scan_port(&self, path: &str) -> Result<(), String> {
        match self.device_on_port(path) {
            Some(device) => Err(format!("{path} is in use by `{device}`; remove that device and reload first")),
            None if scan::is_serial_port(Path::new(path)) => Ok(()),
            None => Err(format!("{path} is not a serial port of this machine; choose one from the list")),
        }
    }
}

impl Tools for PageTools {
    fn editor(&self) -> Option<Arc<dyn web::Editor>> {
        self.editor.clone()
    }

    fn dropped_log_lines(&self) -> u64 {
        logging::dropped_lines()
    }

    fn transcript(&self, device: &str) -> Option<String> {
        let (line, devices) = self.bridge.line_of(device)?;
        Some(Writer::format_excerpt(&devices, &line.meters.recorder.replayable()))
    }

    fn format_settings(&self, backup: &SavedSettings) -> String {
        crate::config::print_saved_settings(backup)
    }

    fn latest_settings(&self, device: &str) -> Option<SavedSettings> {
        SettingsFolder::of(self.data.as_ref()?).latest_with_values(&self.bridge.settings_of(device)?)
    }

    fn offered_settings(&self, id: &str) -> Result<SavedSettings, String> {
        let offered = || {
            let path = SettingsFolder::of(self.data.as_ref()?).path_of_copy(id, &self.bridge.offered_copy(id)?)?;
            Some((path, self.bridge.settings_of(id)?))
        };
        let (path, device) = offered().ok_or("no settings of an earlier unit are on offer for this device")?;
        Ok(load_saved_settings(&path)?.with_typed_values(&device.catalog))
    }

    fn free_ports(&self) -> Vec<String> {
        let mut ports = scan::stable_port_names();
        ports.retain(|port| self.device_on_port(port).is_none());
        ports
    }

    fn scannable_types(&self) -> Vec<&'static str> {
        let scannable = FAMILIES.iter().filter(|family| !(family.sweeps)(None, LinkKind::Serial).is_empty());
        scannable.map(|family| family.name).collect()
    }

    fn start_scan(&self, request: ScanRequest) -> Result<(), String> {
        let mut last_scan = self.last_scan();
        if let Some(scan) = last_scan.as_ref()
            && scan.result.get().is_none()
        {
            return Err(format!("{} is being scanned; stop that first", scan.port));
        }
        let port = request.port.trim();
        self.check_scan_port(port)?;
        let arguments = parse_scan_arguments(&request)?;
        *last_scan = Some(BackgroundScan::start(port.to_owned(), arguments)?);
        Ok(())
    }

    fn stop_scan(&self) {
        if let Some(scan) = self.last_scan().as_ref() {
            scan.stop.notify_one();
        }
    }

    fn scan_progress(&self) -> Option<ScanProgress> {
        let scan = self.last_scan().clone()?;
        Some(scan.progress())
    }
}
