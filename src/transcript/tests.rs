use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use proptest::prelude::*;

use super::record::{escaped, unescaped};
use super::{Diagnosis, Privacy, Transcript, Writer};
use crate::line::{Key, Recorder};
use crate::model::{Code, Point, Update, convert};
use crate::test_support::{Rig, seeded};

/// What the bridge would publish, and each request that the transcript lacks.
fn published(transcript: &Transcript) -> String {
    let mut text = String::new();
    let firsts =
        transcript.devices.iter().filter(|device| transcript.line_of(device)[0].station.id == device.station.id);
    for line in firsts.map(|device| transcript.line_of(device)) {
        let replay = transcript.replay(&line);
        let mut points: HashMap<(Key, String), (Point, Option<String>)> = HashMap::new();
        for (key, update) in replay.updates {
            let device = line[key as usize];
            let id = &device.station.id;
            _ = match update {
                Update::Points(all) | Update::PointsSoFar(all) => {
                    all.into_iter()
                        .for_each(|point| _ = points.entry((key, point.name.clone())).or_insert((point, None)));
                    continue;
                }
                Update::Value(name, value) => {
                    let Some((point, last)) = points.get_mut(&(key, name)) else { continue };
                    let state =
                        convert::state(&value, &point.kind, &device.options.of(point).unwrap_or_default()).to_string();
                    if last.replace(state.clone()).as_ref() == Some(&state) {
                        continue;
                    }
                    writeln!(text, "{id}/{} {state}", point.name)
                }
                Update::Event(event) => {
                    let details: String = event.details.iter().map(|(key, value)| format!(" {key}={value}")).collect();
                    writeln!(text, "{id}/{} {}{details}", event.point, event.kind)
                }
                Update::Done(ticket, outcome) => {
                    writeln!(
                        text,
                        "{id}/{}/result {}",
                        replay.commands[ticket as usize],
                        outcome.code().map_or("ok", Code::name)
                    )
                }
                Update::Online => writeln!(text, "{id}/availability online"),
                Update::Offline(..) => writeln!(text, "{id}/availability offline"),
                Update::Fault(_, why) => writeln!(text, "# {id}: {why}"),
                _ => continue,
            };
        }
        replay
            .unrecorded
            .iter()
            .for_each(|request| _ = writeln!(text, "# not in the transcript: {}", escaped(request)));
    }
    text
}

#[test]
fn each_stored_transcript_gives_what_is_stored_beside_it() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/transcripts");
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths.filter(|path| path.extension().is_some_and(|extension| extension == "txt")).collect();
    assert!(paths.len() >= 4);
    for path in paths {
        let (present, stored) = (published(&Transcript::load(&path).unwrap()), path.with_extension("published"));
        if std::env::var_os("UPDATE_TRANSCRIPTS").is_some() {
            std::fs::write(&stored, &present).unwrap();
        }
        let advice = "if that is right, run UPDATE_TRANSCRIPTS=1 cargo test --lib stored_transcript";
        assert!(
            std::fs::read_to_string(&stored).is_ok_and(|text| text == present),
            "{} now gives:\n{present}{advice}",
            path.display()
        );
    }
}

/// The rig after `play`, and its transcript.
fn record(family: &str, keys: &str, controls: &[&str], privacy: Privacy, play: impl FnOnce(&mut Rig)) -> (Rig, String) {
    let (writer, body) = (Arc::new(Writer::new(std::time::Instant::now(), privacy)), Arc::<Mutex<String>>::default());
    let (sink_writer, sink_body) = (writer.clone(), body.clone());
    let recorder = Recorder::new(
        false,
        Some(Arc::new(move |entry, profile| *sink_body.lock().unwrap() += &sink_writer.line(entry, profile))),
    );
    let mut rig = Rig::recorded_line(family, &[keys], &[], controls, recorder);
    play(rig.run(3000));
    let text = writer.head(rig.run(3000).devices()) + &body.lock().unwrap();
    (rig, text)
}

fn replayed(text: &str) -> String {
    published(&Transcript::parse("", text, Path::new("")).unwrap())
}

