//! An open port of any kind.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_serial::{DataBits, SerialStream, StopBits};

use super::Port;
use super::rfc2217::Rfc2217;
use crate::devices::{Format, Parity};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Transport {
    Serial(SerialStream),
    Tcp(TcpStream),
    Rfc2217(Rfc2217),
}

impl Transport {
    pub async fn open(port: &Port, format: Format) -> Result<Self, String> {
        let opened = match port {
            Port::Serial(path) => open_serial(path, format).map(Self::Serial).map_err(|error| explain(&error)),
            Port::Tcp(address) => connect(address).await.map(Self::Tcp),
            Port::Rfc2217(address) => match connect(address).await {
                Ok(stream) => Rfc2217::negotiate(stream, format).await.map(Self::Rfc2217),
                Err(why) => Err(why),
            },
            Port::Listen(_) => Err("a listen:// port is only for a configured device that dials in".into()),
        };
        opened.map_err(|why| format!("cannot open {port}: {why}"))
    }

    /// Waits for at least one byte. Can be cancelled without losing any.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (count, end) = match self {
            Self::Serial(port) => (port.read(buffer).await?, "the port has gone, as when an adapter is unplugged"),
            Self::Tcp(stream) => (stream.read(buffer).await?, "the other end closed the connection"),
            Self::Rfc2217(server) => (server.read(buffer).await?, "the serial server closed the connection"),
        };
        if count == 0 { Err(io::Error::new(ErrorKind::UnexpectedEof, end)) } else { Ok(count) }
    }

    /// Makes closing the port throw away what has not left yet.
    pub fn discard_unsent(&self) {
        let stream = match self {
            Self::Serial(port) => {
                return drop(tokio_serial::SerialPort::clear(port, tokio_serial::ClearBuffer::Output));
            }
            Self::Tcp(stream) => stream,
            Self::Rfc2217(server) => &server.stream,
        };
        _ = socket2::SockRef::from(stream).set_linger(Some(Duration::ZERO));
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Serial(port) => port.write_all(bytes).await,
            Self::Tcp(stream) => stream.write_all(bytes).await,
            Self::Rfc2217(server) => server.write(bytes).await,
        }
    }
}

/// Whether another program has this serial port open for itself.
pub fn is_held(path: &str, format: Format) -> bool {
    open_serial(path, format).is_err_and(|error| error.kind == tokio_serial::ErrorKind::NoDevice)
}

fn open_serial(path: &str, format: Format) -> tokio_serial::Result<SerialStream> {
    let parity = match format.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    let builder = tokio_serial::new(path, format.baud)
        .data_bits(if format.data_bits == 7 { DataBits::Seven } else { DataBits::Eight })
        .stop_bits(if format.stop_bits == 2 { StopBits::Two } else { StopBits::One })
        .parity(parity);
    let port = SerialStream::open(&builder)?;
    // What came while nobody listened answers no request of ours.
    tokio_serial::SerialPort::clear(&port, tokio_serial::ClearBuffer::Input)?;
    Ok(port)
}

fn explain(error: &tokio_serial::Error) -> String {
    match error.kind {
        tokio_serial::ErrorKind::Io(ErrorKind::NotFound) => {
            "it is missing; plug the adapter in, or run `fieldbridge scan` to list the ports".into()
        }
        tokio_serial::ErrorKind::Io(ErrorKind::PermissionDenied) => {
            "permission denied; add this user to the `dialout` group and log in again".into()
        }
        tokio_serial::ErrorKind::NoDevice => "it is busy; stop the other program that has it open".into(),
        _ => format!("{error}; check that it is a serial port and takes these line settings"),
    }
}

async fn connect(address: &str) -> Result<TcpStream, String> {
    let advice = "check the address, and that the device is on and has no other client";
    match tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
        Ok(Ok(stream)) => tuned(stream).map_err(|error| error.to_string()),
        Ok(Err(error)) => Err(format!("{error}; {advice}")),
        Err(_) => Err(format!("no answer; {advice}")),
    }
}

pub fn tuned(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_without_permission_names_the_dialout_group() {
        let denied = tokio_serial::Error::from(io::Error::from(ErrorKind::PermissionDenied));
        assert_eq!(explain(&denied), "permission denied; add this user to the `dialout` group and log in again");
    }
}
