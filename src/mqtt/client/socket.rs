//! Opens the stream to a broker: TCP, and TLS on top of it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::ConnectionError;

/// A stream of bytes to a broker, which usually has a TCP socket under it.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    fn tcp(&self) -> Option<&TcpStream>;

    /// Makes TCP acknowledge the bytes that were read at once, instead of up to 40 ms later.
    fn send_quick_ack(&self) {
        #[cfg(target_os = "linux")]
        if let Some(tcp) = self.tcp() {
            _ = tcp.set_quickack(true);
        }
    }
}

impl Stream for TcpStream {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

impl Stream for TlsStream<TcpStream> {
    fn tcp(&self) -> Option<&TcpStream> {
        Some(self.get_ref().0)
    }
}

pub type Socket = Box<dyn Stream>;

/// Connects to `host`, which is a name or an IP address without brackets.
pub async fn open(
    host: &str,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    deadline: Instant,
) -> Result<Socket, ConnectionError> {
    #[cfg(test)]
    if let Some(opened) = super::mock::open(host) {
        return Ok(Box::new(opened.map_err(ConnectionError::Unreachable)?));
    }
    let addresses: Vec<_> = lookup_host((host, port)).await.map_err(ConnectionError::Lookup)?.collect();
    let stream = connect_any(&addresses, deadline).await.map_err(ConnectionError::Unreachable)?;
    stream.set_nodelay(true)?;
    // A large message may take minutes before it times out, so the kernel must report a link that dies meanwhile.
    #[cfg(target_os = "linux")]
    {
        _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(std::time::Duration::from_secs(60)));
    }
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    let name =
        ServerName::try_from(host.to_owned()).map_err(|error| ConnectionError::Lookup(io::Error::other(error)))?;
    Ok(Box::new(TlsConnector::from(tls).connect(name, stream).await?))
}

/// Tries the addresses in turn. Each gets a share of the time, so that a dead IPv6 route does not hide IPv4.
async fn connect_any(addresses: &[SocketAddr], deadline: Instant) -> io::Result<TcpStream> {
    let Some((last, others)) = addresses.split_last() else { return Err(io::ErrorKind::NotFound.into()) };
    for (tried, address) in others.iter().enumerate() {
        let share = deadline.saturating_duration_since(Instant::now()) / (addresses.len() - tried) as u32;
        if let Ok(Ok(stream)) = timeout(share, TcpStream::connect(address)).await {
            return Ok(stream);
        }
    }
    TcpStream::connect(last).await
}

#[cfg(test)]
impl Stream for tokio::io::DuplexStream {
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }
}
