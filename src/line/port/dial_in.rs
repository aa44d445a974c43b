//! Accepts connections from devices that dial in, and routes each to its own line.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use super::transport::configure_socket;
use crate::driver::{DialInIdentity, Framer, Framing, Piece};
use crate::model::quoted;
use crate::util::{LogThrottle, clock, critical_task};

const IDENTIFICATION_TIMEOUT: Duration = Duration::from_secs(5);
/// How many connections are identified at once. Further ones wait in the kernel's backlog.
const MAX_UNIDENTIFIED: usize = 64;

const WARNING_INTERVAL: Duration = Duration::from_secs(600);

/// How a device is asked who it is.
type Identification = (DialInIdentity, Framing);

/// A line that waits for connections, and which connections are meant for it.
struct Route {
    identification: Option<Identification>,
    from: Option<IpAddr>,
    line: mpsc::Sender<TcpStream>,
}

/// The routes of one listening socket.
struct Router {
    routes: Vec<Route>,
    /// Limits the warnings about unknown devices, since one dials again every few seconds for as long as it is not
    /// configured.
    warnings: LogThrottle,
}

impl Router {
    /// The routes that accept a connection from this address.
    fn routes_for(&self, peer: IpAddr) -> impl Iterator<Item = &Route> {
        let is_open = move |route: &&Route| route.from.is_none_or(|from| from.to_canonical() == peer);
        self.routes.iter().filter(|route| !route.line.is_closed()).filter(is_open)
    }
}

type SharedRouter = Arc<Mutex<Router>>;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The listening sockets, each shared by the lines that name its address.
#[derive(Clone, Default)]
pub struct Listeners(Arc<Mutex<HashMap<SocketAddr, Weak<Listener>>>>);

struct Listener {
    router: SharedRouter,
    task: AbortHandle,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// One line's incoming connections. The socket listens for as long as any of these exist.
pub struct Incoming {
    incoming: mpsc::Receiver<TcpStream>,
    _listener: Arc<Listener>,
}

impl Incoming {
    pub async fn next(&mut self) -> TcpStream {
        match self.incoming.recv().await {
            Some(stream) => stream,
            None => std::future::pending().await,
        }
    }
}

impl Listeners {
    /// Adds a route for a line, and starts listening on the address if no other line does.
    pub(super) fn register(
        &self,
        address: SocketAddr,
        identification: Option<Identification>,
        from: Option<IpAddr>,
    ) -> Result<Incoming, String> {
        let mut listeners = locked(&self.0);
        let listener = match listeners.get(&address).and_then(Weak::upgrade) {
            Some(listener) => listener,
            None => {
                let socket = bind(address)
                    .map_err(|error| format!("cannot listen on {address}: {error}; choose another port"))?;
                let warnings = LogThrottle::new(WARNING_INTERVAL, MAX_UNIDENTIFIED);
                let router = Arc::new(Mutex::new(Router { routes: Vec::new(), warnings }));
                let task =
                    tokio::spawn(critical_task("the listener for devices", accept_connections(socket, router.clone())))
                        .abort_handle();
                Arc::new(Listener { router, task })
            }
        };
        listeners.insert(address, Arc::downgrade(&listener));
        let (line, incoming) = mpsc::channel(1);
        let mut locked_router = locked(&listener.router);
        locked_router.routes.retain(|route| !route.line.is_closed());
        locked_router.routes.push(Route { identification, from, line });
        drop(locked_router);
        Ok(Incoming { incoming, _listener: listener })
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

async fn accept_connections(socket: TcpListener, router: SharedRouter) {
    let mut unidentified = JoinSet::new();
    loop {
        tokio::select! {
            accepted = socket.accept(), if unidentified.len() < MAX_UNIDENTIFIED => match accepted {
                Ok((stream, peer)) => {
                    unidentified.spawn(route_connection(stream, peer.ip().to_canonical(), router.clone()));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection from a device that dials in: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            },
            Some(_) = unidentified.join_next() => {}
        }
    }
}

async fn route_connection(stream: TcpStream, peer: IpAddr, router: SharedRouter) {
    let Ok(mut stream) = configure_socket(stream) else { return };
    match find_line(&mut stream, peer, &router).await {
        Ok(line) => _ = line.try_send(stream),
        Err(reason) => {
            let warning = format!("hung up on {peer}{reason}");
            locked(&router).warnings.warn(&warning, clock::now(), &warning);
        }
    }
}

/// Finds the line for a connection. The error continues the sentence "hung up on PEER".
async fn find_line(
    stream: &mut TcpStream,
    peer: IpAddr,
    router: &SharedRouter,
) -> Result<mpsc::Sender<TcpStream>, String> {
    let identification = {
        let locked_router = locked(router);
        // A serial server is known by its address alone, and must not be sent another family's request.
        if let Some(server) = locked_router.routes_for(peer).find(|route| route.identification.is_none()) {
            return Ok(server.line.clone());
        }
        locked_router.routes_for(peer).find_map(|route| route.identification.clone())
    };
    let (identity, framing) =
        identification.ok_or(": no device has that address as its `from`; add it if it is yours")?;
    let name = tokio::time::timeout(IDENTIFICATION_TIMEOUT, ask_name(stream, &identity, framing)).await;
    let name =
        name.ok().flatten().ok_or(", which did not say who it is; a serial server needs its address in `from`")?;
    let is_named = |route: &&Route| {
        route.identification.as_ref().is_some_and(|(identity, _)| identity.name.to_uppercase() == name.to_uppercase())
    };
    let line = locked(router).routes_for(peer).find(is_named).map(|route| route.line.clone());
    line.ok_or_else(|| {
        let name = quoted(&name);
        format!(": no device has the `serial` {name} and accepts connections from there; add one if it is yours")
    })
}

async fn ask_name(stream: &mut TcpStream, identity: &DialInIdentity, framing: Framing) -> Option<String> {
    stream.write_all(identity.request).await.ok()?;
    let mut framer = Framer::new(framing);
    loop {
        // Read byte by byte, so that the line's own reading starts at the beginning of a frame.
        if let Some(Piece::Frame(frame)) = framer.push(stream.read_u8().await.ok()?)
            && let Some(name) = (identity.parse_name)(&frame)
        {
            return Some(name);
        }
    }
}
