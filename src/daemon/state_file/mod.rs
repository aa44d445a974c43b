//! The state file, in which running timers and shutters' positions outlive the process.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::durable::{replace, set_aside};
use crate::bridge::{Bridge, KeptByDevice};
use crate::model::KeptPoint;
use crate::util::clock;

const FORMAT: u64 = 1;
const LARGEST: u64 = 16 << 20;
const RETRY_EVERY: Duration = Duration::from_secs(10);
/// Longer than any timer.
const LONG_AGO: Duration = Duration::from_secs(8 * 24 * 3600);

#[derive(Deserialize, Serialize)]
struct Contents {
    format: u64,
    written: Clocks,
    /// Each time is in milliseconds after `written`.
    devices: BTreeMap<String, BTreeMap<String, KeptPoint<i64>>>,
}

#[derive(Clone, Deserialize, Serialize)]
struct Clocks {
    /// Changes when the machine starts.
    boot: String,
    uptime_ms: i64,
    unix_ms: i64,
}

impl Clocks {
    fn read() -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().to_owned();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { boot, uptime_ms: clock::uptime().as_millis() as i64, unix_ms: unix.as_millis() as i64 }
    }

    /// The most that may have passed. A machine without a clock of its own cannot know how long it was off.
    fn since(&self, earlier: &Self) -> Duration {
        let by_uptime = u64::try_from(self.uptime_ms.saturating_sub(earlier.uptime_ms)).ok();
        let by_date = u64::try_from(self.unix_ms.saturating_sub(earlier.unix_ms)).unwrap_or_default();
        let by_uptime = by_uptime.filter(|_| self.boot == earlier.boot);
        by_uptime.map_or(LONG_AGO, |millis| Duration::from_millis(millis.max(by_date)).min(LONG_AGO))
    }
}

fn encode(kept: &KeptByDevice, written: Clocks, now: Instant) -> Vec<u8> {
    let offset = |time: Instant| (time - now).as_millis() as i64 - (now - time).as_millis() as i64;
    let devices = kept.clone().into_iter().map(|(device, points)| {
        (device, points.into_iter().map(|(point, kept)| (point, kept.with_times(offset))).collect())
    });
    serde_json::to_vec_pretty(&Contents { format: FORMAT, written, devices: devices.collect() }).unwrap_or_default()
}

fn decode(bytes: &[u8], clocks: &Clocks, now: Instant) -> Result<KeptByDevice, String> {
    let json: serde_json::Value = serde_json::from_slice(bytes).map_err(|error| format!("it is damaged: {error}"))?;
    if json["format"].as_u64().is_some_and(|format| format > FORMAT) {
        return Err("it is from a later release".into());
    }
    let contents: Contents = serde_json::from_value(json).map_err(|error| format!("it is damaged: {error}"))?;
    let written = now.checked_sub(clocks.since(&contents.written)).unwrap_or(now);
    let time = |offset: i64| {
        let span = Duration::from_millis(offset.unsigned_abs()).min(LONG_AGO);
        if offset < 0 { written.checked_sub(span).unwrap_or(written) } else { written + span }
    };
    let devices = contents.devices.into_iter().map(|(device, points)| {
        (device, points.into_iter().map(|(point, kept)| (point, kept.with_times(time))).collect())
    });
    Ok(devices.collect())
}

pub struct StateFile {
    path: PathBuf,
    /// What the file is known to hold.
    stored: KeptByDevice,
    /// It could be neither read nor set aside, and must not be overwritten.
    is_in_the_way: bool,
    has_failed: bool,
}

