//! Commands and raw frames: what is sent for each, and which result it gets.

use super::{module, with_all_points};
use crate::model::Kind;
use crate::test_support::Rig;

fn with_enabled(names: &str, controls: &[&str]) -> Rig {
    let points: Vec<_> = names.split(' ').map(|name| format!("{name}: {{enabled: true}}")).collect();
    module(&format!("points: {{{}}}", points.join(", ")), controls)
}

#[test]
fn each_write_is_sent_as_in_the_manual_and_read_back() {
    let names = "adc_2_factor current_3_sensor current_3_offset pwm_frequency input_4_count input_4_flow_factor \
        input_5_debounce one_wire_b_power wiegand_mode tag_35 cat_23 cat_17_count cat_17_count_reset var_3 \
        script_1_run script_6_stop dial_4 loop_2_min";
    for (point, payload, exchanges) in [
        ("relay_2", "ON", "REL,2,1>REL,OK RDR,ALL>RDR,ALL,0100"),
        ("relay_3", r#"{"value":"TOGGLE","for":"7s"}"#, "RDR,ALL>RDR,ALL,0100 REL,3,1,7>REL,OK RDR,ALL>RDR,ALL,0110"),
        ("output_3", "ON", "WR,3,1>WR,OK RID,ALL>RID,ALL,01100"),
        ("io_3", "ON", "IOW,3,1>IOW,OK IOR,3>IOR,3,1"),
        ("pwm_2", "60", "PWM,2,SET,60>PWM,SET,OK PWM,2,GET>PWM,2,60"),
        (
            "pwm_2",
            r#"{"value":0,"transition":20}"#,
            "PWM,2,GET>PWM,2,100 PWM,2,DRV,100,0,20>PWM,DRV,OK PWM,2,GET>PWM,2,100",
        ),
        ("pwm_frequency", "5", "PFR,SET,5>PFR,SET,OK PFR,GET>PFR,5"),
        ("adc_2_factor", "2.35", "ACF,2,SET,2.35>ACF,SET,OK ACF,2,GET>ACF,2,2.35"),
        ("current_3_sensor", "KACS-20", "ACS,3,TYP,SET,KACS-20>ACS,TYP,SET,OK ACS,3,TYP,GET>ACS,TYP,3,KACS-20"),
        ("current_3_offset", "70", "ACS,3,OFS,SET,70>ACS,OFS,SET,OK ACS,3,OFS,GET>ACS,OFS,3,70"),
        ("loop_2_min", "600.2", "420,2,MIN,SET,600.2>420,MIN,SET,OK 420,2,MIN,GET>420,MIN,2,600.2"),
        ("input_4_count", "500", "IPL,VAL,L,4,SET,500>IPL,VAL,SET,OK IPL,VAL,L,4,GET>IPL,VAL,L,4,501"),
        ("input_4_flow_factor", "4.67", "FLM,COF,L,4,SET,4.67>FLM,COF,SET,OK FLM,COF,L,4,GET>FLM,COF,L,4,4.67"),
        ("input_5_debounce", "200", "DZG,SET,L,5,8>DZG,SET,OK DZG,GET,L,5>DZG,L,5,8"),
        ("one_wire_b_power", "OFF", "OWI,B,PWR,SET,OFF>OWI,PWR,SET,OK OWI,B,PWR,GET>OWI,B,PWR,0"),
        ("wiegand_mode", "Wiegand-42", "WGN,SET,2>WGN,SET,OK WGN,GET>WGN,2"),
        (
            "tag_35",
            "01e83f4f0100008f",
            "RFD,35,SET,H,01E83F4F0100008F>RFD,SET,OK RFD,35,GET,H>RFD,35,H,8,01E83F4F0100008F",
        ),
        ("cat_23", "OFF", "CAT,23,SET,OFF>CAT,SET,OK CAT,23,GET>CAT,23,OFF"),
        ("cat_17_count_reset", "PRESS", "CAC,17,RST>CAT,RST,OK CAC,17,GET>CAC,17,0"),
        ("var_3", r#"{"value":167,"save":true}"#, "VAR,3,SET,167,S>VAR,SET,OK VAR,3,GET>VAR,3,167"),
        ("script_1_run", r#"{"value":"PRESS","count":10}"#, "SCR,1,RUN,10>SCR,RUN,OK"),
        ("script_6_stop", "PRESS", "SCR,6,STOP>SCR,STOP,OK"),
        ("dial_4", "PRESS", "RNG,DO,4>RNG,DO,OK"),
    ] {
        let mut rig = with_enabled(names, &["model 5G", "ke PSM,2,SET,1"]);
        rig.run(100);
        for (request, reply) in exchanges.split(' ').filter_map(|exchange| exchange.split_once('>')) {
            rig.script(&[(&format!("$KE,{request}\r\n"), &format!("#{reply}\r\n"))]);
        }
        assert_eq!(rig.set(point, payload), "ok", "{point}");
    }
}

#[test]
fn every_writable_row_is_accepted_by_the_module_and_every_readable_one_has_a_value() {
    let controls = ["ke PSM,1,SET,1", "ke IOD,SET,1,1", "ke RFD,1,SET,H,49B437"];
    let rig = &mut with_all_points(&controls);
    for point in rig.run(1500).points().into_values() {
        let may_be_unknown =
            point.assumed || matches!(&*point.name, "input_1_rate" | "io_1_rate") || !point.kind.has_state();
        assert!(may_be_unknown || rig.value(&point.name) != "None", "{}", point.name);
        let payload = match &point.kind {
            _ if !point.is_writable() => continue,
            Kind::Select(options) => &options[1],
            Kind::Switch => "ON",
            Kind::Button => "PRESS",
            Kind::Text(_) => "40A3C7",
            _ if point.name.contains("debounce") => "25",
            _ => "2",
        };
        let mut rig = with_all_points(&controls);
        assert_eq!(rig.set(&point.name, payload), "ok", "{}", point.name);
        assert!(!point.kind.has_state() || rig.value(&point.name) == payload, "{}", point.name);
        assert_eq!(rig.device_actions().len(), 1, "{}", point.name);
    }
}

#[test]
fn a_timed_relay_goes_off_even_if_the_bridge_has_disconnected() {
    let mut rig = module("", &[]);
    assert_eq!((rig.set("relay_1", r#"{"value":"ON","for":"7s"}"#), rig.sent("$KE,REL,1,1,7\r\n")), ("ok", 1));
    rig.scheduler.handle_closed("gone", rig.now);
    assert_eq!(rig.run(7100).device_actions(), ["relay_1 1", "relay_1 0 (timer)"]);
}

#[test]
fn a_write_without_effect_is_a_mismatch() {
    let mut rig = module("", &["equip"]);
    rig.control("quirk stuck");
    assert_eq!(
        [("relay_1", "ON"), ("pwm_4", "30"), ("input_4_count", "5779")].map(|(point, payload)| rig.set(point, payload)),
        ["mismatch"; 3]
    );
    assert_eq!(rig.values("relay_1 pwm_4 input_4_count"), "OFF 0 5780");
}

#[test]
fn every_form_of_error_reply_gives_the_result_refused() {
    let mut rig = with_enabled("sms_send_9 dial_9 script_9_run", &["model 5G"]);
    assert_eq!(
        [("sms_send_9", "hi"), ("dial_9", "PRESS"), ("script_9_run", "PRESS")]
            .map(|(point, payload)| rig.set(point, payload)),
        ["refused"; 3]
    );
    for refusal in ["#REL,ERR\r\n", "#ERR\r\n"] {
        assert_eq!(rig.run(100).script(&[("$KE,REL,1,1\r\n", refusal)]).set("relay_1", "ON"), "refused");
    }
}

#[test]
fn a_dimmer_fades_and_comes_back_at_its_last_level() {
    let mut rig = module("", &["equip"]);
    assert_eq!([rig.set("pwm_4", "60"), rig.set("pwm_4", r#"{"value":"OFF","transition":"4s"}"#)], ["ok"; 2]);
    assert!(rig.run(5500).history("pwm_4").len() > 4);
    assert_eq!((rig.value("pwm_4"), rig.set("pwm_4", "TOGGLE"), rig.value("pwm_4")), ("0".into(), "ok", "60".into()));
}

#[test]
fn users_text_goes_in_hex_so_that_it_stays_text() {
    let mut rig = with_enabled("sms_send_1 lcd_line_2", &["model 5G"]);
    assert_eq!([rig.set("sms_send_1", "~RL1~,кВт\r\n$KE,REL,1,1"), rig.set("lcd_line_2", "~TM~")], ["ok"; 2]);
    assert_eq!(rig.device_actions(), [r"sms 1 ~RL1~,\xea\xc2\xf2\r\n$KE,REL,1,1", "lcd 2 [~TM~            ]"]);
    let too_long =
        [rig.set("sms_send_1", &"я".repeat(97)), rig.set("lcd_line_2", &"x".repeat(17)), rig.set("sms_send_1", "🙂")];
    assert_eq!((too_long, rig.set("sms_send_1", &"я".repeat(96))), (["invalid"; 3], "ok"));
}

#[test]
fn a_command_that_times_out_is_never_retried() {
    for (point, payload, faults) in
        [("relay_1", "TOGGLE", &["pass", "drop"][..]), ("sms_send_1", "hi", &["drop"]), ("dial_1", "PRESS", &["drop"])]
    {
        let mut rig = with_enabled("sms_send_1 dial_1", &["model 5G"]);
        rig.run(100);
        for fault in faults {
            rig.control(fault);
        }
        assert_eq!((rig.set(point, payload), rig.run(60_000).device_actions().len()), ("timeout", 1));
    }
}

#[test]
fn a_reboot_is_sent_unconfirmed_and_a_setting_changes_the_points_at_once() {
    let mut rig = with_enabled("pwm_2_mode", &[]);
    assert_eq!((rig.set("pwm_2_mode", "ON"), rig.run(100).count("pwm_2"), rig.count("output_2")), ("ok", 2, 0));
    let ticket = rig.submit("reboot", "PRESS");
    assert!(rig.outcome(ticket).unconfirmed);
    assert_eq!(rig.run(2000).set("relay_1", "ON"), "ok");
}

#[test]
fn raw_frames_get_replies_that_do_not_mirror_them() {
    let mut rig = module("", &["model 5G", "quirk unmirrored"]);
    let replies =
        ["$KE", "RDR,3", "$KE,WRA,x11xx", "CAC,17,RST", "GSM,STAT", "SEC,SET,OFF", "NOPE"].map(|frame| rig.raw(frame));
    assert_eq!(replies, ["#OK", "#RID,3,0", "#WRA,OK,2", "#CAT,RST,OK", "#GSM,STAT,2.0", "#SEC,OK", "#ERR"]);
    assert_eq!(rig.script(&[("$KE,PWM,2,MM\r\n", "#PWM,PP,OK\r\n")]).raw("PWM,2,MM"), "#PWM,PP,OK");
}

#[test]
fn a_hash_in_a_replys_text_is_text_unless_it_starts_a_report_or_the_reply() {
    let mut rig = with_enabled("loop_2_unit", &[]);
    let request = "$KE,420,2,TXT,GET\r\n";
    for reply in ["#420,TXT,2,Tank #2", "#420,TXT,2,#A,B #", "#420,TXT,2,a#b#c"] {
        assert_eq!(rig.run(50).script(&[(request, &format!("{reply}\r\n"))]).raw("420,2,TXT,GET"), reply);
    }
    assert_eq!(rig.run(200).script(&[(request, "#420,TXT,2,Tank #2\r\n")]).get("loop_2_unit"), "Tank #2");
    assert_eq!(rig.log(), "");
    rig.script(&[(request, "#420,TXT,2,Ta#M,EIN,2,1\r\n#420,TXT,2,T#420,TXT,2,Bar\r\n")]);
    assert_eq!((rig.raw("420,2,TXT,GET"), &*rig.history("input_2")[1]), ("#420,TXT,2,Bar".into(), "ON"));
}
