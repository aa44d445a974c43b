//! The [`Probe`] trait, with which a family tells a scan how to look for its devices.

use super::{Format, Framing};

/// One pass of a scan: a protocol, and a probe for each address.
pub struct Sweep {
    pub title: &'static str,
    pub format: Format,
    pub framing: Framing,
    /// What it finds would take other families' probes for commands, so it is run whatever is looked for.
    pub guards_others: bool,
    pub probes: Vec<Box<dyn Probe>>,
}

/// Looks for one device, with requests that change nothing.
pub trait Probe: Send {
    fn request(&self) -> Vec<u8>;

    /// Takes a frame, or `None` when the time ran out.
    fn hear(&mut self, frame: Option<&[u8]>) -> Probed;
}

#[derive(Debug, PartialEq)]
pub enum Probed {
    Nothing,
    /// Send [`Probe::request`] once more; it may have changed.
    Again,
    Found(Finding),
}

#[derive(Debug, PartialEq)]
pub struct Finding {
    /// Empty for a device that has its line to itself, which ends the scan.
    pub address: String,
    pub settings: Vec<(&'static str, serde_json::Value)>,
    pub identity: String,
    /// What the user must still fill in.
    pub to_do: Option<&'static str>,
}
