use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use tar::{EntryType, Header};
use tempfile::TempDir;

use super::*;
use crate::config::Config;

const DESCRIPTION: &str = "format: 1\nprotocol: modbus\npoints: {level: {type: sensor, holding: 0}}\n";
const CONFIGURATION: &str = "mqtt: {url: 'mqtt://127.0.0.1', username: u, password_file: secret}\n\
    web: {listen: '127.0.0.1:0', edit: true}\n\
    devices: {p: {type: modbus, model: ./models/p.yaml, port: /dev/p}, b: {type: modbus, model: sdm120, port: /dev/b}}\n";
const SITE: [(&str, &str); 11] = [
    ("bridge.yaml", CONFIGURATION),
    ("secret", "hush"),
    ("models/p.yaml", DESCRIPTION),
    ("q.yaml", DESCRIPTION),
    ("devices.yaml", "format: 1\ndevices: {q: {type: modbus, model: q.yaml, port: /dev/q}}\n"),
    ("bridge.yaml.state.json", "{}"),
    ("causes.json", "{}"),
    ("record/ledger.json", r#"{"owner": "bridge.yaml.state.json"}"#),
    ("record/0000000007.rows", "rows"),
    ("settings/p/0001_2026-01-01.yaml", "copy"),
    ("settings/p.replacement.json", "{}"),
];

fn write_all(folder: &Path, files: &[(&str, &str)]) {
    for (name, text) in files {
        std::fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.join(name), text).unwrap();
    }
}

/// Every file and folder below this one, with each file's text.
fn contents(folder: &Path) -> BTreeMap<String, String> {
    let (mut found, mut paths) = (BTreeMap::new(), vec![folder.to_owned()]);
    while let Some(path) = paths.pop() {
        paths.extend(path.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path()));
        let name = path.strip_prefix(folder).unwrap().display().to_string();
        found.insert(name, std::fs::read_to_string(&path).unwrap_or_default());
    }
    found
}

struct Move(TempDir);

