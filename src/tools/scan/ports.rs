//! Lists this machine's serial ports, and tells whether a path is one.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{major, minor};

use crate::line::Port;

/// The folders in which udev keeps stable links to the ports, with the most stable first.
const LINK_FOLDERS: [&str; 2] = ["/dev/serial/by-id", "/dev/serial/by-path"];

fn stable_links() -> Vec<String> {
    let mut links = Vec::new();
    for folder in LINK_FOLDERS {
        let Ok(entries) = std::fs::read_dir(folder) else { continue };
        links.extend(entries.flatten().map(|entry| entry.path().display().to_string()));
    }
    links
}

/// Returns for each serial port its most stable name, and the name that it has at present.
pub fn serial_ports() -> Result<Vec<(String, String)>, String> {
    let links = stable_links();
    let ports = tokio_serial::available_ports().map_err(|error| format!("cannot list the serial ports: {error}"))?;
    let with_stable_name = |name: String| {
        let link = links.iter().find(|link| Port::Serial((*link).clone()).canonical() == Port::Serial(name.clone()));
        (link.unwrap_or(&name).clone(), name)
    };
    Ok(ports.into_iter().map(|port| with_stable_name(port.port_name)).collect())
}

/// Returns the most stable name of each serial port, and nothing if the ports cannot be listed.
pub fn stable_port_names() -> Vec<String> {
    serial_ports().unwrap_or_default().into_iter().map(|(stable_name, _)| stable_name).collect()
}

/// Whether a path is a serial port. A path that a browser names is checked with this, so that it cannot be any other
/// file.
pub fn is_serial_port(path: &Path) -> bool {
    is_listed(path) || has_serial_driver(path) || is_link_to_virtual_port(path)
}

fn is_listed(path: &Path) -> bool {
    let port = Port::Serial(path.display().to_string()).canonical();
    serial_ports().unwrap_or_default().into_iter().any(|(_, name)| port == Port::Serial(name))
}

/// Recognises a port by its device number, since a container may give it any name. Consoles and pseudo-terminals are
/// ttys too, but have no `device` in sysfs.
fn has_serial_driver(path: &Path) -> bool {
    let Ok(metadata) = path.metadata() else { return false };
    if !metadata.file_type().is_char_device() {
        return false;
    }
    let number = format!("{}:{}", major(metadata.rdev() as _), minor(metadata.rdev() as _));
    let folder = Path::new("/sys/dev/char").join(number);
    let is_tty = folder.join("subsystem").read_link().is_ok_and(|class| class.ends_with("tty"));
    is_tty && folder.join("device").exists()
}

/// Recognises a link to a pseudo-terminal, such as socat and the simulators make. Any other pseudo-terminal is
/// somebody's screen, and so is one that is reached by a link in `/proc`.
fn is_link_to_virtual_port(path: &Path) -> bool {
    let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
    let is_outside_proc = folder.is_some_and(|folder| !folder.starts_with("/proc"));
    is_outside_proc && path.read_link().is_ok_and(|target| target.starts_with("/dev/pts"))
}