impl StateFile {
    pub fn open(path: PathBuf) -> Self {
        let mut file = Self { path, stored: KeptByDevice::new(), is_in_the_way: false, has_failed: false };
        let mut bytes = Vec::new();
        let read = match File::open(&file.path).and_then(|opened| opened.take(LARGEST).read_to_end(&mut bytes)) {
            Ok(_) => decode(&bytes, &Clocks::read(), clock::now()),
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return file;
            }
            Err(error) => Err(error.to_string()),
        };
        match read {
            Ok(kept) => file.stored = kept,
            Err(why) => file.pass_over(&why),
        }
        file
    }

    fn pass_over(&mut self, why: &str) {
        let moved = if self.path.is_file() { set_aside(&self.path).ok() } else { None };
        self.is_in_the_way = moved.is_none();
        let fate = moved.map_or("It is left as it is".into(), |moved| format!("It is now {}", moved.display()));
        tracing::warn!(
            "cannot use the state file {}: {why}. {fate}. Its timers and positions are lost, so check the outputs",
            self.path.display()
        );
    }

    pub fn stored(&self) -> &KeptByDevice {
        &self.stored
    }

    async fn store(&mut self, kept: KeptByDevice) -> Result<(), String> {
        if kept == self.stored {
            self.has_failed = false;
            return Ok(());
        }
        self.is_in_the_way &= self.path.symlink_metadata().is_ok();
        let (path, bytes) = (self.path.clone(), encode(&kept, Clocks::read(), clock::now()));
        let written = match self.is_in_the_way {
            true => Err(io::Error::other("something that could not be read is in its place")),
            false => {
                tokio::task::spawn_blocking(move || replace(&path, &bytes)).await.unwrap_or_else(|it| Err(it.into()))
            }
        };
        let advice = "make room or the folder writable, or name another with `state_file`";
        let written = written.map_err(|error| format!("cannot write {}: {error}; {advice}", self.path.display()));
        match &written {
            Ok(()) => self.stored = kept,
            Err(why) if !self.has_failed => tracing::warn!("{why}"),
            Err(_) => {}
        }
        self.has_failed = written.is_err();
        written
    }

    /// Writes each change, and the last one once `stop` has ended.
    pub async fn serve(mut self, bridge: Arc<Bridge>, mut stop: oneshot::Receiver<()>) {
        let mut is_stopping = false;
        while !is_stopping {
            tokio::select! {
                () = bridge.kept_changed() => {}
                () = tokio::time::sleep(RETRY_EVERY), if self.has_failed => {}
                _ = &mut stop => is_stopping = true,
            }
            let (kept, receipts) = bridge.take_kept();
            receipts.answer(&self.store(kept).await);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = r#"{"format": 1, "written": {"boot": "a", "uptime_ms": 50000, "unix_ms": 1798000000000},
        "devices": {"garden": {"relay_1": {"timer": {"at": 600000, "level": false, "is_off": true}, "on_since": -2000,
        "is_backed": true, "position": 40.0, "went_down": false}}}}"#;

    fn clocks(boot: &str, uptime_seconds: i64, unix_seconds: i64) -> Clocks {
        let unix_ms = 1_798_000_000_000 + unix_seconds * 1000;
        Clocks { boot: boot.into(), uptime_ms: 50_000 + uptime_seconds * 1000, unix_ms }
    }

    #[test]
    fn format_1_is_read_and_written_whole() {
        let now = Instant::now();
        let kept = decode(FORMAT_1.as_bytes(), &clocks("a", 0, 0), now).unwrap();
        let json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
        assert_eq!(json(&encode(&kept, clocks("a", 0, 0), now)), json(FORMAT_1.as_bytes()));
    }

    #[test]
    fn a_doubtful_time_ends_a_timer_early_and_never_late() {
        let now = Instant::now();
        for (present, seconds_left) in [
            (clocks("a", 100, 100), 500),
            (clocks("a", 100, -86_400), 500),
            (clocks("a", 100, 400), 200),
            (clocks("b", 100, 1), 0),
            (clocks("a", -1, 1), 0),
        ] {
            let kept = decode(FORMAT_1.as_bytes(), &present, now).unwrap();
            assert_eq!((kept["garden"]["relay_1"].timer.unwrap().at - now).as_secs(), seconds_left);
        }
    }

    #[tokio::test]
    async fn a_damaged_or_later_file_is_set_aside_and_nothing_is_written_without_a_change() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.json");
        for (number, text) in (1..).zip([&FORMAT_1[..90], r#"{"format": 2}"#, ""]) {
            std::fs::write(&path, text).unwrap();
            StateFile::open(path.clone()).store(KeptByDevice::new()).await.unwrap();
            assert_eq!(std::fs::read_to_string(path.with_added_extension(format!("unread-{number}"))).unwrap(), text);
            assert!(!path.exists());
        }
    }

    #[tokio::test]
    async fn a_write_that_fails_names_the_file_and_works_once_it_can() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("missing/state.json");
        let kept = decode(FORMAT_1.as_bytes(), &clocks("a", 0, 0), clock::now()).unwrap();
        let mut file = StateFile::open(path.clone());
        assert!(file.store(kept.clone()).await.unwrap_err().contains("missing/state.json"));
        std::fs::create_dir(path.parent().unwrap()).unwrap();
        file.store(kept).await.unwrap();
        assert_eq!(StateFile::open(path).stored()["garden"]["relay_1"].position, Some(40.0));
    }
}