#[test]
fn a_recording_of_any_family_replays_to_the_values_that_it_gave() {
    for (family, keys, controls, point, payload) in [
        ("laurent", "password: Laurent", &["equip", "wander on"][..], "relay_2", "TOGGLE"),
        ("laurent", "", &["model 2"], "relay_2", "ON"),
        ("om621", "", &["wander on", "baud 9600"], "limit_1_threshold", "-2.5"),
        ("om621", "protocol: messbus_rs485", &["protocol messbus_rs485"], "gate_time", "2 s"),
        ("om621", "protocol: messbus_rs232", &["protocol messbus_rs232"], "reset_a", "PRESS"),
        ("gsnet", "address: 52, relays: 1", &["wander on"], "relay_1", r#"{"value":"ON","for":2}"#),
        ("swse", "echo: true", &["wander on", "echo on"], "contact_b", "ON"),
        ("custom", "model: korad", &["wander on"], "output", "OFF"),
        ("custom", "model: pjlink", &[], "power", "ON"),
    ] {
        let (rig, text) =
            record(family, keys, controls, Privacy::Masked, |rig| assert_eq!(rig.set(point, payload), "ok"));
        let published = replayed(&text);
        assert!(
            published.contains(&format!("d0/{point}/result ok\n")) && !published.contains('#'),
            "{family} {keys}: {published}"
        );
        for name in rig.points().into_keys() {
            let states: Vec<_> =
                published.lines().filter_map(|line| line.strip_prefix(&format!("d0/{name} "))).collect();
            assert_eq!(states, rig.history(&name), "{family} {keys}: {name}");
        }
    }
}

const DOWNLOADED: [(&str, &str, &[&str]); 15] = [
    ("laurent", "password: Laurent", &["equip"]),
    ("laurent", "", &["model 2"]),
    ("laurent", "", &["model 112"]),
    ("om621", "", &["baud 9600"]),
    ("om621", "protocol: messbus_rs485", &["protocol messbus_rs485"]),
    ("om621", "protocol: messbus_rs232", &["protocol messbus_rs232"]),
    ("gsnet", "address: 52, model: nestor", &["nestor"]),
    ("swse", "echo: true", &["echo on"]),
    ("custom", "model: dcon", &[]),
    ("custom", "model: julabo", &[]),
    ("custom", "model: korad", &[]),
    ("custom", "model: megatec", &[]),
    ("custom", "model: mt_sics", &[]),
    ("custom", "model: pjlink, port: 'tcp://device:4352'", &["delay 5"]),
    ("custom", "model: voltronic_pi30", &[]),
];

fn watched(family: &str, devices: &[&str], addresses: &[&str], controls: &[&str]) -> Rig {
    Rig::recorded_line(family, devices, addresses, &[controls, &["wander on"]].concat(), Recorder::new(true, None))
}

fn download(rig: &Rig) -> String {
    Writer::excerpt(rig.devices(), &rig.meters.recorder.replayable())
}

/// The report on a transcript's device, and whether it counts as a failure.
fn diagnosed(text: &str, device: usize) -> (String, bool) {
    let transcript = Transcript::parse("", text, Path::new("")).unwrap();
    let diagnosis = Diagnosis::new(&transcript, &transcript.devices[device]);
    (diagnosis.to_string(), diagnosis.has_failed())
}

fn assert_sound(report: &str) {
    let is_sound = [" answers.", "understood: none", "trouble: none"].iter().all(|words| report.contains(words));
    assert!(is_sound && !report.contains("contradicted"), "{report}");
}

#[test]
fn a_download_replays_whenever_it_is_taken_and_gives_only_values_that_the_device_had() {
    for (family, keys, controls) in DOWNLOADED {
        let mut rig = watched(family, &[keys], &[], controls);
        for millis in [3000, 57_013, 1777, 200_333] {
            let text = download(rig.run(millis));
            assert_sound(&diagnosed(&text, 0).0);
            let published = replayed(&text);
            let real = rig.updates(|update| match update {
                Update::Value(name, value) => Some(format!("d0/{name} {value}")),
                _ => None,
            });
            let real: HashSet<_> = real.iter().map(String::as_str).chain(["d0/availability online"]).collect();
            for state in published.lines().filter(|line| line.starts_with("d0/") && !line.starts_with("d0/rfid")) {
                assert!(real.contains(state), "{family} {keys}: {state}: {text}");
            }
        }
    }
}

#[test]
fn a_download_has_the_set_up_of_a_device_that_came_late_and_the_time_outs_that_were_real() {
    let mut rig = watched("om621", &["address: 1", "address: 2", "address: 3"], &["1", "2"], &["@02 power off"]);
    let text = download(rig.run(60_000).control("@02 power on").run(300_000));
    assert_sound(&diagnosed(&text, 0).0);
    assert_sound(&diagnosed(&text, 1).0);
    assert!(diagnosed(&text, 2).1);
    let mut rig = watched("gsnet", &["address: 52"], &[], &[]);
    let (report, _) = diagnosed(&download(rig.run(600_000).control("drop").run(10_000)), 0);
    assert!(report.contains(" answers.") && report.contains("1 x no reply"), "{report}");
}

#[test]
fn a_reply_that_the_bridge_was_late_to_read_is_no_time_out_in_a_replay() {
    for is_noticed in [false, true] {
        let mut rig = watched("swse", &[""], &[], &["delay 200"]);
        let (start, gap) = (rig.run(100).now, Duration::from_secs(5));
        rig.now += gap;
        if is_noticed {
            rig.scheduler.note_gap(start..rig.now);
            rig.scheduler.set_input_age(gap);
        }
        rig.run(1).scheduler.set_input_age(Duration::ZERO);
        assert_eq!(rig.run(3000).log(), "");
        assert_sound(&diagnosed(&download(&rig), 0).0);
    }
}

#[test]
fn recent_frames_without_their_start_get_no_false_verdict() {
    let recent = |rig: &Rig| Writer::excerpt(rig.devices(), &rig.meters.recorder.recent()[1..]);
    for (family, keys, controls) in DOWNLOADED {
        let (report, has_failed) = diagnosed(&recent(watched(family, &[keys], &[], controls).run(120_000)), 0);
        assert!(!has_failed && !report.contains(" x ") && !report.contains("contradicted"), "{report}");
    }
    assert!(diagnosed(&recent(watched("swse", &[""], &[], &["power off"]).run(60_000)), 0).1);
}

#[test]
fn secrets_are_always_masked_and_personal_data_by_default_in_a_way_that_replays() {
    let keys = "password: hunter2, serial: BG78-NJ7A, points: {sms_send_1: {enabled: true}, tag_1: {enabled: true}}";
    let controls = ["model 5G", "equip", "password hunter2", "serial BG78-NJ7A"];
    let play = |rig: &mut Rig| {
        assert_eq!([rig.set("sms_send_1", "Alice"), rig.set("tag_1", "C0FFEE11AA")], ["ok"; 2]);
        rig.raw("PHN,1,SET,+79161234567");
        let ticket = rig.submit("raw", "PSW,NEW,hunter2");
        rig.outcome(ticket);
        for control in ["report RFID,C0FFEE11AA", "report RFID,C0FFEE11AA", "report ICAL,+79161234567"] {
            rig.control(control);
        }
        rig.control(r"sms +79161234567 Dear\r\nAlice");
    };
    let personal = ["BG78", "C0FFEE11AA", "9161234567", "Alice", "416C696365"];
    let unmasked = record("laurent", keys, &controls, Privacy::Unmasked, play).1;
    assert!(!unmasked.contains("hunter2") && personal.iter().all(|text| unmasked.contains(text)));
    let masked = record("laurent", keys, &controls, Privacy::Masked, play).1;
    personal.iter().chain(&["hunter2"]).for_each(|text| assert!(!masked.contains(text), "{text}"));
    let published = replayed(&masked);
    let tags: Vec<_> = published.lines().filter(|line| line.starts_with("d0/rfid scanned")).collect();
    assert!(tags.len() == 2 && tags[0] == tags[1], "{published}");
    assert!(
        published.contains("d0/availability online") && published.contains(r#"text="xxxx\r\nxxxxx""#),
        "{published}"
    );
}

#[test]
fn a_meters_and_a_boards_serial_numbers_are_masked() {
    for (family, serial) in [("om621", "13012004"), ("swse", "SWSE 001")] {
        let [unmasked, masked] =
            [Privacy::Unmasked, Privacy::Masked].map(|privacy| record(family, "", &[], privacy, |_| ()).1);
        assert_eq!([unmasked.contains(serial), masked.contains(serial)], [true, false], "{family}");
    }
}

#[test]
fn a_damaged_transcript_is_refused_with_its_line() {
    let sound =
        "fieldbridge transcript 1\nsource: none\ndevices:\n  d: {type: swse, port: /dev/line}\n---\n0.1 d > ??\\r\n";
    assert!(Transcript::parse("t", &sound.replace('\n', "\r\n"), Path::new("")).is_ok());
    for (right, wrong, start) in [
        ("transcript 1", "transcript 2", "t:1:"),
        ("swse", "sxse", "t:4:"),
        ("0.1", "soon", "t:6:"),
        ("\\r", "\\q", "t:6:"),
    ] {
        let error = Transcript::parse("t", &sound.replace(right, wrong), Path::new("")).err().unwrap();
        assert!(error.starts_with(start), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn any_bytes_survive_a_line_of_text(bytes in any::<Vec<u8>>()) {
        prop_assert_eq!(unescaped(escaped(&bytes).trim()), Ok(bytes));
    }
}
