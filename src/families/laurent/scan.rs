//! The probe with which `fieldbridge scan` finds a Laurent.

use std::ops::RangeInclusive;

use super::wire::frame;
use crate::driver::{FoundDevice, Probe, ProbeResult, SerialFormat, Sweep};

pub fn sweeps(_addresses: Option<RangeInclusive<u16>>) -> Vec<Sweep> {
    vec![Sweep {
        title: "Laurent",
        format: SerialFormat::DEFAULT,
        framing: frame::FRAMING,
        guards_others: false,
        probes: vec![Box::new(ModuleProbe::default())],
    }]
}

/// Asks for the identity, which a module gives even while it is locked, so no password is sent. Reading a relay then
/// shows whether the module is locked.
#[derive(Default)]
struct ModuleProbe {
    identity: Option<String>,
}

impl Probe for ModuleProbe {
    fn request(&self) -> Vec<u8> {
        match self.identity {
            // The leading line end terminates whatever another family's probes left in the module's buffer.
            None => [b"\r\n", frame::IDENTITY_REQUEST].concat(),
            Some(_) => frame::request("RDR,1"),
        }
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        let Some(identity) = self.identity.clone() else {
            let Some(found) = frame.and_then(frame::parse_identity_frame) else { return ProbeResult::Nothing };
            let parts: Vec<String> = [found.model, found.firmware, found.serial].into_iter().flatten().collect();
            self.identity = Some(parts.join(" "));
            return ProbeResult::Again;
        };
        let is_locked = match frame {
            Some(line) if line.starts_with(b"#RDR,") => false,
            Some(line) if line != b"#ERR" && !line.starts_with(b"#Access") => return ProbeResult::Nothing,
            _ => true,
        };
        let to_do =
            is_locked.then_some("it needs a password; add `password:` unless it still has the factory password");
        ProbeResult::Found(FoundDevice { address: String::new(), settings: Vec::new(), identity, to_do })
    }
}
