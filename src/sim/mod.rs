//! Simulated devices, written from the manuals. They share no code with the drivers, so they can disagree with them.

mod bus;
mod gsnet;
mod laurent;
pub mod modbus;
mod om621;
mod server;
mod swse;

use std::str::FromStr;
use std::time::Instant;

pub use bus::Bus;
pub use server::{Endpoint, Server};

type Constructor = fn(Option<&str>, Instant) -> Result<Box<dyn Device>, String>;

const FAMILIES: [(&str, Constructor); 5] = [
    ("laurent", laurent::new),
    ("om621", om621::new),
    ("gsnet", gsnet::new),
    ("swse", swse::new),
    ("modbus", modbus::new),
];

pub trait Device: Send {
    fn address(&self) -> String;

    fn receive(&mut self, byte: u8, out: &mut Output);

    /// Does what is due, and says when there will be more.
    fn tick(&mut self, out: &mut Output) -> Option<Instant>;

    /// Changes the device or the world around it.
    fn control(&mut self, words: &[&str], out: &mut Output) -> Result<(), String>;

    /// Lets the inputs move on by a second.
    fn wander(&mut self, second: u32, out: &mut Output);

    /// A host has connected over the link that a Laurent calls `interface`.
    fn connected(&mut self, _interface: char) {}

    /// It must not answer much later what it was just being asked.
    fn lose_power(&mut self) {}
}

/// The time, and what a device sends and does.
pub struct Output {
    pub now: Instant,
    frames: Vec<Vec<u8>>,
    record: Vec<String>,
}

impl Output {
    pub fn new(now: Instant) -> Self {
        Self { now, frames: Vec::new(), record: Vec::new() }
    }

    pub fn send(&mut self, frame: impl Into<Vec<u8>>) {
        self.frames.push(frame.into());
    }

    pub fn heard(&mut self, request: &[u8]) {
        self.record.push(format!("< {}", escape(request)));
    }

    /// Logs that an output was written or an action was carried out.
    pub fn did(&mut self, action: String) {
        self.record.push(format!("= {action}"));
    }
}

fn escape(bytes: &[u8]) -> String {
    let escape_byte = |&byte: &u8| match byte {
        b'\r' => r"\r".to_owned(),
        b'\n' => r"\n".to_owned(),
        b' '..=b'~' if byte != b'\\' => char::from(byte).to_string(),
        _ => format!(r"\x{byte:02x}"),
    };
    bytes.iter().map(escape_byte).collect()
}

/// Reads `\r`, `\n` and `\xHH`.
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

fn parse<T: FromStr>(word: &str) -> Result<T, String> {
    word.parse().map_err(|_| format!("`{word}` is not a valid value here"))
}

fn unknown_control<T>(controls: &str) -> Result<T, String> {
    Err(format!("no such control; this device has: {controls}"))
}

/// Gathers a request up to its end, as a device's small buffer does.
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
