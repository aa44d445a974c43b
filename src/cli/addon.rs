//! `fieldbridge addon` is the command that Home Assistant's Supervisor starts.
//!
//! It asks the Supervisor for the broker, and then replaces itself with `fieldbridge run`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::{Position, Url};

use super::{ConfigFile, Failure};
use crate::daemon::durable::{replace, sync_folder_of};
use crate::daemon::site_backup::Restore;
use crate::web;

/// The address that ingress requests come from, which is the same on every installation.
const SUPERVISOR_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(172, 30, 32, 2));
const TOKEN_VARIABLE: &str = "SUPERVISOR_TOKEN";
const SUPERVISOR_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: u64 = 64 << 10;
const WAITING_BACKUP: &str = "restore.tar.gz";

const INITIAL_CONFIGURATION: &str = "\
mqtt:                          # filled in from the Supervisor at each start
  url: ${MQTT_URL}
  username: ${MQTT_USERNAME}
  password: ${MQTT_PASSWORD}

web:                           # the status page, which only Home Assistant's ingress may open
  listen: ${ADDON_LISTEN}
  trusted_proxy: 172.30.32.2
  edit: true                   # devices are added on the page

devices: {}                    # or in place of {}, and then reload on the page
";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    #[arg(long, env = "SUPERVISOR_URL", default_value = "http://supervisor")]
    supervisor: Url,
    #[arg(long, env = "ADDON_OPTIONS", default_value = "/data/options.json")]
    options: PathBuf,
    #[arg(long, env = "ADDON_LISTEN", default_value = "0.0.0.0:8099")]
    listen: SocketAddr,
}

#[derive(Deserialize)]
struct ServiceResponse {
    data: Broker,
}

#[derive(Deserialize)]
struct Broker {
    host: String,
    port: u16,
    #[serde(default)]
    ssl: bool,
    username: Option<String>,
    password: Option<String>,
}

#[derive(Deserialize)]
struct Options {
    log_level: String,
}

/// The settings of the status page for a configuration that has no `web` block.
pub fn ingress_page(listen: SocketAddr) -> web::Settings {
    web::Settings {
        listen,
        token: None,
        view_token: None,
        edit: false,
        hosts: Vec::new(),
        url: None,
        trusted_proxy: Some(SUPERVISOR_ADDRESS),
    }
}

/// Returns the whole HTTP response. With HTTP/1.0 the body is not chunked, and ends when the connection closes.
async fn get_mqtt_service(supervisor: &Url, token: &str) -> std::io::Result<String> {
    let host = supervisor.host_str().unwrap_or_default();
    let mut stream = TcpStream::connect((host, supervisor.port().unwrap_or(80))).await?;
    let authority = &supervisor[Position::BeforeHost..Position::AfterPort];
    let request = format!("GET /services/mqtt HTTP/1.0\r\nHost: {authority}\r\nAuthorization: Bearer {token}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut response = String::new();
    stream.take(MAX_RESPONSE_BYTES).read_to_string(&mut response).await?;
    Ok(response)
}

async fn fetch_broker(supervisor: &Url) -> Result<Broker, String> {
    let token = std::env::var(TOKEN_VARIABLE)
        .map_err(|_| format!("{TOKEN_VARIABLE} is not set; outside Home Assistant's add-on, use `fieldbridge run`"))?;
    let response = tokio::time::timeout(SUPERVISOR_TIMEOUT, get_mqtt_service(supervisor, &token)).await;
    let response = response.unwrap_or_else(|elapsed| Err(elapsed.into()));
    let response =
        response.map_err(|error| format!("cannot ask the Supervisor for the broker: {error}; restart the add-on"))?;
    let (_, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    match serde_json::from_str::<ServiceResponse>(body) {
        Ok(service) => Ok(service.data),
        Err(_) => {
            Err("the Supervisor has no MQTT broker to offer; install and start the Mosquitto broker add-on".into())
        }
    }
}

/// Creates the configuration file, unless it exists.
fn write_initial_configuration(path: &Path) -> Result<(), String> {
    if path.symlink_metadata().is_ok() {
        return Ok(());
    }
    replace(path, INITIAL_CONFIGURATION.as_bytes())
        .map_err(|error| format!("cannot write {}: {error}; reinstall the add-on", path.display()))?;
    tracing::info!("wrote bridge.yaml in this add-on's folder under app_configs; add your devices in the web UI");
    Ok(())
}

/// Restores a backup if the owner has put one beside the configuration. An add-on's user has no shell.
fn restore_waiting_backup(configuration: &Path, state_directory: &Path) -> Result<(), String> {
    let waiting = configuration.with_file_name(WAITING_BACKUP);
    if !waiting.exists() {
        return Ok(());
    }
    // It is renamed first, so that no later start can put the site back once more.
    let used = waiting.with_added_extension("used");
    std::fs::rename(&waiting, &used).and_then(|()| sync_folder_of(&used)).map_err(|error| error.to_string())?;
    let restore = Restore::check(&used, configuration, Some(state_directory))?;
    let kept_folders = [Some(state_directory), configuration.parent()];
    if !kept_folders.into_iter().flatten().any(|folder| restore.stores_data_within(folder)) {
        return Err("its `state_file` is in a folder that the add-on does not keep; make it without that key".into());
    }
    restore.apply(true)?.iter().for_each(|line| tracing::info!("{line}"));
    Ok(())
}

fn log_level(options: &Path) -> Option<String> {
    let options: Options = serde_json::from_slice(&std::fs::read(options).ok()?).ok()?;
    Some(options.log_level)
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let broker = fetch_broker(&arguments.supervisor).await?;
    // The Supervisor keeps the folder of the add-on's options through updates, and includes it in backups.
    let state_directory = arguments.options.parent().unwrap_or(Path::new("/"));
    if let Err(reason) = restore_waiting_backup(&arguments.file.path, state_directory) {
        tracing::error!("{WAITING_BACKUP} is not restored, and nothing has changed: {reason}");
    }
    write_initial_configuration(&arguments.file.path)?;
    let scheme = if broker.ssl { "mqtts" } else { "mqtt" };
    let mut bridge = std::process::Command::new(std::env::args_os().next().unwrap_or_default());
    bridge.args(["run", "--ingress", &arguments.listen.to_string(), "--config"]).arg(&arguments.file.path);
    bridge.env_remove(TOKEN_VARIABLE);
    bridge.env("STATE_DIRECTORY", state_directory);
    bridge.envs([
        ("MQTT_URL", format!("{scheme}://{}:{}", broker.host, broker.port)),
        ("MQTT_USERNAME", broker.username.unwrap_or_default()),
        ("MQTT_PASSWORD", broker.password.unwrap_or_default()),
        ("ADDON_LISTEN", arguments.listen.to_string()),
        ("FIELDBRIDGE_LOG", log_level(&arguments.options).unwrap_or_else(|| "info".into())),
    ]);
    // This replaces the process, and returns only if that fails.
    let error = bridge.exec();
    Err(format!("cannot start the bridge: {error}; reinstall the add-on").into())
}
