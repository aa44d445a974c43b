//! Finds the units on a line, by reading one register from each unit id.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::wire::framing::Mode;
use super::wire::pdu::{self, AddressRange, Table};
use crate::driver::{FoundDevice, KnownFrame, LinkKind, Probe, ProbeResult, SerialFormat, Sweep, Verdict};

const FIRST_REGISTER: AddressRange = AddressRange { table: Table::Holding, first: 0, last: 0 };
const MAX_SERIAL_UNIT_ID: u8 = 247;
/// After 1, the ids that people choose most and that makers preset.
const LIKELY_UNIT_IDS: [u8; 14] = [255, 2, 3, 4, 5, 6, 7, 8, 9, 10, 71, 100, 126, 247];
/// The specification reserves this id, so a Modbus TCP server that answers to it answers to any.
const RESERVED_UNIT_ID: u8 = 251;

/// The sweeps over the given unit ids, or over all. A TCP port may lead to Modbus TCP or to RTU, so both are tried.
pub fn sweeps(addresses: Option<RangeInclusive<u16>>, link_kind: LinkKind) -> Vec<Sweep> {
    let mut sweeps = vec![sweep(Mode::Ascii, Vec::new())];
    for mode in [Mode::Tcp, Mode::Rtu] {
        if mode == Mode::Tcp && link_kind != LinkKind::Tcp {
            continue;
        }
        let groups = unit_ids(mode, addresses.as_ref());
        let has_several_ids = groups.iter().flatten().count() > 1;
        let reserved = if mode == Mode::Tcp && has_several_ids { Reserved::Unasked } else { Reserved::Unanswered };
        let server = Arc::new(Mutex::new(Server { reserved, has_unit: false }));
        let is_default_mode = mode == super::default_mode(link_kind);
        let probe = |unit_id| {
            let probe = UnitProbe { mode, unit_id, is_default_mode, server: server.clone(), answer: None };
            Box::new(probe) as Box<dyn Probe>
        };
        sweeps.extend(groups.map(|group| sweep(mode, group.into_iter().map(probe).collect())));
    }
    sweeps
}

/// The ids to ask, in groups that each make a sweep. The likeliest come first, so that the baud rate is found early.
fn unit_ids(mode: Mode, addresses: Option<&RangeInclusive<u16>>) -> [Vec<u8>; 4] {
    let is_wanted = |unit_id: &u8| match (addresses, *unit_id) {
        // On a serial line, 0 is the broadcast.
        (_, 0) if mode != Mode::Tcp => false,
        (Some(wanted), unit_id) => wanted.contains(&unit_id.into()),
        (None, unit_id) => unit_id <= MAX_SERIAL_UNIT_ID || (unit_id == 255 && mode == Mode::Tcp),
    };
    let rest = (33..=254).chain([0]).filter(|unit_id| !LIKELY_UNIT_IDS.contains(unit_id));
    let groups: [Vec<u8>; 4] = [vec![1], LIKELY_UNIT_IDS.into(), (11..=32).collect(), rest.collect()];
    groups.map(|group| group.into_iter().filter(is_wanted).collect())
}

fn sweep(mode: Mode, probes: Vec<Box<dyn Probe>>) -> Sweep {
    let (title, recognise): (_, fn(&[u8]) -> _) = match mode {
        Mode::Tcp => ("Modbus TCP", recognise_tcp),
        Mode::Rtu => ("Modbus RTU", recognise_rtu),
        Mode::Ascii => ("Modbus ASCII", recognise_ascii),
    };
    Sweep { title, format: SerialFormat::DEFAULT, framing: mode.framing(), guards_others: false, recognise, probes }
}

fn known_frame(mode: Mode, frame: &[u8], unit_id: u8, verdict: Verdict) -> KnownFrame {
    KnownFrame { sender: Some(unit_id.to_string()), shown: mode.show(frame), verdict }
}

/// Judges the PDU of a sound frame as a reply to a probe.
fn judge(reply: &[u8]) -> Verdict {
    match pdu::parse_response(&FIRST_REGISTER.read_request(), reply) {
        Some(Err(exception)) if exception.is_from_gateway() => Verdict::Absent(exception.to_string()),
        Some(_) => Verdict::Sound,
        None if pdu::is_read(reply) && pdu::reply_length(reply) != Some(reply.len()) => {
            Verdict::Unscannable("It is a request, so the line has another master. Stop that, and scan again")
        }
        None if reply.first() == Some(&(Table::Holding as u8)) => Verdict::Unfit("it has the wrong length"),
        None => Verdict::Unfit("it answers another function"),
    }
}

fn recognise_tcp(frame: &[u8]) -> Option<KnownFrame> {
    let [_, _, 0, 0, 0, length, unit_id, ref reply @ ..] = *frame else { return None };
    let verdict = match reply {
        [1..=0x7f, _, ..] | [0x81..=0xff, _] if usize::from(length) == 1 + reply.len() => judge(reply),
        [0x03 | 0x83, ..] => Verdict::Damaged("it has the wrong length for its header"),
        _ => return None,
    };
    Some(known_frame(Mode::Tcp, frame, unit_id, verdict))
}

