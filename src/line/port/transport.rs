//! An open port of any kind.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::input::Input;
use super::latency_timer::SlowAdapter;
use super::rfc2217::Rfc2217;
use super::serial::Serial;
use crate::driver::SerialFormat;
use crate::line::{Port, Signals};

const KEEPALIVE_IDLE_TIME: Duration = Duration::from_secs(20);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Transport {
    Serial(Serial),
    Tcp(TcpStream),
    Rfc2217(Rfc2217),
    #[cfg(test)]
    Mock(tokio::io::DuplexStream),
}

impl Transport {
    pub async fn open(port: &Port, format: SerialFormat, signals: Signals) -> Result<Self, String> {
        #[cfg(test)]
        if let Some(opened) = super::mock::open(port, format) {
            return opened.map(Self::Mock);
        }
        let opened = match port {
            Port::Serial(path) => Serial::open(path, format, signals).await.map(Self::Serial),
            Port::Tcp(address) => connect(address).await.map(Self::Tcp),
            Port::Rfc2217(address) => match connect(address).await {
                Ok(stream) => Rfc2217::negotiate(stream, format, signals).await.map(Self::Rfc2217),
                Err(reason) => Err(reason),
            },
            Port::Listen(_) => Err("a listen:// port is only for a configured device that dials in".into()),
        };
        opened.map_err(|reason| format!("cannot open {port}: {reason}"))
    }

    /// Which of the line's settings the port has not accepted, if any.
    pub fn warning(&self) -> Option<&str> {
        match self {
            Self::Serial(port) => port.warning.as_deref(),
            Self::Rfc2217(server) => server.warning.as_deref(),
            _ => None,
        }
    }

    /// The port's adapter, if that holds replies back and could not be told not to.
    pub fn slow_adapter(&self) -> Option<&SlowAdapter> {
        if let Self::Serial(port) = self { port.slow_adapter() } else { None }
    }

    /// Whether the kernel's timers suit this port. A mock runs on a paused clock, which they do not follow.
    pub fn runs_in_real_time(&self) -> bool {
        matches!(self, Self::Serial(_) | Self::Tcp(_) | Self::Rfc2217(_))
    }

    /// The other end has asked for a pause in what is sent.
    pub fn is_suspended(&self) -> bool {
        matches!(self, Self::Rfc2217(server) if server.is_suspended())
    }

    /// Waits for at least one byte, unless the port [`Self::is_suspended`]. This is cancel safe.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<Input> {
        let (input, end) = match self {
            Self::Serial(port) => (port.read(buffer).await?, "the port has gone, as when an adapter is unplugged"),
            Self::Tcp(stream) => (Input::undamaged(stream.read(buffer).await?), "the other end closed the connection"),
            Self::Rfc2217(server) => return server.read(buffer).await,
            #[cfg(test)]
            Self::Mock(stream) => (Input::undamaged(stream.read(buffer).await?), "the simulation hung up"),
        };
        if input.count == 0 { Err(io::Error::new(ErrorKind::UnexpectedEof, end)) } else { Ok(input) }
    }

    /// Makes closing the port discard the bytes that have not been sent yet.
    pub fn discard_unsent(&self) {
        let stream = match self {
            Self::Serial(port) => return port.discard_unsent(),
            Self::Tcp(stream) => stream,
            Self::Rfc2217(server) => &server.stream,
            #[cfg(test)]
            Self::Mock(_) => return,
        };
        _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Serial(port) => port.write(bytes).await,
            Self::Tcp(stream) => stream.write_all(bytes).await,
            Self::Rfc2217(server) => server.write(bytes).await,
            #[cfg(test)]
            Self::Mock(stream) => stream.write_all(bytes).await,
        }
    }
}

async fn connect(address: &str) -> Result<TcpStream, String> {
    let advice = "check the address, and that the device is on and has no other client";
    match tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
        Ok(Ok(stream)) => configure_socket(stream).map_err(|error| error.to_string()),
        Ok(Err(error)) => Err(format!("{error}; {advice}")),
        Err(_) => Err(format!("no answer; {advice}")),
    }
}

pub fn configure_socket(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    // Without keepalive, a device that is never polled would not show that its end of the connection is gone.
    let keepalive =
        socket2::TcpKeepalive::new().with_time(KEEPALIVE_IDLE_TIME).with_interval(KEEPALIVE_INTERVAL).with_retries(3);
    socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    Ok(stream)
}
