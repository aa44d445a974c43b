//! One open connection to a broker. It reads while it writes, so that a slow link does not delay commands.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::reader::PacketReader;
use super::socket::Socket;
use super::websocket::WebSocket;
use super::{ConnectionError, Incoming, Outgoing, Protocol};

const READ_BYTES: usize = 16 << 10;
/// A larger payload is not copied whole, but sent in chunks of this size.
const CHUNK_BYTES: usize = 64 << 10;
/// A write buffer that has grown past this size is freed once it is empty.
const MAX_IDLE_BUFFER_BYTES: usize = 128 << 10;
/// Reading stops while more PUBACKs than this are unsent. That bounds memory if a broker sends but does not read.
const MAX_UNSENT_ACKNOWLEDGEMENTS: usize = 65_536;

/// A socket to a broker, with the buffers that turn packets into bytes and back.
pub struct Connection {
    socket: Socket,
    websocket: Option<WebSocket>,
    protocol: Protocol,
    reader: PacketReader,
    read_buffer: Box<[u8]>,
    /// Packets that wait for `unsent` to be written, so that they share the next write.
    queued: BytesMut,
    /// Large payloads, and what was queued before each. They go ahead of `queued`.
    parts: VecDeque<Bytes>,
    /// The bytes that are being written to the socket, already in WebSocket frames if those are used.
    unsent: BytesMut,
    queued_acknowledgements: usize,
    needs_flush: bool,
    /// Bytes have arrived since the last write. A write would have carried TCP's acknowledgement of them.
    needs_tcp_ack: bool,
    last_read_bytes: usize,
    /// An error that is held back while there is something to read, because that may be the broker's reason.
    pending_error: Option<ConnectionError>,
}

impl Connection {
    pub(super) fn new(socket: Socket, websocket: Option<WebSocket>, protocol: Protocol) -> Self {
        Self {
            socket,
            websocket,
            protocol,
            reader: PacketReader::new(protocol),
            read_buffer: vec![0; READ_BYTES].into(),
            queued: BytesMut::new(),
            parts: VecDeque::new(),
            unsent: BytesMut::new(),
            queued_acknowledgements: 0,
            needs_flush: false,
            needs_tcp_ack: false,
            last_read_bytes: 0,
            pending_error: None,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Keeps the payload of a large retained message on this topic, instead of skipping it.
    pub fn allow_large_message(&mut self, topic: Option<String>) {
        self.reader.allow_large_message(topic);
    }

    /// Queues a packet, which is written during the next [`Self::exchange`].
    pub fn queue(&mut self, packet: Outgoing) {
        if matches!(packet, Outgoing::PubAck(_)) {
            self.queued_acknowledgements += 1;
        }
        match packet {
            Outgoing::Publish(id, publication) if publication.payload.len() > CHUNK_BYTES => {
                let payload = Outgoing::write_head(id, publication, self.protocol, &mut self.queued);
                self.parts.extend([self.queued.split().freeze(), payload]);
            }
            packet => packet.write(self.protocol, &mut self.queued),
        }
    }

    /// Writes what is queued, and returns once some bytes have been read. The future is safe to cancel.
    pub async fn exchange(&mut self) -> Result<(), ConnectionError> {
        poll_fn(|cx| {
            if self.pending_error.is_none()
                && let Poll::Ready(Err(error)) = self.poll_write(cx)
            {
                self.pending_error = Some(error.into());
            }
            let read = self.poll_read(cx);
            if read.is_pending()
                && let Some(error) = self.pending_error.take()
            {
                return Poll::Ready(Err(error));
            }
            read
        })
        .await
    }

    /// Makes TCP acknowledge what was read, if no write is about to do that.
    ///
    /// A broker with Nagle's algorithm on, as mosquitto is by default, holds the next command back until TCP has
    /// acknowledged its last packet.
    pub fn acknowledge_tcp_if_idle(&mut self) {
        if self.needs_tcp_ack && self.queued.is_empty() && self.parts.is_empty() && self.unsent.is_empty() {
            self.needs_tcp_ack = false;
            self.socket.send_quick_ack();
        }
    }

    /// Whether a packet has begun to arrive, which on a slow link may take long.
    pub fn is_inside_packet(&self) -> bool {
        self.reader.is_inside_packet()
    }

    /// Whether the last read was so large that more is probably waiting.
    pub fn may_have_more(&self) -> bool {
        self.last_read_bytes > READ_BYTES / 2
    }

    /// Returns the next packet that has arrived in full, without waiting.
    pub fn poll_packet(&mut self) -> Result<Option<Incoming>, ConnectionError> {
        self.reader.next()
    }

    /// Waits for the next packet. The future is safe to cancel.
    pub async fn next_packet(&mut self) -> Result<Incoming, ConnectionError> {
        loop {
            if let Some(packet) = self.poll_packet()? {
                return Ok(packet);
            }
            self.exchange().await?;
        }
    }

    /// Sends a DISCONNECT, so that the broker does not publish the will.
    pub async fn close(&mut self) -> Result<(), ConnectionError> {
        self.queue(Outgoing::Disconnect);
        if let Some(websocket) = &mut self.websocket {
            websocket.close();
        }
        Ok(poll_fn(|cx| self.poll_write(cx)).await?)
    }

    fn poll_write(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        loop {
            if self.unsent.is_empty() {
                self.refill_unsent();
            }
            if self.unsent.is_empty() {
                break;
            }
            let written = ready!(Pin::new(&mut self.socket).poll_write(cx, &self.unsent))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.unsent.advance(written);
            self.needs_flush = true;
            self.needs_tcp_ack = false;
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Moves the next chunk of a large payload, or else the queued packets, to `unsent`, which must be empty.
    fn refill_unsent(&mut self) {
        for buffer in [&mut self.unsent, &mut self.queued] {
            if buffer.is_empty() && buffer.try_reclaim(MAX_IDLE_BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
        if let Some(part) = self.parts.front_mut() {
            let chunk = part.split_to(part.len().min(CHUNK_BYTES));
            self.parts.pop_front_if(|part| part.is_empty());
            match &mut self.websocket {
                Some(websocket) => websocket.encode(&chunk, &mut self.unsent),
                None => self.unsent.extend_from_slice(&chunk),
            }
            return;
        }
        match &mut self.websocket {
            Some(websocket) => websocket.encode(&self.queued.split(), &mut self.unsent),
            None => std::mem::swap(&mut self.queued, &mut self.unsent),
        }
        self.queued_acknowledgements = 0;
    }

    fn poll_read(&mut self, cx: &mut Context) -> Poll<Result<(), ConnectionError>> {
        if self.queued_acknowledgements > MAX_UNSENT_ACKNOWLEDGEMENTS {
            return Poll::Pending;
        }
        let mut buffer = ReadBuf::new(&mut self.read_buffer);
        ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buffer))?;
        self.needs_tcp_ack = true;
        self.last_read_bytes = buffer.filled().len();
        match (&mut self.websocket, buffer.filled()) {
            (_, []) => return Poll::Ready(Err(ConnectionError::Closed)),
            (None, bytes) => self.reader.push(bytes),
            (Some(websocket), bytes) => {
                if let Err(error) = websocket.decode(bytes, |packets| self.reader.push(packets)) {
                    self.pending_error = Some(error);
                    // If the broker has sent a Close frame, this is the only chance to answer it.
                    _ = self.poll_write(cx);
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}
