//! MQTT as the model broker reads and writes it. It shares no code with the bridge's reader.

use bytes::{Buf, BufMut, Bytes, BytesMut};

#[derive(Clone, Default)]
pub struct Message {
    pub topic: String,
    pub payload: String,
    pub retain: bool,
}

#[derive(Clone)]
pub struct Filter {
    pub text: String,
    pub qos_1: bool,
    pub keeps_retain_flag: bool,
}

pub enum Packet {
    Connect { is_v5: bool, client_id: String, will: Option<Message> },
    Publish(Option<u16>, Message),
    Subscribe(u16, Vec<Filter>),
    Unsubscribe(u16, Vec<String>),
    Acknowledge,
    Ping,
    Disconnect,
}

fn length(bytes: &mut impl Buf) -> Option<usize> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = bytes.try_get_u8().ok()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    Some(length)
}

fn text(body: &mut Bytes) -> String {
    let count = body.get_u16().into();
    String::from_utf8(body.split_to(count).into()).unwrap()
}

fn skip_properties(body: &mut Bytes, is_v5: bool) {
    let count = if is_v5 { length(body).unwrap() } else { 0 };
    body.advance(count);
}

impl Packet {
    pub fn take(input: &mut BytesMut, is_v5: bool) -> Option<Self> {
        let (&header, mut rest) = input.split_first()?;
        let size = length(&mut rest).filter(|size| *size <= rest.len())?;
        input.advance(input.len() - rest.len());
        let body = &mut input.split_to(size).freeze();
        Some(match header >> 4 {
            1 => Self::connect(body),
            3 => {
                let (topic, id) = (text(body), (header & 6 != 0).then(|| body.get_u16()));
                skip_properties(body, is_v5);
                Self::Publish(
                    id,
                    Message { topic, payload: String::from_utf8_lossy(body).into(), retain: header & 1 == 1 },
                )
            }
            4 => Self::Acknowledge,
            8 => {
                let id = body.get_u16();
                skip_properties(body, is_v5);
                let filter = |(text, options): (String, u8)| Filter {
                    text,
                    qos_1: options & 3 != 0,
                    keeps_retain_flag: options & 8 != 0,
                };
                let filters = std::iter::from_fn(|| body.has_remaining().then(|| (text(body), body.get_u8())));
                Self::Subscribe(id, filters.map(filter).collect())
            }
            10 => {
                let id = body.get_u16();
                skip_properties(body, is_v5);
                Self::Unsubscribe(id, std::iter::from_fn(|| body.has_remaining().then(|| text(body))).collect())
            }
            12 => Self::Ping,
            14 => Self::Disconnect,
            other => panic!("the bridge sent a packet of kind {other}"),
        })
    }

    fn connect(body: &mut Bytes) -> Self {
        let (_name, is_v5, flags, _keep_alive) = (text(body), body.get_u8() == 5, body.get_u8(), body.get_u16());
        skip_properties(body, is_v5);
        let client_id = text(body);
        let will = (flags & 4 != 0).then(|| {
            skip_properties(body, is_v5);
            Message { topic: text(body), payload: text(body), retain: flags & 0x20 != 0 }
        });
        Self::Connect { is_v5, client_id, will }
    }
}

pub fn packet(header: u8, body: &[u8]) -> Vec<u8> {
    let (mut bytes, mut left) = (vec![header], body.len());
    while left >= 0x80 {
        bytes.push(left as u8 | 0x80);
        left >>= 7;
    }
    [&bytes, &[left as u8][..], body].concat()
}

pub fn publish(message: &Message, id: Option<u16>, is_v5: bool) -> Vec<u8> {
    let mut body = Vec::new();
    body.put_u16(message.topic.len() as u16);
    body.put(message.topic.as_bytes());
    body.extend(id.iter().flat_map(|id| id.to_be_bytes()));
    if is_v5 {
        // The length of its properties.
        body.put_u8(0);
    }
    body.put(message.payload.as_bytes());
    packet(0x30 | u8::from(id.is_some()) << 1 | u8::from(message.retain), &body)
}
