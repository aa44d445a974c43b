//! Reads the fields of a packet from the broker, including MQTT 5's properties.
//!
//! Whoever publishes a message chooses its properties, and must not be able to end our connection with them. So the
//! value of a property is an error only if its length is wrong.

use super::ConnectionError;

pub const MESSAGE_EXPIRY: u8 = 0x02;
pub const RESPONSE_TOPIC: u8 = 0x08;
pub const CORRELATION: u8 = 0x09;
pub const ASSIGNED_CLIENT_ID: u8 = 0x12;
pub const KEEP_ALIVE: u8 = 0x13;
pub const SERVER_REFERENCE: u8 = 0x1c;
pub const REASON_STRING: u8 = 0x1f;
pub const RECEIVE_MAXIMUM: u8 = 0x21;
pub const MAXIMUM_QOS: u8 = 0x24;
pub const RETAIN_AVAILABLE: u8 = 0x25;
const USER_PROPERTY: u8 = 0x26;
pub const MAXIMUM_PACKET_SIZE: u8 = 0x27;

/// Returns the value of a variable byte integer and its size in bytes, or `None` if it is incomplete.
pub fn parse_varint(bytes: &[u8]) -> Result<Option<(usize, usize)>, ConnectionError> {
    let Some(last) = bytes.iter().take(4).position(|byte| byte & 0x80 == 0) else {
        return if bytes.len() < 4 { Ok(None) } else { Err(ConnectionError::NotMqtt) };
    };
    let value = bytes[..=last].iter().rev().fold(0, |value, byte| value << 7 | usize::from(byte & 0x7f));
    Ok(Some((value, last + 1)))
}

fn big_endian(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |value, byte| value << 8 | u32::from(*byte))
}

/// The part of a packet's body that has not been read yet.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    fn read_bytes(&mut self, count: usize) -> Result<&'a [u8], ConnectionError> {
        self.0.split_off(..count).ok_or(ConnectionError::NotMqtt)
    }

    pub fn read_u16(&mut self) -> Result<u16, ConnectionError> {
        Ok(big_endian(self.read_bytes(2)?) as u16)
    }

    /// Reads a string or binary data, which begins with its length in two bytes.
    pub fn read_prefixed(&mut self) -> Result<&'a [u8], ConnectionError> {
        let count = self.read_u16()?;
        self.read_bytes(count.into())
    }

    fn read_varint(&mut self) -> Result<usize, ConnectionError> {
        let (value, size) = parse_varint(self.0)?.ok_or(ConnectionError::NotMqtt)?;
        self.read_bytes(size)?;
        Ok(value)
    }

    /// Reads a list of properties. The list is empty if the packet ends where the list would begin.
    pub fn read_properties(&mut self) -> Result<Properties<'a>, ConnectionError> {
        let size = if self.0.is_empty() { 0 } else { self.read_varint()? };
        let mut list = Fields(self.read_bytes(size)?);
        let mut found = Vec::new();
        while let Some(&id) = list.0.split_off_first() {
            // The id gives the type of the value, by section 2.2.2.2 of the MQTT 5 specification.
            let value = match id {
                0x01 | 0x17 | 0x19 | 0x24 | 0x25 | 0x28..=0x2a => list.read_bytes(1)?,
                0x13 | 0x21..=0x23 => list.read_bytes(2)?,
                0x02 | 0x11 | 0x18 | 0x27 => list.read_bytes(4)?,
                0x03 | 0x08 | 0x09 | 0x12 | 0x15 | 0x16 | 0x1a | 0x1c | 0x1f => list.read_prefixed()?,
                0x0b => list.read_varint().map(|_| &[])?,
                USER_PROPERTY => list.read_prefixed().and_then(|_name| list.read_prefixed())?,
                _ => return Err(ConnectionError::NotMqtt),
            };
            found.push((id, value));
        }
        Ok(Properties(found))
    }
}

/// The id and the raw value of each property of a packet.
#[derive(Default)]
pub struct Properties<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Properties<'a> {
    pub fn bytes(&self, id: u8) -> Option<&'a [u8]> {
        self.0.iter().find(|(known, _)| *known == id).map(|(_, value)| *value)
    }

    pub fn number(&self, id: u8) -> Option<u32> {
        self.bytes(id).map(big_endian)
    }

    pub fn text(&self, id: u8) -> Option<String> {
        self.bytes(id).map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }
}
