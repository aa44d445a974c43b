//! Runs the Modbus driver against a simulated unit.

mod reads;
mod replies;
mod sections;
mod sunspec;
mod write_address;

use std::io::Write;
use std::time::Duration;

use proptest::prelude::*;

use super::wire::framing::Mode;
use crate::config::DescriptionFile;
use crate::driver::Parity;
use crate::driver::description::parse_bytes;
use crate::driver::poll_plan::SUSPENSION;
use crate::line::Counter;
use crate::model::format_hex;
use crate::test_support::{Rig, config, seeded};

/// The whole text of a description with these keys.
fn description_file(description: &str) -> String {
    format!("format: 1\nprotocol: modbus\n{description}")
}

/// Devices with these keys on a line that has only just been opened, and simulated units at `addresses`.
fn line(description: &str, devices: &[&str], addresses: &[&str], controls: &[&str]) -> Rig {
    let mut model = tempfile::NamedTempFile::new().unwrap();
    model.write_all(description_file(description).as_bytes()).unwrap();
    let devices: Vec<_> = devices.iter().map(|keys| format!("model: '{}', {keys}", model.path().display())).collect();
    Rig::line("modbus", &devices.iter().map(String::as_str).collect::<Vec<_>>(), addresses, controls)
}

/// One unit that has come online, and is not polled again during a test.
fn unit(description: &str, controls: &[&str]) -> Rig {
    let mut rig = line(description, &["poll: 1h"], &[], controls);
    assert!(rig.run(500).is_online(), "{}", rig.log());
    rig
}

/// The frames that the bridge has sent, in hex.
fn requests(rig: &Rig) -> Vec<String> {
    rig.wire_bytes.iter().map(|frame| format_hex(frame)).collect()
}

/// The PDUs of the RTU frames that the bridge has sent, in hex.
fn pdus(rig: &Rig) -> Vec<String> {
    requests(rig).iter().map(|frame| frame[3..frame.len() - 6].to_owned()).collect()
}

/// The RTU frame for a PDU that is given in hex.
fn rtu(unit_id: u8, pdu: &str) -> Vec<u8> {
    Mode::Rtu.encode(0, unit_id, &parse_bytes(pdu).unwrap())
}

/// Two reads whose replies cannot be told apart on a serial line.
const TWO_BLOCKS: &str = "points: {a: {type: sensor, holding: 0}, b: {type: sensor, holding: 500}}";

#[test]
fn each_built_in_model_works_in_each_framing() {
    for (name, text) in super::BUILT_IN {
        assert!(DescriptionFile::parse(name, text.as_bytes()).unwrap().warnings.is_empty());
        for framing in ["rtu", "ascii", "tcp"] {
            let keys = format!("model: {name}, framing: {framing}, port: 'tcp://line:1'");
            let mut rig = Rig::line("modbus", &[&keys], &[], &[&format!("framing {framing}")]);
            assert!(rig.run(2000).is_online() && rig.device_actions().is_empty(), "{name} {framing}");
            for point in rig.points().into_values().filter(|point| point.is_writable()) {
                assert_eq!(rig.set(&point.name, "1"), "ok", "{name} {}", point.name);
            }
            assert_eq!(rig.log(), "");
        }
    }
}

