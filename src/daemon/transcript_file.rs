//! Writes a transcript to a file while a command runs.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::queued_writer::QueuedWriter;
use crate::bridge::DeviceSettings;
use crate::line::Sink;
use crate::transcript::{MAX_TRANSCRIPT_SIZE, Privacy, Writer};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const LIMIT_REACHED_LINE: &str = "# the transcript has reached its limit, and ends here\n";

#[derive(clap::Args)]
#[group(id = "recording")]
pub struct Arguments {
    /// Write a transcript of the frames to this file, up to 16 MiB.
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Leave serial numbers, phone numbers, tags and SMS text in the transcript. Passwords and keys are always masked.
    #[arg(long)]
    unmasked: bool,
}

impl Arguments {
    pub fn privacy(&self) -> Privacy {
        if self.unmasked { Privacy::Unmasked } else { Privacy::Masked }
    }
}

/// Creates a transcript's file. Only its owner may read it, because it shows what happens in a building.
pub fn create(path: &Path) -> Result<File, String> {
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
    file.map_err(|error| format!("cannot write {}: {error}; name another file", path.display()))
}

/// A transcript that is being written. A slow disk makes it lose lines, but never delays a device.
pub struct TranscriptFile {
    output: Arc<QueuedWriter>,
    writer: Writer,
    /// The number of bytes written so far.
    size: AtomicUsize,
}

impl TranscriptFile {
    /// Creates the file and writes its header. Returns `None` unless `--record` was given.
    pub fn start(arguments: &Arguments, devices: &[DeviceSettings]) -> Result<Option<Arc<Self>>, String> {
        let Some(path) = &arguments.record else { return Ok(None) };
        let mut file = create(path)?;
        let writer = Writer::new(Instant::now(), arguments.privacy());
        let head = writer.format_head(devices);
        let write_error = |error| format!("cannot write {}: {error}", path.display());
        file.write_all(head.as_bytes()).map_err(write_error)?;
        let on_dropped =
            |count| tracing::warn!("dropped {count} line(s) of the transcript, because its disk is too slow");
        let output = QueuedWriter::open(file, on_dropped).map_err(write_error)?;
        Ok(Some(Arc::new(Self { output, writer, size: head.len().into() })))
    }

    /// Appends a line, unless the transcript has reached its size limit.
    pub fn write(&self, line: &str) {
        let size = self.size.load(Ordering::Relaxed);
        if size + line.len() + LIMIT_REACHED_LINE.len() <= MAX_TRANSCRIPT_SIZE {
            self.size.store(size + line.len(), Ordering::Relaxed);
            self.output.send(line.as_bytes());
        } else if size < MAX_TRANSCRIPT_SIZE {
            self.size.store(MAX_TRANSCRIPT_SIZE, Ordering::Relaxed);
            self.output.send(LIMIT_REACHED_LINE.as_bytes());
            tracing::warn!("the transcript has reached 16 MiB, so recording has stopped; the bridge keeps running");
        }
    }

    /// Returns the callback through which the lines pass their frames to the transcript.
    pub fn sink(self: Arc<Self>) -> Sink {
        Arc::new(move |entry, profile| self.write(&self.writer.format_entry(entry, profile)))
    }

    /// Flushes the transcript before the process exits.
    pub fn finish(&self) {
        self.output.finish(FLUSH_TIMEOUT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transcript_stops_at_its_limit_and_says_so() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let arguments = Arguments { record: Some(file.path().into()), unmasked: false };
        let transcript = TranscriptFile::start(&arguments, &[]).ok().flatten().unwrap();
        for _ in 0..40 {
            transcript.write(&"#\n".repeat(250_000));
            transcript.finish();
        }
        let text = std::fs::read_to_string(file.path()).unwrap();
        assert!((MAX_TRANSCRIPT_SIZE - 500_000..=MAX_TRANSCRIPT_SIZE).contains(&text.len()));
        assert!(text.ends_with(LIMIT_REACHED_LINE));
        assert_eq!(text.matches(LIMIT_REACHED_LINE).count(), 1);
    }
}
