//! What the status page offers of the command line's tools.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use clap::Parser;
use indicatif::ProgressBar;
use tokio::sync::{Notify, watch};

use super::editor::Editor;
use super::scan;
use crate::bridge::Bridge;
use crate::bridge::copy::SavedSettings;
use crate::config::DataPaths;
use crate::daemon::logging;
use crate::driver::Via;
use crate::families::FAMILIES;
use crate::line::Port;
use crate::transcript::Writer;
use crate::web::{self, ScanProgress, ScanRequest, Tools};

struct Scanning {
    port: String,
    bar: ProgressBar,
    stop: Notify,
    so_far: watch::Receiver<(Option<String>, serde_json::Value)>,
    result: OnceLock<Result<String, String>>,
}

struct PageTools {
    bridge: Arc<Bridge>,
    editor: Option<Arc<dyn web::Editor>>,
    last_scan: Mutex<Option<Arc<Scanning>>>,
}

/// Each flag of `scan`, and its field in the page's form.
const FIELDS: [(&str, &str); 5] = [
    ("--type", "Type"),
    ("--baud", "Baud"),
    ("--parity", "Parity"),
    ("--timeout", "Timeout"),
    ("--addresses", "Addresses"),
];

fn in_the_forms_words(message: String) -> String {
    FIELDS.iter().fold(message, |message, (flag, field)| message.replace(flag, field))
}

pub fn tools(bridge: Arc<Bridge>, edited: Option<DataPaths>) -> Box<dyn Tools> {
    let editor = edited.map(|data| Arc::new(Editor::new(bridge.clone(), data)) as _);
    Box::new(PageTools { bridge, editor, last_scan: Mutex::default() })
}

impl PageTools {
    fn last_scan(&self) -> MutexGuard<'_, Option<Arc<Scanning>>> {
        self.last_scan.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn user_of(&self, path: &str) -> Option<Arc<str>> {
        let port = Port::Serial(path.into()).canonical();
        let user = self.bridge.devices().into_iter().find(|device| device.line.settings.port.canonical() == port);
        user.map(|device| device.description.id.clone())
    }

    /// A browser must not be able to aim the probes at another machine, or at any file.
    fn check_port(&self, path: &str) -> Result<(), String> {
        match self.user_of(path) {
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
        Some(Writer::excerpt(&devices, &line.meters.recorder.replayable()))
    }

    fn format_settings(&self, backup: &SavedSettings) -> String {
        crate::config::print_saved_settings(backup)
    }

    fn free_ports(&self) -> Vec<String> {
        let ports = scan::serial_ports().unwrap_or_default().into_iter().map(|(stable, _)| stable);
        ports.filter(|port| self.user_of(port).is_none()).collect()
    }

    fn scannable_types(&self) -> Vec<&'static str> {
        FAMILIES
            .iter()
            .filter(|family| !(family.sweeps)(None, Via::Serial).is_empty())
            .map(|family| family.name)
            .collect()
    }

    fn start_scan(&self, request: ScanRequest) -> Result<(), String> {
        let mut last = self.last_scan();
        if let Some(running) = last.as_ref().filter(|scanning| scanning.result.get().is_none()) {
            return Err(format!("{} is being scanned; stop that first", running.port));
        }
        let ScanRequest { port, family, baud, parity, timeout, addresses } = request;
        let port = port.trim().to_owned();
        self.check_port(&port)?;
        let given = FIELDS.iter().zip([family, baud, parity, timeout, addresses]);
        let flags = given.filter_map(|((flag, _), value)| Some(format!("{flag}={}", value?.trim())));
        let arguments = scan::Arguments::try_parse_from(["scan".to_owned()].into_iter().chain(flags))
            .map_err(|error| error.to_string().lines().next().unwrap_or_default().replacen("error: ", "", 1))
            .map_err(in_the_forms_words)?;
        let bar = ProgressBar::hidden();
        let mut scan =
            scan::plan(Port::Serial(port.clone()), arguments, bar.clone(), |text| tracing::debug!("{text}"))?;
        tracing::info!("scanning {port}, as asked on the status page");
        let scanning = last
            .insert(Arc::new(Scanning {
                port,
                bar,
                stop: Notify::new(),
                so_far: scan.so_far(),
                result: OnceLock::new(),
            }))
            .clone();
        tokio::spawn(async move {
            let result = tokio::select! {
                result = scan.run() => result.and_then(|()| scan.block()),
                () = scanning.stop.notified() => scan.block().map_err(|_| "stopped before anything was found".into()),
            };
            _ = scanning.result.set(result.map_err(in_the_forms_words));
        });
        Ok(())
    }

    fn stop_scan(&self) {
        if let Some(scanning) = self.last_scan().as_ref() {
            scanning.stop.notify_one();
        }
    }

    fn scan_progress(&self) -> Option<ScanProgress> {
        let scanning = self.last_scan().clone()?;
        let result = scanning.result.get().cloned();
        let (block, devices) = scanning.so_far.borrow().clone();
        Some(ScanProgress {
            port: scanning.port.clone(),
            running: result.is_none(),
            done: scanning.bar.position(),
            total: scanning.bar.length().unwrap_or_default(),
            step: scanning.bar.message(),
            block,
            devices,
            error: result.and_then(Result::err),
        })
    }
}
