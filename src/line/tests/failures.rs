//! Tests that whatever comes in place of a reply is shown, named and counted as what it is.

use crate::model::RequestFailure;
use crate::test_support::Rig;

/// A family, its settings, the controls of its simulator, and a point that can be read.
type Device<'a> = (&'a str, &'a str, &'a [&'a str], &'a str);

const LAURENT: Device = ("laurent", "password: Laurent", &[], "relay_1");
const OLD_LAURENT: Device = ("laurent", "password: Laurent", &["model 112"], "relay_1");
const ASCII: Device = ("om621", "poll: 1h", &[], "channel_a");
const MESSBUS: Device = ("om621", "poll: 1h, protocol: messbus_rs485", &["protocol messbus_rs485"], "channel_a");
const GSNET: Device = ("gsnet", "poll: 1h, address: 52", &[], "sensor_1");
const SWSE: Device = ("swse", "poll: 1h", &[], "contact_a");

fn started((family, settings, controls, _): Device) -> Rig {
    let mut rig = Rig::new(family, settings, controls);
    rig.run(1100);
    rig
}

fn assert_named(rig: &Rig, expected: &str) {
    let log = rig.log();
    assert!(log.contains(expected) && !log.contains("no reply") && !log.contains("wiring"), "{expected}: {log}");
}

#[test]
fn a_reply_from_another_address_is_named_and_counted() {
    for (device, exchanges, expected) in [
        (ASCII, &[("#001x\r", "!02\r")][..], "`!02`: it is from instrument 2, and instrument 0 was asked"),
        (MESSBUS, &[("@\x05", "b\x05")], "it is from instrument 2, and instrument 0 was asked"),
        (
            MESSBUS,
            &[("@\x05", "`\x05"), ("\x02$001x\x03l", "\x101"), ("`\x05", "b 12.5\x03Y")],
            "it is from instrument 2, and instrument 0 was asked",
        ),
        (GSNET, &[("ATX000052RC0\r", "OK053RC0#1;2;3\r")], "it is from module 53, and module 52 was asked"),
        (SWSE, &[("?=\r", "+b=abcdefghijklmn\r")], "it is from board b, and board without an id was asked"),
        (SWSE, &[("?=\r", "+bK=011\r")], "it is from board b,"),
        (SWSE, &[("?=\r", "7+=abcdefghijklmn\r")], "it is for the base `7`"),
    ] {
        let mut rig = started(device);
        rig.script(exchanges).get(device.3);
        assert_named(rig.run(3000), expected);
        let meters = rig.station_meters();
        assert_eq!([meters.foreign_replies.get(), meters.timeouts.get()], [1, 0], "{expected}");
    }
}

#[test]
fn a_status_or_a_stream_from_another_address_is_named_and_counted() {
    let mut gsnet = Rig::line("gsnet", &["address: 52"], &[], &[]);
    gsnet.script(&[("ATX000052RST\r", "GS-NET V1 MOD:053\r")]).run(1500);
    let mut stream = Rig::line("om621", &["protocol: messbus_rs232"], &["2"], &["protocol messbus_rs232"]);
    stream.run(2000);
    for (rig, expected) in [(gsnet, "it is from module 53"), (stream, "it is from instrument 2")] {
        assert_named(&rig, expected);
        assert_eq!(rig.station_meters().foreign_replies.get(), 1, "{expected}");
    }
}

#[test]
fn a_reply_of_the_wrong_length_is_named_and_counted() {
    for (device, request, reply, expected) in [
        (LAURENT, "$KE,RDR,ALL\r\n", "#RDR,ALL,\r\n", "`#RDR,ALL,`: it does not have exactly one 0 or 1 for each line"),
        (LAURENT, "$KE,RDR,ALL\r\n", "#RDR,AL", "`#RDR,AL`: it is cut short"),
        (OLD_LAURENT, "$KE,RDR,ALL\r\n", "#RDR,AL", "`#RDR,AL`: it is cut short"),
        (ASCII, "#001x\r", "!0\r", "`!0`: it has the wrong length"),
        (ASCII, "#001x\r", "!0", "`!0`: it is cut short"),
        (MESSBUS, "@\x05", "`", "it is cut short"),
        (GSNET, "ATX000052RC0\r", "OK052RC0#1;022\r", "`OK052RC0#1;022`: it has 2 fields where 3 were expected"),
        (GSNET, "ATX000052RC0\r", "OK052R\r", "`OK052R`: it is too short"),
        (GSNET, "ATX000052RC0\r", "OK052RC0#1;0", "`OK052RC0#1;0`: it is cut short"),
        (SWSE, "?=\r", "+=abcdefgh\r", "`+=abcdefgh`: it has the wrong length, 8 characters of data where 14"),
        (SWSE, "?=\r", "+=abcdefgh", "`+=abcdefgh`: it is cut short"),
    ] {
        let mut rig = started(device);
        rig.script(&[(request, reply)]).get(device.3);
        assert_named(&rig, expected);
        let meters = rig.station_meters();
        assert_eq!([meters.bad_frames.get(), meters.timeouts.get()], [1, 0], "{expected}");
    }
}

