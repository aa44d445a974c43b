//! The segments: the numbered files that rows are appended to, and read back from, oldest first.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::block::{self, Block, HEADER_BYTES, Header};
use crate::bridge::record::Row;
use crate::daemon::durable::{create_empty, names_in, sync_folder_of};

const EXTENSION: &str = ".rows";
/// The unit in which the usual file systems give space to a file.
const DISK_BLOCK_BYTES: u64 = 4096;

#[derive(Default)]
pub struct Segment {
    number: u64,
    /// The size of the blocks.
    bytes: u64,
    /// The size of the file, which is more than that of the blocks if it has been reused.
    file_bytes: u64,
    rows: u64,
    /// Whether blocks may be added. They may not after damage or a failure.
    is_writable: bool,
    /// The offset of the first block that has not been read back.
    read_bytes: u64,
    unread_rows: u64,
}

impl Segment {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// How many bytes the file can hold without taking more of the disk.
    pub fn capacity(&self) -> u64 {
        self.file_bytes.next_multiple_of(DISK_BLOCK_BYTES)
    }

    /// Writes a block behind the others, and syncs it to the disk.
    fn write(&mut self, path: &Path, block: &Block) -> io::Result<()> {
        let end = self.bytes + block.size();
        // In a reused file, a header of zeros keeps the old content from being read.
        let zeros = self.file_bytes.saturating_sub(end).min(HEADER_BYTES as u64) as usize;
        let bytes = [&block.bytes[..], &[0; HEADER_BYTES][..zeros]].concat();
        let file = File::options().write(true).open(path)?;
        if let Err(error) = file.write_all_at(&bytes, self.bytes).and_then(|()| file.sync_data()) {
            _ = file.set_len(self.file_bytes);
            return Err(error);
        }
        self.bytes = end;
        self.file_bytes = self.file_bytes.max(end);
        self.rows += block.rows as u64;
        self.unread_rows += block.rows as u64;
        Ok(())
    }
}

pub struct Segments {
    folder: PathBuf,
    list: VecDeque<Segment>,
    last_number: u64,
    /// How many rows were dropped before they had been read back.
    dropped_rows: u64,
}

/// The number of the segment whose file has this name.
pub fn number_of(name: &str) -> Option<u64> {
    name.strip_suffix(EXTENSION)?.parse().ok()
}

pub fn is_disk_full<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
}

fn read_block(file: &mut BufReader<File>) -> Option<(Header, Vec<Row>)> {
    let header = Header::read(file).ok()?;
    let compressed = header.read_compressed(file)?;
    Some((header, block::decode(header, &compressed)?))
}

/// Whether a file ends at this offset, or has the header of zeros there that ends its blocks.
fn ends_at(file: &mut BufReader<File>, offset: u64) -> bool {
    let is_zero = |byte: io::Result<u8>| matches!(byte, Ok(0));
    file.seek(SeekFrom::Start(offset)).is_ok() && file.bytes().take(HEADER_BYTES).all(is_zero)
}

