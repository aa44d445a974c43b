//! Accepts connections and limits them, so that no number of slow or silent clients can keep another client out.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::bridge::MAX_PAYLOAD_BYTES;

/// Browsers must not be able to use up the file descriptors that lines need.
const MAX_CONNECTIONS: usize = 64;
/// This is larger than any payload, so that an oversized payload still gets the result which says so.
const MAX_BODY_SIZE: usize = 4 * MAX_PAYLOAD_BYTES;
/// An edit holds one device with the options of all its points.
const MAX_EDIT_SIZE: usize = 256 << 10;
const MAX_READ_BUFFER: usize = 64 << 10;
const ACCEPT_RETRY_DELAY: Duration = Duration::from_secs(1);
/// How long a client may take to send the head of a request, and then its body.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(900);

/// A flag that is set while a connection has sent a whole request and waits for the response.
#[derive(Clone, Default)]
pub struct AwaitsResponse(Arc<AtomicBool>);

impl AwaitsResponse {
    fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    fn set(&self, value: bool) {
        self.0.store(value, Ordering::Relaxed);
    }
}

/// Middleware that reads a request's body within the limits of size and time, before any handler sees the request.
pub async fn read_whole_body(
    Extension(awaits_response): Extension<AwaitsResponse>,
    request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let (head, body) = request.into_parts();
    let limit = if head.uri.path() == "/api/edit" { MAX_EDIT_SIZE } else { MAX_BODY_SIZE };
    let body = match timeout(REQUEST_TIMEOUT, axum::body::to_bytes(body, limit)).await {
        Ok(Ok(body)) => body,
        Ok(Err(_)) => return Err(StatusCode::PAYLOAD_TOO_LARGE),
        Err(_) => return Err(StatusCode::REQUEST_TIMEOUT),
    };
    awaits_response.set(true);
    let response = next.run(Request::from_parts(head, body.into())).await;
    awaits_response.set(false);
    Ok(response)
}

struct Connection {
    task: JoinHandle<()>,
    awaits_response: AwaitsResponse,
}

impl Connection {
    fn spawn(stream: TcpStream, peer: IpAddr, router: Router) -> Self {
        let awaits_response = AwaitsResponse::default();
        let service = router.layer(Extension(peer)).layer(Extension(awaits_response.clone()));
        let serving = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .max_buf_size(MAX_READ_BUFFER)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(service));
        let task = tokio::spawn(async { _ = timeout(MAX_CONNECTION_TIME, serving).await });
        Self { task, awaits_response }
    }
}

/// Closes the oldest connection that is not waiting for a response, or the oldest of all if every one is.
fn evict_one(connections: &mut VecDeque<Connection>) {
    let oldest_idle = connections.iter().position(|connection| !connection.awaits_response.get());
    if let Some(connection) = connections.remove(oldest_idle.unwrap_or(0)) {
        connection.task.abort();
    }
}

/// Accepts and serves connections for ever.
pub async fn serve(listener: TcpListener, router: Router) {
    let mut connections: VecDeque<Connection> = VecDeque::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        connections.retain(|connection| !connection.task.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            evict_one(&mut connections);
        }
        connections.push_back(Connection::spawn(stream, peer.ip().to_canonical(), router.clone()));
        // This lets the new connection read its request before further connections can evict it.
        tokio::task::yield_now().await;
    }
}
