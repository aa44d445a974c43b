//! The segments: the numbered files that rows are appended to, and read back from, oldest first.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::block::{self, Header};
use crate::bridge::record::Row;

const EXTENSION: &str = ".rows";

#[derive(Default)]
struct Segment {
    number: u64,
    bytes: u64,
    /// The offset of the first block that has not been read back.
    read_bytes: u64,
    unread_rows: u64,
}

pub struct Segments {
    folder: PathBuf,
    list: VecDeque<Segment>,
    last_number: u64,
    /// The last segment's file, if this process created it and every write to it has succeeded.
    appending: Option<File>,
}

fn read_block(file: &mut BufReader<File>) -> Option<(Header, Vec<Row>)> {
    let header = Header::read(file).ok()?;
    let compressed = header.read_compressed(file)?;
    Some((header, block::decode(header, &compressed)?))
}

impl Segments {
    /// Finds the segments in the folder, and counts their rows.
    pub fn open(folder: PathBuf) -> Self {
        let names = fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
        let mut numbers: Vec<u64> =
            names.filter_map(|name| name.to_str()?.strip_suffix(EXTENSION)?.parse().ok()).collect();
        numbers.sort_unstable();
        let last_number = numbers.last().copied().unwrap_or(0);
        let mut segments = Self { folder, list: VecDeque::new(), last_number, appending: None };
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
        if let Ok(mut file) = File::open(&path).map(BufReader::new) {
            while let Ok(header) = Header::read(&mut file) {
                if header.read_compressed(&mut file).is_none() {
                    break;
                }
                segment.bytes += header.block_bytes();
                segment.unread_rows += u64::from(header.rows);
            }
        }
        if fs::metadata(&path).is_ok_and(|file| file.len() > segment.bytes) {
            tracing::warn!(
                "{} is truncated or damaged at its end, as after a power cut; the rows before that are sent",
                path.display()
            );
        }
        segment
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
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

    /// Appends blocks, and syncs them to the disk. A new segment is started once the last has reached `segment_bytes`.
    pub fn append(&mut self, blocks: &[u8], rows: usize, segment_bytes: u64) -> io::Result<()> {
        let has_room = self.list.back().is_some_and(|last| last.bytes < segment_bytes);
        let mut file = match self.appending.take().filter(|_| has_room) {
            Some(file) => file,
            None => {
                let number = self.last_number.saturating_add(1);
                let file = File::create(self.path(number))?;
                self.last_number = number;
                self.list.push_back(Segment { number, ..Segment::default() });
                File::open(&self.folder)?.sync_all()?;
                file
            }
        };
        file.write_all(blocks)?;
        file.sync_data()?;
        self.appending = Some(file);
        if let Some(last) = self.list.back_mut() {
            last.bytes += blocks.len() as u64;
            last.unread_rows += rows as u64;
        }
        Ok(())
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
                self.appending = None;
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

    /// Deletes the oldest segment, and returns how many of its rows had not been read.
    pub fn remove_first(&mut self) -> Option<u64> {
        let first = self.list.pop_front()?;
        if self.list.is_empty() {
            self.appending = None;
        }
        _ = fs::remove_file(self.path(first.number));
        Some(first.unread_rows)
    }
}