#[test]
fn each_wrong_checksum_is_named_and_counted_even_if_a_retry_succeeds() {
    let stream: Device = ("om621", "protocol: messbus_rs232", &["protocol messbus_rs232"], "display");
    for (device, count) in [(MESSBUS, 1), (MESSBUS, 2), (MESSBUS, 3), (stream, 1)] {
        let mut rig = started(device);
        rig.control(&format!("corrupt {count}")).get(device.3);
        assert_named(rig.run(3000), "its checksum (BCC) is wrong");
        let meters = rig.station_meters();
        assert_eq!([meters.bad_frames.get(), meters.timeouts.get()], [count, 0], "{}", rig.log());
    }
    let never_sound = Rig::new("om621", MESSBUS.1, &["protocol messbus_rs485", "corrupt 1000"]);
    assert_named(&never_sound, "checksum (BCC)");

    let mut rig = Rig::new("laurent", "", &["equip"]);
    assert_named(rig.inject("#M,DS18,1,A2014B467FFF0F10D9\r\n"), "D9`: its checksum (CRC) is wrong");
    assert_named(rig.inject("#M,DS18,1,A2014B467FFF0F10\r\n"), "10`: it has the wrong length");
    assert_eq!(rig.station_meters().bad_frames.get(), 2);
}

#[test]
fn a_slow_reply_is_named_and_counted_however_late_it_is() {
    for device in [LAURENT, OLD_LAURENT, ASCII, MESSBUS, GSNET, SWSE] {
        for tenths in [15, 25, 45] {
            let mut rig = started(device);
            let delay = rig.devices()[0].station.timeout.as_millis() * tenths / 10;
            rig.control(&format!("delay {delay}")).get(device.3);
            let log = rig.run(20_000).log();
            let context = format!("{device:?} after {delay} ms: {log}");
            assert!(log.contains("slow reply") && !log.contains("second master"), "{context}");
            let meters = rig.station_meters();
            assert_eq!(meters.late_replies.get(), meters.timeouts.get(), "{context}");
        }
    }
}

#[test]
fn a_device_that_is_always_slow_gets_that_as_its_reason() {
    for (family, settings, controls, _) in [LAURENT, ASCII, MESSBUS, GSNET, SWSE] {
        for tenths in [15, 25] {
            let mut rig = Rig::line(family, &[settings], &[], controls);
            let delay = rig.devices()[0].station.timeout.as_millis() * tenths / 10;
            for _ in 0..200 {
                rig.bus.control(&format!("delay {delay}"), rig.now).unwrap();
            }
            let log = rig.run(60_000).log();
            let last = log.lines().last().unwrap();
            assert!(last.contains("slow reply") && !log.contains("master is"), "{settings} {delay}: {log}");
        }
    }
}

#[test]
fn a_slow_neighbour_is_not_taken_for_a_second_master() {
    let mut rig = Rig::line("om621", &["address: 1, poll: 1h", "address: 2, poll: 0s"], &["1", "2"], &["baud 9600"]);
    rig.run(10_000).override_reply("#011x\r", "").get("channel_a");
    let log = rig.run(2000).inject("!01\r").run(1000).log();
    rig.focus = 1;
    assert_eq!((log.contains("slow reply"), rig.log()), (true, String::new()), "{log}");
}

fn failures(rig: &Rig) -> [u64; 3] {
    RequestFailure::ALL.map(|kind| rig.station_meters().failures(kind).get())
}

#[test]
fn a_healthy_device_has_no_failed_request_and_a_lost_reply_counts_as_silence() {
    const MODBUS: Device = ("modbus", "model: pzem004t", &[], "energy");
    const DESCRIBED: Device = ("custom", "model: korad", &[], "voltage");
    for device in [LAURENT, OLD_LAURENT, ASCII, MESSBUS, GSNET, SWSE, MODBUS, DESCRIBED] {
        let mut rig = started(device);
        assert_eq!(failures(rig.run(700_000)), [0, 0, 0], "{device:?}");
        rig.control("drop").get(device.3);
        assert_eq!(failures(rig.run(4000)), [1, 0, 0], "{device:?}");
    }
}

#[test]
fn a_damaged_reply_counts_as_noise_and_an_error_as_a_refusal() {
    let mut rig = started(SWSE);
    rig.script(&[("?=\r", "+b=abcdefghijklmn\r")]).get("contact_a");
    assert_eq!(failures(&rig), [0, 1, 0]);

    let mut laurent = started(LAURENT);
    laurent.script(&[("$KE,REL,1,1\r\n", "#ERR\r\n")]).set("relay_1", "ON");
    let mut meter = started(ASCII);
    meter.control("refuse 1L").set("limit_1_threshold", "5");
    let mut gsnet = Rig::new("gsnet", "address: 52, relays: 2", &["relays 1"]);
    gsnet.set("relay_2", "ON");
    let mut modbus = Rig::new("modbus", "model: pzem004t, poll: 1h", &[]);
    modbus.control("refuse 6 2").set("alarm_threshold", "500");
    for rig in [laurent, meter, gsnet, modbus] {
        assert_eq!(failures(&rig), [0, 0, 1], "{}", rig.devices()[0].family);
    }
}
