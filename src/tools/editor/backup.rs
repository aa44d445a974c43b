//! Makes the backup that the page downloads. It is made in memory, so that it works on a full disk too.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::bridge::Bridge;
use crate::config::DataPaths;
use crate::daemon::site_backup::{self, Source};
use crate::web::EditError;

/// This is twice the record's default limit.
const MAX_DOWNLOAD_MIB: usize = 128;

/// Lets only one backup be in memory at a time.
#[derive(Default)]
pub struct Downloads(Arc<Mutex<()>>);

struct Download {
    archive: Vec<u8>,
    /// This is released when the last byte has been sent, or the browser has gone.
    _turn: OwnedMutexGuard<()>,
}

impl AsRef<[u8]> for Download {
    fn as_ref(&self) -> &[u8] {
        &self.archive
    }
}

impl Write for Download {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.archive.len() + bytes.len() > MAX_DOWNLOAD_MIB << 20 {
            return Err(io::Error::other(format!(
                "it is over the page's limit of {MAX_DOWNLOAD_MIB} MiB; use the command"
            )));
        }
        self.archive.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Downloads {
    /// This blocks.
    pub fn make(&self, bridge: &Bridge, data: &DataPaths) -> Result<Bytes, EditError> {
        let busy = |_| EditError::Conflict("another backup is being downloaded; try again in a moment".into());
        let mut download = Download { archive: Vec::new(), _turn: self.0.clone().try_lock_owned().map_err(busy)? };
        site_backup::create(Source::of_running_bridge(bridge, data), &mut download)
            .map_err(|reason| EditError::Failure(format!("cannot make the backup: {reason}")))?;
        Ok(Bytes::from_owner(download))
    }
}
