//! Builds and parses protocol data units (PDUs): a function code and its data, without any framing.
//!
//! The names are those of the Modbus Application Protocol Specification.

use std::fmt;

const READ_COILS: u8 = 1;
const READ_DISCRETE_INPUTS: u8 = 2;
const READ_HOLDING_REGISTERS: u8 = 3;
const READ_INPUT_REGISTERS: u8 = 4;
const WRITE_SINGLE_COIL: u8 = 5;
const WRITE_SINGLE_REGISTER: u8 = 6;
const WRITE_MULTIPLE_COILS: u8 = 15;
const WRITE_MULTIPLE_REGISTERS: u8 = 16;

// Only a raw frame can use these function codes. They are known so that the end of their replies can be found.
const READ_EXCEPTION_STATUS: u8 = 7;
const DIAGNOSTICS: u8 = 8;
const GET_COMM_EVENT_COUNTER: u8 = 11;
const GET_COMM_EVENT_LOG: u8 = 12;
const REPORT_SERVER_ID: u8 = 17;
const READ_FILE_RECORD: u8 = 20;
const WRITE_FILE_RECORD: u8 = 21;
const MASK_WRITE_REGISTER: u8 = 22;
const READ_WRITE_MULTIPLE_REGISTERS: u8 = 23;

/// An exception reply has its request's function code with this bit set.
const EXCEPTION_FLAG: u8 = 0x80;
/// The value with which Write Single Coil switches a coil on.
const COIL_ON: u16 = 0xff00;
const MAX_PDU_LENGTH: usize = 253;
/// The reply to a write repeats the request's function code, its address, and its value or quantity.
const WRITE_REPLY_LENGTH: usize = 5;
/// The reply to a read has its function code and a byte count before its data.
const READ_REPLY_HEADER: usize = 2;

/// One of the four tables of a unit's data. Its number is the function code that reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Table {
    Coil = READ_COILS,
    Discrete = READ_DISCRETE_INPUTS,
    Holding = READ_HOLDING_REGISTERS,
    Input = READ_INPUT_REGISTERS,
}

impl Table {
    pub const ALL: [Self; 4] = [Self::Coil, Self::Discrete, Self::Holding, Self::Input];

    /// The table's key in a description.
    pub fn name(self) -> &'static str {
        match self {
            Self::Coil => "coil",
            Self::Discrete => "discrete",
            Self::Holding => "holding",
            Self::Input => "input",
        }
    }

    /// Whether an address holds one bit, rather than a register of 16 bits.
    pub fn has_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }

    pub fn is_writable(self) -> bool {
        matches!(self, Self::Coil | Self::Holding)
    }
}

/// A range of addresses in one table, including `last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AddressRange {
    pub table: Table,
    pub first: u16,
    pub last: u16,
}

impl AddressRange {
    /// The quantity of coils or registers.
    pub fn quantity(self) -> usize {
        usize::from(self.last - self.first) + 1
    }

    /// The smallest range that covers both.
    pub fn union(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last), ..self }
    }

    /// Whether all of `other` lies within this range.
    pub fn contains(self, other: Self) -> bool {
        self.table == other.table && self.union(other) == self
    }

    /// The byte count in the reply to a read of this range.
    pub fn byte_count(self) -> usize {
        if self.table.has_bits() { self.quantity().div_ceil(8) } else { self.quantity() * 2 }
    }

    /// The request that reads this range.
    pub fn read_request(self) -> Vec<u8> {
        simple_request(self.table as u8, self.first, self.quantity() as u16)
    }

    /// The bytes of `part` in the data of the reply to a read of this range. A bit is given as a register of 0 or 1.
    pub fn extract(self, part: Self, data: &[u8]) -> Option<&[u8]> {
        let offset = usize::from(part.first.checked_sub(self.first)?);
        if self.table.has_bits() {
            let byte = data.get(offset / 8)?;
            let is_set = byte & (1 << (offset % 8)) != 0;
            return Some(if is_set { &[0, 1] } else { &[0, 0] });
        }
        data.get(offset * 2..(offset + part.quantity()) * 2)
    }

    /// The request that writes `data`, which has the form that [`Self::extract`] gives, to this range.
    /// With `is_multiple`, even one coil or register is written with the function code for several.
    pub fn write_request(self, data: &[u8], is_multiple: bool) -> Vec<u8> {
        let is_on = data.iter().any(|byte| *byte != 0);
        match (self.table, data) {
            (Table::Coil, _) if is_multiple => write_multiple(WRITE_MULTIPLE_COILS, self.first, 1, &[is_on.into()]),
            (Table::Coil, _) => simple_request(WRITE_SINGLE_COIL, self.first, if is_on { COIL_ON } else { 0 }),
            (_, &[high, low]) if !is_multiple => {
                simple_request(WRITE_SINGLE_REGISTER, self.first, u16::from_be_bytes([high, low]))
            }
            _ => write_multiple(WRITE_MULTIPLE_REGISTERS, self.first, self.quantity() as u16, data),
        }
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.table.name(), self.first)?;
        if self.first == self.last { Ok(()) } else { write!(f, " to {}", self.last) }
    }
}

