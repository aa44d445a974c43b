//! Splits the bytes from a broker into packets. A large payload is skipped as it arrives, and never held in memory.

use bytes::{Buf, Bytes, BytesMut};

use super::decode::{PUBLISH, QOS_FLAGS, RETAIN_FLAG};
use super::properties::parse_varint;
use super::{ConnectionError, Delivery, Incoming, Protocol};

/// The payload of a larger packet is skipped.
const MAX_KEPT_BYTES: usize = 64 << 10;
/// The limit on the size of a packet for the one topic on which a large message is allowed.
const MAX_LARGE_PACKET_BYTES: usize = 16 << 20;

pub struct PacketReader {
    protocol: Protocol,
    buffer: BytesMut,
    /// The message whose payload is being skipped, and how many bytes of its packet are still to be skipped.
    skipping: Option<(Delivery, usize)>,
    large_topic: Option<String>,
}

/// Where the parts of a PUBLISH end, counted from the start of its body.
struct Head {
    topic_end: usize,
    id_end: usize,
    properties_end: usize,
}

impl PacketReader {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, buffer: BytesMut::new(), skipping: None, large_topic: None }
    }

    /// Keeps the payload of a large retained message on this topic, instead of skipping it.
    pub fn allow_large_message(&mut self, topic: Option<String>) {
        self.large_topic = topic;
    }

    /// Whether part of a packet has arrived.
    pub fn is_inside_packet(&self) -> bool {
        !self.buffer.is_empty() || self.skipping.is_some()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns the next packet, or `None` if more bytes are needed.
    pub fn next(&mut self) -> Result<Option<Incoming>, ConnectionError> {
        if let Some((_, remaining)) = &mut self.skipping {
            let skipped = self.buffer.len().min(*remaining);
            self.buffer.advance(skipped);
            *remaining -= skipped;
            if *remaining > 0 {
                return Ok(None);
            }
            return Ok(self.skipping.take().map(|(message, _)| Incoming::Message(message)));
        }
        let Some((body_bytes, prefix)) = parse_varint(self.buffer.get(1..).unwrap_or_default())? else {
            return Ok(None);
        };
        let body_start = 1 + prefix;
        if body_bytes > MAX_KEPT_BYTES {
            let Some(head) = self.parse_head(body_start, body_bytes)? else { return Ok(None) };
            if !self.is_allowed_large(&head, body_start, body_bytes) {
                return self.start_skipping(&head, body_start, body_bytes);
            }
        }
        if self.buffer.len() < body_start + body_bytes {
            return Ok(None);
        }
        let packet = self.buffer.split_to(body_start + body_bytes).freeze();
        if body_bytes > MAX_KEPT_BYTES {
            // Copy the rest to a new buffer, or the large allocation would never be freed.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Incoming::parse(self.protocol, packet[0], packet.slice(body_start..)).map(Some)
    }

    /// Finds where the fields of a large packet end, which must be a PUBLISH. Returns `None` if more bytes are needed.
    fn parse_head(&self, body_start: usize, body_bytes: usize) -> Result<Option<Head>, ConnectionError> {
        if self.buffer[0] >> 4 != PUBLISH {
            return Err(ConnectionError::NotMqtt);
        }
        let body = &self.buffer[body_start..];
        let &[high, low, ..] = body else { return Ok(None) };
        let topic_end = 2 + usize::from(u16::from_be_bytes([high, low]));
        let has_id = self.buffer[0] & QOS_FLAGS != 0;
        let id_end = topic_end + if has_id { 2 } else { 0 };
        let Some(rest) = body.get(id_end..) else { return Ok(None) };
        let properties = if self.protocol == Protocol::V5 { parse_varint(rest)? } else { Some((0, 0)) };
        let Some((properties, prefix)) = properties else { return Ok(None) };
        let properties_end = id_end + prefix + properties;
        if properties_end > body_bytes {
            return Err(ConnectionError::NotMqtt);
        }
        Ok(Some(Head { topic_end, id_end, properties_end }))
    }

    fn is_allowed_large(&self, head: &Head, body_start: usize, body_bytes: usize) -> bool {
        let topic = &self.buffer[body_start..][2..head.topic_end];
        let is_retained = self.buffer[0] & RETAIN_FLAG != 0;
        let is_large_topic = self.large_topic.as_ref().is_some_and(|large| large.as_bytes() == topic);
        is_retained && is_large_topic && body_bytes <= MAX_LARGE_PACKET_BYTES
    }

    /// Parses the message without its payload, and skips the rest. Properties that are too large are skipped too.
    fn start_skipping(
        &mut self,
        head: &Head,
        body_start: usize,
        body_bytes: usize,
    ) -> Result<Option<Incoming>, ConnectionError> {
        let keeps_properties = head.properties_end - head.id_end <= MAX_KEPT_BYTES;
        let kept_end = if keeps_properties { head.properties_end } else { head.id_end };
        let Some(kept) = self.buffer[body_start..].get(..kept_end) else { return Ok(None) };
        let read = Delivery::parse(self.protocol, self.buffer[0], &Bytes::copy_from_slice(kept))?;
        let message = Delivery { size: body_bytes - kept_end, ..read };
        self.skipping = Some((message, body_start + body_bytes));
        self.next()
    }
}

/// Asserts that any bytes give the same packets whether they arrive at once or in pieces, in both versions of MQTT.
#[cfg(any(test, fuzzing))]
pub fn check_any_packets(wire: &[u8], piece: usize) {
    for protocol in [Protocol::V5, Protocol::V311] {
        let [whole, cut] = [usize::MAX, piece].map(|piece| {
            let (mut reader, mut packets) = (PacketReader::new(protocol), Vec::new());
            let ended = wire.chunks(piece).try_for_each(|chunk| {
                reader.push(chunk);
                while let Some(packet) = reader.next()? {
                    packets.push(packet);
                }
                Ok::<_, ConnectionError>(())
            });
            (packets, ended.is_ok())
        });
        assert_eq!(whole, cut);
    }
}

#[cfg(test)]
mod tests {
    use bytes::BufMut;
    use proptest::prelude::*;

    use super::super::{Limits, Outgoing, Publication, ReasonCode};
    use super::*;
    use crate::test_support::seeded;

    fn read(protocol: Protocol, bytes: &[u8]) -> Result<Option<Incoming>, ConnectionError> {
        let mut reader = PacketReader::new(protocol);
        reader.push(bytes);
        reader.next()
    }

    #[test]
    fn short_forms_and_unlisted_reason_codes_are_read() {
        let v5 = |bytes| read(Protocol::V5, bytes);
        assert!(matches!(v5(b"\xe0\x01\x8e"), Err(ConnectionError::Disconnected(ReasonCode::TAKEN_OVER, _))));
        assert!(matches!(v5(b"\xe0\x00"), Err(ConnectionError::Disconnected(ReasonCode(0), _))));
        assert!(matches!(v5(b"\x20\x02\x00\x01"), Err(ConnectionError::Refused(ReasonCode::VERSION, _))));
        let expired = v5(b"\xe0\x12\x87\x10\x1f\x00\x0dtoken expired").unwrap_err().to_string();
        assert!(expired.ends_with("(it says `token expired`)"), "{expired}");
        let answer = |refusal| Some(Incoming::Ack { id: 7, refusal });
        assert_eq!(v5(b"\x40\x03\x00\x07\x95").unwrap(), answer(Some(ReasonCode::TOO_LARGE)));
        assert_eq!(v5(b"\x40\x03\x00\x07\x10").unwrap(), answer(None));
        assert_eq!(
            v5(b"\x90\x09\x00\x07\x04\x1f\x00\x01\xff\x01\x87").unwrap(),
            answer(Some(ReasonCode::NOT_AUTHORIZED))
        );
        assert_eq!(read(Protocol::V311, b"\x90\x03\x00\x07\x80").unwrap(), answer(Some(ReasonCode::UNSPECIFIED)));
    }

    #[test]
    fn text_that_a_broker_passes_on_unchecked_does_not_end_the_connection() {
        // A content type and a user property that are not UTF-8, and two subscription identifiers.
        let publish = b"\x30\x16\x00\x02a\xff\x0f\x03\x00\x01\xff\x26\x00\x01\xfe\x00\x01\xfe\x0b\x01\x0b\x02ON";
        let Ok(Some(Incoming::Message(message))) = read(Protocol::V5, publish) else { panic!() };
        assert_eq!(message.payload, "ON");
    }

    #[test]
    fn a_connack_gives_the_brokers_limits() {
        let connack = b"\x20\x12\x00\x00\x0f\x21\x00\x14\x24\x00\x25\x00\x27\x00\x02\x00\x00\x13\x00\x0a";
        let keep_alive = std::time::Duration::from_secs(10);
        let limits = Limits { in_flight: 20, packet_bytes: 131_072, retain: false, qos_1: false, keep_alive };
        assert_eq!(read(Protocol::V5, connack).unwrap(), Some(Incoming::ConnAck(limits, None)));
    }

    proptest! {
        #![proptest_config(seeded(60))]

        #[test]
        fn a_large_payload_is_skipped_in_any_pieces_and_the_next_packet_is_read(
            size in 65_500..300_000usize, piece in 1..20_000usize, v5: bool, expected: bool,
        ) {
            let (protocol, payload) = (if v5 { Protocol::V5 } else { Protocol::V311 }, vec![b'x'; size].into());
            let message =
                Publication { topic: "a/b", payload: &payload, retain: true, qos_1: true, correlation: Some(b"c") };
            let mut bytes = BytesMut::new();
            Outgoing::Publish(9, message).write(protocol, &mut bytes);
            prop_assert!(bytes.len() <= message.packet_bytes());
            bytes.put_slice(b"\xd0\x00");
            let (mut reader, mut packets) = (PacketReader::new(protocol), Vec::new());
            reader.allow_large_message(expected.then(|| "a/b".into()));
            for chunk in bytes.chunks(piece) {
                reader.push(chunk);
                packets.extend(std::iter::from_fn(|| reader.next().unwrap()));
                prop_assert!(expected || reader.buffer.len() <= MAX_KEPT_BYTES + 5);
            }
            let [Incoming::Message(read), Incoming::PingResp] = &packets[..] else { panic!("{packets:?}") };
            prop_assert_eq!((&*read.topic, read.id, read.size, read.correlation.is_some()), ("a/b", Some(9), size, v5));
            prop_assert_eq!(read.payload.len() == size, expected || size < 65_525);
        }
    }

    proptest! {
        #![proptest_config(seeded(5000))]

        #[test]
        fn no_bytes_panic_the_reader(
            kind in prop::sample::select(vec![0x20u8, 0x30, 0x32, 0x40, 0x90, 0xb0, 0xe0]),
            body in prop::collection::vec(prop_oneof![0..4u8, 0..44u8, any::<u8>()], 0..30),
            large: bool,
            v5: bool,
        ) {
            let header = if large { vec![kind, 0x80, 0x80, 0x08] } else { vec![kind, body.len() as u8] };
            let outcome = read(if v5 { Protocol::V5 } else { Protocol::V311 }, &[header, body].concat());
            prop_assert!(large || !matches!(outcome, Ok(None)), "a whole packet is read or refused");
        }
    }
}
