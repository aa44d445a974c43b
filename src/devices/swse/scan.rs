//! Finding boards.

use std::ops::RangeInclusive;

use super::frame::{ESC, Firmware, Reply};
use crate::devices::{Finding, Format, Framing, Probe, Probed, Sweep};

pub fn sweeps(addresses: Option<RangeInclusive<u16>>) -> Vec<Sweep> {
    let mut ids = Vec::new();
    for number in addresses.unwrap_or(0..=20).filter(|number| *number <= 999) {
        // Ids are text, so 1, 01 and 001 are three boards.
        ids.extend((1..=3).map(|width| format!("{number:0width$}")));
    }
    ids.dedup();
    let sweep = |title, ids: Vec<String>| {
        let probes = ids.into_iter().map(|address| Box::new(Board { address }) as Box<dyn Probe>).collect();
        Sweep { title, format: Format::USUAL, framing: Framing::CARRIAGE_RETURN, probes }
    };
    vec![sweep("SWSE without an id", vec![String::new()]), sweep("SWSE", ids)]
}

struct Board {
    address: String,
}

impl Probe for Board {
    fn request(&self) -> Vec<u8> {
        [&[ESC], self.address.as_bytes(), b"??\r"].concat()
    }

    fn hear(&mut self, frame: Option<&[u8]>) -> Probed {
        let found = frame.and_then(Reply::parse).and_then(|reply| {
            let identity = Firmware::parse(reply.data_from(&self.address, b'?')?)?.identity;
            let ids = [("address", self.address.as_str()), ("base", reply.base)];
            Some(Finding {
                address: self.address.clone(),
                settings: ids.into_iter().filter(|(_, id)| !id.is_empty()).map(|(key, id)| (key, id.into())).collect(),
                identity: format!("{} {}", identity.model?, identity.firmware?),
            })
        });
        found.map_or(Probed::Nothing, Probed::Found)
    }
}
