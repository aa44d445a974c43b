//! Simulated devices, written from the manuals. They share no code with the drivers, so they can disagree with them.
//!
//! A [`Bus`] holds the devices of one line and does no I/O. A [`Server`] puts a bus on a pty or on TCP. Both take
//! controls: lines of text that change a device or what it is wired to, as listed in `docs/simulators.md`.

mod bus;
mod gsnet;
mod laurent;
pub mod modbus;
mod om621;
mod server;
pub mod sunspec;
mod swse;

use std::str::FromStr;
use std::time::Instant;

pub use bus::Bus;
pub use server::{Endpoint, Server};

/// Creates a device at the given address, or at its family's default address.
type Constructor = fn(Option<&str>, Instant) -> Result<Box<dyn Device>, String>;

const FAMILIES: [(&str, Constructor); 5] = [
    ("laurent", laurent::new),
    ("om621", om621::new),
    ("gsnet", gsnet::new),
    ("swse", swse::new),
    ("modbus", modbus::new),
];

/// One simulated device.
pub trait Device: Send {
    /// The address by which a control picks this device.
    fn address(&self) -> String;

    /// Handles one byte from the host. Every device on a bus gets every byte.
    fn receive(&mut self, byte: u8, out: &mut Output);

    /// Does what is due, and returns when to call this again.
    fn tick(&mut self, out: &mut Output) -> Option<Instant>;

    /// Carries out a control, which changes the device or what it is wired to.
    fn control(&mut self, words: &[&str], out: &mut Output) -> Result<(), String>;

    /// Changes the inputs a little. After the control `wander on`, this is called every second with a running count.
    fn wander(&mut self, second: u32, out: &mut Output);

    /// Handles a new connection from a host. `interface` is the Laurent's letter for the link: `S` as a TCP server,
    /// `C` as a TCP client, and `U` on a serial port.
    fn handle_connect(&mut self, _interface: char) {}

    /// Handles the control `power off`. The device must not send a pending reply when it is powered again.
    fn lose_power(&mut self) {}
}

/// Gives a device the time, and collects the frames that it sends and its lines for the bus's log.
pub struct Output {
    pub now: Instant,
    frames: Vec<Vec<u8>>,
    log: Vec<String>,
}

impl Output {
    pub fn new(now: Instant) -> Self {
        Self { now, frames: Vec::new(), log: Vec::new() }
    }

    pub fn send(&mut self, frame: impl Into<Vec<u8>>) {
        self.frames.push(frame.into());
    }

    /// Logs a request that was addressed to the device.
    pub fn log_request(&mut self, request: &[u8]) {
        self.log.push(format!("< {}", escape(request)));
    }

    /// Logs that an output was written or an action was carried out.
    pub fn log_action(&mut self, action: String) {
        self.log.push(format!("= {action}"));
    }
}

/// Makes bytes printable, in the form that [`unescape`] reads.
fn escape(bytes: &[u8]) -> String {
    let escape_byte = |&byte: &u8| match byte {
        b'\r' => r"\r".to_owned(),
        b'\n' => r"\n".to_owned(),
        b' '..=b'~' if byte != b'\\' => char::from(byte).to_string(),
        _ => format!(r"\x{byte:02x}"),
    };
    bytes.iter().map(escape_byte).collect()
}

/// Replaces `\r`, `\n` and `\xHH` by their bytes. Any other backslash stays as it is.
fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split('\\');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        let hex_byte = part.strip_prefix('x').and_then(|rest| u8::from_str_radix(rest.get(..2)?, 16).ok());
        let (byte, length) = match (part.as_bytes().first(), hex_byte) {
            (Some(b'r'), _) => (b'\r', 1),
            (Some(b'n'), _) => (b'\n', 1),
            (_, Some(byte)) => (byte, 3),
            (_, None) => (b'\\', 0),
        };
        bytes.push(byte);
        bytes.extend_from_slice(&part.as_bytes()[length..]);
    }
    bytes
}

/// Parses an argument of a control.
fn parse<T: FromStr>(word: &str) -> Result<T, String> {
    word.parse().map_err(|_| format!("`{word}` is not a valid value here"))
}

fn unknown_control<T>(controls: &str) -> Result<T, String> {
    Err(format!("no such control; this device has: {controls}"))
}

/// Collects the bytes of a request. Like a real device's buffer it is small, and drops what does not fit.
#[derive(Default)]
struct RequestBuffer(Vec<u8>);

impl RequestBuffer {
    const CAPACITY: usize = 512;

    /// Adds a byte. If that is the terminator, returns the request without it.
    fn push(&mut self, byte: u8, terminator: u8) -> Option<Vec<u8>> {
        if byte == terminator {
            return Some(std::mem::take(&mut self.0));
        }
        if self.0.len() < Self::CAPACITY {
            self.0.push(byte);
        }
        None
    }
}
