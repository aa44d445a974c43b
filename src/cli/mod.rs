//! The command line: parses the arguments and prints the output. Each larger subcommand has its own file.

mod addon;
mod backup;
mod check;
mod demo;
mod diagnose;
mod forget;
mod import;
mod models;
mod reload;
mod run;
mod scan;
mod send;
mod settings;
mod simulate;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::bridge::DeviceSettings;
use crate::config::{self, Config};
use crate::daemon::{health, logging};
use crate::model::{quoted, suggest};
use crate::util::supervise;

const MAX_OPEN_FILES: u64 = 8192;

/// Puts OM 621 meters, Laurent I/O modules, GS-NET modules, SWSE boards, Modbus devices and others that you describe
/// on MQTT.
#[derive(Parser)]
#[command(name = "fieldbridge", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge. SIGHUP reloads the configuration.
    Run(run::Arguments),
    /// Validate the configuration and print the resolved settings, without opening a port.
    Check(check::Arguments),
    /// Make the running bridge reload its configuration, and print whether it was accepted.
    Reload(ConfigFile),
    /// Run the bridge with a broker and a simulated device of each family.
    Demo(demo::Arguments),
    /// Run a simulated device on a pty or a TCP port.
    Simulate(simulate::Arguments),
    /// List the built-in descriptions of custom and Modbus devices, or print one.
    Models(models::Arguments),
    /// Print a Modbus description made from Home Assistant's `modbus:` YAML.
    Import(import::Arguments),
    /// Find the devices on a port, or list the serial ports.
    Scan(crate::tools::scan::Arguments),
    /// Send one raw frame to a device and print its reply.
    Send(send::Arguments),
    /// Save a device's settings, compare them with a file, or restore them.
    #[command(subcommand)]
    Settings(settings::Arguments),
    /// Write the configuration, the files that it names and all stored data to one archive.
    Backup(backup::BackupArguments),
    /// Unpack a backup at the place of the configuration.
    Restore(backup::RestoreArguments),
    /// Test a device without switching any output, or read a transcript, and report how the device behaves.
    Diagnose(diagnose::Arguments),
    /// Check the bridge's health: exit 0 if the broker has the bridge as online.
    Health(ConfigFile),
    /// Erase the retained messages that a bridge has left on the broker under a base topic that is no longer used.
    Forget(forget::Arguments),
    /// Print the JSON Schema of the configuration, for editors.
    Schema {
        /// Print the schema of a custom device's description instead.
        #[arg(long)]
        model: bool,
    },
    /// Start as Home Assistant's add-on.
    #[command(hide = true)]
    Addon(addon::Arguments),
    /// Print a shell's completion script.
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file.
    #[arg(
        short = 'c',
        long = "config",
        value_name = "FILE",
        default_value = "bridge.yaml",
        env = "FIELDBRIDGE_CONFIG"
    )]
    path: PathBuf,
}

fn log_warnings(path: &Path, config: &Config) {
    for warning in &config.warnings {
        tracing::warn!("{}: {warning}", path.display());
    }
}

impl ConfigFile {
    fn load(&self) -> Result<Config, Failure> {
        self.load_with(Config::load)
    }

    fn load_with(&self, load: fn(&Path) -> Result<Config, String>) -> Result<Config, Failure> {
        let config = load(&self.path).map_err(Failure::usage)?;
        log_warnings(&self.path, &config);
        Ok(config)
    }

    /// Finds a configured device, or fails with a suggestion of a similar id.
    fn device<'a>(&self, config: &'a Config, id: &str) -> Result<&'a DeviceSettings, Failure> {
        config.devices.iter().find(|device| *device.station.id == *id).ok_or_else(|| {
            let advice = suggest(id, config.devices.iter().map(|device| &*device.station.id));
            Failure::usage(format!("{} has no device {}; {advice}", self.path.display(), quoted(id)))
        })
    }
}

/// The reason why a command failed. A plain `String` converts to a failure with exit code 1.
struct Failure {
    exit_code: u8,
    message: String,
}

impl Failure {
    /// A failure with exit code 2: the configuration or the command line is wrong, so retrying will not help.
    fn usage(message: impl Into<String>) -> Self {
        Self { exit_code: 2, message: message.into() }
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self { exit_code: 1, message }
    }
}

/// Prints a line to standard output. Unlike `println!`, this does not panic if the pipe is closed.
fn print_line(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}

/// Prints a line that is meant for the user, and must stay out of redirected output.
fn print_to_stderr(text: impl std::fmt::Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

async fn dispatch(command: Command) -> Result<(), Failure> {
    match command {
        Command::Run(arguments) => run::main(arguments).await?,
        Command::Reload(file) => reload::main(&file).await?,
        Command::Addon(arguments) => addon::main(arguments).await?,
        Command::Diagnose(arguments) => diagnose::main(arguments).await?,
        Command::Check(arguments) => check::main(&arguments)?,
        Command::Models(arguments) => models::main(&arguments)?,
        Command::Import(arguments) => import::main(arguments)?,
        Command::Demo(arguments) => demo::main(arguments).await?,
        Command::Simulate(arguments) => simulate::main(arguments).await?,
        Command::Scan(arguments) => scan::main(arguments).await?,
        Command::Send(arguments) => send::main(arguments).await?,
        Command::Settings(arguments) => settings::main(arguments).await?,
        Command::Backup(arguments) => backup::backup(arguments).await?,
        Command::Restore(arguments) => backup::restore(arguments).await?,
        Command::Health(file) => match health::outage(&file.load()?).await? {
            Some(cause) => return Err(format!("the broker does not have the bridge as online: {cause}").into()),
            None => print_line("online"),
        },
        Command::Forget(arguments) => forget::main(arguments).await?,
        Command::Schema { model: false } => print_line(format_args!("{:#}", config::schema())),
        Command::Schema { model: true } => print_line(format_args!("{:#}", config::description_schema())),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "fieldbridge", &mut script);
            print_line(String::from_utf8_lossy(&script).trim_end());
        }
    }
    Ok(())
}

/// The usual soft limit of 1024 open files is too low for the lines of a large site.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(MAX_OPEN_FILES, |hard_limit| hard_limit.min(MAX_OPEN_FILES));
    let current = limit.current.map(|soft_limit| soft_limit.max(wanted));
    _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
}

fn run_command(command: Command) -> Result<(), Failure> {
    // One thread is enough: most work takes microseconds, and handing it to another thread would cost more.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let supervised = runtime.block_on(supervise(dispatch(command)));
    // A blocked read of standard input or a name lookup must not delay the exit.
    runtime.shutdown_background();
    supervised?
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    arguments.logging.install();
    raise_open_file_limit();
    let exit_code = match run_command(arguments.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            arguments.logging.report(&failure.message);
            ExitCode::from(failure.exit_code)
        }
    };
    logging::finish();
    exit_code
}
