//! Reads a device's `port`, including the short forms that people write for it.

use std::net::IpAddr;
use std::path::Path;

use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::line::Port;
use crate::model::ConfigError;

/// A family with a `default_tcp_port` also accepts a bare host name or IP address.
pub fn read(value: &Reader, default_tcp_port: Option<u16>, warnings: &mut Warnings) -> Result<Port, ConfigError> {
    let text: String = value.read()?;
    if let Some(port) = default_tcp_port.and_then(|default| parse_as_host(text.trim(), default)) {
        return Ok(port);
    }
    let port = text.parse().map_err(|message: String| value.error(message))?;
    if let Port::Serial(path) = &port
        && let Some(advice) = advice_for_missing_path(path)
    {
        warnings.add(value, format_args!("it is taken as the path of a serial port, which is not there; {advice}"));
    }
    Ok(port)
}

/// Parses a host name or an IP address, whose scheme and TCP port may both be left out.
fn parse_as_host(text: &str, default_tcp_port: u16) -> Option<Port> {
    let is_local = is_unix_port_name(text) || is_windows_port_name(text) || exists(text);
    if is_local || text.parse::<u32>().is_ok() {
        return None;
    }
    let host = text.strip_prefix("tcp://").unwrap_or(text);
    let is_ipv6 = host.parse::<IpAddr>().is_ok_and(|address| address.is_ipv6());
    let host = if is_ipv6 { &format!("[{host}]") } else { host };
    let with_default_port = || format!("tcp://{}:{default_tcp_port}", host.trim_end_matches('/')).parse().ok();
    format!("tcp://{host}").parse().ok().or_else(with_default_port)
}

/// What the user probably meant by a path that does not exist, and that does not look like a whole path.
fn advice_for_missing_path(path: &str) -> Option<String> {
    let looks_like_path = path.contains('/') && !path.starts_with("dev/");
    if looks_like_path || exists(path) {
        return None;
    }
    Some(match path {
        _ if path.starts_with("tcp:") || path.starts_with("rfc2217:") => {
            format!("write {}", path.replacen(':', "://", 1))
        }
        _ if path.starts_with("dev/") => format!("write /{path}"),
        _ if path.starts_with("usb-") => format!("write /dev/serial/by-id/{path}"),
        _ if is_unix_port_name(path) => format!("write /dev/{path}"),
        _ if is_windows_port_name(path) => "`fieldbridge scan` lists this machine's ports, such as /dev/ttyUSB0".into(),
        _ if path.parse::<u32>().is_ok() => format!("for a network port write tcp://HOST:{path}"),
        _ if path.contains('.') => format!("for a serial server write tcp://{path}:PORT"),
        _ => return None,
    })
}

/// A link counts even if its target is missing, as it is while an adapter is unplugged.
fn exists(path: &str) -> bool {
    Path::new(path).symlink_metadata().is_ok()
}

fn is_unix_port_name(name: &str) -> bool {
    ["tty", "cu.", "rfcomm", "serial", "usb-"].iter().any(|prefix| name.starts_with(prefix))
}

fn is_windows_port_name(name: &str) -> bool {
    name.to_lowercase().strip_prefix("com").is_some_and(|number| number.parse::<u8>().is_ok())
}
