//! The caller's side of the local socket.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::address::Address;
use super::protocol::{MAX_SETTINGS_BYTES, Reply, Request, encode};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);
const RELOAD_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPORT_BYTES: u64 = 1 << 20;
const MAX_BACKUP_SOURCE_BYTES: u64 = 32 << 20;

pub enum RequestError {
    /// No bridge listens at the address.
    NotRunning,
    /// The bridge accepts this request only from root and from its own user.
    PermissionDenied,
    /// The bridge closed the connection, timed out, or sent something unreadable.
    NoReply,
}

/// Sends a request to the running bridge, and returns its final reply.
pub async fn send_request(
    address: &Address,
    request: &Request,
    on_progress: impl Fn(String),
) -> Result<Reply, RequestError> {
    let (time_limit, max_reply_bytes) = match request {
        Request::Health => (HEALTH_TIMEOUT, MAX_REPORT_BYTES),
        Request::Reload => (RELOAD_TIMEOUT, MAX_REPORT_BYTES),
        Request::BackupSource => (RELOAD_TIMEOUT, MAX_BACKUP_SOURCE_BYTES),
        // This takes as long as the device needs. The user sees the progress, and can interrupt.
        Request::Settings { .. } => (Duration::MAX, MAX_SETTINGS_BYTES),
    };
    let mut stream = address.connect().await.map_err(|_| RequestError::NotRunning)?;
    let exchange = async {
        // The write may fail because the bridge has already replied and closed the connection.
        _ = stream.write_all(&encode(request)).await;
        let mut lines = BufReader::new(stream.take(max_reply_bytes)).lines();
        loop {
            let line = lines.next_line().await.ok()??;
            match serde_json::from_str(&line).ok()? {
                Reply::Progress(text) => on_progress(text),
                reply => return Some(reply),
            }
        }
    };
    match timeout(time_limit, exchange).await {
        // The bridge answers every request of an unprivileged caller with its health.
        Ok(Some(Reply::Health { .. })) if !matches!(request, Request::Health) => Err(RequestError::PermissionDenied),
        Ok(Some(reply)) => Ok(reply),
        Ok(None) | Err(_) => Err(RequestError::NoReply),
    }
}
