//! What lies between the bridge and the simulators: a port or a serial server, which can break and keep a backlog.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::site::Site;
use crate::line::stand_in;
use crate::sim::Bus;

pub const REQUEST_END_LOST: &str = "the end of a request is lost";
const MAX_BACKLOG: usize = 1024;

pub struct Wire {
    bus: Bus,
    socket: Rc<RefCell<Socket>>,
    openings: mpsc::UnboundedReceiver<DuplexStream>,
    connection: Option<DuplexStream>,
    /// What came while nobody was connected, if the serial server keeps that.
    backlog: Option<VecDeque<u8>>,
    /// A Laurent notices a new connection only if it is to itself.
    interface: Option<char>,
    /// Which byte of the next request is to be damaged.
    damage: Option<usize>,
}

/// Where a wire is plugged in.
struct Socket {
    port: String,
    is_broken: bool,
    opened: mpsc::UnboundedSender<DuplexStream>,
}

/// Makes these wires the only ports that there are.
pub fn install(wires: &[Wire]) {
    let sockets: Vec<_> = wires.iter().map(|wire| wire.socket.clone()).collect();
    stand_in::install(move |port| {
        let mut sockets = sockets.iter().map(|socket| socket.borrow());
        let socket = sockets.find(|socket| socket.port == port.to_string() && !socket.is_broken);
        let (ours, theirs) = tokio::io::duplex(1 << 20);
        socket.and_then(|socket| socket.opened.send(ours).ok()).map(|()| theirs).ok_or("the line is broken".into())
    });
}

pub enum Input {
    Opened(DuplexStream),
    Bytes(Vec<u8>),
}

fn now() -> std::time::Instant {
    Instant::now().into_std()
}

impl Wire {
    pub fn new(site: &Site, keeps_backlog: bool) -> Self {
        let (opened, openings) = mpsc::unbounded_channel();
        let socket = Rc::new(RefCell::new(Socket { port: site.port(), is_broken: false, opened }));
        let bus = crate::test_support::simulator(
            site.family,
            Some(&*site.model).filter(|model| !model.is_empty()),
            &site.addresses,
            now(),
        );
        let backlog = (keeps_backlog && site.is_network).then(VecDeque::new);
        let interface = (site.family == "laurent" && site.is_network && !keeps_backlog).then_some('S');
        let mut wire = Self { bus, socket, openings, connection: None, backlog, interface, damage: None };
        if site.family == "laurent" && !site.is_network {
            wire.control("interface U");
        }
        site.controls.iter().for_each(|control| assert!(wire.control(control), "{control}"));
        wire
    }

    /// False if the device is off.
    pub fn control(&mut self, line: &str) -> bool {
        self.bus.control(line, now()).is_ok()
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    pub fn set_broken(&mut self, is_broken: bool) {
        self.socket.borrow_mut().is_broken = is_broken;
        self.connection.take_if(|_| is_broken);
    }

    pub fn move_to(&mut self, port: String) {
        self.socket.borrow_mut().port = port;
        self.hang_up();
    }

    pub fn damage_next_request(&mut self, byte: usize) {
        self.damage = Some(byte);
    }

    pub fn take_record(&mut self) -> Vec<String> {
        std::mem::take(&mut self.bus.record)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.bus.deadline().map(Instant::from_std)
    }

    /// Waits for the bridge to do something. Can be cancelled.
    pub async fn input(&mut self) -> Input {
        let mut buffer = [0; 256];
        let read = async {
            match &mut self.connection {
                Some(connection) => connection.read(&mut buffer).await.unwrap(),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            count = read => Input::Bytes(buffer[..count].to_vec()),
            Some(connection) = self.openings.recv() => Input::Opened(connection),
        }
    }

    pub async fn take(&mut self, input: Input) {
        match input {
            Input::Opened(_) if self.socket.borrow().is_broken => {}
            Input::Opened(mut connection) => {
                let backlog: Vec<u8> = self.backlog.iter_mut().flat_map(|kept| kept.drain(..)).collect();
                self.bus.record.push(format!("opened, with a backlog of {} bytes", backlog.len()));
                _ = connection.write_all(&backlog).await;
                self.interface.inspect(|interface| self.bus.connected(*interface));
                self.connection = Some(connection);
            }
            Input::Bytes(bytes) if bytes.is_empty() => self.hang_up(),
            Input::Bytes(mut bytes) => {
                if let Some(at) = self.damage.take().filter(|at| *at < bytes.len()) {
                    bytes[at] = b'~';
                    self.bus.record.extend((at + 1 == bytes.len()).then(|| REQUEST_END_LOST.to_owned()));
                }
                self.bus.receive(&bytes, now());
            }
        }
    }

    /// Passes on what the devices have sent by now.
    pub async fn deliver(&mut self) {
        let bytes = self.bus.advance(now());
        match (&mut self.connection, &mut self.backlog) {
            (Some(connection), _) if !bytes.is_empty() => _ = connection.write_all(&bytes).await,
            (None, Some(kept)) if kept.len() < MAX_BACKLOG => kept.extend(bytes),
            _ => {}
        }
    }
}
