//! The signals that stop a command or make it reload.

use tokio::signal::unix::{Signal, SignalKind, signal};

fn listen(kind: SignalKind) -> Result<Signal, String> {
    signal(kind).map_err(|error| format!("cannot listen for signals: {error}"))
}

/// Returns a future that completes on SIGTERM or Ctrl-C. Both are caught from this call on, not from the first poll.
pub fn stop() -> Result<impl Future<Output = ()>, String> {
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// The signals that the bridge handles. They are caught from the start, so that a signal which arrives while the
/// configuration is being read does not kill the process.
pub struct Signals {
    pub(super) stop: std::pin::Pin<Box<dyn Future<Output = ()>>>,
    pub(super) hang_up: Signal,
}

impl Signals {
    pub fn listen() -> Result<Self, String> {
        Ok(Self { stop: Box::pin(stop()?), hang_up: listen(SignalKind::hangup())? })
    }
}
