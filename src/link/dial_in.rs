//! Takes calls from devices that dial in, and puts each through to its own line.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use super::transport::tuned;
use crate::devices::{Caller, Framer, Framing, Piece};
use crate::model::quoted;

const INTRODUCTION_TIMEOUT: Duration = Duration::from_secs(5);
/// Further callers wait in the kernel's backlog.
const MOST_STRANGERS: usize = 64;

type Extensions = Arc<Mutex<HashMap<String, mpsc::Sender<TcpStream>>>>;

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The listening sockets, each shared by the lines that name its address.
#[derive(Clone, Default)]
pub struct Switchboard(Arc<Mutex<HashMap<SocketAddr, Weak<Listener>>>>);

struct Listener {
    extensions: Extensions,
    task: AbortHandle,
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// One device's calls. The socket listens for as long as any of these exist.
pub struct Calls {
    calls: mpsc::Receiver<TcpStream>,
    _listener: Arc<Listener>,
}

impl Calls {
    pub async fn next(&mut self) -> TcpStream {
        match self.calls.recv().await {
            Some(stream) => stream,
            None => std::future::pending().await,
        }
    }
}

impl Switchboard {
    pub(super) fn expect(&self, address: SocketAddr, caller: Caller, framing: Framing) -> Result<Calls, String> {
        let mut listeners = locked(&self.0);
        let name = caller.name.to_uppercase();
        let listener = match listeners.get(&address).and_then(Weak::upgrade) {
            Some(listener) => listener,
            None => {
                let socket = bind(address)
                    .map_err(|error| format!("cannot listen on {address}: {error}; choose another port"))?;
                let extensions = Extensions::default();
                let task = tokio::spawn(answer_calls(socket, caller, framing, extensions.clone())).abort_handle();
                Arc::new(Listener { extensions, task })
            }
        };
        listeners.insert(address, Arc::downgrade(&listener));
        let (extension, calls) = mpsc::channel(1);
        locked(&listener.extensions).insert(name, extension);
        Ok(Calls { calls, _listener: listener })
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(1024)
}

async fn answer_calls(socket: TcpListener, caller: Caller, framing: Framing, extensions: Extensions) {
    let mut strangers = JoinSet::new();
    loop {
        tokio::select! {
            accepted = socket.accept(), if strangers.len() < MOST_STRANGERS => match accepted {
                Ok((stream, peer)) => drop(strangers.spawn(put_through(stream, peer, caller.clone(), framing, extensions.clone()))),
                Err(error) => {
                    tracing::warn!("cannot take a call: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            },
            Some(_) = strangers.join_next() => {}
        }
    }
}

async fn put_through(stream: TcpStream, peer: SocketAddr, caller: Caller, framing: Framing, extensions: Extensions) {
    let Ok(mut stream) = tuned(stream) else { return };
    let Ok(Some(name)) = tokio::time::timeout(INTRODUCTION_TIMEOUT, ask_name(&mut stream, &caller, framing)).await
    else {
        return tracing::warn!("hung up on {peer}, which did not say who it is");
    };
    let extension = locked(&extensions).get(&name.to_uppercase()).filter(|extension| !extension.is_closed()).cloned();
    match extension {
        Some(extension) => _ = extension.try_send(stream),
        None => {
            tracing::warn!("hung up on {peer}: no device has the `serial` {}; add one if it is yours", quoted(&name))
        }
    }
}

async fn ask_name(stream: &mut TcpStream, caller: &Caller, framing: Framing) -> Option<String> {
    stream.write_all(caller.question).await.ok()?;
    let mut framer = Framer::new(framing);
    loop {
        // Byte by byte, so that the line starts at the beginning of a frame.
        if let Some(Piece::Frame(frame)) = framer.push(stream.read_u8().await.ok()?)
            && let Some(name) = (caller.answer)(&frame)
        {
            return Some(name);
        }
    }
}
