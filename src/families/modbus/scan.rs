//! Finds the units on a line, by reading one register from each unit id.

use std::ops::RangeInclusive;

use super::wire::framing::Mode;
use super::wire::pdu::{self, AddressRange, Table};
use crate::driver::{FoundDevice, LinkKind, Probe, ProbeResult, SerialFormat, Sweep};

/// Each range of unit ids is a sweep of its own. The likeliest come first, so that the baud rate is found early.
const UNIT_IDS: [RangeInclusive<u8>; 3] = [1..=1, 2..=32, 33..=247];
const FIRST_REGISTER: AddressRange = AddressRange { table: Table::Holding, first: 0, last: 0 };

/// The sweeps over the given unit ids, or over all. A TCP port may lead to Modbus TCP or to RTU, so both are tried.
pub fn sweeps(addresses: Option<RangeInclusive<u16>>, link_kind: LinkKind) -> Vec<Sweep> {
    let is_wanted = |unit_id: &u8| addresses.as_ref().is_none_or(|wanted| wanted.contains(&u16::from(*unit_id)));
    let mut sweeps = Vec::new();
    for (mode, title) in [(Mode::Tcp, "Modbus TCP"), (Mode::Rtu, "Modbus RTU")] {
        if mode == Mode::Tcp && link_kind != LinkKind::Tcp {
            continue;
        }
        let is_default_mode = mode == super::default_mode(link_kind);
        let probe = |unit_id| Box::new(UnitProbe { mode, unit_id, is_default_mode }) as Box<dyn Probe>;
        for unit_ids in UNIT_IDS {
            let probes: Vec<_> = unit_ids.filter(is_wanted).map(probe).collect();
            if !probes.is_empty() {
                sweeps.push(Sweep {
                    title,
                    format: SerialFormat::DEFAULT,
                    framing: mode.framing(),
                    guards_others: false,
                    probes,
                });
            }
        }
    }
    sweeps
}

struct UnitProbe {
    mode: Mode,
    unit_id: u8,
    /// The port implies this mode, so the configuration need not name it.
    is_default_mode: bool,
}

impl UnitProbe {
    /// Even an exception shows that the unit is there, unless it comes from a gateway.
    fn is_reply_from_unit(&self, frame: &[u8]) -> bool {
        let Some(adu) = self.mode.decode(frame).filter(|adu| adu.unit_id() == self.unit_id) else { return false };
        match pdu::parse_response(&FIRST_REGISTER.read_request(), adu.pdu()) {
            Some(Ok(_)) => true,
            Some(Err(exception)) => !exception.is_from_gateway(),
            None => false,
        }
    }
}

impl Probe for UnitProbe {
    fn request(&self) -> Vec<u8> {
        let transaction_id = self.unit_id.into();
        self.mode.encode(transaction_id, self.unit_id, &FIRST_REGISTER.read_request())
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        if !frame.is_some_and(|frame| self.is_reply_from_unit(frame)) {
            return ProbeResult::Nothing;
        }
        let mut settings = vec![("address", self.unit_id.into())];
        if !self.is_default_mode {
            settings.push(("framing", serde_json::json!(self.mode)));
        }
        let to_do = Some("add its `model`: a name from `fieldbridge models`, or a description's file");
        ProbeResult::Found(FoundDevice {
            address: self.unit_id.to_string(),
            settings,
            identity: "a Modbus unit".into(),
            to_do,
        })
    }
}
