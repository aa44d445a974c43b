//! The [`Probe`] trait, with which a family tells a scan how to look for its devices.

use super::{Framing, SerialFormat};

/// One pass of a scan, which tries one protocol with a probe for each address.
pub struct Sweep {
    /// The name of the protocol, as the scan shows it.
    pub title: &'static str,
    pub format: SerialFormat,
    pub framing: Framing,
    /// The devices that this sweep finds would mistake other families' probes for commands.
    /// So the sweep runs even if the scan is for another family.
    pub guards_others: bool,
    pub probes: Vec<Box<dyn Probe>>,
}

/// Looks for one device, with requests that change nothing in it.
pub trait Probe: Send {
    /// The frame to send next. If it is empty, the scan only listens, for a device that sends by itself.
    fn request(&self) -> Vec<u8>;

    /// Handles each frame that follows the request, and at last `None` if the wait runs out without a result.
    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult;
}

/// What a probe makes of a frame, or of the end of its wait.
#[derive(Debug, PartialEq)]
pub enum ProbeResult {
    /// The frame is not from the device, so the wait goes on. At the end of the wait, the device is not there.
    Nothing,
    /// The scan is to send [`Probe::request`] again, which may now be another frame.
    Again,
    Found(FoundDevice),
}

/// A device that a scan has found.
#[derive(Debug, PartialEq)]
pub struct FoundDevice {
    /// The address as the scan shows it. It is empty for a device that has its line to itself, which ends the scan.
    pub address: String,
    /// The keys and values that the device needs in the configuration.
    pub settings: Vec<(&'static str, serde_json::Value)>,
    /// What the device is, such as its model.
    pub identity: String,
    /// What the user must still add to those settings.
    pub to_do: Option<&'static str>,
}