#[test]
fn published_frames_are_sent_and_understood() {
    let mut relays = Rig::line("modbus", &["model: waveshare_relay, poll: 1h"], &[], &[]);
    assert_eq!(
        [relays.run(100).set("relay_1", "ON"), relays.set("relay_2", r#"{"value":"ON","for":"2s"}"#)],
        ["ok"; 2]
    );
    assert_eq!(requests(&relays)[..2], ["01 01 00 00 00 08 3D CC", "01 05 00 00 FF 00 8C 3A"]);
    assert_eq!((&*pdus(&relays)[3], relays.run(2200).value("relay_2")), ("05 02 01 00 14", "OFF".into()));

    let mut meter = Rig::line("modbus", &["model: pzem004t"], &[], &["power off"]);
    meter
        .run(20)
        .inject(parse_bytes("01 04 14 08 D1 00 6C 00 00 00 F4 00 00 00 26 00 00 01 F4 00 64 00 00 51 34").unwrap());
    assert_eq!(
        (&*requests(&meter)[0], meter.values("voltage current power energy alarm")),
        ("01 04 00 00 00 0A 70 0D", "2257 108 244 38 OFF".into())
    );
    assert_eq!(Mode::Ascii.encode(0, 0x11, &[3, 0, 0x6b, 0, 3]), b":1103006B00037E\r\n");
}

#[test]
fn each_data_type_is_decoded_and_adjacent_registers_share_a_read() {
    let rig = unit(
        "max_registers: 8\npoints:
        volts: {type: sensor, input: 0, data: float32}
        energy: {type: sensor, input: 2, data: uint32, swap: words}
        cold: {type: sensor, input: 4, data: int16, unknown: [0x8000]}
        broken: {type: sensor, input: 5, data: float32}
        label: {type: text, input: 7, data: string, count: 3}
        watts: {type: sensor, input: 10, data: int16, exponent: 12}
        rare: {type: sensor, input: 13, poll: once}
        door: {type: binary_sensor, discrete: 9}",
        &["input 0 0x4366 0x199a 0x1170 1 0x8000 0x7fc0 0 0x4b2d 0x3132 0 1234 0 0xfffe 7", "discrete 9 1"],
    );
    assert_eq!(rig.values("volts energy cold broken label watts rare door"), "230.1 70000 None None K-12 12.34 7 ON");
    assert_eq!(pdus(&rig)[..4], ["02 00 09 00 01", "04 00 00 00 07", "04 00 07 00 06", "04 00 0D 00 01"]);
}

#[test]
fn a_number_of_64_bits_is_read_and_written_digit_for_digit() {
    let mut rig = unit(
        "points:
        serial: {type: sensor, input: 0, data: uint64}
        energy: {type: sensor, input: 0, data: uint64, exponent: 4}
        key: {type: number, holding: 0, data: int64}",
        &["input 0 0x0123 0x4567 0x89AB 0xCDEF 0xFFFD"],
    );
    assert_eq!(rig.values("serial energy"), "81985529216486895 81985529216486.895");
    assert_eq!(rig.set("key", r#"{"value":-81985529216486895}"#), "ok");
    assert!(pdus(&rig).contains(&"10 00 00 00 04 08 FE DC BA 98 76 54 32 11".into()), "{:?}", pdus(&rig));
    assert_eq!(rig.set("key", "9223372036854775808"), "invalid");
}

#[test]
fn a_step_is_in_published_units_and_never_finer_than_a_register() {
    for (keys, asked, written) in [
        ("scale: 0.1, step: 0.5", "21.3", "215"),
        ("scale: -0.1, step: 0.5", "21.3", "-215"),
        ("scale: 0.01, offset: -273.15, step: 0.5", "21.3", "29465"),
        ("scale: 10, step: 1", "213", "21"),
        ("step: 5", "213", "215"),
    ] {
        let mut rig = unit(&format!("points: {{target: {{type: number, holding: 0, data: int16, {keys}}}}}"), &[]);
        assert_eq!((rig.set("target", asked), rig.value("target")), ("ok", written.into()), "{keys}");
    }
}

#[test]
fn a_write_is_sent_once_and_read_back_and_writing_a_bit_keeps_the_other_bits() {
    let mut rig = unit(
        "points:
        fan: {type: switch, holding: 2, bit: 3}
        flags: {type: sensor, holding: 2}
        limit: {type: number, holding: 3, data: float32}
        mode: {type: select, holding: 5, values: {idle: 0, heat: 2}, write_function: 16}
        pump: {type: switch, coil: 1, write_function: 15}
        reset: {type: button, holding: 9, press: 0xA5}",
        &["stuck holding 5"],
    );
    rig.control("holding 2 0x8001").wire_bytes.clear();
    let results = [("fan", "ON"), ("limit", "0.1"), ("mode", "idle"), ("pump", "TOGGLE"), ("reset", "PRESS")]
        .map(|(point, value)| rig.set(point, value));
    assert_eq!(
        (results, rig.values("flags limit mode pump")),
        (["ok", "ok", "mismatch", "ok", "ok"], "32777 0.1 heat ON".into())
    );
    let writes: Vec<_> = pdus(&rig).into_iter().filter(|pdu| &pdu[..2] > "04").collect();
    assert_eq!(
        writes,
        [
            "06 00 02 80 09",
            "10 00 03 00 02 04 3D CC CC CD",
            "10 00 05 00 01 02 00 00",
            "0F 00 01 00 01 01 01",
            "06 00 09 00 A5"
        ]
    );
    let ticket = rig.control("refuse 16 1").submit("limit", "2");
    assert!(rig.outcome(ticket).error.unwrap().1.contains("exception 1: it does not have this function"));
    assert_eq!(rig.raw("03 0002 0001"), "03 02 80 09");
}

#[test]
fn a_refused_block_is_split_until_its_hole_is_found_and_is_later_merged_again() {
    let points: String = (0..8).map(|n| format!("p{n}: {{type: sensor, holding: {n}}}, ")).collect();
    let mut rig = line(&format!("points: {{{points}}}"), &[""], &[], &["holding 0 1 2 3 4 5 6 7 8", "hole holding 2"]);
    assert_eq!(rig.run(500).values("p0 p1 p2 p3 p7"), "1 2 None 4 8");
    assert!(rig.is_online() && rig.run(100_000).log().matches("no value for `p2`").count() == 1, "{}", rig.log());
    assert_eq!(rig.control("holding 2 9").run(31_000).value("p2"), "9");
    assert_eq!(pdus(rig.run(300_000)).last().unwrap(), "03 00 00 00 08");
}

#[test]
fn a_block_that_a_reload_replaces_during_a_refused_read_is_not_polled_again() {
    let mut rig = line(TWO_BLOCKS, &["poll: 1s"], &[], &["power off"]);
    assert_eq!(pdus(rig.run(20)), ["03 00 00 00 01"]);
    let mut settings = rig.devices()[0].station.clone();
    settings.setup.poll = Duration::from_secs(5);
    rig.scheduler.retune(rig.focus, settings, rig.now);
    rig.control("power on").inject(rtu(1, "83 02"));

    rig.run(SUSPENSION.as_millis() as u64 + 2500).wire_bytes.clear();
    assert_eq!(pdus(rig.run(5000)), ["03 00 00 00 01", "03 01 F4 00 01"]);
}

#[test]
fn a_late_reply_is_never_mistaken_for_that_of_another_read() {
    for delay in (1100..40_000).step_by(450) {
        let mut rig = line(TWO_BLOCKS, &[""], &[], &["holding 0 1", "holding 500 2"]);
        rig.run(1500).control(&format!("delay {delay}")).run(120_000);
        for (point, expected) in [("a", "1"), ("b", "2")] {
            assert!(
                rig.history(point).iter().all(|state| [expected, "None"].contains(&&**state))
                    && rig.value(point) == expected,
                "{delay}"
            );
        }
    }
}

#[test]
fn what_comes_in_place_of_a_reply_is_shown_named_and_counted_and_is_not_called_no_reply() {
    let sound = rtu(1, "03 02 00 07");
    for (bytes, expected, foreign_replies) in [
        (parse_bytes("01 03 02 00 03 F9 86").unwrap(), "`01 03 02 00 03 F9 86`: its checksum (CRC) is wrong", 0),
        (sound[..4].to_vec(), "`01 03 02 00`: it is too short, and ends after 4 of 7 bytes", 0),
        (b"hello".to_vec(), "`68 65 6C 6C 6F`: bytes came but made no frame", 0),
        (rtu(2, "03 02 00 07"), "it is from unit 2, and unit 1 was asked; check `address`", 1),
        (rtu(1, "03 04 00 07 00 08"), "the wrong length, 4 bytes of data where 2 were asked for", 1),
        (rtu(1, "04 02 00 07"), "it has function 4, and the request had 3", 1),
    ] {
        let mut rig = line(TWO_BLOCKS, &[""], &[], &["power off"]);
        let log = rig.run(20).inject(bytes).run(1100).log();
        assert!(log.contains(expected) && !log.contains("no reply") && !log.contains("wiring"), "{log}");
        let meters = rig.station_meters();
        let counts = [&meters.timeouts, &meters.bad_frames, &meters.foreign_replies].map(Counter::get);
        assert_eq!(counts, [0, 1, foreign_replies], "{expected}");
    }
    let mut rig = line(TWO_BLOCKS, &[""], &[], &["power off"]);
    assert!(rig.run(20).inject([0]).run(1100).log().starts_with("no reply"), "{}", rig.log());
}

#[test]
fn a_unit_that_is_always_slow_is_offline_for_that_reason() {
    let mut rig = line(TWO_BLOCKS, &[""], &[], &["power off"]);
    let log = rig.run(1440).inject(rtu(1, "03 02 00 07")).run(2500).log();
    assert!(log.ends_with("it came late, after 1s 500ms; raise `timeout` to 3s or more"), "{log}");
}

#[test]
fn data_that_looks_like_a_frame_does_not_cut_its_reply() {
    let points: String = (0..4).map(|n| format!("p{n}: {{type: sensor, holding: {n}, data: int16}}, ")).collect();
    // The data of the second reply contains the exception frame 02 83 02 30 F1.
    for (data, values) in [("FFFF 0000 0007 0001", "-1 0 7 1"), ("0283 0230 F100 0001", "643 560 -3840 1")] {
        for glitch in [&b""[..], b"\x00"] {
            let mut rig = line(&format!("points: {{{points}}}"), &[""], &[], &["power off"]);
            rig.run(20).inject([glitch, &rtu(1, &format!("03 08 {data}"))].concat());
            assert_eq!(rig.values("p0 p1 p2 p3"), values);
        }
    }
}

#[test]
fn the_echo_of_a_write_is_not_its_acknowledgement() {
    let mut rig = unit("points: {pump: {type: switch, coil: 1}}", &["echo on", "refuse 5 4"]);
    assert_eq!(rig.set("pump", "ON"), "refused");
}

#[test]
fn a_request_waits_for_the_silence_between_frames() {
    for (keys, micros) in [
        ("baud: 1200", 32_083),
        ("baud: 9600", 4010),
        ("baud: 9600, parity: even, stop_bits: 2", 4375),
        ("baud: 19200", 2005),
        ("baud: 115200", 1750),
    ] {
        let mut rig = line(TWO_BLOCKS, &[keys], &[], &[]);
        let (first, second) = (rig.run(500).wire[0].0, rig.wire[1].0);
        assert_eq!(rig.devices()[0].line.gap.as_micros(), micros, "{keys}");
        assert!((second - first).as_micros() >= micros, "{keys}");
    }
}

#[test]
fn a_gateway_that_is_one_reply_behind_gives_no_value_and_causes_a_reconnect() {
    let mut rig = line(TWO_BLOCKS, &["port: 'tcp://line:1'"], &[], &["power off"]);
    for _ in 0..2 {
        let sent = rig.wire.len();
        while rig.wire.len() == sent {
            rig.run(10);
        }
        rig.inject(Mode::Tcp.encode(999, 1, &[3, 2, 0, 7])).run(1100);
    }
    assert!(
        rig.history("a").is_empty() && rig.history("b").is_empty() && rig.log().contains("reconnecting"),
        "{}",
        rig.log()
    );
}

#[test]
fn a_unit_that_its_gateway_cannot_reach_is_offline() {
    let mut rig = unit(TWO_BLOCKS, &[]);
    rig.control("refuse 3 11").get("a");
    assert!(!rig.run(500).is_online() && rig.log().contains("behind the gateway did not answer"));
}

#[test]
fn check_names_the_line_and_the_cause() {
    for (point, message) in [
        ("{type: switch, discrete: 1}", "discrete: this table cannot be written"),
        ("{type: text, input: 1, count: 2, write_function: 16}", "input: this table cannot be written"),
        ("{type: text, holding: 1, count: 2, write_function: 6}", "function 6 writes one register"),
        ("{type: sensor, holding: 65535, data: uint32}", "go past the address 65535"),
        ("{type: sensor, holding: 400001}", "the wire has 0"),
        ("{type: sensor, address: 5}", "`holding: N`"),
        ("{type: sensor, holding: 1, input: 1}", "give it one of"),
        ("{type: switch, holding: 1, bit: 16}", "bits 0 to 15"),
        ("{type: sensor, holding: 1, exponent: 200}", "from one read"),
        ("{type: select, holding: 1, values: {a: 70000}}", "no number that fits"),
    ] {
        let error = DescriptionFile::parse("m.yaml", description_file(&format!("points:\n  p: {point}")).as_bytes())
            .err()
            .unwrap();
        assert!(error.starts_with("m.yaml:4: points.p") && error.contains(message), "{error}");
    }
    let warnings = |address| {
        DescriptionFile::parse(
            "m",
            description_file(&format!("points: {{p: {{type: sensor, holding: {address}}}}}")).as_bytes(),
        )
        .unwrap()
        .warnings
    };
    assert!(warnings("40001")[0].contains("the address 0?") && warnings("0x9C41").is_empty());
    for (keys, message) in
        [("type: modbus, model: sdm120, address: 0", "broadcast"), ("type: custom, model: sdm120", "`type: modbus`")]
    {
        assert!(config(format!("devices: {{d: {{port: /dev/x, {keys}}}}}").as_bytes()).unwrap_err().contains(message));
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_reply_is_found_behind_any_bytes_and_a_damaged_or_foreign_one_gives_nothing(
        stray: Vec<u8>,
        at in 0..7usize,
        flip in 1..=255u8,
    ) {
        let mut rig = line(TWO_BLOCKS, &[""], &[], &["power off"]);
        let mut damaged = rtu(1, "03 02 00 08");
        damaged[at] ^= flip;
        rig.run(20).inject(damaged).inject(rtu(2, "03 02 00 09"));
        rig.inject(rtu(1, "04 02 00 09")).inject(rtu(1, "03 04 00 09 00 09"));
        prop_assert_eq!(rig.inject([stray, rtu(1, "03 02 00 07")].concat()).history("a"), ["7"]);
    }

    #[test]
    fn no_input_panics_in_any_framing(
        input in prop::collection::vec(prop_oneof![any::<u8>(), 0..5u8, Just(b':'), Just(b'\r'), Just(b'\n')], 0..1200),
    ) {
        for framing in ["tcp", "ascii", "rtu"] {
            let keys = format!("port: 'tcp://line:1', framing: {framing}");
            let mut rig = line(TWO_BLOCKS, &[&keys], &[], &["power off"]);
            prop_assert!(!rig.run(200).inject(&input).run(500).is_online());
        }
    }
}

#[test]
fn a_units_timer_backs_up_the_bridges_only_if_a_later_write_replaces_it() {
    let board = |timer_keys: &str| {
        let timer = format!("{{coil: 0x0200, unit: 100ms, longest: 60s, {timer_keys}}}");
        unit(&format!("points: {{relay: {{type: switch, coil: 0, timer: {timer}}}}}"), &[])
    };
    let writes = |rig: &Rig| pdus(rig).into_iter().filter(|pdu| pdu.starts_with("05")).collect::<Vec<_>>();
    let on_for = |time: &str| format!(r#"{{"value":"ON","for":"{time}"}}"#);

    let mut rig = board("replaceable: true");
    assert_eq!([rig.set("relay", &on_for("10s")), rig.set("relay", &on_for("80s"))], ["ok"; 2]);
    let (ten, sixty) = ("05 02 00 00 64", "05 02 00 02 58");
    assert_eq!(writes(rig.run(31_000)), [ten, "05 00 00 FF 00", sixty, "05 02 00 02 1C"]);

    let mut rig = board("");
    assert_eq!([rig.set("relay", &on_for("10s")), rig.set("relay", &on_for("80s"))], ["ok", "busy"]);
    assert_eq!(
        [rig.set("relay", "OFF"), rig.set("relay", "ON"), rig.run(12_000).set("relay", &on_for("80s"))],
        ["ok", "busy", "ok"]
    );
    assert_eq!(writes(rig.run(31_000)), [ten, "05 00 00 00 00", "05 00 00 FF 00"]);
    assert!(rig.log().contains("`replaceable: true`"), "{}", rig.log());
}

#[test]
fn ascii_has_seven_bits_and_even_parity_unless_the_line_says_otherwise() {
    for (description, keys, expected) in [
        ("", "framing: ascii", (7, Parity::Even)),
        ("", "framing: ascii, data_bits: 8, parity: none", (8, Parity::None)),
        ("line: {data_bits: 8, parity: odd}", "framing: ascii", (8, Parity::Odd)),
        ("line: {baud: 2400}", "framing: ascii", (7, Parity::Even)),
        ("", "framing: rtu", (8, Parity::None)),
    ] {
        let format = line(&format!("{description}\n{TWO_BLOCKS}"), &[keys], &[], &[]).devices()[0].line.format;
        assert_eq!((format.data_bits, format.parity), expected, "{description} {keys}");
    }
}

#[test]
fn eastron_meters_get_their_rest_on_any_port_and_beside_other_models() {
    for port in ["port: /dev/line, baud: 9600", "port: 'tcp://line:1', framing: rtu"] {
        for models in [["xy_md02", "sdm120"], ["sdm630", "waveshare_relay"]] {
            let [first, second] = [0, 1].map(|n| format!("model: {}, address: {}, {port}", models[n], n + 1));
            let mut rig = Rig::line("modbus", &[&first, &second], &["1", "2"], &[]);
            let shortest = rig.run(10_000).wire.windows(2).map(|pair| pair[1].0 - pair[0].0).min();
            assert!(shortest >= Some(Duration::from_millis(60)) && rig.is_online(), "{port} {models:?}");
        }
    }
}

#[test]
fn the_total_of_an_sdm120_may_fall() {
    let mut rig = Rig::line("modbus", &["model: sdm120"], &[], &["set total_energy 12.5"]);
    assert_eq!(rig.run(1000).control("set total_energy -0.5").get("total_energy"), "-0.5");
}

#[test]
fn a_text_with_its_own_write_function_is_written_padded_and_read_back() {
    let mut rig = unit(
        "write_function: 16\npoints:
        label: {type: text, holding: 0, count: 3, write_function: 16}
        pair: {type: text, holding: 10, count: 1, write_function: 6, swap: bytes}
        serial: {type: text, holding: 20, count: 2}
        firmware: {type: text, input: 0, count: 2}",
        &["holding 0 0x6f6c 0x6465 0x7374"],
    );
    for (point, text, write, state) in [
        ("label", "new", "10 00 00 00 03 06 6E 65 77 00 00 00", "new"),
        ("label", "Küche", "10 00 00 00 03 06 4B C3 BC 63 68 65", "Küche"),
        ("label", r#"{"value":""}"#, "10 00 00 00 03 06 00 00 00 00 00 00", "None"),
        ("pair", "12", "06 00 0A 32 31", "12"),
    ] {
        rig.wire_bytes.clear();
        assert_eq!((rig.set(point, text), &*pdus(&rig)[0], &*rig.value(point)), ("ok", write, state));
    }
    assert_eq!(["Küchen", "kitchen"].map(|text| rig.set("label", text)), ["invalid"; 2]);
    assert_eq!(rig.control("stuck holding 0").set("label", "other"), "mismatch");
    assert!(!rig.point("serial").is_writable() && !rig.point("firmware").is_writable());
}

#[test]
fn nothing_is_sent_for_the_connect_delay_after_each_connection() {
    let mut rig = line(&format!("connect_delay: 5s\n{TWO_BLOCKS}"), &["port: 'tcp://line:1'"], &[], &["framing tcp"]);
    for _ in 0..2 {
        rig.wire.clear();
        assert!(rig.run(4990).wire.is_empty() && rig.run(500).is_online());
        rig.unplug();
        rig.plug_in();
    }
}