/// A request of the most common form: a function code, an address, and a value or a quantity.
pub fn simple_request(function_code: u8, address: u16, word: u16) -> Vec<u8> {
    [&[function_code][..], &address.to_be_bytes(), &word.to_be_bytes()].concat()
}

fn write_multiple(function_code: u8, address: u16, quantity: u16, data: &[u8]) -> Vec<u8> {
    let mut request = simple_request(function_code, address, quantity);
    request.push(data.len() as u8);
    request.extend(data);
    request
}

/// Whether these bytes begin with a request's function code, and fit into a PDU.
pub fn is_valid_request(request: &[u8]) -> bool {
    request.len() <= MAX_PDU_LENGTH && matches!(request, [1..EXCEPTION_FLAG, ..])
}

/// Whether a request reads one of the four tables, and so changes nothing.
pub fn is_read(request: &[u8]) -> bool {
    matches!(request, [READ_COILS..=READ_INPUT_REGISTERS, _, _, _, _])
}

/// The exception code with which a unit or its gateway refuses a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exception(u8);

impl Exception {
    pub const ILLEGAL_FUNCTION: Self = Self(1);
    const ILLEGAL_DATA_ADDRESS: Self = Self(2);
    const ILLEGAL_DATA_VALUE: Self = Self(3);
    const SERVER_DEVICE_FAILURE: Self = Self(4);
    /// The unit has accepted the request, but needs a long time to carry it out.
    pub const ACKNOWLEDGE: Self = Self(5);
    const SERVER_DEVICE_BUSY: Self = Self(6);
    const MEMORY_PARITY_ERROR: Self = Self(8);
    pub const GATEWAY_PATH_UNAVAILABLE: Self = Self(10);
    pub const GATEWAY_TARGET_FAILED_TO_RESPOND: Self = Self(11);

    /// Whether a read of fewer addresses might succeed.
    pub fn may_depend_on_range(self) -> bool {
        matches!(self, Self::ILLEGAL_DATA_ADDRESS | Self::ILLEGAL_DATA_VALUE | Self::SERVER_DEVICE_FAILURE)
    }

    /// Whether the same request may succeed a moment later, because the unit has found no fault in the request itself.
    pub fn may_pass(self) -> bool {
        !matches!(self, Self::ILLEGAL_FUNCTION | Self::ILLEGAL_DATA_ADDRESS | Self::ILLEGAL_DATA_VALUE)
    }

    /// Whether the exception may pass, and does not point to one of the addresses.
    pub fn is_busy(self) -> bool {
        self.may_pass() && !self.may_depend_on_range()
    }

    /// Whether a gateway has answered, and not the unit behind it.
    pub fn is_from_gateway(self) -> bool {
        matches!(self, Self::GATEWAY_PATH_UNAVAILABLE | Self::GATEWAY_TARGET_FAILED_TO_RESPOND)
    }
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let meaning = match *self {
            Self::ILLEGAL_FUNCTION => {
                "it does not have this function (illegal function); for a write, try another `write_function`"
            }
            Self::ILLEGAL_DATA_ADDRESS => "it has no such address (illegal data address); addresses count from 0",
            Self::ILLEGAL_DATA_VALUE => "it does not take this value or count (illegal data value)",
            Self::SERVER_DEVICE_FAILURE => "it has failed to do it (server device failure)",
            Self::ACKNOWLEDGE => "it has begun, and needs more time (acknowledge)",
            Self::SERVER_DEVICE_BUSY => "it is busy (server device busy)",
            Self::MEMORY_PARITY_ERROR => "its memory is damaged (memory parity error)",
            Self::GATEWAY_PATH_UNAVAILABLE => "the gateway has no way to this unit (gateway path unavailable)",
            Self::GATEWAY_TARGET_FAILED_TO_RESPOND => "the unit behind the gateway did not answer",
            _ => "see its manual",
        };
        write!(f, "exception {}: {meaning}", self.0)
    }
}

