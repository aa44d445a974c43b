//! Finding boards.

use std::ops::RangeInclusive;

use super::frame::{ESC, Firmware, Reply};
use crate::driver::{Finding, Format, Framing, Probe, Probed, Sweep};

const BROADCAST: &str = "!";

pub fn sweeps(addresses: Option<RangeInclusive<u16>>) -> Vec<Sweep> {
    let mut ids = Vec::new();
    for number in addresses.unwrap_or(0..=20).filter(|number| *number <= 999) {
        // Ids are text, so 1, 01 and 001 are three boards.
        ids.extend((1..=3).map(|width| format!("{number:0width$}")));
    }
    ids.dedup();
    // Ids may hold letters, and the wildcard finds such a board where it is alone.
    ids.push(BROADCAST.into());
    let sweep = |title, ids: Vec<String>, guards_others| {
        let probes =
            ids.into_iter().map(|address| Box::new(Board { address, has_retried: false }) as Box<dyn Probe>).collect();
        Sweep { title, format: Format::USUAL, framing: Framing::CARRIAGE_RETURN, guards_others, probes }
    };
    vec![sweep("SWSE without an id", vec![String::new()], true), sweep("SWSE", ids, false)]
}

struct Board {
    address: String,
    has_retried: bool,
}

impl Probe for Board {
    fn request(&self) -> Vec<u8> {
        [&[ESC], self.address.as_bytes(), b"??\r"].concat()
    }

    fn hear(&mut self, frame: Option<&[u8]>) -> Probed {
        let found = frame.and_then(Reply::parse).and_then(|reply| {
            let (address, data) =
                reply.data_from_any_board(b'?').filter(|(id, _)| [*id, BROADCAST].contains(&&*self.address))?;
            let identity = Firmware::parse(data)?.identity;
            let ids = [("address", address), ("base", reply.base)];
            Some(Finding {
                to_do: None,
                address: address.to_owned(),
                settings: ids.into_iter().filter(|(_, id)| !id.is_empty()).map(|(key, id)| (key, id.into())).collect(),
                identity: format!("{} {}", identity.model?, identity.firmware?),
            })
        });
        // Missing a board without an id would expose it to the other probes.
        if frame.is_none() && self.address.is_empty() && !std::mem::replace(&mut self.has_retried, true) {
            return Probed::Again;
        }
        found.map_or(Probed::Nothing, Probed::Found)
    }
}
