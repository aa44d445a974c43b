//! `fieldbridge settings` backs up, compares and restores a device's settings.

use std::path::PathBuf;

use super::{ConfigFile, Failure, print_line, print_to_stderr};
use crate::bridge::backup::{SettingsOutcome, SettingsTask};
use crate::config::{load_saved_settings, print_saved_settings};
use crate::daemon::settings_history::or_stored_copy;
use crate::daemon::socket::{Address, Reply, Request, RequestError, send_request};
use crate::tools::direct::{is_port_in_use, with_own_bridge};

#[derive(clap::Subcommand)]
pub enum Arguments {
    /// Print a backup of the device's settings as YAML. If the device is offline, print the bridge's last copy.
    Save(Device),
    /// List the differences between the device and a backup. Exit 1 if there are any.
    Diff {
        #[command(flatten)]
        device: Device,
        /// A backup, as printed by `save`.
        file: PathBuf,
    },
    /// Show the differences, and with --yes write the backup's settings to the device.
    Restore {
        #[command(flatten)]
        device: Device,
        /// A backup, as printed by `save`.
        file: PathBuf,
        /// Write the settings that differ, and read them back.
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub struct Device {
    #[command(flatten)]
    config: ConfigFile,
    /// The device's id in the configuration.
    #[arg(value_name = "DEVICE")]
    id: String,
}

impl Device {
    /// Runs the task in the running bridge if there is one, and otherwise opens the device's port itself.
    async fn run(&self, task: SettingsTask) -> Result<SettingsOutcome, Failure> {
        let request = Request::Settings { device: self.id.clone(), task: Box::new(task.clone()) };
        match send_request(&Address::of_config_file(&self.config.path), &request, print_line).await {
            Ok(Reply::Settings(result)) => result.map_err(Failure::usage),
            Ok(Reply::Starting) | Err(RequestError::NotRunning) => self.run_directly(&task).await,
            Err(RequestError::PermissionDenied) => {
                Err(Failure::usage("only root and the bridge's own user may do this; use sudo"))
            }
            _ => Err(Failure::usage("the bridge stopped before the end; run this again")),
        }
    }

    async fn run_directly(&self, task: &SettingsTask) -> Result<SettingsOutcome, Failure> {
        let config = self.config.load()?;
        let device = self.config.device(&config, &self.id)?;
        if is_port_in_use(&config, device).await {
            let advice = "stop that, or run this on the bridge's machine and name its file with -c";
            return Err(Failure::usage(format!("{} is held by another bridge or program; {advice}", device.line.port)));
        }
        let result = with_own_bridge(device, async |bridge| task.run(bridge, &self.id, &print_line).await).await;
        or_stored_copy(task, result, config.data.as_ref(), Some(device.clone())).await.map_err(Failure::usage)
    }
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let load = |file: &PathBuf| load_saved_settings(file).map_err(Failure::usage);
    let (device, task) = match &arguments {
        Arguments::Save(device) => (device, SettingsTask::Save),
        Arguments::Restore { device, file, yes: true } => (device, SettingsTask::Restore(load(file)?)),
        Arguments::Diff { device, file } | Arguments::Restore { device, file, .. } => {
            (device, SettingsTask::Compare(load(file)?))
        }
    };
    match (device.run(task).await?, &arguments) {
        (SettingsOutcome::Saved(file), _) => print_line(print_saved_settings(&file).trim_end()),
        (SettingsOutcome::Stored { copy, reason }, _) => {
            print_to_stderr(format_args!("{reason}\nThis is the copy that the bridge stored at {}.", copy.saved));
            print_line(print_saved_settings(&copy).trim_end());
        }
        (SettingsOutcome::Compared { .. }, Arguments::Restore { yes: false, .. }) => {
            print_to_stderr("Nothing was written; add --yes for that.")
        }
        (SettingsOutcome::Compared { is_same: false }, _) => {
            return Err(format!("`{}` differs from the file", device.id).into());
        }
        (SettingsOutcome::Compared { is_same: true }, _) => {}
    }
    Ok(())
}
