//! The log, on standard error.

use std::io::IsTerminal;

use clap::{ArgAction, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub struct Arguments {
    /// error, warn, info, debug, or trace, which shows every frame.
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", env = "FIELDBRIDGE_LOG")]
    log_level: LevelFilter,
    /// Short for --log-level debug; twice for trace.
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", env = "FIELDBRIDGE_LOG_FORMAT")]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Arguments {
    pub fn install(&self) {
        let level = [self.log_level, LevelFilter::DEBUG, LevelFilter::TRACE][usize::from(self.verbose.min(2))];
        // Only our own lines: a library's could hold a password.
        let ours = Targets::new().with_target("fieldbridge", level);
        let layer =
            tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
        let coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let layer = match self.log_format {
            Format::Text => layer.with_ansi(coloured).boxed(),
            Format::Json => layer.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(layer).with(ours).init();
    }

    /// Says why the command failed.
    pub fn report(&self, message: &str) {
        match self.log_format {
            Format::Text => super::remark(format_args!("error: {message}")),
            Format::Json => tracing::error!("{message}"),
        }
    }
}
