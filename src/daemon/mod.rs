//! The bridge as a running process: its start, reloads, signals, log, local socket and stored data.

pub mod cause_file;
pub mod data_lock;
pub mod durable;
pub mod health;

pub mod logging;
pub mod queued_writer;
pub mod record_store;
pub mod settings_history;
pub mod site_backup;
pub mod transcript_file;

mod reserved_file;
mod running;
mod serve;
pub mod signals;
pub mod socket;
pub mod state_file;
mod systemd;

pub use running::RunningBridge;
pub use serve::{ConfigSource, serve};