impl Move {
    fn of(files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        write_all(&folder.path().join("old"), files);
        Self(folder)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn backup(&self) -> Vec<u8> {
        let mut archive = Vec::new();
        create(Source::of_stopped_bridge(&self.path("old/bridge.yaml")).unwrap(), &mut archive).unwrap();
        archive
    }

    /// Restores to `new/site.yaml`, with the state in `state`. A failure must have changed nothing.
    fn restore(&self, archive: &[u8], force: bool) -> Result<String, String> {
        std::fs::write(self.path("archive"), archive).unwrap();
        let before = contents(self.0.path());
        let checked = Restore::check(&self.path("archive"), &self.path("new/site.yaml"), Some(&self.path("state")));
        let result = checked.and_then(|restore| restore.apply(force));
        assert!(result.is_ok() || contents(self.0.path()) == before, "{result:?}");
        result.map(|report| report.join("\n"))
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn gunzip(bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    GzDecoder::new(bytes).read_to_end(&mut plain).unwrap();
    plain
}

/// The archive with one more entry at its start, whose header claims `size`. The name is not checked.
fn with_entry(archive: &[u8], name: &str, kind: EntryType, size: u64) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_mode(0o644);
    header.set_cksum();
    let data = vec![b'x'; size.min(1 << 20).next_multiple_of(512) as usize];
    gzip(&[header.as_bytes(), &data[..], &gunzip(archive)].concat())
}

#[test]
fn a_site_arrives_whole_under_another_name_and_in_another_state_folder() {
    let site = Move::of(&SITE);
    write_all(
        &site.path("old"),
        &[("unnamed.yaml", ""), ("settings/p/mine.yaml", ""), ("record/ledger.json.spare", "")],
    );
    std::fs::set_permissions(site.path("old/bridge.yaml"), PermissionsExt::from_mode(0o4755)).unwrap();
    std::fs::set_permissions(site.path("old/secret"), PermissionsExt::from_mode(0o600)).unwrap();
    std::fs::set_permissions(site.path("old/models"), PermissionsExt::from_mode(0o700)).unwrap();
    site.restore(&site.backup(), false).unwrap();

    let names = |folder| Vec::from_iter(contents(&site.path(folder)).into_keys()).join(" ");
    assert_eq!(names("new"), " models models/p.yaml q.yaml secret site.yaml");
    let state = " causes.json devices.yaml fieldbridge-owners.json record record/0000000007.rows record/ledger.json \
        settings settings/p settings/p.replacement.json settings/p/0001_2026-01-01.yaml state.json state.json.lock \
        state.json.outdated";
    assert_eq!(names("state"), state);
    assert!(contents(&site.path("state"))["record/ledger.json"].contains(r#""owner": "state.json""#));
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o7777;
    assert_eq!(
        ["new/site.yaml", "new/secret", "new/models/p.yaml", "state/devices.yaml"].map(mode),
        [0o644, 0o600, 0o600, 0o600]
    );
    std::fs::set_permissions(site.path("new/site.yaml"), PermissionsExt::from_mode(0o640)).unwrap();
    site.restore(&site.backup(), true).unwrap();
    assert_eq!(mode("new/site.yaml"), 0o640);
    assert_eq!(contents(&site.path("new"))["site.yaml"], CONFIGURATION);
}

#[test]
fn a_named_state_file_keeps_its_place_and_the_restored_site_loads_with_the_pages_devices() {
    let configuration = format!("{CONFIGURATION}state_file: data/s.json\n");
    let site = Move::of(&SITE);
    write_all(&site.path("old"), &[("bridge.yaml", &configuration), ("data/devices.yaml", SITE[4].1)]);
    site.restore(&site.backup(), false).unwrap();
    let config = Config::load(&site.path("new/site.yaml")).unwrap();
    assert_eq!(Vec::from_iter(config.devices.iter().map(|device| &*device.station.id)), ["p", "b", "q"]);
    assert!(!site.path("state").exists());
}

#[test]
fn only_force_replaces_a_site_and_then_none_of_its_stored_data_is_left_among_the_backups() {
    let site = Move::of(&SITE);
    let archive = site.backup();
    site.restore(&archive, false).unwrap();
    let restored = contents(site.0.path());
    let later =
        [("state/record/0000000009.rows", ""), ("state/settings/p/0002_2026-02-02.yaml", ""), ("new/secret", "")];
    write_all(site.0.path(), &later);
    assert!(site.restore(&archive, false).unwrap_err().contains("site.yaml; add --force"));
    site.restore(&archive, true).unwrap();
    assert_eq!(contents(site.0.path()), restored);
}

#[test]
fn a_locked_site_is_not_replaced_even_by_force() {
    let site = Move::of(&SITE);
    site.restore(&site.backup(), false).unwrap();
    let lock = std::fs::File::open(site.path("state/state.json.lock")).unwrap();
    lock.lock().unwrap();
    assert!(site.restore(&site.backup(), true).unwrap_err().contains("a running bridge holds"));
}

#[test]
fn what_a_backup_does_not_hold_is_named_and_a_file_from_elsewhere_stays_within_the_folder() {
    let configuration = "mqtt: {url: '${UNSET_URL}', ca_file: gone.pem, password_file: ../keys/secret}\n\
        web: {token: 'a$${NOT_ONE}${UNSET_TOKEN}'}\n";
    let site = Move::of(&[("bridge.yaml", configuration), ("../keys/secret", "hush"), ("devices.yaml", "zigbee: 1")]);
    let archive = site.backup();
    std::fs::remove_dir_all(site.path("keys")).unwrap();
    let report = site.restore(&archive, false).unwrap();
    for expected in ["set them too: UNSET_TOKEN, UNSET_URL.", "lacks gone.pem", "from-elsewhere/1/secret\" there"] {
        assert!(report.contains(expected), "{report}");
    }
    assert_eq!(contents(&site.path("new"))["from-elsewhere/1/secret"], "hush");
    assert!(!site.path("keys").exists() && !site.path("state/devices.yaml").exists());
}

#[test]
fn an_archive_that_is_cut_or_damaged_anywhere_is_refused() {
    let site = Move::of(&SITE);
    let archive = site.backup();
    let plain = gunzip(&archive);
    for length in (0..archive.len()).step_by(37).chain([archive.len() - 1]) {
        assert!(site.restore(&archive[..length], false).is_err(), "{length}");
    }
    for position in (10..archive.len()).step_by(41).chain([archive.len() - 6]) {
        let mut damaged = archive.clone();
        damaged[position] ^= 0x10;
        let is_harmless = GzDecoder::new(&damaged[..]).read_to_end(&mut Vec::new()).is_ok();
        assert!(is_harmless || site.restore(&damaged, false).is_err(), "{position}");
    }
    for length in (0..plain.len() - 1536).step_by(256) {
        assert!(site.restore(&gzip(&plain[..length]), false).is_err(), "{length}");
    }
    assert!(site.restore(&gzip(&plain[1024..]), false).unwrap_err().contains("lacks `configuration/bridge.yaml`"));
    assert!(site.restore(&plain, false).unwrap_err().contains("do not unpack it"));
}

#[test]
fn an_entry_that_no_backup_has_or_that_is_too_large_is_refused() {
    let site = Move::of(&SITE);
    let archive = site.backup();
    for (name, kind, size, reason) in [
        ("configuration/../../outside", EntryType::Regular, 1, "no part of a backup"),
        ("/configuration/outside", EntryType::Regular, 1, "no part of a backup"),
        ("data/settings/../0001_2026-01-01.yaml", EntryType::Regular, 1, "no part of a backup"),
        ("data/other", EntryType::Regular, 1, "no part of a backup"),
        ("configuration/link", EntryType::Symlink, 0, "a link"),
        ("configuration/link", EntryType::Link, 0, "a link"),
        ("configuration/secret", EntryType::Regular, 1, "a second copy"),
        ("configuration/site.yaml", EntryType::Regular, 1, "the place of another file"),
        ("configuration/models", EntryType::Regular, 1, "cannot write"),
        ("configuration/large", EntryType::Regular, 3 << 20, "over the limit of 2 MiB"),
        ("large", EntryType::Regular, 1 << 40, "over the limit of 1 GiB"),
        ("././@LongLink", EntryType::GNULongName, 1 << 29, "a header is too long"),
    ] {
        let message = site.restore(&with_entry(&archive, name, kind, size), true).unwrap_err();
        assert!(message.contains(reason), "{name}: {message}");
    }
    site.restore(&with_entry(&archive, "./data/", EntryType::Directory, 0), false).unwrap();
}

#[test]
fn a_later_format_is_named_as_that_whatever_files_it_has() {
    let site = Move::of(&SITE);
    let later = String::from_utf8(gunzip(&site.backup())).unwrap().replace(r#""format": 1"#, r#""format": 2"#);
    let archive = with_entry(&gzip(later.as_bytes()), "new-kind", EntryType::Regular, 1);
    assert!(site.restore(&archive, false).unwrap_err().contains("a later release"));
}

#[test]
fn nothing_is_written_through_a_link_that_leads_out_of_the_folders() {
    let site = Move::of(&SITE);
    write_all(site.0.path(), &[("new/other", ""), ("outside/p.yaml", "mine"), ("outside/secret", "mine")]);
    symlink(site.path("outside"), site.path("new/models")).unwrap();
    symlink(site.path("outside/secret"), site.path("new/secret")).unwrap();
    assert!(site.restore(&site.backup(), true).unwrap_err().contains("remove that link"));
    std::fs::remove_file(site.path("new/models")).unwrap();
    site.restore(&site.backup(), true).unwrap();
    assert_eq!(Vec::from_iter(contents(&site.path("outside")).into_values()), ["", "mine", "mine"]);
}

#[test]
fn force_takes_no_data_that_is_another_bridges_or_another_programs_or_that_the_backup_has_not_seen() {
    let bare = Move::of(&[("bridge.yaml", "devices: {}")]).backup();
    let site = Move::of(&SITE);
    site.restore(&site.backup(), false).unwrap();
    assert!(site.restore(&bare, true).unwrap().contains("has no stored data"));
    assert!(site.path("state/devices.yaml").exists() && site.path("state/record/ledger.json").exists());

    let with_state = |keys: &str| Move::of(&[("bridge.yaml", keys), ("s.json", "{}"), ("causes.json", "{}")]).backup();
    std::fs::write(site.path("state/devices.yaml"), "x".repeat(3 << 20)).unwrap();
    site.restore(&with_state("devices: {}"), true).unwrap();
    assert!(site.path("state/devices.yaml").exists() && !site.path("state/record/ledger.json").exists());

    std::fs::write(site.path("house"), with_state("{mqtt: {base_topic: house}, state_file: s.json}")).unwrap();
    Restore::check(&site.path("house"), &site.path("new/house.yaml"), None).unwrap().apply(false).unwrap();
    let barn = with_state("{mqtt: {base_topic: barn}, state_file: s.json}");
    assert!(site.restore(&barn, true).unwrap_err().contains("house.yaml"));
}

#[test]
fn a_file_from_elsewhere_never_takes_the_place_of_an_earlier_one() {
    let configuration = "{mqtt: {password_file: from-elsewhere/1/key}, web: {token_file: ../key}}";
    let site = Move::of(&[("bridge.yaml", configuration), ("from-elsewhere/1/key", "password"), ("../key", "token")]);
    let archive = site.backup();
    std::fs::write(site.path("key"), "other").unwrap();
    assert!(site.restore(&archive, false).unwrap().contains("from-elsewhere/2/key\" there"));
    let restored = contents(&site.path("new/from-elsewhere"));
    assert_eq!([&restored["1/key"], &restored["2/key"]], ["password", "token"]);
}