impl Segments {
    /// Finds the segments in the folder, and counts their rows.
    pub fn open(folder: PathBuf) -> Self {
        let mut numbers: Vec<u64> = names_in(&folder).iter().flatten().filter_map(|name| number_of(name)).collect();
        numbers.sort_unstable();
        let last_number = numbers.last().copied().unwrap_or(0);
        let mut segments = Self { folder, list: VecDeque::new(), last_number, dropped_rows: 0 };
        segments.list = numbers.into_iter().map(|number| segments.scan_segment(number)).collect();
        segments
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:010}{EXTENSION}"))
    }

    /// Measures a segment, up to the first block that is truncated or damaged.
    fn scan_segment(&self, number: u64) -> Segment {
        let mut segment = Segment { number, ..Segment::default() };
        let path = self.path(number);
        segment.file_bytes = fs::metadata(&path).map_or(0, |file| file.len());
        let mut is_intact = false;
        if let Ok(mut file) = File::open(&path).map(BufReader::new) {
            while let Ok(header) = Header::read(&mut file) {
                if header.read_compressed(&mut file).is_none() {
                    break;
                }
                segment.bytes += header.block_bytes();
                segment.rows += u64::from(header.rows);
            }
            is_intact = ends_at(&mut file, segment.bytes);
        }
        if !is_intact {
            tracing::warn!(
                "{} is truncated or damaged at its end, as after a power cut; the rows before that are sent",
                path.display()
            );
        }
        segment.unread_rows = segment.rows;
        segment.is_writable = is_intact && File::options().write(true).open(&path).is_ok();
        segment
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    pub fn first(&self) -> Option<&Segment> {
        self.list.front()
    }

    pub fn dropped_rows(&self) -> u64 {
        self.dropped_rows
    }

    pub fn bytes(&self) -> u64 {
        self.list.iter().map(|segment| segment.bytes).sum()
    }

    pub fn unread_rows(&self) -> u64 {
        self.list.iter().map(|segment| segment.unread_rows).sum()
    }

    /// The number of the oldest segment, or of the next one to be created if there is none.
    pub fn first_number(&self) -> u64 {
        self.list.front().map_or(self.last_number.saturating_add(1), |segment| segment.number)
    }

    fn writable_last(&self) -> Option<&Segment> {
        self.list.back().filter(|last| last.is_writable)
    }

    /// Whether the last segment is smaller than `segment_bytes`, or is a reused file with room for the block.
    pub fn last_can_take(&self, block: &Block, segment_bytes: u64) -> bool {
        self.writable_last()
            .is_some_and(|last| last.bytes < segment_bytes || last.bytes + block.size() <= last.file_bytes)
    }

    /// How many more bytes the last segment can hold without taking more of the disk.
    pub fn spare_bytes(&self) -> u64 {
        self.writable_last().map_or(0, |last| last.capacity().saturating_sub(last.bytes))
    }

    fn next_path(&self) -> PathBuf {
        self.path(self.last_number.saturating_add(1))
    }

    fn push_next(&mut self, file_bytes: u64) {
        self.last_number = self.last_number.saturating_add(1);
        self.list.push_back(Segment { number: self.last_number, file_bytes, is_writable: true, ..Segment::default() });
    }

    /// Adds a segment with a new file.
    pub fn start_next(&mut self) -> io::Result<()> {
        create_empty(&self.next_path())?;
        self.push_next(0);
        Ok(())
    }

    /// Drops the rows of the oldest segment, and adds a segment with its file.
    pub fn reuse_first(&mut self) -> io::Result<()> {
        let path = self.next_path();
        fs::rename(self.path(self.first_number()), &path)?;
        let first = self.list.pop_front().unwrap_or_default();
        self.dropped_rows += first.unread_rows;
        self.push_next(first.file_bytes);
        sync_folder_of(&path)
    }

    /// Appends a block to the last segment, and returns the number of its rows.
    pub fn write(&mut self, block: &Block) -> io::Result<usize> {
        let path = self.path(self.last_number);
        let last = self.list.back_mut().ok_or(ErrorKind::NotFound)?;
        let written = last.write(&path, block);
        last.is_writable = written.is_ok() || is_disk_full(&written);
        written.map(|()| block.rows)
    }

    fn first_unread_index(&self) -> Option<usize> {
        self.list.iter().position(|segment| segment.unread_rows > 0)
    }

    fn open_at_unread_rows(&self, segment: &Segment) -> io::Result<BufReader<File>> {
        let mut file = File::open(self.path(segment.number))?;
        file.seek(SeekFrom::Start(segment.read_bytes))?;
        Ok(BufReader::new(file))
    }

    /// Reads whole blocks from one segment, until there are `min_rows` or the segment ends. Each row is paired with the
    /// segment's number.
    pub fn read(&mut self, min_rows: usize) -> Vec<(u64, Row)> {
        let Some(index) = self.first_unread_index() else { return Vec::new() };
        let mut file = self.open_at_unread_rows(&self.list[index]).ok();
        let path = self.path(self.list[index].number);
        let segment = &mut self.list[index];
        let mut rows = Vec::new();
        while rows.len() < min_rows && segment.unread_rows > 0 {
            let Some((header, block)) = file.as_mut().and_then(read_block) else {
                tracing::warn!(
                    "cannot read the last {} rows of {}; check its disk",
                    segment.unread_rows,
                    path.display()
                );
                segment.unread_rows = 0;
                segment.is_writable = false;
                break;
            };
            segment.read_bytes += header.block_bytes();
            segment.unread_rows = segment.unread_rows.saturating_sub(header.rows.into());
            rows.extend(block.into_iter().map(|row| (segment.number, row)));
        }
        rows
    }

    /// The time of the oldest row that has not been read back.
    pub fn oldest_unread(&self) -> Option<SystemTime> {
        let segment = &self.list[self.first_unread_index()?];
        let mut file = self.open_at_unread_rows(segment).ok()?;
        let header = Header::read(&mut file).ok()?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(header.first_unix_ms))
    }

    /// Whether the oldest segment has been read completely, and the journal no longer needs it.
    pub fn is_first_delivered(&self, first_needed: u64) -> bool {
        self.list.front().is_some_and(|first| first.number < first_needed && first.unread_rows == 0)
    }

    /// Deletes the oldest segment.
    pub fn drop_first(&mut self) {
        if let Some(first) = self.list.pop_front() {
            self.dropped_rows += first.unread_rows;
            _ = fs::remove_file(self.path(first.number));
        }
    }
}