/// What has come of a read.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Data(Vec<u8>),
    Refusal(Exception),
    /// Nothing has come, or a gateway has said so.
    Silence,
}

impl Answer {
    pub fn new(response: Result<Vec<u8>, Exception>) -> Self {
        match response {
            Ok(data) => Self::Data(data),
            Err(exception) if exception.is_from_gateway() => Self::Silence,
            Err(exception) => Self::Refusal(exception),
        }
    }

    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Refusal(exception) if exception.is_busy())
    }

    /// Whether the read has failed, and may succeed a moment later.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Data(_) => false,
            Self::Refusal(exception) => exception.may_pass(),
            Self::Silence => true,
        }
    }
}

/// The exception in a reply, if that is an exception reply.
pub fn parse_exception(reply: &[u8]) -> Option<Exception> {
    if let [EXCEPTION_FLAG..=0xff, code] = *reply { Some(Exception(code)) } else { None }
}

/// The byte count that the reply to a read must have, or `None` if the request is not a read.
pub fn reply_byte_count(request: &[u8]) -> Option<usize> {
    let [function_code, _, _, high, low] = *request else { return None };
    let quantity = usize::from(u16::from_be_bytes([high, low]));
    match function_code {
        READ_COILS | READ_DISCRETE_INPUTS => Some(quantity.div_ceil(8)),
        READ_HOLDING_REGISTERS | READ_INPUT_REGISTERS => Some(quantity * 2),
        _ => None,
    }
}

/// Whether a request writes coils or registers, and has the form that the specification gives such a write.
fn is_standard_write(request: &[u8]) -> bool {
    matches!(
        request,
        [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER, _, _, _, _]
            | [WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS, _, _, _, _, _, ..]
    )
}

/// The length of the reply to a request, or `None` if the request is neither a read nor a write of a table.
pub fn expected_reply_length(request: &[u8]) -> Option<usize> {
    let of_read = reply_byte_count(request).map(|byte_count| READ_REPLY_HEADER + byte_count);
    of_read.or(is_standard_write(request).then_some(WRITE_REPLY_LENGTH))
}

/// The length of the longest reply that a request can get.
pub fn max_reply_length(request: &[u8]) -> usize {
    expected_reply_length(request).unwrap_or(MAX_PDU_LENGTH)
}

/// The data or the exception in a reply, or `None` if anything in the reply does not fit the request.
pub fn parse_response<'a>(request: &[u8], reply: &'a [u8]) -> Option<Result<&'a [u8], Exception>> {
    let function_code = *request.first()?;
    let (&reply_code, rest) = reply.split_first()?;
    if reply_code == function_code | EXCEPTION_FLAG {
        return parse_exception(reply).map(Err);
    }
    if reply_code != function_code {
        return None;
    }
    if let Some(expected_count) = reply_byte_count(request) {
        let (&byte_count, data) = rest.split_first()?;
        let has_right_length = usize::from(byte_count) == expected_count && data.len() == expected_count;
        return has_right_length.then_some(Ok(data));
    }
    if is_standard_write(request) {
        let repeats_request = request.get(..WRITE_REPLY_LENGTH) == Some(reply);
        return repeats_request.then_some(Ok(&[]));
    }
    Some(Ok(rest))
}

/// The length of the reply that begins with these bytes, if its function code and byte count give that.
pub fn reply_length(start: &[u8]) -> Option<usize> {
    let (&function_code, rest) = start.split_first()?;
    match function_code {
        READ_COILS..=READ_INPUT_REGISTERS
        | GET_COMM_EVENT_LOG
        | REPORT_SERVER_ID
        | READ_FILE_RECORD
        | WRITE_FILE_RECORD
        | READ_WRITE_MULTIPLE_REGISTERS => rest.first().map(|byte_count| READ_REPLY_HEADER + usize::from(*byte_count)),
        WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER | WRITE_MULTIPLE_COILS | WRITE_MULTIPLE_REGISTERS => {
            Some(WRITE_REPLY_LENGTH)
        }
        DIAGNOSTICS | GET_COMM_EVENT_COUNTER => Some(5),
        MASK_WRITE_REGISTER => Some(7),
        READ_EXCEPTION_STATUS => Some(2),
        // No exception has the code 0. If one had, the everyday data FF FF 00 00 00 would be one with a correct CRC.
        EXCEPTION_FLAG..=0xff if matches!(rest, [1..=0xff, ..]) => Some(2),
        _ => None,
    }
}
