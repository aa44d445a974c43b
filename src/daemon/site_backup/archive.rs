//! Writes and reads the `.tar.gz`, within its limits.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::time::SystemTime;

use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use tar::{Archive, Builder, Header};

use super::layout::{FORMAT, Manifest, Member};
use crate::daemon::durable::has_later_format;
use crate::model::quoted;

/// The limit on the unpacked files together. It is sixteen times the record's default limit.
const MAX_TOTAL_BYTES: u64 = 1 << 30;
const MAX_FILES: usize = 50_000;
/// The limit on what may stand between two files, or after the last: headers, long names and padding.
const MAX_HEADER_BYTES: u64 = 64 << 10;

/// A file's content, with its permissions.
pub struct Contents {
    pub bytes: Vec<u8>,
    pub mode: u32,
}

/// Counts an archive's files against the limits.
#[derive(Default)]
struct Total {
    files: usize,
    bytes: u64,
}

impl Total {
    fn add(&mut self, bytes: u64) -> Result<(), String> {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(bytes);
        if self.files > MAX_FILES || self.bytes > MAX_TOTAL_BYTES {
            return Err(format!("it is over the limit of {} GiB and {MAX_FILES} files", MAX_TOTAL_BYTES >> 30));
        }
        Ok(())
    }
}

fn check_size(member: &Member, bytes: u64) -> Result<(), String> {
    if bytes > member.max_bytes() {
        return Err(format!("{} is over the limit of {} MiB", quoted(&member.to_string()), member.max_bytes() >> 20));
    }
    Ok(())
}

pub struct Writer<W: Write> {
    builder: Builder<GzEncoder<W>>,
    total: Total,
    members: BTreeSet<Member>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Self {
        let builder = Builder::new(GzEncoder::new(output, Compression::default()));
        Self { builder, total: Total::default(), members: BTreeSet::new() }
    }

    /// Adds a file, unless the archive has it already.
    pub fn add(&mut self, member: Member, Contents { bytes, mode }: &Contents) -> Result<(), String> {
        if self.members.contains(&member) {
            return Ok(());
        }
        check_size(&member, bytes.len() as u64)?;
        self.total.add(bytes.len() as u64).map_err(|reason| format!("{reason}; let the record be sent first"))?;
        let mut header = Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(*mode);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        self.builder.append_data(&mut header, member.to_string(), &bytes[..]).map_err(|error| error.to_string())?;
        self.members.insert(member);
        Ok(())
    }

    /// Ends the archive with the manifest, which gets the list of the other files.
    pub fn finish(mut self, manifest: &mut Manifest) -> Result<(), String> {
        manifest.files = self.members.iter().map(Member::to_string).collect();
        let bytes = serde_json::to_vec_pretty(manifest).unwrap_or_default();
        self.add(Member::Manifest, &Contents { bytes, mode: 0o600 })?;
        self.builder.into_inner().and_then(GzEncoder::finish).map(drop).map_err(|error| error.to_string())
    }
}

/// A reader that fails once it has given as many bytes as it was allowed. The `tar` crate would otherwise hold a
/// header of any size in memory.
struct Rationed<'a, R> {
    inner: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64).ok_or(io::Error::other("a header is too long"))?;
        self.allowance.set(left);
        Ok(count)
    }
}

fn damaged(error: io::Error) -> String {
    let reason = error.to_string();
    format!("it is damaged, cut short or no .tar.gz ({}); copy it again, and do not unpack it", quoted(&reason))
}

fn parse_manifest(bytes: &[u8]) -> Result<Manifest, String> {
    if has_later_format(bytes, FORMAT) {
        return Err("a later release has made it; upgrade fieldbridge".into());
    }
    let manifest = serde_json::from_slice(bytes).ok().filter(|manifest: &Manifest| manifest.format == FORMAT);
    manifest.ok_or_else(|| "its manifest.json is damaged; make the backup again".into())
}

/// Reads a whole archive, and passes each file but the manifest to `use_file`. What that has been given is sound only
/// if this succeeds.
pub fn read(
    input: impl Read,
    mut use_file: impl FnMut(Member, Contents) -> Result<(), String>,
) -> Result<Manifest, String> {
    let allowance = Cell::new(MAX_HEADER_BYTES);
    let mut archive = Archive::new(Rationed { inner: MultiGzDecoder::new(input), allowance: &allowance });
    let (mut total, mut seen) = (Total::default(), BTreeSet::new());
    let mut manifest = None;
    // A later format may have other files. Only its manifest can say so, and that comes last.
    let mut foreign_file = None;
    for entry in archive.entries().map_err(damaged)? {
        let mut entry = entry.map_err(damaged)?;
        let (size, kind) = (entry.size(), entry.header().entry_type());
        total.add(size)?;
        allowance.set(size + MAX_HEADER_BYTES);
        let path = entry.path().map_err(damaged)?.into_owned();
        let member = Member::parse(&path).filter(|member| kind.is_file() && seen.insert(member.to_string()));
        let Some(member) = member else {
            foreign_file = foreign_file.or((!kind.is_dir()).then_some(path));
            continue;
        };
        check_size(&member, size)?;
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes).map_err(damaged)?;
        if bytes.len() as u64 != size {
            return Err(damaged(io::ErrorKind::UnexpectedEof.into()));
        }
        match member {
            Member::Manifest => manifest = Some(parse_manifest(&bytes)?),
            member => use_file(member, Contents { bytes, mode: entry.header().mode().map_err(damaged)? })?,
        }
    }
    // The checksum of the whole stands behind the last file.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(damaged)?;
    let manifest = manifest.ok_or("it has no manifest.json; name a file that `fieldbridge backup` has made")?;
    if let Some(path) = foreign_file {
        let name = quoted(&path.to_string_lossy());
        return Err(format!("it has {name}, which is a link, a second copy or no part of a backup; make it again"));
    }
    match manifest.files.iter().find(|file| !seen.contains(*file)) {
        Some(missing) => Err(format!("it lacks {}, which its manifest lists; make it again", quoted(missing))),
        None => Ok(manifest),
    }
}
