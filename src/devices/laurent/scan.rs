//! Finding a module.

use std::ops::RangeInclusive;

use super::frame;
use crate::devices::{Finding, Format, Probe, Probed, Sweep};

pub fn sweeps(_addresses: Option<RangeInclusive<u16>>) -> Vec<Sweep> {
    vec![Sweep {
        title: "Laurent",
        format: Format::USUAL,
        framing: frame::FRAMING,
        guards_others: false,
        probes: vec![Box::new(Module)],
    }]
}

/// The identity is given even while the module is locked, so no password is sent.
struct Module;

impl Probe for Module {
    fn request(&self) -> Vec<u8> {
        // The line end first closes whatever another family's probes left in the module's buffer.
        [b"\r\n", frame::WHO_ARE_YOU].concat()
    }

    fn hear(&mut self, frame: Option<&[u8]>) -> Probed {
        frame.and_then(frame::identity_in).map_or(Probed::Nothing, |identity| {
            let parts: Vec<String> =
                [identity.model, identity.firmware, identity.serial].into_iter().flatten().collect();
            Probed::Found(Finding { address: String::new(), settings: Vec::new(), identity: parts.join(" ") })
        })
    }
}
