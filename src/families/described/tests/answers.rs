//! Tests frames that match several patterns, echoes, numbers in parts, and devices in standby.

use super::{device, line};
use crate::model::Outcome;

const ZONE: &str = "points: {power: {type: switch, values: {'ON': 'ON', 'OFF': 'OFF'}, write: 'Z{}', ack: '#{...}'}, volume: {type: sensor}}\n";

#[test]
fn a_reply_may_have_several_shapes_and_a_point_that_it_lacks_is_unknown() {
    let mut rig = device(&format!("{ZONE}reads: [{{ask: S, reply: ['#{{power}},VOL{{volume}}', '#{{power}}']}}]"));
    for (reply, states) in [("#ON,VOL45\r", "ON 45"), ("#OFF\r", "OFF None")] {
        rig.script(&[("S\r", reply)]).get("power");
        assert_eq!(rig.values("power volume"), states);
    }
}

#[test]
fn a_report_is_also_an_acknowledgement_and_the_reply_if_no_better_one_comes() {
    let mut rig =
        device(&format!("{ZONE}reads: [{{ask: S, reply: '#Z,{{power}},VOL{{volume}}'}}]\nreports: ['#Z,{{power}}']"));
    rig.control("quiet").run(10).script(&[("S\r", "#Z,OFF\r#Z,ON,VOL7\r")]).get("power");
    assert_eq!(rig.values("power volume"), "ON 7");
    assert_eq!(rig.script(&[("ZOFF\r", "#Z,OFF\r"), ("S\r", "#Z,OFF\r")]).set("power", "OFF"), "ok");
    assert_eq!((rig.values("power volume"), rig.availability()), ("OFF None".into(), vec![true]));
}

#[test]
fn an_echo_behind_a_prompt_is_neither_the_reply_nor_the_acknowledgement() {
    let mut rig = device(
        "send: {start: \"\\r*\", end: \"#\\r\"}\nreceive: {start: '*', end: '#'}\nrefused: [Block item]\n\
        points: {power: {type: switch, read: 'POW=?', reply: 'POW={}', write: 'POW={}', ack: 'POW={...}'}}",
    );
    assert_eq!(rig.script(&[("\r*POW=?#\r", ">*POW=?#\r\r\n*POW=1#\r\n")]).get("power"), "ON");
    assert_eq!(rig.script(&[("\r*POW=0#\r", ">*POW=0#\r\r\n*Block item#\r\n")]).set("power", "OFF"), "refused");
    let accepted = [("\r*POW=0#\r", ">*POW=0#\r\r\n*POW=0#\r\n"), ("\r*POW=?#\r", ">*POW=?#\r\r\n*POW=0#\r\n")];
    assert_eq!((rig.script(&accepted).set("power", "OFF"), rig.log()), ("ok", String::new()));
}

#[test]
fn an_echo_that_ends_in_a_prompt_leaves_nothing_before_the_reply() {
    let mut rig = device(
        "send: {end: \"\\r\"}\nreceive: {end: \"\\r\\n#\"}\npoints: {volume: {type: sensor, read: '?1', reply: '>{}'}}",
    );
    assert_eq!(rig.script(&[("?1\r", "?1\r\n#>17\r\n#")]).get("volume"), "17");
}

#[test]
fn a_number_is_read_and_written_in_parts() {
    let mut rig = device(
        "reads: [{ask: R, reply: '{high},{low} {sign:1}{degrees} {flags:x2} MV{volume:half2}'}]\npoints:
        count: {type: number, parts: [{from: high, times: 256}, {from: low}], write: 'C{high:d},{low:d}'}
        degrees: {type: number, sign: {from: sign, minus: M, plus: P}, write: 'T{sign}{:02}'}
        mode: {type: sensor, from: flags, mask: 0x30, values: {idle: 0, heat: 2}}
        volume: {type: number, write: 'MV{:half2}', max: 98}",
    );
    rig.script(&[("R\r", "1,44 M07 A5 MV395\r")]).get("count");
    assert_eq!(rig.values("count degrees mode volume"), "300 -7 heat 39.5");
    for (point, value, frame) in [("count", "513", "C2,1\r"), ("degrees", "-3", "TM03\r"), ("volume", "5.5", "MV055\r")]
    {
        assert_eq!((rig.set(point, value), rig.sent(frame), rig.value(point)), ("ok", 1, value.into()));
    }
    rig.script(&[("R\r", "1,44 X07 A5 MV39\r")]).get("count");
    assert_eq!(rig.value("count"), "513");
}

#[test]
fn only_a_write_that_wakes_goes_to_a_silent_device() {
    let points =
        "points: {power: {type: switch, read: 'P?', write: 'P{}', wakes: true}, mute: {type: switch, write: 'M{}'}}";
    let mut rig = line(points, &[""], &[], &["power off"]);
    assert_eq!(rig.run(1500).set("mute", "ON"), "offline");
    let ticket = rig.submit("power", "ON");
    assert_eq!(
        (rig.outcome(ticket), rig.sent("P1\r"), rig.sent("M1"), rig.is_online()),
        (Outcome::UNCONFIRMED, 1, 0, false)
    );
}

#[test]
fn the_log_does_not_blame_the_wiring_when_frames_arrive_but_match_nothing() {
    let mut rig = line("reports: ['T={t} C']\nstale: 3s\npoints: {t: {type: sensor}}", &[""], &[], &["quiet"]);
    let log = rig.run(1000).inject("T=21 F\r").run(3000).log();
    assert!(
        log.contains("what came was `T=21 F`")
            && log.contains("nearest pattern is `T={t} C`")
            && !log.contains("wiring"),
        "{log}"
    );
    let mut rig = line("points: {t: {type: sensor, read: T, reply: 'T={} C'}}", &[""], &[], &[]);
    let log = rig.script(&[("T\r", "T=21 F\r")]).run(1100).log();
    assert!(log.contains("what came was the garbled frame `T=21 F`") && !log.contains("wiring"), "{log}");
}
