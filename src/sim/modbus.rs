//! A simulated Modbus unit, in which every address holds 0 until it is set.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::{Device, Output, parse, unknown_control};

const CONTROLS: &str = "coil|discrete|holding|input ADDRESS VALUE…, hole TABLE ADDRESS, stuck TABLE ADDRESS, \
    framing rtu|ascii|tcp, limit COUNT [EXCEPTION], whole TABLE ADDRESS COUNT [EXCEPTION], \
    refuse FUNCTION EXCEPTION [TIMES], answer REQUEST REPLY, timers, sparse [silent]";
const TABLES: [&str; 4] = ["coil", "discrete", "holding", "input"];
/// With the control `timers`, function 5 at this address plus N switches coil N on, for a time in tenths of a second.
const TIMED_COILS: u16 = 0x0200;
const MAX_BUFFER_BYTES: usize = 600;

// A table is named by the function that reads it.
const COILS: u8 = 1;
const DISCRETE_INPUTS: u8 = 2;
const HOLDING_REGISTERS: u8 = 3;
const INPUT_REGISTERS: u8 = 4;

const WRITE_SINGLE_COIL: u8 = 5;
const WRITE_SINGLE_REGISTER: u8 = 6;
const WRITE_MULTIPLE_COILS: u8 = 15;
const WRITE_MULTIPLE_REGISTERS: u8 = 16;

const ILLEGAL_FUNCTION: u8 = 1;
const ILLEGAL_DATA_ADDRESS: u8 = 2;
const ILLEGAL_DATA_VALUE: u8 = 3;

const MAX_READ_BITS: u16 = 2000;
const MAX_READ_REGISTERS: u16 = 125;
const MAX_WRITE_BITS: u16 = 1968;
const MAX_WRITE_REGISTERS: u16 = 123;
const MAX_PDU_BYTES: usize = 253;

/// The location of a bit or a register: its table, given as the function that reads it, and its address.
pub type Location = (u8, u16);

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

/// What a unit does about an address that has not been set.
#[derive(Clone, Copy, Default, PartialEq)]
enum UnsetAddresses {
    #[default]
    HoldZero,
    Refused,
    Ignored,
}

/// One Modbus server.
#[derive(Default)]
pub struct Unit {
    address: u8,
    /// Unless a control has chosen it, the framing is TCP where the simulator listens on a port, and RTU elsewhere.
    framing: Option<Framing>,
    buffer: Vec<u8>,
    values: HashMap<Location, u16>,
    /// The names under which writes are logged.
    names: HashMap<Location, String>,
    /// The locations that do not exist. A request that touches one gets an exception.
    holes: HashSet<Location>,
    unset_addresses: UnsetAddresses,
    /// The locations that accept writes but do not change.
    stuck: HashSet<Location>,
    /// The largest count that a request may have, and the exception code for a larger one.
    limit: Option<(u16, u8)>,
    /// The tables that can be read in only one way.
    whole_reads: HashMap<u8, WholeRead>,
    /// The exception code for each function that is refused, and how many more times, unless that is for good.
    exceptions: HashMap<u8, (u8, Option<u32>)>,
    /// The replies to requests of the maker's own. Both are a function and its data.
    answers: HashMap<Vec<u8>, Vec<u8>>,
    has_timers: bool,
    /// Each timed coil, with the time at which it goes off.
    timers: Vec<(Instant, u16)>,
    /// Where the last write began, until [`Self::take_last_write`] is called.
    last_write: Option<Location>,
}

/// The only read of a table that is answered.
struct WholeRead {
    /// The first address and the count, as a request has them.
    fields: Vec<u8>,
    /// The exception code for any other read. Without one, that read is ignored.
    exception: Option<u8>,
}

/// A request whose checksum, if it has one, was right.
struct Request {
    /// The transaction and protocol ids on TCP, which the reply repeats. It is empty for the other framings.
    header: Vec<u8>,
    /// The unit's address, the function and its data.
    body: Vec<u8>,
}

pub(super) fn new(address: Option<&str>, _now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Unit::new(address.map_or(Ok(1), parse)?)))
}

fn crc(bytes: &[u8]) -> u16 {
    let mut crc = 0xffff;
    for byte in bytes {
        crc ^= u16::from(*byte);
        for _ in 0..8 {
            crc = if crc & 1 == 1 { (crc >> 1) ^ 0xa001 } else { crc >> 1 };
        }
    }
    crc
}

/// The sum from which the LRC of an ASCII frame is made. It is 0 for a frame that ends in its own correct LRC.
fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

/// Parses a 16-bit number in decimal, or in hex after `0x`.
fn parse_word(text: &str) -> Result<u16, String> {
    match text.strip_prefix("0x").and_then(|hex| u16::from_str_radix(hex, 16).ok()) {
        Some(word) => Ok(word),
        None => parse(text),
    }
}

