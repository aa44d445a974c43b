//! Puts a simulated bus on a pty or on TCP.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::termios;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio_serial::{SerialPort, SerialStream};

use super::Bus;

const RECONNECT_DELAY: Duration = Duration::from_millis(300);
/// The runtime's timer is good to a millisecond, which is a whole character at 9600 baud.
const PRECISE_SLEEP_WINDOW: Duration = Duration::from_millis(3);

pub enum Endpoint {
    /// A pty, with a symlink to it if one is given.
    Pty(Option<PathBuf>),
    Listen(SocketAddr),
    /// Connect to a host, as a Laurent in client mode does.
    Dial(SocketAddr),
}

/// A control line, and where to say how it went.
type Control = (String, oneshot::Sender<Result<(), String>>);

enum Wire {
    /// The far end is kept open, or reads would fail whenever no host has it.
    Pty {
        near: SerialStream,
        far: OwnedFd,
        link: Option<PathBuf>,
    },
    Listen(TcpListener),
    Dial(SocketAddr),
}

impl Drop for Wire {
    fn drop(&mut self) {
        if let Self::Pty { link: Some(link), .. } = self {
            _ = std::fs::remove_file(link);
        }
    }
}

fn open_pty(link: Option<&Path>) -> io::Result<(SerialStream, OwnedFd, String)> {
    let (near, far) = SerialStream::pair()?;
    let path = far.name().unwrap_or_default();
    if let Some(link) = link {
        if link.is_symlink() {
            std::fs::remove_file(link)?;
        }
        std::os::unix::fs::symlink(&path, link)?;
    }
    let far = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
    Ok((near, far, link.map_or(path, |link| link.display().to_string())))
}

/// Drops the connection, or replaces the pty as replugging an adapter would.
fn hang_up(wire: &mut Wire, host: &mut Option<TcpStream>) -> Result<(), String> {
    match wire {
        Wire::Pty { link: None, .. } => return Err("a new pty would have another name; use --link".into()),
        Wire::Pty { near, far, link } => {
            (*near, *far, _) = open_pty(link.as_deref()).map_err(|error| error.to_string())?
        }
        _ => *host = None,
    }
    Ok(())
}

/// The handle of a running simulator, which stops when this is dropped.
pub struct Server {
    /// What to write as a device's `port`.
    pub port: String,
    controls: mpsc::Sender<Control>,
}

impl Server {
    /// With `verbose`, the bus's record is printed as it grows.
    pub async fn start(mut bus: Bus, endpoint: &Endpoint, verbose: bool) -> io::Result<Self> {
        let (wire, port) = match endpoint {
            Endpoint::Pty(link) => {
                let (near, far, port) = open_pty(link.as_deref())?;

                bus.connected('U');
                (Wire::Pty { near, far, link: link.clone() }, port)
            }
            Endpoint::Listen(address) => {
                let listener = TcpListener::bind(address).await?;
                let port = format!("tcp://{}", listener.local_addr()?);
                (Wire::Listen(listener), port)
            }
            Endpoint::Dial(address) => (Wire::Dial(*address), format!("listen://{address}")),
        };
        let (controls, inbox) = mpsc::channel(1);
        tokio::spawn(serve(bus, wire, inbox, verbose));
        Ok(Self { port, controls })
    }

    pub async fn control(&self, line: &str) -> Result<(), String> {
        let (done, result) = oneshot::channel();
        _ = self.controls.send((line.to_owned(), done)).await;
        result.await.unwrap_or_else(|_| Err("the simulator has stopped".into()))
    }
}

enum WireEvent {
    Bytes(usize),
    Host(TcpStream, char),
    Disconnected,
}

async fn read(host: &mut Option<TcpStream>, buffer: &mut [u8]) -> WireEvent {
    match host {
        Some(host) => {
            host.read(buffer).await.ok().filter(|count| *count > 0).map_or(WireEvent::Disconnected, WireEvent::Bytes)
        }
        None => std::future::pending().await,
    }
}

