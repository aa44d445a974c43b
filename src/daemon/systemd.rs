//! Reports the bridge's status to systemd, if systemd started it. See sd_notify(3).

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}

fn send(name: &OsStr, state: &str) -> io::Result<usize> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(state.as_bytes(), &address(name)?)
}

/// Sends a status such as `READY=1`. Does nothing outside systemd.
pub fn notify(state: &str) {
    let Some(socket_name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if let Err(error) = send(&socket_name, state) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Feeds systemd's watchdog, if that is enabled. This runs on the same thread as the lines, so it stops when they hang.
pub async fn feed_watchdog() {
    let number = |name: &str| std::env::var(name).ok()?.parse::<u64>().ok();
    let is_for_us = number("WATCHDOG_PID").is_none_or(|id| id == u64::from(std::process::id()));
    let Some(limit) = number("WATCHDOG_USEC").filter(|limit| is_for_us && *limit > 0) else { return };
    loop {
        notify("WATCHDOG=1");
        tokio::time::sleep(Duration::from_micros(limit) / 3).await;
    }
}
