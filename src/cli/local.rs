//! Lets a command ask the bridge that runs on this machine whether it is online.
//!
//! Asking the broker takes a second connection, and a broker that makes the client id from the user name or the
//! certificate would throw the bridge off for it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use crate::mqtt::{OnlineFlag, Settings};

const PATIENCE: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// The socket of the bridge with these settings. On Linux it is abstract, so it needs no folder and leaves no file.
pub fn socket_name(settings: &Settings) -> String {
    let mut hasher = DefaultHasher::new();
    (String::from(settings.url.clone()), settings.listen, &settings.base_topic).hash(&mut hasher);
    let name = format!("fieldbridge-{:016x}", hasher.finish());
    if cfg!(target_os = "linux") { format!("\0{name}") } else { std::env::temp_dir().join(name).display().to_string() }
}

async fn listen(name: &str) -> io::Result<UnixListener> {
    if !cfg!(target_os = "linux") && UnixStream::connect(name).await.is_err() {
        _ = std::fs::remove_file(name);
    }
    UnixListener::bind(name)
}

pub async fn answer(name: String, online: OnlineFlag) {
    loop {
        // A second copy has the name only after the first has stopped.
        if let Ok(listener) = listen(&name).await {
            while let Ok((mut caller, _)) = listener.accept().await {
                _ = caller.write_u8(online.get().into()).await;
            }
        }
        sleep(RETRY_AFTER).await;
    }
}

/// `None` if no such bridge runs here. One that does not answer is stuck, and so not online.
pub async fn ask(name: &str) -> Option<bool> {
    let mut bridge = UnixStream::connect(name).await.ok()?;
    Some(matches!(timeout(PATIENCE, bridge.read_u8()).await, Ok(Ok(1))))
}
