//! `fieldbridge scan` finds the devices on a port, and prints a configuration for them or what is inside one.

use indicatif::{ProgressBar, ProgressStyle};

use super::{Failure, print_line, print_to_stderr};
use crate::daemon::signals;
use crate::tools::scan::{Arguments, Scan, plan, serial_ports};

/// The rest of a configuration, which is printed after the devices for the user to fill in.
const CONFIG_TEMPLATE: &str = "\
mqtt:
  url: mqtt://127.0.0.1:1883    # your broker, or `embedded`
  # username: bridge
  # password: 'in quotes'

web:                            # the status page; without this block nothing listens
  listen: 127.0.0.1:8099";

fn list_ports() -> Result<(), Failure> {
    let ports = serial_ports()?;
    if ports.is_empty() {
        print_to_stderr(
            "There is no serial port. Plug an adapter in, or name a serial server: fieldbridge scan tcp://HOST:PORT",
        );
    }
    for (stable_path, current_path) in ports {
        if stable_path == current_path {
            print_line(current_path);
        } else {
            print_line(format_args!("{stable_path}  (now {current_path})"));
        }
    }
    Ok(())
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let Some(port) = arguments.port.clone() else { return list_ports() };
    let style = ProgressStyle::with_template("{msg:40} [{wide_bar}] {pos}/{len}, {eta} left")
        .map_err(|error| error.to_string())?;
    let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
    let looks_into_unit = arguments.looks_into_unit();
    let output = |scan: &Scan| match looks_into_unit {
        true => scan.to_listing(),
        false => scan.to_yaml().map(|devices| format!("{devices}\n{CONFIG_TEMPLATE}")),
    };
    let mut scan = plan(port, arguments, bar.clone(), |text| print_to_stderr(text)).map_err(Failure::usage)?;
    let stop = signals::stop()?;
    let result = tokio::select! {
        result = scan.run() => result.and_then(|()| output(&scan)),
        () = stop => {
            let found = output(&scan).map_err(|_| "interrupted before anything was found".to_owned());
            found.inspect(|_| print_to_stderr("Interrupted; this is what was found so far."))
        }
    };
    bar.finish_and_clear();
    print_line(result?);
    Ok(())
}
