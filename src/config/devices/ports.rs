//! A device's `port`, as people write it for its family.

use std::net::IpAddr;
use std::path::Path;

use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::line::Port;
use crate::model::ConfigError;

fn is_serial_name(name: &str) -> bool {
    ["tty", "cu.", "rfcomm", "serial", "usb-"].iter().any(|start| name.starts_with(start))
}

fn is_windows_name(name: &str) -> bool {
    name.to_lowercase().strip_prefix("com").is_some_and(|number| number.parse::<u8>().is_ok())
}

/// A host or an address without a scheme, as the port of a family that has a `usual` TCP port.
fn on_network(text: &str, usual: u16) -> Option<Port> {
    let host = text.strip_prefix("tcp://").unwrap_or(text);
    let is_local = is_serial_name(text) || is_windows_name(text) || Path::new(text).symlink_metadata().is_ok();
    if is_local || text.parse::<u32>().is_ok() {
        return None;
    }
    let host = if host.parse::<IpAddr>().is_ok_and(|address| address.is_ipv6()) { &format!("[{host}]") } else { host };
    format!("tcp://{host}").parse().or_else(|_| format!("tcp://{}:{usual}", host.trim_end_matches('/')).parse()).ok()
}

/// What was probably meant by a path that is only a name, and is not there.
fn doubt(path: &str) -> Option<String> {
    if path.contains('/') && !path.starts_with("dev/") || Path::new(path).symlink_metadata().is_ok() {
        return None;
    }
    Some(match path {
        _ if path.starts_with("tcp:") || path.starts_with("rfc2217:") => {
            format!("write {}", path.replacen(':', "://", 1))
        }
        _ if path.starts_with("dev/") => format!("write /{path}"),
        _ if path.starts_with("usb-") => format!("write /dev/serial/by-id/{path}"),
        _ if is_serial_name(path) => format!("write /dev/{path}"),
        _ if is_windows_name(path) => "`fieldbridge scan` lists this machine's ports, such as /dev/ttyUSB0".into(),
        _ if path.parse::<u32>().is_ok() => format!("for a network port write tcp://HOST:{path}"),
        _ if path.contains('.') => format!("for a serial server write tcp://{path}:PORT"),
        _ => return None,
    })
}

pub fn read(place: &Reader, usual_tcp_port: Option<u16>, warnings: &mut Warnings) -> Result<Port, ConfigError> {
    let text: String = place.read()?;
    if let Some(port) = usual_tcp_port.and_then(|usual| on_network(text.trim(), usual)) {
        return Ok(port);
    }
    let port = text.parse().map_err(|why: String| place.fault(why))?;
    if let Port::Serial(path) = &port
        && let Some(advice) = doubt(path)
    {
        warnings.add(place, format_args!("it is taken as the path of a serial port, which is not there; {advice}"));
    }
    Ok(port)
}

/// Each key, whether it is wrong, and what it must be.
pub fn first_fault<const N: usize>(faults: [(&'static str, bool, &str); N]) -> Result<(), ConfigError> {
    let first = faults.into_iter().find(|(_, wrong, _)| *wrong);
    first.map_or(Ok(()), |(key, _, allowed)| Err(ConfigError::at(key, format!("it must be {allowed}"))))
}
