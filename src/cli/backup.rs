//! `fieldbridge backup` and `fieldbridge restore` move a whole site in one file.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{ConfigFile, Failure, print_line};
use crate::config::state_directory;
use crate::daemon::durable::replace_privately_with;
use crate::daemon::site_backup::{self, Restore, Source};
use crate::daemon::socket::{Address, Reply, Request, RequestError, send_request};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

#[derive(clap::Args)]
pub struct BackupArguments {
    /// The archive to write, such as site.tar.gz. It holds passwords, so only you can read it.
    #[arg(value_name = "FILE")]
    archive: PathBuf,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(clap::Args)]
pub struct RestoreArguments {
    /// The archive that `backup` has written.
    #[arg(value_name = "FILE")]
    archive: PathBuf,
    #[command(flatten)]
    file: ConfigFile,
    /// Replace the configuration and the stored data that are there.
    #[arg(long)]
    force: bool,
}

/// Whether a backup may take this path. An earlier one is replaced, but a slip must not cost the configuration.
fn is_place_for_backup(path: &Path) -> bool {
    let Ok(metadata) = path.metadata() else { return true };
    let mut start = [0; 2];
    let mut read_start = || File::open(path).and_then(|mut file| file.read_exact(&mut start));
    metadata.is_file() && (metadata.len() == 0 || (read_start().is_ok() && start == GZIP_MAGIC))
}

async fn find_source(configuration: &Path) -> Result<Source, Failure> {
    match send_request(&Address::of_config_file(configuration), &Request::BackupSource, drop).await {
        Ok(Reply::BackupSource(Some(source))) => Ok(*source),
        Err(RequestError::PermissionDenied) => {
            Err(Failure::usage("only root and the bridge's own user may back it up; use sudo"))
        }
        // A bridge that hangs, or is of an earlier release, still has its files where its configuration says.
        _ => Source::of_stopped_bridge(configuration).map_err(Failure::usage),
    }
}

pub async fn backup(BackupArguments { archive, file }: BackupArguments) -> Result<(), Failure> {
    let name = archive.display();
    if !is_place_for_backup(&archive) {
        return Err(Failure::usage(format!("{name} is there already, and is no earlier backup; name another file")));
    }
    let source = find_source(&file.path).await?;
    let folder = source.data_folder().display().to_string();
    let written =
        replace_privately_with(&archive, |output| site_backup::create(source, output).map_err(std::io::Error::other));
    let manifest = written.map_err(|error| format!("cannot make the backup {name}: {error}"))?;
    let (configuration, count) = (file.path.display(), manifest.files.len());
    print_line(format_args!("Wrote {name}, with {count} file(s): {configuration} and what it has stored in {folder}."));
    manifest.omissions().iter().for_each(print_line);
    Ok(())
}

pub async fn restore(RestoreArguments { archive, file, force }: RestoreArguments) -> Result<(), Failure> {
    let not_restored = |reason| format!("{} is not restored, and nothing has changed: {reason}", archive.display());
    let health = send_request(&Address::of_config_file(&file.path), &Request::Health, drop).await;
    if !matches!(health, Err(RequestError::NotRunning)) {
        return Err(not_restored(format!("a bridge runs with {}; stop it first", file.path.display())).into());
    }
    let checked = Restore::check(&archive, &file.path, state_directory().as_deref());
    checked.and_then(|restore| restore.apply(force)).map_err(not_restored)?.iter().for_each(print_line);
    Ok(())
}
