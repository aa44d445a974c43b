//! Runs a simulated bus in real time, on a pty or on TCP.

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
/// The last part of a precise wait sleeps on a thread. The runtime's timer is only accurate to a millisecond, which is
/// a whole character at 9600 baud.
const PRECISE_SLEEP_WINDOW: Duration = Duration::from_millis(3);

/// Where a host finds the simulator.
pub enum Endpoint {
    /// A pty, with a symlink to it if one is given.
    Pty(Option<PathBuf>),
    /// Accept TCP connections. A new one replaces the last.
    Listen(SocketAddr),
    /// Connect to a host, as a Laurent in client mode does.
    Dial(SocketAddr),
}

/// A control, and the channel for its result.
type Control = (String, oneshot::Sender<Result<(), String>>);

/// An [`Endpoint`] that has been opened.
enum Wire {
    /// The slave end is kept open, because reads would otherwise fail whenever no host has it open.
    Pty {
        master: SerialStream,
        slave: OwnedFd,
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

/// Opens a pty, and returns its master, its slave, and the path for the host.
fn open_pty(link: Option<&Path>) -> io::Result<(SerialStream, OwnedFd, String)> {
    let (master, slave) = SerialStream::pair()?;
    let path = slave.name().unwrap_or_default();
    if let Some(link) = link {
        if link.is_symlink() {
            std::fs::remove_file(link)?;
        }
        std::os::unix::fs::symlink(&path, link)?;
    }
    let slave = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
    Ok((master, slave, link.map_or(path, |link| link.display().to_string())))
}

/// Drops the connection, or replaces the pty as replugging an adapter would.
fn hang_up(wire: &mut Wire, host: &mut Option<TcpStream>) -> Result<(), String> {
    match wire {
        Wire::Pty { link: None, .. } => return Err("a new pty would have another name; use --link".into()),
        Wire::Pty { master, slave, link } => {
            let (new_master, new_slave, _) = open_pty(link.as_deref()).map_err(|error| error.to_string())?;
            *master = new_master;
            *slave = new_slave;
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
    /// Starts the simulator. With `verbose`, the bus's log is printed as it grows.
    pub async fn start(mut bus: Bus, endpoint: &Endpoint, verbose: bool) -> io::Result<Self> {
        let (wire, port) = match endpoint {
            Endpoint::Pty(link) => {
                let (master, slave, port) = open_pty(link.as_deref())?;
                bus.handle_connect('U');
                (Wire::Pty { master, slave, link: link.clone() }, port)
            }
            Endpoint::Listen(address) => {
                let listener = TcpListener::bind(address).await?;
                let port = format!("tcp://{}", listener.local_addr()?);
                (Wire::Listen(listener), port)
            }
            Endpoint::Dial(address) => (Wire::Dial(*address), format!("listen://{address}")),
        };
        let (controls, receiver) = mpsc::channel(1);
        tokio::spawn(serve(bus, wire, receiver, verbose));
        Ok(Self { port, controls })
    }

    /// Carries out one control, and waits for its result.
    pub async fn control(&self, line: &str) -> Result<(), String> {
        let (reply, result) = oneshot::channel();
        _ = self.controls.send((line.to_owned(), reply)).await;
        result.await.unwrap_or_else(|_| Err("the simulator has stopped".into()))
    }
}

enum WireEvent {
    /// This many bytes have been read into the buffer.
    Bytes(usize),
    /// A host has connected, on the interface with this letter.
    Connected(TcpStream, char),
    /// The connection has closed, or could not be made.
    Disconnected,
}

/// Reads from the connected host. Without one, this never returns.
async fn read(host: &mut Option<TcpStream>, buffer: &mut [u8]) -> WireEvent {
    let Some(host) = host else { return std::future::pending().await };
    match host.read(buffer).await {
        Ok(0) | Err(_) => WireEvent::Disconnected,
        Ok(count) => WireEvent::Bytes(count),
    }
}

async fn next_event(
    wire: &mut Wire,
    host: &mut Option<TcpStream>,
    buffer: &mut [u8],
    reconnect_at: Instant,
) -> WireEvent {
    match wire {
        Wire::Pty { master, slave, .. } => {
            let count = master.read(buffer).await.unwrap_or_default();
            // A host that is killed would leave the pty locked against the next one.
            _ = termios::ioctl_tiocnxcl(slave);
            WireEvent::Bytes(count)
        }
        Wire::Listen(listener) => tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => WireEvent::Connected(stream, 'S'),
                Err(_) => WireEvent::Disconnected,
            },
            event = read(host, buffer) => event,
        },
        Wire::Dial(_) if host.is_some() => read(host, buffer).await,
        Wire::Dial(address) => {
            tokio::time::sleep_until(reconnect_at.into()).await;
            TcpStream::connect(*address)
                .await
                .map_or(WireEvent::Disconnected, |stream| WireEvent::Connected(stream, 'C'))
        }
    }
}

/// Sleeps until the deadline, or for ever if there is none. A precise wait returns early once, and the next call
/// sleeps for the rest.
async fn wait(deadline: Option<Instant>, is_precise: bool) {
    let Some(deadline) = deadline else { return std::future::pending().await };
    let remaining = deadline.saturating_duration_since(Instant::now());
    if !is_precise {
        tokio::time::sleep_until(deadline.into()).await;
    } else if remaining > PRECISE_SLEEP_WINDOW {
        tokio::time::sleep_until((deadline - PRECISE_SLEEP_WINDOW).into()).await;
    } else {
        _ = tokio::task::spawn_blocking(move || std::thread::sleep(remaining)).await;
    }
}

/// The speed that the host has set its port to, if the wire is a pty.
fn host_baud(wire: &Wire) -> Option<u32> {
    let Wire::Pty { slave, .. } = wire else { return None };
    termios::tcgetattr(slave).ok().map(|settings| settings.output_speed())
}

/// Empties the bus's log, and prints it if `verbose` is set.
fn flush_log(log: &mut Vec<String>, verbose: bool) {
    if verbose && !log.is_empty() {
        let text = log.join("\n") + "\n";
        _ = io::Write::write_all(&mut io::stdout(), text.as_bytes());
    }
    log.clear();
}

/// Runs the bus until its [`Server`] is dropped.
async fn serve(mut bus: Bus, mut wire: Wire, mut controls: mpsc::Receiver<Control>, verbose: bool) {
    let mut host = None::<TcpStream>;
    let mut buffer = vec![0; 1024];
    let mut reconnect_at = Instant::now();
    loop {
        let bytes = bus.advance(Instant::now());
        // The log is printed first, so that it is complete by the time that the host has seen the reply.
        flush_log(&mut bus.log, verbose);
        match (&mut wire, &mut host) {
            _ if bytes.is_empty() => {}
            // With no host reading, a pty fills up, and what does not fit is lost as on a real line.
            (Wire::Pty { master, .. }, _) => {
                _ = tokio::time::timeout(Duration::from_millis(100), master.write_all(&bytes)).await
            }
            (_, Some(stream)) => _ = stream.write_all(&bytes).await,
            _ => {}
        }
        tokio::select! {
            event = next_event(&mut wire, &mut host, &mut buffer, reconnect_at) => match event {
                WireEvent::Bytes(count) => bus.receive_at_baud(host_baud(&wire), &buffer[..count], Instant::now()),
                WireEvent::Disconnected => {
                    host = None;
                    reconnect_at = Instant::now() + RECONNECT_DELAY;
                }
                WireEvent::Connected(stream, interface) => {
                    _ = stream.set_nodelay(true);
                    host = Some(stream);
                    bus.handle_connect(interface);
                    bus.log.push("connected".into());
                }
            },
            control = controls.recv() => {
                let Some((line, reply)) = control else { return };
                let result = match line.trim() {
                    "hangup" => hang_up(&mut wire, &mut host),
                    _ => bus.control(&line, Instant::now()),
                };
                flush_log(&mut bus.log, verbose);
                _ = reply.send(result);
            }
            () = wait(bus.deadline(), bus.is_paced()) => {}
        }
    }
}