fn parse_location(table: &str, address: &str) -> Result<Location, String> {
    let Some(index) = TABLES.iter().position(|name| *name == table) else { return unknown_control(CONTROLS) };
    Ok((index as u8 + 1, parse_word(address)?))
}

/// Parses a function and its data, in hex without spaces.
fn parse_pdu(text: &str) -> Result<Vec<u8>, String> {
    let pdu = parse_hex(text.as_bytes()).filter(|pdu| pdu.len() <= MAX_PDU_BYTES);
    pdu.ok_or_else(|| format!("write a function and its data in hex, like 4201, and at most {MAX_PDU_BYTES} bytes"))
}

fn parse_hex(digits: &[u8]) -> Option<Vec<u8>> {
    digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}

/// Every tail of `buffer`, the longest first. A request may follow stray bytes.
fn tails(buffer: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..buffer.len()).map(|start| &buffer[start..])
}

fn parse_rtu(buffer: &[u8], answers: &HashMap<Vec<u8>, Vec<u8>>) -> Option<Request> {
    let expected_length = |frame: &[u8]| match frame {
        [_, WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS, _, _, _, _, byte_count, ..] => {
            9 + usize::from(*byte_count)
        }
        _ => 8,
    };
    let is_whole = |frame: &[u8]| match frame {
        [_, pdu @ .., _, _] if answers.contains_key(pdu) => true,
        _ => frame.len() == expected_length(frame),
    };
    let frame = tails(buffer).find(|frame| is_whole(frame) && crc(frame) == 0)?;
    Some(Request { header: Vec::new(), body: frame[..frame.len() - 2].to_vec() })
}

fn parse_ascii(buffer: &[u8]) -> Option<Request> {
    let digits = buffer.strip_suffix(b"\r\n")?.rsplit(|byte| *byte == b':').next()?;
    let bytes = parse_hex(digits)?;
    let (_lrc, body) = bytes.split_last()?;
    (sum(&bytes) == 0).then(|| Request { header: Vec::new(), body: body.to_vec() })
}

fn parse_tcp(buffer: &[u8]) -> Option<Request> {
    // The MBAP header has a transaction id, the protocol id 0, and the length of the rest.
    let frame = tails(buffer).find(|frame| matches!(frame, [_, _, 0, 0, 0, 2..=254, ..]))?;
    let is_complete = frame.len() == 6 + usize::from(frame[5]);
    is_complete.then(|| Request { header: frame[..4].to_vec(), body: frame[6..].to_vec() })
}

fn with_byte_count(data: Vec<u8>) -> Vec<u8> {
    [vec![data.len() as u8], data].concat()
}

impl Unit {
    pub fn new(address: u8) -> Self {
        Self { address, ..Self::default() }
    }

    pub fn get(&self, location: Location) -> u16 {
        self.values.get(&location).copied().unwrap_or(0)
    }

    pub fn set(&mut self, location: Location, word: u16) {
        self.values.insert(location, word);
    }

    /// Makes the addresses that are set from now on the only ones that exist.
    pub fn clear(&mut self) {
        self.values.clear();
        if self.unset_addresses == UnsetAddresses::HoldZero {
            self.unset_addresses = UnsetAddresses::Refused;
        }
    }

    /// Names a location for the log, unless it has a name already.
    pub fn set_name(&mut self, location: Location, name: &str) {
        self.names.entry(location).or_insert_with(|| name.into());
    }

    /// Where a write has begun since the last call, for a device that reacts to writes.
    pub fn take_last_write(&mut self) -> Option<Location> {
        self.last_write.take()
    }

    fn framing(&self) -> Framing {
        self.framing.unwrap_or(Framing::Rtu)
    }

    /// The request that ends with the buffer's last byte, if there is one.
    fn parse_request(&self) -> Option<Request> {
        match self.framing() {
            Framing::Rtu => parse_rtu(&self.buffer, &self.answers),
            Framing::Ascii => parse_ascii(&self.buffer),
            Framing::Tcp => parse_tcp(&self.buffer),
        }
    }

    fn frame_reply(&self, header: Vec<u8>, mut body: Vec<u8>) -> Vec<u8> {
        match self.framing() {
            Framing::Rtu => [&body[..], &crc(&body).to_le_bytes()].concat(),
            Framing::Tcp => [header, vec![0, body.len() as u8], body].concat(),
            Framing::Ascii => {
                let lrc = sum(&body).wrapping_neg();
                body.push(lrc);
                let digits: String = body.iter().map(|byte| format!("{byte:02X}")).collect();
                format!(":{digits}\r\n").into_bytes()
            }
        }
    }

