//! The names of the local socket. The bridge and its callers each compute them, so nothing has to be configured.
//!
//! A bridge listens under two names, because its callers mean different things by "the bridge". `reload` and `settings`
//! mean the process that was started with a certain file, even if that file is now broken. `health` means whichever
//! process uses a certain broker and base topic, even if it was started with another copy of the file.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;

use tokio::net::{UnixListener, UnixStream};

use crate::mqtt;

/// A name of the local socket. On Linux the name is abstract, so it needs no folder and leaves no file behind.
pub struct Address(String);

impl Address {
    /// The address of the bridge that uses this broker and base topic.
    pub fn of_mqtt_settings(settings: &mqtt::Settings) -> Self {
        Self::from_hash(("mqtt", settings.url.to_string(), settings.listen, &settings.base_topic))
    }

    /// The address of the bridge that was started with this configuration file. The file is not read.
    pub fn of_config_file(file: &Path) -> Self {
        let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
        let folder = file.parent().and_then(|folder| folder.canonicalize().ok());
        // Containers on the host's network share abstract sockets, and all of them have their file at the same path.
        let container = std::fs::read_link("/proc/self/ns/pid").ok();
        Self::from_hash(("file", folder, file.file_name(), container))
    }

    fn from_hash(identity: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        let name = format!("fieldbridge-{:016x}", hasher.finish());
        if cfg!(target_os = "linux") {
            Self(format!("\0{name}"))
        } else {
            Self(std::env::temp_dir().join(name).display().to_string())
        }
    }

    pub(super) async fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect(&self.0).await
    }

    pub(super) async fn bind(&self) -> io::Result<UnixListener> {
        // Outside Linux the socket is a file, which an earlier process may have left behind.
        if !cfg!(target_os = "linux") && self.connect().await.is_err() {
            _ = std::fs::remove_file(&self.0);
        }
        UnixListener::bind(&self.0)
    }
}
