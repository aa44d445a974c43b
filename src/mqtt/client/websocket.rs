//! Carries MQTT inside WebSocket frames (RFC 6455).
//!
//! No WebSocket crate is used, because they hold each frame whole, and a broker puts a message of any size in
//! one frame.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{BufMut, BytesMut};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use url::{Position, Url};

use super::ConnectionError;
use super::socket::Socket;

const MAX_RESPONSE_BYTES: usize = 16 << 10;
const MAX_CONTROL_BYTES: u64 = 125;
/// Proxies limit the size of a frame, and MQTT lets a packet span several frames.
const MAX_OUTGOING_FRAME_BYTES: usize = 16 << 10;

const CONTINUATION: u8 = 0;
const BINARY: u8 = 2;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const NORMAL_CLOSURE: u16 = 1000;

/// Returns the `Sec-WebSocket-Accept` with which a server must answer this key.
fn accept_key(key: &str) -> String {
    let salted = format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
    BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes()))
}

/// Performs the HTTP handshake that turns a socket into a WebSocket.
pub async fn upgrade(socket: &mut Socket, url: &Url) -> Result<WebSocket, ConnectionError> {
    let key = BASE64_STANDARD.encode(fastrand::u128(..).to_le_bytes());
    let host = &url[Position::BeforeHost..Position::AfterPort];
    let path = url.path();
    let request = format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n"
    );
    socket.write_all(request.as_bytes()).await?;
    socket.flush().await?;
    let mut head = Vec::new();
    // The response is read a byte at a time, so that no part of a frame is read with it.
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_RESPONSE_BYTES {
        match socket.read_u8().await.map_err(ConnectionError::from) {
            Ok(byte) => head.push(byte),
            Err(ConnectionError::Closed) => break,
            Err(error) => return Err(error),
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    let is_complete = response.parse(&head).is_ok_and(|status| status.is_complete());
    let is_valid_accept = |header: &httparse::Header| {
        header.name.eq_ignore_ascii_case("sec-websocket-accept") && header.value == accept_key(&key).as_bytes()
    };
    if is_complete && response.code == Some(101) && response.headers.iter().any(is_valid_accept) {
        Ok(WebSocket::default())
    } else {
        Err(ConnectionError::NoWebSocket(response.code))
    }
}

/// The state of the framing in both directions. It does no I/O.
#[derive(Default)]
pub struct WebSocket {
    /// The bytes that have arrived of the next frame's header.
    header: Vec<u8>,
    /// The opcode of the frame that is coming in, and how much of it is left.
    frame: Option<(u8, u64)>,
    /// The bytes that have arrived of a control frame's payload.
    control: Vec<u8>,
    /// The last ping's data, until it is answered.
    pending_pong: Option<Vec<u8>>,
    is_close_pending: bool,
}

/// Appends one final, masked frame to `wire`.
fn write_frame(opcode: u8, payload: &[u8], wire: &mut BytesMut) {
    wire.put_u8(0x80 | opcode);
    match u16::try_from(payload.len()) {
        Ok(size @ ..=125) => wire.put_u8(0x80 | size as u8),
        Ok(size) => {
            wire.put_u8(0x80 | 126);
            wire.put_u16(size);
        }
        Err(_) => {
            wire.put_u8(0x80 | 127);
            wire.put_u64(payload.len() as u64);
        }
    }
    let mask = fastrand::u32(..).to_be_bytes();
    wire.put_slice(&mask);
    wire.extend(payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask));
}

impl WebSocket {
    /// Appends the packets to `wire` as frames, with any pending Pong before them and any pending Close after them.
    pub fn encode(&mut self, packets: &[u8], wire: &mut BytesMut) {
        if let Some(data) = self.pending_pong.take() {
            write_frame(PONG, &data, wire);
        }
        for chunk in packets.chunks(MAX_OUTGOING_FRAME_BYTES) {
            write_frame(BINARY, chunk, wire);
        }
        if std::mem::take(&mut self.is_close_pending) {
            write_frame(CLOSE, &NORMAL_CLOSURE.to_be_bytes(), wire);
        }
    }

    /// Makes a Close frame follow the next packets.
    pub fn close(&mut self) {
        self.is_close_pending = true;
    }

