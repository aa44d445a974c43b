//! `fieldbridge simulate` runs simulated devices on ptys or TCP ports.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Instant;

use tokio::io::{AsyncBufReadExt, BufReader};

use super::{Failure, print_line};
use crate::config::DescriptionFile;
use crate::daemon::signals;
use crate::families::{described, modbus};
use crate::sim::{Bus, Endpoint, Server};
use crate::tools::described_bus;

/// Prints the `port` to configure, and then what the device receives (<), sends (>) and does (=). Each line on standard
/// input is a control; `help` lists the device's controls.
#[derive(clap::Args)]
pub struct Arguments {
    /// laurent, om621, gsnet, swse, custom or modbus.
    #[arg(value_name = "TYPE")]
    family: String,
    /// For `custom` and `modbus`: a name from `fieldbridge models`, or a description's file.
    #[arg(long, value_name = "NAME|FILE")]
    model: Option<String>,
    /// Listen on TCP instead of making a pty; port 0 picks a free one.
    #[arg(long, value_name = "ADDRESS:PORT", group = "endpoint")]
    listen: Option<SocketAddr>,
    /// Dial in to a bridge's listen:// port.
    #[arg(long, value_name = "ADDRESS:PORT", group = "endpoint")]
    dial: Option<SocketAddr>,
    /// Make a symlink to the pty.
    #[arg(long, value_name = "PATH", group = "endpoint")]
    link: Option<PathBuf>,
    /// The device's address; give several to put several devices on the line.
    #[arg(long, value_delimiter = ',')]
    address: Vec<String>,
    /// Delay the frames as a serial line at this baud rate would.
    #[arg(long)]
    baud: Option<u32>,
    /// A control to apply at start, such as `wander on` or `model 128`.
    #[arg(long = "with", value_name = "CONTROL")]
    controls: Vec<String>,
    /// Run this many simulators, each on a port of its own.
    #[arg(long, default_value_t = 1, conflicts_with = "link", value_parser = clap::value_parser!(u16).range(1..=2000))]
    count: u16,
    /// Print only the ports.
    #[arg(long)]
    quiet: bool,
}

/// Applies each line to all simulators. This never returns, because they keep running after the end of the input.
async fn apply_controls_from_stdin(servers: &[Server]) {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        let mut result = Ok(());
        for server in servers {
            result = result.and(server.control(&line).await);
        }
        match result {
            Ok(()) => print_line("ok"),
            Err(reason) => print_line(format_args!("error: {reason}")),
        }
    }
    std::future::pending().await
}

/// Loads the description that `--model` names, and checks that it is of this family.
fn load_description(family: &str, model: Option<String>) -> Result<Option<DescriptionFile>, Failure> {
    let Some(model) = model else {
        if family == described::FAMILY.name {
            return Err(Failure::usage("say which device with --model; `fieldbridge models` lists those built in"));
        }
        return Ok(None);
    };
    if ![described::FAMILY.name, modbus::FAMILY.name].contains(&family) {
        return Err(Failure::usage("--model is for `custom` and `modbus`; choose this family's model with --with"));
    }
    let file = DescriptionFile::load(&model, Path::new("")).map_err(Failure::usage)?;
    let model_family = file.description.family();
    if model_family != family {
        return Err(Failure::usage(format!("that model is of the type `{model_family}`; simulate that type instead")));
    }
    Ok(Some(file))
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { family, model, listen, dial, link, address, baud, mut controls, count, quiet } = arguments;
    let family = crate::families::find_family(&family).map_err(Failure::usage)?.name;
    let file = load_description(family, model)?;
    let endpoint = listen.map(Endpoint::Listen).or(dial.map(Endpoint::Dial)).unwrap_or(Endpoint::Pty(link));
    controls.extend(baud.map(|baud| format!("baud {baud}")));
    let stop = signals::stop()?;
    let mut servers = Vec::new();
    for _ in 0..count {
        let bus = match &file {
            Some(file) => described_bus::bus(file, &address, Instant::now()),
            None => Bus::new(family, &address, Instant::now()),
        };
        let mut bus = bus.map_err(|reason| Failure::usage(format!("--address: {reason}")))?;
        for control in &controls {
            bus.control(control, Instant::now())
                .map_err(|reason| Failure::usage(format!("--with `{control}`: {reason}")))?;
        }
        bus.log.clear();
        let server = Server::start(bus, &endpoint, !quiet).await;
        let server = server.map_err(|error| format!("cannot open the simulator's port: {error}; choose another"))?;
        print_line(format_args!("port: {}", server.port));
        servers.push(server);
    }
    tokio::select! {
        () = stop => {}
        () = apply_controls_from_stdin(&servers) => {}
    }
    // Yielding lets each simulator's task see that it was dropped, and remove its symlink.
    drop(servers);
    tokio::task::yield_now().await;
    Ok(())
}
