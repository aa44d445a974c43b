//! Sets up the log, which goes to standard error.

use std::io::{IsTerminal, Stderr, Write};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use clap::{ArgAction, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::EitherWriter;
use tracing_subscriber::prelude::*;

use super::queued_writer::QueuedWriter;

/// How long the exit waits for the last lines to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUED_WRITER: OnceLock<Arc<QueuedWriter>> = OnceLock::new();

/// Moves the writing of the log to its own thread. If the log's reader stalls, lines are then dropped, and the bridge
/// is not delayed.
pub fn make_non_blocking() -> Result<(), String> {
    let report_dropped = |count| tracing::warn!("dropped {count} log line(s), because the log was not being read");
    let queued = QueuedWriter::open(std::io::stderr(), report_dropped);
    let queued = queued.map_err(|error| format!("cannot start the log's thread: {error}"))?;
    _ = QUEUED_WRITER.set(queued);
    Ok(())
}

/// How many lines were dropped because the log was not being read.
pub fn dropped_lines() -> u64 {
    QUEUED_WRITER.get().map_or(0, |queued| queued.dropped_lines())
}

/// Flushes the log before the process exits.
pub fn finish() {
    if let Some(queued) = QUEUED_WRITER.get() {
        queued.finish(FLUSH_TIMEOUT);
    }
}

fn writer() -> EitherWriter<&'static QueuedWriter, Stderr> {
    match QUEUED_WRITER.get() {
        Some(queued) => EitherWriter::A(queued),
        None => EitherWriter::B(std::io::stderr()),
    }
}

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub struct Arguments {
    /// How much to log: error, warn, info, debug, or trace, which shows every frame.
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", env = "FIELDBRIDGE_LOG")]
    log_level: LevelFilter,
    /// Short for --log-level debug; twice for trace.
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
    /// The format of the log's lines.
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", env = "FIELDBRIDGE_LOG_FORMAT")]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Arguments {
    /// Installs the global logger.
    pub fn install(&self) {
        let level = match self.verbose {
            0 => self.log_level,
            1 => LevelFilter::DEBUG,
            _ => LevelFilter::TRACE,
        };
        // Only this program's lines are logged, because a library's lines could contain a password.
        let own_lines = Targets::new().with_target("fieldbridge", level);
        let layer = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
        let coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let layer = match self.log_format {
            Format::Text => layer.with_ansi(coloured).boxed(),
            Format::Json => layer.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(layer).with(own_lines).init();
    }

    /// Reports why the command failed, in the log's format.
    pub fn report(&self, message: &str) {
        match self.log_format {
            Format::Text => _ = writer().write_all(format!("error: {message}\n").as_bytes()),
            Format::Json => tracing::error!("{message}"),
        }
    }
}