    /// The locations that a request covers, or an exception code.
    fn locations(&self, table: u8, first: u16, count: u16, max_count: u16) -> Result<Vec<Location>, u8> {
        if !(1..=max_count).contains(&count) {
            return Err(ILLEGAL_DATA_VALUE);
        }
        if let Some((_, exception)) = self.limit.filter(|(limit, _)| count > *limit) {
            return Err(exception);
        }
        let last = first.checked_add(count - 1).ok_or(ILLEGAL_DATA_ADDRESS)?;
        let locations: Vec<_> = (first..=last).map(|address| (table, address)).collect();
        let is_sparse = self.unset_addresses != UnsetAddresses::HoldZero;
        let is_absent = |location| self.holes.contains(location) || (is_sparse && !self.values.contains_key(location));
        if locations.iter().any(is_absent) {
            return Err(ILLEGAL_DATA_ADDRESS);
        }
        Ok(locations)
    }

    fn read_bits(&self, table: u8, first: u16, count: u16) -> Result<Vec<u8>, u8> {
        let locations = self.locations(table, first, count, MAX_READ_BITS)?;
        let mut bytes = vec![0; locations.len().div_ceil(8)];
        for (bit, location) in locations.into_iter().enumerate() {
            bytes[bit / 8] |= u8::from(self.get(location) != 0) << (bit % 8);
        }
        Ok(bytes)
    }

    fn read_registers(&self, table: u8, first: u16, count: u16) -> Result<Vec<u8>, u8> {
        let locations = self.locations(table, first, count, MAX_READ_REGISTERS)?;
        Ok(locations.into_iter().flat_map(|location| self.get(location).to_be_bytes()).collect())
    }

    fn write(&mut self, table: u8, first: u16, values: &[u16], out: &mut Output) -> Result<(), u8> {
        let max_count = if table == COILS { MAX_WRITE_BITS } else { MAX_WRITE_REGISTERS };
        let locations = self.locations(table, first, values.len() as u16, max_count)?;
        self.last_write = Some((table, first));
        for (location, value) in locations.into_iter().zip(values) {
            let default_name = format!("{}_{}", TABLES[usize::from(table) - 1], location.1);
            let name = self.names.get(&location).unwrap_or(&default_name);
            out.log_action(format!("{} {name} {value}", self.address));
            self.timers.retain(|(_, coil)| (COILS, *coil) != location);
            if !self.stuck.contains(&location) {
                self.set(location, *value);
            }
        }
        Ok(())
    }

    /// The function and the data of the reply to a request, unless that is ignored.
    fn reply_to(&mut self, request: &[u8], out: &mut Output) -> Option<Vec<u8>> {
        let (&function, fields) = request.split_first()?;
        if let Some(reply) = self.answers.get(request) {
            return Some(reply.clone());
        }
        let result = if let Some((exception, times)) = self.exceptions.get_mut(&function)
            && *times != Some(0)
        {
            *times = times.map(|times| times - 1);
            Err(*exception)
        } else if let Some(whole) = self.whole_reads.get(&function).filter(|whole| whole.fields != fields) {
            Err(whole.exception?)
        } else {
            self.execute(function, fields, out)
        };
        Some(match result {
            Err(ILLEGAL_DATA_ADDRESS) if self.unset_addresses == UnsetAddresses::Ignored => return None,
            Ok(data) => [vec![function], data].concat(),
            Err(exception) => vec![function | 0x80, exception],
        })
    }

    /// Carries out a request. Returns what follows the function in the reply, or an exception code.
    fn execute(&mut self, function: u8, fields: &[u8], out: &mut Output) -> Result<Vec<u8>, u8> {
        let Some((head, rest)) = fields.split_first_chunk::<4>() else { return Err(ILLEGAL_DATA_VALUE) };
        let first = u16::from_be_bytes([head[0], head[1]]);
        // The second field is the value in a write of a single item, and the count in any other request.
        let value = u16::from_be_bytes([head[2], head[3]]);
        let count = value;
        // The data follows its byte count.
        let data = rest.get(1..).unwrap_or_default();
        match function {
            COILS | DISCRETE_INPUTS => return self.read_bits(function, first, count).map(with_byte_count),
            HOLDING_REGISTERS | INPUT_REGISTERS => {
                return self.read_registers(function, first, count).map(with_byte_count);
            }
            WRITE_SINGLE_COIL if self.has_timers && first >= TIMED_COILS => {
                let coil = first - TIMED_COILS;
                self.write(COILS, coil, &[1], out)?;
                self.timers.push((out.now + Duration::from_millis(100) * value.into(), coil));
            }
            WRITE_SINGLE_COIL if matches!(value, 0 | 0xff00) => {
                self.write(COILS, first, &[u16::from(value != 0)], out)?
            }
            WRITE_SINGLE_REGISTER => self.write(HOLDING_REGISTERS, first, &[value], out)?,
            WRITE_MULTIPLE_COILS if data.len() == usize::from(count).div_ceil(8) => {
                let bit_at = |bit: usize| u16::from((data[bit / 8] >> (bit % 8)) & 1);
                let bits: Vec<_> = (0..usize::from(count)).map(bit_at).collect();
                self.write(COILS, first, &bits, out)?;
            }
            WRITE_MULTIPLE_REGISTERS if data.len() == 2 * usize::from(count) => {
                let words: Vec<_> = data.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
                self.write(HOLDING_REGISTERS, first, &words, out)?;
            }
            WRITE_SINGLE_COIL | WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS => return Err(ILLEGAL_DATA_VALUE),
            _ => return Err(ILLEGAL_FUNCTION),
        }
        Ok(head.to_vec())
    }
}

