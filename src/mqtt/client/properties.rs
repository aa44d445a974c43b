//! The fields of a packet from the broker, and MQTT 5's properties among them.
//!
//! A sender chooses a message's properties. So none of them is an error here unless its length is wrong.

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

/// A variable byte integer and how many bytes it takes; `None` until all of it is there.
pub fn length(bytes: &[u8]) -> Result<Option<(usize, usize)>, ConnectionError> {
    let Some(last) = bytes.iter().take(4).position(|byte| byte & 0x80 == 0) else {
        return if bytes.len() < 4 { Ok(None) } else { Err(ConnectionError::NotMqtt) };
    };
    let value = bytes[..=last].iter().rev().fold(0, |value, byte| value << 7 | usize::from(byte & 0x7f));
    Ok(Some((value, last + 1)))
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |value, byte| value << 8 | u32::from(*byte))
}

/// What is still to be read of a packet's body.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], ConnectionError> {
        self.0.split_off(..count).ok_or(ConnectionError::NotMqtt)
    }

    pub fn two_bytes(&mut self) -> Result<u16, ConnectionError> {
        Ok(number(self.take(2)?) as u16)
    }

    /// A string or binary data.
    pub fn counted(&mut self) -> Result<&'a [u8], ConnectionError> {
        let count = self.two_bytes()?;
        self.take(count.into())
    }

    fn variable(&mut self) -> Result<usize, ConnectionError> {
        let (value, size) = length(self.0)?.ok_or(ConnectionError::NotMqtt)?;
        self.take(size)?;
        Ok(value)
    }

    /// A packet may end where its properties would begin.
    pub fn properties(&mut self) -> Result<Properties<'a>, ConnectionError> {
        let size = if self.0.is_empty() { 0 } else { self.variable()? };
        let mut list = Fields(self.take(size)?);
        let mut found = Vec::new();
        while let Some(&id) = list.0.split_off_first() {
            let value = match id {
                0x01 | 0x17 | 0x19 | 0x24 | 0x25 | 0x28..=0x2a => list.take(1)?,
                0x13 | 0x21..=0x23 => list.take(2)?,
                0x02 | 0x11 | 0x18 | 0x27 => list.take(4)?,
                0x03 | 0x08 | 0x09 | 0x12 | 0x15 | 0x16 | 0x1a | 0x1c | 0x1f => list.counted()?,
                0x0b => list.variable().map(|_| &[])?,
                USER_PROPERTY => list.counted().and_then(|_name| list.counted())?,
                _ => return Err(ConnectionError::NotMqtt),
            };
            found.push((id, value));
        }
        Ok(Properties(found))
    }
}

#[derive(Default)]
pub struct Properties<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Properties<'a> {
    pub fn bytes(&self, id: u8) -> Option<&'a [u8]> {
        self.0.iter().find(|(known, _)| *known == id).map(|(_, value)| *value)
    }

    pub fn number(&self, id: u8) -> Option<u32> {
        self.bytes(id).map(number)
    }

    pub fn text(&self, id: u8) -> Option<String> {
        self.bytes(id).map(|bytes| String::from_utf8_lossy(bytes).into_owned())
    }
}
