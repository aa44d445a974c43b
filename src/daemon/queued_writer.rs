//! Writes lines on a thread of its own, so that an output which blocks never delays the caller.

use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// Lines that would make the queue larger than this are dropped.
const MAX_QUEUED_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Backlog {
    queued: Vec<u8>,
    is_writing: bool,
    /// The total number of lines that were dropped.
    dropped: u64,
}

#[derive(Default)]
pub struct QueuedWriter {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl QueuedWriter {
    /// Starts the thread. `on_dropped` is called with the number of dropped lines once the output accepts lines again.
    pub fn open(
        output: impl Write + Send + 'static,
        on_dropped: impl Fn(u64) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let writer = Arc::new(Self::default());
        let for_thread = writer.clone();
        std::thread::Builder::new().name("outlet".into()).spawn(move || for_thread.drain(output, on_dropped))?;
        Ok(writer)
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a line without waiting. The line must include its line ending.
    pub fn send(&self, line: &[u8]) {
        let mut backlog = self.backlog();
        if backlog.queued.len() + line.len() > MAX_QUEUED_BYTES {
            backlog.dropped += 1;
            return;
        }
        backlog.queued.extend_from_slice(line);
        self.changed.notify_all();
    }

    pub fn dropped_lines(&self) -> u64 {
        self.backlog().dropped
    }

    /// Waits until everything is written, or until the timeout.
    pub fn finish(&self, timeout: Duration) {
        let is_busy = |backlog: &mut Backlog| backlog.is_writing || !backlog.queued.is_empty();
        drop(self.changed.wait_timeout_while(self.backlog(), timeout, is_busy));
    }

    fn drain(&self, mut output: impl Write, on_dropped: impl Fn(u64)) {
        let mut reported = 0;
        loop {
            let (lines, dropped) = self.wait_for_lines();
            if dropped > reported {
                on_dropped(dropped - reported);
                reported = dropped;
            }
            // An output that has been closed is no reason to stop.
            _ = output.write_all(&lines).and_then(|()| output.flush());
        }
    }

    /// Waits for lines and removes them from the queue. Also returns the total number of dropped lines.
    fn wait_for_lines(&self) -> (Vec<u8>, u64) {
        let mut backlog = self.backlog();
        backlog.is_writing = false;
        self.changed.notify_all();
        let waited = self.changed.wait_while(backlog, |backlog| backlog.queued.is_empty());
        let mut backlog = waited.unwrap_or_else(PoisonError::into_inner);
        backlog.is_writing = true;
        (std::mem::take(&mut backlog.queued), backlog.dropped)
    }
}

/// Each write must be one whole line.
impl Write for &QueuedWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn every_line_reaches_a_reader_that_paused_whole_and_in_order_or_is_counted() {
        let (unread, pipe) = io::pipe().unwrap();
        let (report, dropped_counts) = std::sync::mpsc::channel();
        let writer = QueuedWriter::open(pipe, move |count| report.send(count).unwrap()).unwrap();
        (0..50_000).for_each(|number| writer.send(format!("{number:099}\n").as_bytes()));
        let dropped = writer.dropped_lines();
        assert!(dropped > 20_000, "{dropped}");
        let lines = BufReader::new(unread).lines().take(50_000 - dropped as usize);
        let numbers: Vec<u32> = lines.map(|line| line.unwrap().parse().unwrap()).collect();
        assert!(numbers.is_sorted());
        writer.send(b"\n");
        writer.finish(Duration::from_secs(60));
        assert_eq!(dropped_counts.try_iter().sum::<u64>(), dropped);
    }
}
