//! `causes.json`, which keeps the status page's list of changes across restarts.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::durable::{has_later_format, replace_privately, set_aside};
use crate::bridge::{Bridge, CauseLists};
use crate::util::run_blocking;

const FORMAT: u64 = 1;
const MAX_FILE_BYTES: u64 = 16 << 20;
/// An SD card wears with each write, so there is at most one in this time.
const WRITE_INTERVAL: Duration = Duration::from_secs(600);
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The names of the fields are the file's format.
#[derive(Deserialize, Serialize)]
struct Contents {
    format: u64,
    devices: CauseLists,
}

pub fn encode(devices: CauseLists) -> String {
    serde_json::to_string(&Contents { format: FORMAT, devices }).unwrap_or_default()
}

fn decode(bytes: &[u8]) -> Result<CauseLists, &'static str> {
    if has_later_format(bytes, FORMAT) {
        return Err("it is from a later release");
    }
    serde_json::from_slice(bytes).map(|contents: Contents| contents.devices).map_err(|_| "it is damaged")
}

pub struct CauseFile {
    path: PathBuf,
    /// The revision of the lists that the file has.
    written_revision: u64,
    is_failing: bool,
}

impl CauseFile {
    /// Gives the bridge the lists that an earlier process left. This blocks, so it is only for the start.
    pub fn open(path: PathBuf, bridge: &Bridge) -> Self {
        let file = Self { path, written_revision: 0, is_failing: false };
        match file.read() {
            Ok(lists) => bridge.restore_causes(lists),
            Err(reason) => {
                let moved = set_aside(&file.path).map(|moved| format!(". It is now {}", moved.display()));
                let (path, moved) = (file.path.display(), moved.unwrap_or_default());
                tracing::warn!("cannot use {path}: {reason}{moved}. The page's list of changes begins anew");
            }
        }
        file
    }

    fn read(&self) -> Result<CauseLists, String> {
        let mut bytes = Vec::new();
        match File::open(&self.path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
            Ok(_) => decode(&bytes).map_err(str::to_owned),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                Ok(CauseLists::new())
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// Returns whether there was anything to write.
    async fn write_if_changed(&mut self, bridge: &Arc<Bridge>) -> bool {
        let revision = bridge.causes_revision();
        if revision == self.written_revision {
            return false;
        }
        let (path, lists) = (self.path.clone(), bridge.all_causes());
        let result = run_blocking(move || replace_privately(&path, encode(lists).as_bytes())).await;
        match &result {
            Ok(()) => self.written_revision = revision,
            Err(_) if self.is_failing => {}
            Err(error) => tracing::warn!(
                "cannot write {}: {error}. The page's list of changes will not outlive a restart; make room or the \
                 folder writable",
                self.path.display()
            ),
        }
        self.is_failing = result.is_err();
        true
    }

    /// Writes the lists when they have changed. When `stop` completes, writes them a last time and returns.
    pub async fn serve(mut self, bridge: Arc<Bridge>, mut stop: oneshot::Receiver<()>) {
        // A bridge that keeps crashing must not write more often than one that runs.
        let age = self.path.metadata().and_then(|file| file.modified()).ok().and_then(|time| time.elapsed().ok());
        let mut pause = age.map_or(CHECK_INTERVAL, |age| WRITE_INTERVAL.saturating_sub(age));
        loop {
            tokio::select! {
                () = sleep(pause) => {}
                _ = &mut stop => break,
            }
            let has_written = self.write_if_changed(&bridge).await;
            pause = if has_written { WRITE_INTERVAL } else { CHECK_INTERVAL };
        }
        self.write_if_changed(&bridge).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = r#"{"format":1,"devices":{"yard":[{"time":1,"point":"relay_1","value":"ON","cause":"page","id":7,"by":"::1"},{"time":2,"point":"relay_1","value":"OFF","cause":"rule","trigger":"yard/input_1 ON"}]}}"#;

    #[test]
    fn format_1_opens_whole_and_a_later_or_damaged_file_is_named() {
        assert_eq!(encode(decode(FORMAT_1.as_bytes()).unwrap()), FORMAT_1);
        assert_eq!(decode(br#"{"format":2,"lists":[]}"#), Err("it is from a later release"));
        assert_eq!(decode(&FORMAT_1.as_bytes()[..50]), Err("it is damaged"));
    }
}