impl Device for Unit {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        self.buffer.drain(..self.buffer.len().saturating_sub(MAX_BUFFER_BYTES));
        self.buffer.push(byte);
        let Some(request) = self.parse_request() else { return };
        let received = std::mem::take(&mut self.buffer);
        let [address, ref pdu @ ..] = request.body[..] else { return };
        if address != self.address {
            return;
        }
        out.log_request(&received);
        if let Some(reply) = self.reply_to(pdu, out) {
            out.send(self.frame_reply(request.header, [vec![address], reply].concat()));
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        for (_, coil) in self.timers.extract_if(.., |(ends_at, _)| *ends_at <= out.now) {
            self.values.insert((COILS, coil), 0);
        }
        self.timers.iter().map(|(ends_at, _)| *ends_at).min()
    }

    fn control(&mut self, words: &[&str], _out: &mut Output) -> Result<(), String> {
        match *words {
            ["framing", "rtu"] => self.framing = Some(Framing::Rtu),
            ["framing", "ascii"] => self.framing = Some(Framing::Ascii),
            ["framing", "tcp"] => self.framing = Some(Framing::Tcp),
            ["hole", table, address] => _ = self.holes.insert(parse_location(table, address)?),
            ["stuck", table, address] => _ = self.stuck.insert(parse_location(table, address)?),
            ["limit", count] => self.limit = Some((parse(count)?, ILLEGAL_DATA_VALUE)),
            ["limit", count, exception] => self.limit = Some((parse(count)?, parse(exception)?)),
            ["whole", table, address, count, ref exception @ ..] => {
                let (table, first) = parse_location(table, address)?;
                let fields = [first.to_be_bytes(), parse_word(count)?.to_be_bytes()].concat();
                let exception = exception.first().copied().map(parse).transpose()?;
                self.whole_reads.insert(table, WholeRead { fields, exception });
            }
            ["refuse", function, exception, ref times @ ..] => {
                let times = times.first().copied().map(parse).transpose()?;
                self.exceptions.insert(parse(function)?, (parse(exception)?, times));
            }
            ["answer", request, reply] => _ = self.answers.insert(parse_pdu(request)?, parse_pdu(reply)?),
            ["sparse"] => self.unset_addresses = UnsetAddresses::Refused,
            ["sparse", "silent"] => self.unset_addresses = UnsetAddresses::Ignored,
            ["timers"] => {
                self.has_timers = true;
                self.timers.clear();
            }
            [table, address, ref values @ ..] if !values.is_empty() => {
                let (table, first) = parse_location(table, address)?;
                for (address, value) in (first..=u16::MAX).zip(values) {
                    self.holes.remove(&(table, address));
                    self.set((table, address), parse_word(value)?);
                }
            }
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    /// Moves every input register that has been set, up for ten seconds and then down for ten.
    fn wander(&mut self, second: u32, _out: &mut Output) {
        let step = if second % 20 < 10 { 1 } else { -1 };
        for ((table, _), value) in &mut self.values {
            if *table == INPUT_REGISTERS {
                *value = value.wrapping_add_signed(step);
            }
        }
    }

    fn handle_connect(&mut self, interface: char) {
        self.buffer.clear();
        if self.framing.is_none() && interface == 'S' {
            self.framing = Some(Framing::Tcp);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_has_at_most_123_registers() {
        for (count, expected) in [(123, &[0x10, 0, 0, 0, 123][..]), (124, &[0x90, ILLEGAL_DATA_VALUE])] {
            let request = [vec![0x10, 0, 0, 0, count, 2 * count], vec![0; 2 * usize::from(count)]].concat();
            assert_eq!(Unit::new(1).reply_to(&request, &mut Output::new(Instant::now())).unwrap(), expected);
        }
    }
}
