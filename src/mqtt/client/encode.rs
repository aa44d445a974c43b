//! Writes outgoing packets, using rumqttc's codecs.

use bytes::{BufMut, Bytes, BytesMut};
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::v5;

use super::packet::{Connect, KEEP_ALIVE_SECONDS, MAX_PACKET_BYTES, Outgoing, Protocol, Publication};

fn v5_qos(qos_1: bool) -> rumqttc::v5::mqttbytes::QoS {
    if qos_1 { rumqttc::v5::mqttbytes::QoS::AtLeastOnce } else { rumqttc::v5::mqttbytes::QoS::AtMostOnce }
}

fn v4_qos(qos_1: bool) -> rumqttc::QoS {
    if qos_1 { rumqttc::QoS::AtLeastOnce } else { rumqttc::QoS::AtMostOnce }
}

impl Outgoing<'_> {
    /// Appends the packet to `buffer`.
    pub fn write(self, protocol: Protocol, buffer: &mut BytesMut) {
        let is_written = match protocol {
            Protocol::V5 => self.into_v5().write(buffer, None).is_ok(),
            Protocol::V311 => self.into_v4().write(buffer, MAX_PACKET_BYTES).is_ok(),
        };
        debug_assert!(is_written, "only a packet id of 0, or a size past every limit, cannot be written");
    }

    /// Appends a PUBLISH without its payload.
    /// Returns the payload, which the caller sends next, so that it is not copied.
    pub fn write_head(id: u16, publication: Publication, protocol: Protocol, buffer: &mut BytesMut) -> Bytes {
        let mut bare = BytesMut::new();
        Outgoing::Publish(id, Publication { payload: &Bytes::new(), ..publication }).write(protocol, &mut bare);
        // The packet without a payload has the right fields, but its remaining length must be written again.
        let length_bytes = 1 + bare[1..].iter().take_while(|byte| **byte >= 0x80).count();
        let fields = &bare[1 + length_bytes..];
        buffer.put_u8(bare[0]);
        let mut length = fields.len() + publication.payload.len();
        while length >= 0x80 {
            buffer.put_u8(length as u8 | 0x80);
            length >>= 7;
        }
        buffer.put_u8(length as u8);
        buffer.put_slice(fields);
        publication.payload.clone()
    }

    fn into_v5(self) -> v5::Packet {
        match self {
            Self::Connect(Connect { client_id, login, will }) => v5::Packet::Connect(
                // No Maximum Packet Size is announced, because brokers stall or disconnect over a larger message.
                v5::Connect {
                    keep_alive: KEEP_ALIVE_SECONDS,
                    client_id: client_id.into(),
                    clean_start: true,
                    properties: None,
                },
                will.map(|will| {
                    v5::LastWill::new(will.topic, will.payload.to_vec(), v5_qos(will.qos_1), will.retain, None)
                }),
                login.map(|(username, password)| v5::Login::new(username, password)),
            ),
            Self::Publish(id, Publication { topic, payload, retain, qos_1, correlation }) => {
                v5::Packet::Publish(v5::Publish {
                    dup: false,
                    qos: v5_qos(qos_1),
                    retain,
                    topic: Bytes::copy_from_slice(topic.as_bytes()),
                    pkid: id,
                    payload: payload.clone(),
                    properties: correlation.map(|data| v5::PublishProperties {
                        correlation_data: Some(Bytes::copy_from_slice(data)),
                        ..Default::default()
                    }),
                })
            }
            Self::Subscribe(id, subscription) => {
                let filter = |path: &String| v5::Filter {
                    path: path.clone(),
                    qos: v5_qos(subscription.qos_1),
                    nolocal: false,
                    preserve_retain: subscription.keeps_retain_flag,
                    retain_forward_rule: v5::RetainForwardRule::OnEverySubscribe,
                };
                let filters = subscription.filters.iter().map(filter).collect();
                v5::Packet::Subscribe(v5::Subscribe { pkid: id, filters, properties: None })
            }
            Self::Unsubscribe(id, filters) => {
                v5::Packet::Unsubscribe(v5::Unsubscribe { pkid: id, filters: filters.to_vec(), properties: None })
            }
            Self::PubAck(id) => v5::Packet::PubAck(v5::PubAck::new(id, None)),
            Self::PingReq => v5::Packet::PingReq(v5::PingReq),
            Self::Disconnect => {
                v5::Packet::Disconnect(v5::Disconnect::new(v5::DisconnectReasonCode::NormalDisconnection))
            }
        }
    }

    fn into_v4(self) -> v4::Packet {
        match self {
            Self::Connect(Connect { client_id, login, will }) => v4::Packet::Connect(v4::Connect {
                protocol: rumqttc::Protocol::V4,
                keep_alive: KEEP_ALIVE_SECONDS,
                client_id: client_id.into(),
                clean_session: true,
                last_will: will
                    .map(|will| v4::LastWill::new(will.topic, will.payload.to_vec(), v4_qos(will.qos_1), will.retain)),
                login: login.map(|(username, password)| v4::Login::new(username, password)),
            }),
            Self::Publish(id, Publication { topic, payload, retain, qos_1, .. }) => v4::Packet::Publish(v4::Publish {
                dup: false,
                qos: v4_qos(qos_1),
                retain,
                topic: topic.into(),
                pkid: id,
                payload: payload.clone(),
            }),
            Self::Subscribe(id, subscription) => {
                let filter =
                    |path: &String| v4::SubscribeFilter { path: path.clone(), qos: v4_qos(subscription.qos_1) };
                v4::Packet::Subscribe(v4::Subscribe {
                    pkid: id,
                    filters: subscription.filters.iter().map(filter).collect(),
                })
            }
            Self::Unsubscribe(id, filters) => {
                v4::Packet::Unsubscribe(v4::Unsubscribe { pkid: id, topics: filters.to_vec() })
            }
            Self::PubAck(id) => v4::Packet::PubAck(v4::PubAck::new(id)),
            Self::PingReq => v4::Packet::PingReq,
            Self::Disconnect => v4::Packet::Disconnect,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_and_its_payload_are_the_packet_that_the_codec_writes() {
        for (protocol, topic, size) in [(Protocol::V5, 1, 0), (Protocol::V5, 200, 16_181), (Protocol::V311, 9, 3 << 20)]
        {
            let topic = "t".repeat(topic);
            let payload = Bytes::from(vec![7; size]);
            let publication =
                Publication { topic: &topic, payload: &payload, retain: true, qos_1: true, correlation: Some(b"c") };
            let (mut whole, mut head) = (BytesMut::new(), BytesMut::new());
            Outgoing::Publish(5, publication).write(protocol, &mut whole);
            let rest = Outgoing::write_head(5, publication, protocol, &mut head);
            assert!(whole == [&head[..], &rest].concat());
        }
    }
}