fn recognise_rtu(frame: &[u8]) -> Option<KnownFrame> {
    if let Some(adu) = Mode::Rtu.decode(frame).filter(|adu| adu.unit_id() != 0) {
        return Some(known_frame(Mode::Rtu, frame, adu.unit_id(), judge(adu.pdu())));
    }
    // Without a checksum to go by, only bytes that begin as the reply to a probe count as a frame.
    let start = frame.windows(3).take(2).position(|start| matches!(start, [_, 0x03, 2 | 4] | [_, 0x83, 1..=11]))?;
    let frame = &frame[start..];
    let length = Mode::Rtu.frame_length(pdu::reply_length(&frame[1..])?);
    let reason = if frame.len() < length { "it is too short" } else { "its checksum (CRC) is wrong" };
    Some(known_frame(Mode::Rtu, frame, frame[0], Verdict::Damaged(reason)))
}

fn recognise_ascii(frame: &[u8]) -> Option<KnownFrame> {
    let unit_id = Mode::Ascii.decode(frame)?.unit_id();
    let advice = "A scan does not ask in that framing. \
        Configure the unit with `framing: ascii`, and with `data_bits` and `parity` unless it has 7 bits and even parity";
    Some(known_frame(Mode::Ascii, frame, unit_id, Verdict::Unscannable(advice)))
}

/// How a unit has answered the read. Even an exception shows that it is there.
#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Data,
    /// The exceptions 1 to 3, which find fault with the request.
    Refusal(u8),
    /// Any other exception. Some servers give one for a unit that they do not have.
    Failure(u8),
    FromGateway,
}

/// What has come for [`RESERVED_UNIT_ID`].
#[derive(Clone, Copy, PartialEq)]
enum Reserved {
    Unasked,
    Unanswered,
    Answered(Answer),
}

/// What the probes of one framing have learnt about the other end.
struct Server {
    reserved: Reserved,
    has_unit: bool,
}

struct UnitProbe {
    mode: Mode,
    unit_id: u8,
    /// The port implies this mode, so the configuration need not name it.
    is_default_mode: bool,
    server: Arc<Mutex<Server>>,
    /// The unit's own answer, while the reserved id is asked.
    answer: Option<Answer>,
}

impl UnitProbe {
    fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn asked_id(&self) -> u8 {
        if self.answer.is_some() { RESERVED_UNIT_ID } else { self.unit_id }
    }

    fn parse_answer(&self, frame: &[u8]) -> Option<Answer> {
        let adu = self.mode.decode(frame).filter(|adu| adu.unit_id() == self.asked_id())?;
        Some(match (pdu::parse_response(&FIRST_REGISTER.read_request(), adu.pdu())?, adu.pdu()) {
            (Err(exception), _) if exception.is_from_gateway() => Answer::FromGateway,
            (Err(exception), &[_, code]) if !exception.may_pass() => Answer::Refusal(code),
            (Err(_), &[_, code]) => Answer::Failure(code),
            _ => Answer::Data,
        })
    }

    /// Decides whether an answer shows a unit that has not been listed yet.
    fn conclude(&self, answer: Answer) -> ProbeResult {
        let mut server = self.server();
        let is_for_any_id = server.reserved == Reserved::Answered(answer);
        // A server takes 0 for itself, and a gateway for one of its units.
        let is_listed = server.has_unit && (is_for_any_id || self.unit_id == 0);
        if is_listed || (is_for_any_id && matches!(answer, Answer::Failure(_))) {
            return ProbeResult::Absent;
        }
        server.has_unit = true;
        let mut identity = "a Modbus unit".to_owned();
        if is_for_any_id {
            identity += " that answers to every unit id";
        }
        if let Answer::Refusal(code) | Answer::Failure(code) = answer {
            identity += &format!(", with exception {code} for holding register 0");
        }
        let mut settings = vec![("address", self.unit_id.into())];
        if !self.is_default_mode {
            settings.push(("framing", serde_json::json!(self.mode)));
        }
        ProbeResult::Found(FoundDevice {
            address: self.address(),
            // A server that refuses every id may yet give data for one.
            is_alone: is_for_any_id && answer == Answer::Data,
            settings,
            identity,
            to_do: Some(
                "add its `model`: a name from `fieldbridge models`, or a description's file. `scan --registers 0-199` shows what it has",
            ),
        })
    }
}

impl Probe for UnitProbe {
    fn address(&self) -> String {
        self.unit_id.to_string()
    }

    fn request(&self) -> Vec<u8> {
        let transaction_id = self.asked_id().into();
        self.mode.encode(transaction_id, self.asked_id(), &FIRST_REGISTER.read_request())
    }

    fn handle_frame(&mut self, frame: Option<&[u8]>) -> ProbeResult {
        let answer = frame.and_then(|frame| self.parse_answer(frame));
        if frame.is_some() && answer.is_none() {
            return ProbeResult::Nothing;
        }
        if let Some(own_answer) = self.answer.take() {
            self.server().reserved = answer.map_or(Reserved::Unanswered, Reserved::Answered);
            return self.conclude(own_answer);
        }
        let reserved = self.server().reserved;
        match answer {
            None => ProbeResult::Nothing,
            Some(Answer::FromGateway) => ProbeResult::Absent,
            Some(_) if reserved == Reserved::Unasked => {
                self.answer = answer;
                ProbeResult::Continue
            }
            Some(answer) => self.conclude(answer),
        }
    }
}
