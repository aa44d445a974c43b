//! Accepts connections, so that no number of slow or silent clients keeps another out.

use std::collections::VecDeque;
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
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::bridge::LARGEST_PAYLOAD;

/// Browsers must not be able to use up the file descriptors that lines need.
const MAX_CONNECTIONS: usize = 64;
/// With room for a payload that is too large to be refused as such.
const MAX_BODY_SIZE: usize = 4 * LARGEST_PAYLOAD;
/// One device with the options of all its points.
const MAX_EDIT_SIZE: usize = 256 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTION_TIME: Duration = Duration::from_secs(900);

/// Set while a connection's request has come whole and awaits its answer.
#[derive(Clone, Default)]
pub struct OwedAnswer(Arc<AtomicBool>);

pub async fn read_whole_body(
    Extension(owed): Extension<OwedAnswer>,
    request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let (head, body) = request.into_parts();
    let limit = if head.uri.path() == "/api/edit" { MAX_EDIT_SIZE } else { MAX_BODY_SIZE };
    let body = timeout(REQUEST_TIMEOUT, axum::body::to_bytes(body, limit)).await;
    let body = body.map_err(|_| StatusCode::REQUEST_TIMEOUT)?.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
    owed.0.store(true, Ordering::Relaxed);
    let response = next.run(Request::from_parts(head, body.into())).await;
    owed.0.store(false, Ordering::Relaxed);
    Ok(response)
}

pub async fn accept(listener: TcpListener, router: Router) {
    let mut connections: VecDeque<(JoinHandle<()>, OwedAnswer)> = VecDeque::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        connections.retain(|(task, _)| !task.is_finished());
        if connections.len() >= MAX_CONNECTIONS {
            let oldest_unowed = connections.iter().position(|(_, owed)| !owed.0.load(Ordering::Relaxed));
            connections.remove(oldest_unowed.unwrap_or(0)).inspect(|(task, _)| task.abort());
        }
        let owed = OwedAnswer::default();
        let service = router.clone().layer(Extension(peer.ip().to_canonical())).layer(Extension(owed.clone()));
        let connection = hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .max_buf_size(64 << 10)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(service));
        connections.push_back((tokio::spawn(async { _ = timeout(MAX_CONNECTION_TIME, connection).await }), owed));
        // It reads its request before further callers can push it out.
        tokio::task::yield_now().await;
    }
}
