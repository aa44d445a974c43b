//! A Modbus unit through the real binary: its tools, and a transcript that is read again.

use crate::support::{Sim, Site, device, fieldbridge, run};

#[test]
fn a_transcript_of_numbered_exchanges_replays_and_send_takes_hex() {
    let (meter, site) =
        (Sim::start("modbus --model pzem004t --listen 127.0.0.1:0", &["set voltage 2301"]), Site::new());
    site.configure(&[device("d", "modbus", &meter, "model: pzem004t")]);
    let tool = |words: &str| run(fieldbridge(words).current_dir(site.path("")));
    assert_eq!(tool("send d 0400000001").1, "04 02 08 FD");
    let (code, report, error) = tool("diagnose d --listen 1s --record t.txt");
    assert!(code == 0 && report.contains("voltage = 230.1"), "{report}{error}");
    let transcript = std::fs::read_to_string(site.path("t.txt")).unwrap();
    assert!(transcript.contains(r"\x00\x01\x00\x00\x00"), "{transcript}");
    std::fs::write(site.path("t.txt"), transcript.replace(r"\x00\x01\x00\x00\x00", r"\x07\x07\x00\x00\x00")).unwrap();
    assert!(tool("diagnose t.txt").1.contains("voltage = 230.1"));
}

#[test]
fn an_imported_description_runs() {
    let (unit, site) = (Sim::tcp("modbus", &["input 8 0xff33"]), Site::new());
    let theirs = "modbus: [{name: h, sensors: [
        {name: Außen, address: 8, input_type: input, scale: 0.1, precision: 1, max_value: 9},
        {name: Byte, address: 8, input_type: input, data_type: custom, structure: '>2B', count: 1}]}]";
    std::fs::write(site.path("theirs.yaml"), theirs).unwrap();
    let (_, description, notes) = run(fieldbridge("import").arg(site.path("theirs.yaml")));
    assert_eq!(notes, "Not carried over: Außen: its `max_value`: a reading beyond it is published as it is");
    std::fs::write(site.path("ours.yaml"), description).unwrap();
    let _bridge = site.run(&[device("d", "modbus", &unit, "model: ours.yaml")]);
    site.client.expect("d/aussen", "-20.5");
    site.client.expect("d/byte", "255");
    site.client.expect("d/byte_1", "51");
}

#[test]
fn check_suggests_max_gap_for_a_scattered_map() {
    let (unit, site) = (Sim::tcp("modbus", &[]), Site::new());
    let points: Vec<_> = (0..10).map(|index| format!("p{index}: {{type: sensor, input: {}}}", index * 3)).collect();
    let description = format!("{{format: 1, protocol: modbus, points: {{{}}}}}", points.join(", "));
    std::fs::write(site.path("map.yaml"), description).unwrap();
    site.configure(&[device("d", "modbus", &unit, "model: map.yaml")]);
    let (code, _, warnings) = run(fieldbridge("check").current_dir(site.path("")));
    assert!(code == 0 && warnings.contains("`max_gap: 2` in map.yaml"), "{warnings}");
}

#[test]
fn an_inverter_keeps_its_entities_through_a_reload_and_a_restart_at_night() {
    let (inverter, site) = (Sim::tcp("modbus --model sunspec", &[]), Site::new());
    let solar = |keys: &str| [device("d", "modbus", &inverter, &format!("model: sunspec, poll: 50ms, {keys}"))];
    let bridge = site.run(&solar(""));
    site.client.wait_from(0, "bridge/info", |info| info.contains("string_1_power"));
    inverter.control("night");
    site.client.expect("d/power", "None");

    site.configure(&solar("points: {power_limit: {enabled: true}}"));
    bridge.signal("HUP");
    site.client.wait_from(0, "bridge/info", |info| info.contains("power_limit") && info.contains("string_1_power"));
    bridge.stop();
    let from = site.client.len();
    let _bridge = site.run(&solar(""));
    // The limit is erased by the cleanup that would have erased the other points too.
    site.client.wait_from(from, "d/power_limit", str::is_empty);
    site.client.wait_from(from, "d/power", |state| state == "None");
    inverter.control("sun 900");
    site.client.expect("d/power", "900");
    let erased = site.client.since(0).into_iter().filter(|message| message.payload.is_empty());
    assert_eq!(
        Vec::from_iter(erased.filter(|message| !message.topic.contains("power_limit")).map(|message| message.topic)),
        [""; 0]
    );
}

#[test]
fn send_works_on_what_a_scan_prints_and_check_still_asks_for_the_model() {
    let (unit, site) = (Sim::tcp("modbus --address 7", &["holding 5 0x1234"]), Site::new());
    let (_, printed, _) = run(&mut fieldbridge(&format!("scan {} --type modbus --addresses 7", unit.port)));
    let own_broker = format!("127.0.0.1:{}", site.broker.port);
    std::fs::write(site.path("bridge.yaml"), printed.replace("127.0.0.1:1883", &own_broker)).unwrap();
    let tool = |words: &str| run(fieldbridge(words).current_dir(site.path("")));
    assert_eq!(tool("send modbus_7 0300050001").1, "03 02 12 34");
    let (code, _, error) = tool("check");
    assert!(code == 2 && error.contains("`model` is missing"), "{error}");
}
