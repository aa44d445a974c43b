//! One read of a unit that a scan has found.

use serde::Deserialize;
use serde_json::Value as Json;

use crate::driver::{LinkKind, Probe, ProbeResult};
use crate::families::modbus::wire::framing::Mode;
use crate::families::modbus::wire::pdu::{self, AddressRange, Answer};
use crate::families::modbus::{DEFAULT_UNIT, default_mode};

/// Makes one read at a time of one unit.
pub struct ReadProbe {
    mode: Mode,
    pub unit_id: u8,
    transaction_id: u16,
    request: Vec<u8>,
    answer: Option<Answer>,
}

impl ReadProbe {
    /// `keys` are the unit's keys in a configuration.
    pub fn new(keys: &Json, link_kind: LinkKind) -> Self {
        Self {
            mode: Mode::deserialize(&keys["framing"]).unwrap_or(default_mode(link_kind)),
            unit_id: u8::deserialize(&keys["address"]).unwrap_or(DEFAULT_UNIT),
            // The scan's own probes have had the ids below this.
            transaction_id: 0x100,
            request: Vec::new(),
            answer: None,
        }
    }

    pub fn framing(&self) -> crate::driver::Framing {
        self.mode.framing()
    }

    /// Whether each reply names its request, so that a late one cannot be mistaken.
    pub fn has_transaction_ids(&self) -> bool {
        self.mode == Mode::Tcp
    }

    /// Makes this range the one to read, and returns the length of the frame with its data.
    pub fn prepare(&mut self, range: AddressRange) -> usize {
        self.transaction_id = self.transaction_id.wrapping_add(1);
        self.request = range.read_request();
        self.answer = None;
        self.mode.frame_length(pdu::max_reply_length(&self.request))
    }

    pub fn take_answer(&mut self) -> Answer {
        self.answer.take().unwrap_or(Answer::Silence)
    }

    fn parse_answer(&self, frame: &[u8]) -> Option<Answer> {
        let adu = self.mode.decode(frame)?;
        let is_own = adu.unit_id() == self.unit_id && adu.transaction_id.is_none_or(|id| id == self.transaction_id);
        let response = pdu::parse_response(&self.request, adu.pdu()).filter(|_| is_own)?;
        Some(Answer::new(response.map(<[u8]>::to_vec)))
    }
}

impl Probe for ReadProbe {
    fn address(&self) -> String {
        self.unit_id.to_string()
    }

    fn request(&self) -> Vec<u8> {
        self.mode.encode(self.transaction_id, self.unit_id, &self.request)
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        self.answer = frame.and_then(|frame| self.parse_answer(frame));
        if self.answer.is_some() { ProbeResult::Continue } else { ProbeResult::Nothing }
    }
}
