//! `fieldbridge run` loads the configuration and runs the bridge.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use super::{ConfigFile, Failure, addon, log_warnings};
use crate::config::{Config, DataPaths, MainFile};
use crate::daemon::data_lock::{self, DataAccess};
use crate::daemon::signals::Signals;
use crate::daemon::transcript_file::{self, TranscriptFile};
use crate::daemon::{self, ConfigSource, logging};
use crate::model::ConfigError;
use crate::tools::page;
use crate::util::run_parsing;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    transcript_file: transcript_file::Arguments,
    /// The address at which Home Assistant's ingress reaches the status page, if the file has no `web` block.
    #[arg(long, hide = true)]
    ingress: Option<SocketAddr>,
}

/// Logs the configuration's warnings, and applies the command line's options to it.
fn finish_config(mut config: Config, path: &Path, ingress: Option<SocketAddr>) -> Config {
    log_warnings(path, &config);
    config.web = config.web.or(ingress.map(addon::ingress_page));
    config
}

/// Locks the stored data before loading the devices, because the devices added on the page are part of that data.
fn lock_and_load(path: &Path) -> Result<(Config, DataPaths, DataAccess), Failure> {
    let usage_error = |error: ConfigError| Failure::usage(error.to_string());
    let file = MainFile::read(path).map_err(usage_error)?;
    let request = file.data_request();
    let (data, access) = data_lock::lock(&request, file.mqtt())?;
    if data.folder != request.shared_folder() {
        tracing::info!("another bridge uses the shared data folder, so this one's folder is {}", data.folder.display());
    }
    let config = file.finish(&data, None).map_err(usage_error)?;
    Ok((config, data, access))
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let signals = Signals::listen()?;
    logging::make_non_blocking()?;
    let Arguments { file: ConfigFile { path }, transcript_file, ingress } = arguments;
    // Reloads parse on the same thread, so they reuse the memory that this first load frees.
    let file = path.clone();
    let (config, data, access) = run_parsing(move || lock_and_load(&file)).await?;
    let config = finish_config(config, &path, ingress);
    let load = Arc::new(move || {
        let config = Config::reload(&data, None).map_err(|error| error.to_string())?;
        Ok(finish_config(config, &data.configuration, ingress))
    });
    let transcript_file = TranscriptFile::start(&transcript_file, &config.devices).map_err(Failure::usage)?;
    let source = ConfigSource { path: &path, load };
    daemon::serve(signals, config, &access, source, transcript_file, page::tools).await?;
    Ok(())
}