    /// Gives `consume` the MQTT bytes that `wire` holds. `wire` may begin and end anywhere in a frame.
    pub fn decode(&mut self, mut wire: &[u8], mut consume: impl FnMut(&[u8])) -> Result<(), ConnectionError> {
        loop {
            let Some((opcode, remaining)) = &mut self.frame else {
                let Some(byte) = wire.split_off_first() else { return Ok(()) };
                self.header.push(*byte);
                self.parse_header()?;
                continue;
            };
            let (part, rest) = wire.split_at((wire.len() as u64).min(*remaining) as usize);
            wire = rest;
            *remaining -= part.len() as u64;
            match *opcode {
                CONTINUATION | BINARY => consume(part),
                _ => self.control.extend_from_slice(part),
            }
            if *remaining > 0 {
                return Ok(());
            }
            let data = std::mem::take(&mut self.control);
            if *opcode == PING {
                self.pending_pong = Some(data);
            }
            self.frame = None;
        }
    }

    /// Begins a frame if its header is complete.
    fn parse_header(&mut self) -> Result<(), ConnectionError> {
        let size = match self.header[1..] {
            [size @ ..=125] => size.into(),
            [126, high, low] => u16::from_be_bytes([high, low]).into(),
            [127, a, b, c, d, e, f, g, h] => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
            // The top bit says that the frame is masked, which a server's frames never are.
            [128..=255] => return Err(ConnectionError::NotMqtt),
            _ => return Ok(()),
        };
        let opcode = self.header[0] & 0x7f;
        self.header.clear();
        match opcode {
            CONTINUATION | BINARY => {}
            PING | PONG if size <= MAX_CONTROL_BYTES => {}
            CLOSE => {
                self.close();
                return Err(ConnectionError::Closed);
            }
            _ => return Err(ConnectionError::NotMqtt),
        }
        self.frame = Some((opcode, size));
        Ok(())
    }
}

/// Asserts that any bytes give the same output whether they arrive at once or in pieces, and that few are buffered.
#[cfg(any(test, fuzzing))]
pub fn check_any_frames(wire: &[u8], piece: usize) {
    let [whole, cut] = [usize::MAX, piece].map(|piece| {
        let (mut socket, mut packets) = (WebSocket::default(), Vec::new());
        let ended =
            wire.chunks(piece).try_for_each(|chunk| socket.decode(chunk, |part| packets.extend_from_slice(part)));
        assert!(socket.header.len() <= 10 && socket.control.len() <= 125);
        (packets, ended.is_ok(), socket.pending_pong)
    });
    assert_eq!(whole, cut);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_accept_key_matches_the_example_in_the_rfc() {
        assert_eq!(accept_key("dGhlIHNhbXBsZSBub25jZQ=="), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    }

    #[test]
    fn fragments_of_every_size_are_joined_around_a_ping_however_they_arrive() {
        let (medium, large) = ([b'm'; 256], [b'l'; 65_536]);
        let wire =
            [&b"\x02\x03Hel\x89\x02hi\x80\x00\x82\x7e\x01\x00"[..], &medium, b"\x82\x7f\0\0\0\0\0\x01\0\0", &large];
        for piece in [1, 2, 7, 100_000] {
            let (mut socket, mut packets, mut answer) = (WebSocket::default(), Vec::new(), BytesMut::new());
            for chunk in wire.concat().chunks(piece) {
                socket.decode(chunk, |part| packets.extend_from_slice(part)).unwrap();
            }
            assert_eq!(packets, [&b"Hel"[..], &medium, &large].concat());
            socket.encode(&[], &mut answer);
            assert_eq!([answer[0], answer[1], answer[6] ^ answer[2], answer[7] ^ answer[3]], *b"\x8a\x82hi");
            assert!(matches!(socket.decode(b"\x88\x00", |_| {}), Err(ConnectionError::Closed)));
            socket.encode(&[], &mut answer);
            assert_eq!(answer[8..10], *b"\x88\x82", "a Close is answered");
        }
    }

    proptest! {
        #![proptest_config(crate::test_support::seeded(2000))]

        #[test]
        fn any_bytes_give_the_same_however_they_are_cut_and_little_is_held(
            wire in prop::collection::vec(prop_oneof![0..12u8, 124..140u8, any::<u8>()], 0..400), piece in 1..20usize,
        ) {
            check_any_frames(&wire, piece);
        }
    }
}
