//! The link between the bridge and the simulators: a port or a serial server, which can break and can keep a backlog.

use std::cell::RefCell;
use std::rc::Rc;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::site::Site;
use crate::line::mock;
use crate::sim::Bus;

/// The line in the simulators' log which says that the last byte of a request was damaged.
pub const REQUEST_END_LOST: &str = "the end of a request is lost";
const MAX_BACKLOG: usize = 1024;
const BROKEN: &str = "the line is broken";

/// A bus of simulators, and the mock port by which the bridge reaches it.
pub struct Wire {
    bus: Bus,
    socket: Rc<RefCell<Socket>>,
    /// The simulators' end of each connection that the bridge opens.
    openings: mpsc::UnboundedReceiver<DuplexStream>,
    connection: Option<DuplexStream>,
    /// What the devices sent while nobody was connected, if the serial server keeps that.
    backlog: Option<Vec<u8>>,
    /// The interface on which a Laurent notices each new connection. It notices none that ends at a serial server.
    interface: Option<char>,
    /// The position of the byte that is to be damaged in the next request.
    damage_at: Option<usize>,
}

/// Where a wire is plugged in.
struct Socket {
    port: String,
    is_broken: bool,
    opened: mpsc::UnboundedSender<DuplexStream>,
}

/// Makes these wires the only ports that the bridge can open.
pub fn install(wires: &[Wire]) {
    let sockets: Vec<_> = wires.iter().map(|wire| wire.socket.clone()).collect();
    mock::install(move |port| {
        let mut sockets = sockets.iter().map(|socket| socket.borrow());
        let socket = sockets.find(|socket| socket.port == port.to_string() && !socket.is_broken);
        let (device_end, bridge_end) = tokio::io::duplex(1 << 20);
        let socket = socket.ok_or(BROKEN)?;
        socket.opened.send(device_end).map_err(|_| BROKEN)?;
        Ok(bridge_end)
    });
}

/// What the bridge has done with the port.
pub enum PortEvent {
    Opened(DuplexStream),
    Wrote(Vec<u8>),
    Closed,
}

fn now() -> std::time::Instant {
    Instant::now().into_std()
}

impl Wire {
    pub fn new(site: &Site, keeps_backlog: bool) -> Self {
        let (opened, openings) = mpsc::unbounded_channel();
        let socket = Rc::new(RefCell::new(Socket { port: site.port(), is_broken: false, opened }));
        let bus = crate::test_support::simulator(site.family, site.model.as_deref(), &site.addresses, now());
        let backlog = (keeps_backlog && site.is_network).then(Vec::new);
        let interface = (site.family == "laurent" && site.is_network && !keeps_backlog).then_some('S');
        let mut wire = Self { bus, socket, openings, connection: None, backlog, interface, damage_at: None };
        if site.family == "laurent" && !site.is_network {
            wire.control("interface U");
        }
        for control in &site.controls {
            let is_accepted = wire.control(control);
            assert!(is_accepted, "{control}");
        }
        wire
    }

    /// Gives the simulators a control line. Returns false if they reject it, as they do while their power is off.
    pub fn control(&mut self, line: &str) -> bool {
        self.bus.control(line, now()).is_ok()
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    pub fn set_broken(&mut self, is_broken: bool) {
        self.socket.borrow_mut().is_broken = is_broken;
        if is_broken {
            self.hang_up();
        }
    }

    /// Plugs the wire into another port.
    pub fn move_to(&mut self, port: String) {
        self.socket.borrow_mut().port = port;
        self.hang_up();
    }

    pub fn damage_next_request(&mut self, position: usize) {
        self.damage_at = Some(position);
    }

    /// Removes and returns what the simulators have logged.
    pub fn take_log(&mut self) -> Vec<String> {
        std::mem::take(&mut self.bus.log)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.bus.deadline().map(Instant::from_std)
    }

    /// Waits for the bridge to do something with the port. This is cancel-safe.
    pub async fn next_event(&mut self) -> PortEvent {
        let mut buffer = [0; 256];
        let read = async {
            match &mut self.connection {
                Some(connection) => connection.read(&mut buffer).await.unwrap(),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            count = read => match count {
                0 => PortEvent::Closed,
                _ => PortEvent::Wrote(buffer[..count].to_vec()),
            },
            Some(connection) = self.openings.recv() => PortEvent::Opened(connection),
        }
    }

    pub async fn handle_event(&mut self, event: PortEvent) {
        match event {
            PortEvent::Opened(_) if self.socket.borrow().is_broken => {}
            PortEvent::Opened(connection) => self.accept(connection).await,
            PortEvent::Wrote(request) => self.receive(request),
            PortEvent::Closed => self.hang_up(),
        }
    }

    async fn accept(&mut self, mut connection: DuplexStream) {
        let backlog = self.backlog.as_mut().map(std::mem::take).unwrap_or_default();
        self.bus.log.push(format!("opened, with a backlog of {} bytes", backlog.len()));
        _ = connection.write_all(&backlog).await;
        if let Some(interface) = self.interface {
            self.bus.handle_connect(interface);
        }
        self.connection = Some(connection);
    }

    fn receive(&mut self, mut request: Vec<u8>) {
        if let Some(position) = self.damage_at.take()
            && position < request.len()
        {
            request[position] = b'~';
            if position + 1 == request.len() {
                self.bus.log.push(REQUEST_END_LOST.to_owned());
            }
        }
        self.bus.receive(&request, now());
    }

    /// Passes on to the bridge what the devices have sent by now.
    pub async fn deliver(&mut self) {
        let bytes = self.bus.advance(now());
        match (&mut self.connection, &mut self.backlog) {
            (Some(connection), _) if !bytes.is_empty() => _ = connection.write_all(&bytes).await,
            (None, Some(backlog)) if backlog.len() < MAX_BACKLOG => backlog.extend(bytes),
            _ => {}
        }
    }
}
