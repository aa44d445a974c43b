//! Reads and writes MQTT packets for the model broker.
//! It shares no code with the bridge's client, so they can disagree.

use bytes::{Buf, BufMut, Bytes, BytesMut};

// These are the first bytes of the packets that the broker sends.
pub const CONNACK: u8 = 0x20;
const PUBLISH: u8 = 0x30;
pub const PUBACK: u8 = 0x40;
pub const SUBACK: u8 = 0x90;
pub const UNSUBACK: u8 = 0xb0;
pub const PINGRESP: u8 = 0xd0;
pub const DISCONNECT: u8 = 0xe0;
pub const DUP_FLAG: u8 = 0x08;

#[derive(Clone, Default)]
pub struct Message {
    pub topic: String,
    pub payload: String,
    pub retain: bool,
}

/// One topic filter of a SUBSCRIBE, with its options.
#[derive(Clone)]
pub struct Filter {
    pub text: String,
    pub qos_1: bool,
    pub keeps_retain_flag: bool,
}

/// A packet from a client. Each `u16` is a packet id.
pub enum Packet {
    Connect { is_v5: bool, client_id: String, will: Option<Message> },
    Publish(Option<u16>, Message),
    Subscribe(u16, Vec<Filter>),
    Unsubscribe(u16, Vec<String>),
    PubAck,
    PingReq,
    Disconnect,
}

fn read_varint(bytes: &mut impl Buf) -> Option<usize> {
    let mut value = 0;
    for shift in [0, 7, 14, 21] {
        let byte = bytes.try_get_u8().ok()?;
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(value)
}

fn read_string(body: &mut Bytes) -> String {
    let count = body.get_u16().into();
    String::from_utf8(body.split_to(count).into()).unwrap()
}

fn skip_properties(body: &mut Bytes, is_v5: bool) {
    let count = if is_v5 { read_varint(body).unwrap() } else { 0 };
    body.advance(count);
}

impl Packet {
    /// Removes the next packet from `input` and returns it, if all of it has arrived.
    pub fn parse(input: &mut BytesMut, is_v5: bool) -> Option<Self> {
        let (&header, mut rest) = input.split_first()?;
        let size = read_varint(&mut rest).filter(|size| *size <= rest.len())?;
        input.advance(input.len() - rest.len());
        let body = &mut input.split_to(size).freeze();
        Some(match header >> 4 {
            1 => Self::parse_connect(body),
            3 => {
                let topic = read_string(body);
                let has_id = header & 6 != 0;
                let id = if has_id { Some(body.get_u16()) } else { None };
                skip_properties(body, is_v5);
                let payload = String::from_utf8_lossy(body).into();
                Self::Publish(id, Message { topic, payload, retain: header & 1 == 1 })
            }
            4 => Self::PubAck,
            8 => {
                let id = body.get_u16();
                skip_properties(body, is_v5);
                let mut filters = Vec::new();
                while body.has_remaining() {
                    let text = read_string(body);
                    let options = body.get_u8();
                    filters.push(Filter { text, qos_1: options & 3 != 0, keeps_retain_flag: options & 8 != 0 });
                }
                Self::Subscribe(id, filters)
            }
            10 => {
                let id = body.get_u16();
                skip_properties(body, is_v5);
                let mut filters = Vec::new();
                while body.has_remaining() {
                    filters.push(read_string(body));
                }
                Self::Unsubscribe(id, filters)
            }
            12 => Self::PingReq,
            14 => Self::Disconnect,
            other => panic!("the bridge sent a packet of kind {other}"),
        })
    }

    fn parse_connect(body: &mut Bytes) -> Self {
        let _protocol_name = read_string(body);
        let is_v5 = body.get_u8() == 5;
        let flags = body.get_u8();
        let _keep_alive = body.get_u16();
        skip_properties(body, is_v5);
        let client_id = read_string(body);
        let mut will = None;
        if flags & 4 != 0 {
            skip_properties(body, is_v5);
            will = Some(Message { topic: read_string(body), payload: read_string(body), retain: flags & 0x20 != 0 });
        }
        Self::Connect { is_v5, client_id, will }
    }
}

/// Returns a whole packet: its first byte, the length of its body, and the body.
pub fn packet(header: u8, body: &[u8]) -> Vec<u8> {
    let mut bytes = vec![header];
    let mut remaining = body.len();
    while remaining >= 0x80 {
        bytes.push(remaining as u8 | 0x80);
        remaining >>= 7;
    }
    [&bytes, &[remaining as u8][..], body].concat()
}

/// Returns a PUBLISH, which is at QoS 1 if it has a packet id.
pub fn publish(message: &Message, id: Option<u16>, is_v5: bool) -> Vec<u8> {
    let mut body = Vec::new();
    body.put_u16(message.topic.len() as u16);
    body.put(message.topic.as_bytes());
    body.extend(id.iter().flat_map(|id| id.to_be_bytes()));
    if is_v5 {
        // The packet has no properties, so their length is 0.
        body.put_u8(0);
    }
    body.put(message.payload.as_bytes());
    packet(PUBLISH | u8::from(id.is_some()) << 1 | u8::from(message.retain), &body)
}