async fn arrival(wire: &mut Wire, host: &mut Option<TcpStream>, buffer: &mut [u8], reconnect_at: Instant) -> WireEvent {
    match wire {
        Wire::Pty { near, far, .. } => {
            let count = near.read(buffer).await.unwrap_or_default();
            // A host that is killed would leave the pty locked against the next one.
            _ = termios::ioctl_tiocnxcl(far);
            WireEvent::Bytes(count)
        }
        Wire::Listen(listener) => tokio::select! {
            accepted = listener.accept() => accepted.map_or(WireEvent::Disconnected, |(stream, _)| WireEvent::Host(stream, 'S')),
            arrival = read(host, buffer) => arrival,
        },
        Wire::Dial(_) if host.is_some() => read(host, buffer).await,
        Wire::Dial(address) => {
            tokio::time::sleep_until(reconnect_at.into()).await;
            TcpStream::connect(*address).await.map_or(WireEvent::Disconnected, |stream| WireEvent::Host(stream, 'C'))
        }
    }
}

async fn wait(deadline: Option<Instant>, exactly: bool) {
    let Some(deadline) = deadline else { return std::future::pending().await };
    match deadline.saturating_duration_since(Instant::now()) {
        left if exactly && left <= PRECISE_SLEEP_WINDOW => {
            _ = tokio::task::spawn_blocking(move || std::thread::sleep(left)).await
        }
        _ => {
            tokio::time::sleep_until((deadline - if exactly { PRECISE_SLEEP_WINDOW } else { Duration::ZERO }).into())
                .await
        }
    }
}

fn print(record: &mut Vec<String>, verbose: bool) {
    if verbose && !record.is_empty() {
        _ = io::Write::write_all(&mut io::stdout(), (record.join("\n") + "\n").as_bytes());
    }
    record.clear();
}

async fn serve(mut bus: Bus, mut wire: Wire, mut controls: mpsc::Receiver<Control>, verbose: bool) {
    let mut host = None::<TcpStream>;
    let mut buffer = vec![0; 1024];
    let mut reconnect_at = Instant::now();
    loop {
        let bytes = bus.advance(Instant::now());
        // The record goes first, so that it is complete by the time anybody has seen the reply.
        print(&mut bus.record, verbose);
        match (&mut wire, &mut host) {
            _ if bytes.is_empty() => {}
            // With no host reading, a pty fills up, and what does not fit is lost as on a real line.
            (Wire::Pty { near, .. }, _) => {
                _ = tokio::time::timeout(Duration::from_millis(100), near.write_all(&bytes)).await
            }
            (_, Some(stream)) => _ = stream.write_all(&bytes).await,
            _ => {}
        }
        tokio::select! {
            arrival = arrival(&mut wire, &mut host, &mut buffer, reconnect_at) => match arrival {
                WireEvent::Bytes(count) => {
                    let baud = if let Wire::Pty { far, .. } = &wire { termios::tcgetattr(far).ok().map(|line| line.output_speed()) } else { None };
                    bus.receive_at(baud, &buffer[..count], Instant::now());
                }
                WireEvent::Disconnected => (host, reconnect_at) = (None, Instant::now() + RECONNECT_DELAY),
                WireEvent::Host(stream, interface) => {
                    _ = stream.set_nodelay(true);
                    host = Some(stream);
                    bus.connected(interface);
                    bus.record.push("connected".into());
                }
            },
            control = controls.recv() => {
                let Some((line, done)) = control else { return };
                let result = if line.trim() == "hangup" { hang_up(&mut wire, &mut host) } else { bus.control(&line, Instant::now()) };
                print(&mut bus.record, verbose);
                _ = done.send(result);
            }
            () = wait(bus.deadline(), bus.is_paced()) => {}
        }
    }
}
