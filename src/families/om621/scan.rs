//! The probes with which `fieldbridge scan` finds instruments, on each of their protocols.

use std::ops::RangeInclusive;

use super::points::IDENTIFICATION;
use super::{BccRange, ascii, messbus};
use crate::driver::{FoundDevice, Framing, Probe, ProbeResult, SerialFormat, Sweep, text};

pub fn sweeps(addresses: Option<RangeInclusive<u16>>) -> Vec<Sweep> {
    let addresses =
        || (0..=31).filter(|address| addresses.as_ref().is_none_or(|range| range.contains(&(*address).into())));
    let ascii_probes =
        addresses().map(|address| Box::new(AsciiProbe { address, has_first_reply: false }) as Box<dyn Probe>);
    let messbus_probes = addresses().map(|address| Box::new(MessBusProbe { address: Some(address) }) as Box<dyn Probe>);
    let stream_probe: Box<dyn Probe> = Box::new(MessBusProbe { address: None });
    let messbus_sweep = |title, probes| Sweep {
        title,
        format: messbus::FORMAT,
        framing: messbus::FRAMING,
        guards_others: false,
        probes,
    };
    vec![
        Sweep {
            title: "OM 621",
            format: SerialFormat::DEFAULT,
            framing: Framing::CARRIAGE_RETURN,
            guards_others: false,
            probes: ascii_probes.collect(),
        },
        messbus_sweep("OM 621, MessBus stream", vec![stream_probe]),
        messbus_sweep("OM 621, MessBus", messbus_probes.collect()),
    ]
}

/// Asks for the identification twice. The reply names no instrument, so the first could be a slow neighbour's.
struct AsciiProbe {
    address: u8,
    has_first_reply: bool,
}

impl Probe for AsciiProbe {
    fn request(&self) -> Vec<u8> {
        ascii::request(self.address, IDENTIFICATION)
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        let identity = match frame.and_then(ascii::parse) {
            Some(ascii::Reply::Data(_)) if !self.has_first_reply => {
                self.has_first_reply = true;
                return ProbeResult::Again;
            }
            Some(ascii::Reply::Data(data)) => text::label(&data),
            Some(ascii::Reply::Acknowledgement { address, .. }) if address == u32::from(self.address) => {
                "OM 621".into()
            }
            _ => return ProbeResult::Nothing,
        };
        let settings = vec![("address", self.address.into())];
        ProbeResult::Found(FoundDevice { address: format!("{:02}", self.address), settings, identity, to_do: None })
    }
}

/// Polls an address on RS-485. Without an address, it sends nothing and listens for a stream.
struct MessBusProbe {
    address: Option<u8>,
}

impl Probe for MessBusProbe {
    fn request(&self) -> Vec<u8> {
        self.address.map(messbus::poll).unwrap_or_default()
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        let data = frame.and_then(messbus::parse_data);
        let Some(messbus::Data { address, range: Some(range), .. }) = data else { return ProbeResult::Nothing };
        if self.address.is_some_and(|polled| polled != address) {
            return ProbeResult::Nothing;
        }
        let protocol = if self.address.is_some() { "messbus_rs485" } else { "messbus_rs232" };
        let mut settings = vec![("address", address.into()), ("protocol", protocol.into())];
        if range != BccRange::IncludeStart {
            settings.push(("bcc", range.name().into()));
        }
        let address = self.address.map(|address| format!("{address:02}")).unwrap_or_default();
        ProbeResult::Found(FoundDevice { address, settings, identity: "DIN MessBus".into(), to_do: None })
    }
}
