//! The session: login, detection, subscriptions, and recovery from reboots, locks and noise.

use super::{module, with_all_points};
use crate::families::laurent::wire::frame::mask_secrets;
use crate::model::{Kind, StateClass};
use crate::test_support::{Rig, check_any_input};

fn point_names(rig: &Rig) -> String {
    rig.points().into_keys().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_logged_session_of_a_laurent_128() {
    let mut rig = Rig::line("laurent", &["password: Laurent"], &[], &["model 128", "password off"]);
    rig.scheduler.receive(b"#FLG,AB,11,11\r\nJConfig from FLASH\r\n", rig.now);
    rig.script(&[("$KE,INF\r\n", "#INF,Laurent-128,LX11,1234\r\n"), ("$KE,PSW,SET,Laurent\r\n", "#PSW,SET,OK\r\n")])
        .run(500);
    assert_eq!(rig.script(&[("$KE,RDR,ALL\r\n", "#RDR,ALL,0000000000000000000000000001\r\n")]).get("relay_28"), "ON");
    assert_eq!((rig.identity(), rig.log()), ("Laurent-128|LX11|1234".into(), String::new()));
}

#[test]
fn a_module_with_factory_settings_gets_exactly_the_points_that_it_has() {
    let rig = module("", &[]);
    let expected = "adc_1 adc_2 adc_3 adc_4 adc_5 cat dhcp input_1 input_2 input_3 input_4 input_5 input_6 \
        io_1 io_2 io_3 io_4 io_5 io_6 io_7 io_8 output_1 output_2 output_3 output_4 output_5 reboot \
        relay_1 relay_2 relay_3 relay_4 uptime";
    assert_eq!((point_names(&rig), rig.identity()), (expected.into(), "Laurent-5|1.501|BG78-NJ7A-6ZU2-K892".into()));
    assert_eq!(rig.device_actions(), [""; 0]);
}

#[test]
fn points_in_use_are_detected_with_their_kinds_under_each_spelling_of_the_replies() {
    for quirk in ["quirk flt", "quirk unmirrored"] {
        let rig = module("", &["model 5G", "equip", "adc 3 2.456", "ke IPL,DIR,L,4,SET,1", quirk]);
        let expected = "adc_1 adc_3 call cat current_5 dhcp dht_humidity dht_temperature gsm_error gsm_signal \
            gsm_state input_1 input_2 input_3 input_4 input_4_count input_4_rate input_4_total input_5 input_6 \
            io_1 io_2 io_3 io_4 io_5 io_6 io_7 io_8 one_wire_scan output_1 output_2 output_3 output_5 pwm_4 reboot \
            relay_1 relay_2 relay_3 relay_4 rfid sms temperature_28091fea09000047 uptime";
        assert_eq!(point_names(&rig), expected);
        assert_eq!((rig.point("io_6").kind, rig.point("io_7").kind), (Kind::Switch, Kind::BinarySensor));
        assert_eq!(rig.point("input_4_total").unit.as_deref(), Some("кВт*ч"));
        assert_eq!(rig.point("input_4_count").state_class, Some(StateClass::Total));
        assert_eq!(rig.values("adc_3 input_4_count temperature_28091fea09000047 gsm_state"), "2.456 5780 26.06 ready");
    }
}

#[test]
fn points_follow_changes_made_on_the_module() {
    let mut rig = module("", &["ke OWI,A,MOD,SET,1"]);
    rig.control("ke IOD,SET,2,1").control("sensor 28AA00000000000B 19.5").run(1100);
    assert_eq!(
        (rig.point("io_2").kind, rig.value("temperature_28aa00000000000b")),
        (Kind::BinarySensor, "19.5".into())
    );
    rig.control("ke PSM,1,SET,1").control("ke IPL,ENB,I,2,SET,1").run(31_000);
    assert_eq!([rig.count("pwm_1"), rig.count("output_1"), rig.count("io_2_count")], [1, 0, 1]);
    assert_eq!(rig.availability(), [true]);
}

#[test]
fn only_unreported_points_are_polled_and_only_missing_subscriptions_are_written() {
    let mut rig = module("points: {var_2: {enabled: true}, adc_1: {enabled: false}}", &["ke MSG,S,RELE,SET,ON"]);
    assert_eq!(
        ["MSG,S,RELE,SET", "MSG,S,IN,SET,ON", "MSG,S,ADCR", "MSG,S,PWM"].map(|text| rig.sent(text)),
        [0, 1, 0, 0]
    );
    rig.wire.clear();
    rig.run(20_000);
    assert_eq!((rig.sent("$KE,VAR,2,GET"), rig.wire.len()), (20, 20));
}

#[test]
fn each_link_subscribes_on_its_own_interface() {
    for (settings, letter) in [
        ("port: /dev/ttyS0", 'U'),
        ("port: 'listen://127.0.0.1:1', serial: bg78-nj7a-6zu2-k892", 'C'),
        ("interface: rs232", 'U'),
    ] {
        let mut rig = module(settings, &[&format!("interface {letter}")]);
        assert_eq!(rig.control("input 2 1").value("input_2"), "ON");
    }
}

#[test]
fn tsms_is_switched_off_and_cannot_be_switched_on() {
    let mut rig = module("", &["ke MSG,S,TSMS,SET,ON"]);
    assert_eq!(rig.raw("MSG,S,TSMS,GET"), "#MSG,S,TSMS,OFF");
    assert_eq!(rig.set("raw", "$KE,MSG,S,TSMS,SET,ON"), "invalid");
}

#[test]
fn a_wrong_password_in_either_spelling_is_logged_and_retried_slowly() {
    for controls in [&["password other"][..], &["password other", "quirk dollar"]] {
        let mut rig = module("password: hunter2", controls);
        rig.run(100_000);
        assert!(rig.log().contains("wrong password") && !rig.log().contains("hunter2"), "{}", rig.log());
        assert_eq!((rig.is_online(), rig.sent("PSW"), rig.sent("RDR")), (false, 4, 0));
    }
}

#[test]
fn without_a_password_the_factory_one_is_tried_only_if_the_module_is_locked() {
    assert_eq!(
        [module("", &["password off"]), module("", &[])].map(|rig| (rig.is_online(), rig.sent("PSW"))),
        [(true, 0), (true, 1)]
    );
    assert!(module("", &["password other"]).log().contains("set `password`"));
}

#[test]
fn another_module_than_the_configured_one_is_not_sent_the_password() {
    let rig = module("password: Laurent, serial: AAAA", &[]);
    assert_eq!((rig.sent("PSW"), rig.log().contains("BG78-NJ7A")), (0, true));
}

#[test]
fn after_a_reboot_the_driver_logs_in_subscribes_and_reads_again_without_writing() {
    for controls in [&[][..], &["quirk forgetful"], &["quirk forgetful", "password off"]] {
        let mut rig = module("password: Laurent", controls);
        rig.set("relay_1", "ON");
        rig.run(1000).control("reboot").run(1500);
        assert_eq!((rig.value("relay_1"), rig.sent("PSW")), ("OFF".into(), 2));
        assert_eq!(rig.control("input 1 1").value("input_1"), "ON");
        assert_eq!((rig.device_actions(), rig.availability()), (vec!["relay_1 1", "reboot"], vec![true]));
    }
}

#[test]
fn a_fall_in_uptime_alone_shows_a_reboot() {
    let mut rig = module("password: Laurent", &[]);
    assert_eq!(rig.run(500).inject("#M,TIME,3,2019,8,31,6,15,17,30\r\n").run(100).sent("PSW"), 2);
}

#[test]
fn a_command_to_a_module_that_has_locked_itself_is_refused_and_the_next_one_works() {
    let mut rig = module("password: Laurent", &[]);
    assert_eq!([rig.control("lock").set("relay_1", "ON"), rig.set("relay_2", "ON")], ["refused", "ok"]);
    assert_eq!(rig.device_actions(), ["relay_2 1"]);
}

#[test]
fn a_collided_line_is_recovered_at_its_inner_hash() {
    let mut rig = Rig::line("laurent", &["password: Laurent"], &[], &["password off"]);
    rig.script(&[("$KE,INF\r\n", "#INF,a,b,c\r\n"), ("$KE,PSW,SET,Laurent\r\n", "#RID,ALL,#PSW,SET,OK\r\n")]).run(500);
    assert_eq!(rig.control("quirk collide").set("relay_1", "ON"), "ok");
}

#[test]
fn one_stray_refusal_takes_no_point_away() {
    let mut rig = module("points: {io_1_direction: {enabled: true}}", &[]);
    let before = point_names(&rig);
    rig.script(&[("$KE,RDR,ALL\r\n", "#ERR\r\n")]).get("relay_1");
    rig.script(&[("$KE,RDR,ALL\r\n", "#RDR,ALL,00\r\n")]).get("relay_1");
    rig.script(&[("$KE,IOD,GET,1\r\n", "#ERR\r\n")]).get("io_1_direction");
    assert_eq!((point_names(rig.run(100)), rig.history("relay_1")), (before, vec!["OFF".into()]));
}

#[test]
fn relay_boards_take_their_counts_from_their_replies() {
    for (model, relays) in [("model 112", 12), ("model 128", 28)] {
        let mut rig = module("", &[model]);
        assert_eq!((rig.count("relay_"), rig.points().len()), (relays, relays + 1));
        assert_eq!(rig.control("ke REL,12,1").run(1100).value("relay_12"), "ON");
        assert_eq!([rig.set("relay_12", "TOGGLE"), rig.set("relay_1", r#"{"value":"ON","for":"5s"}"#)], ["ok", "ok"]);
    }
}

#[test]
fn old_firmware_reports_through_evt_and_a_stream_that_may_already_be_running() {
    let mut rig = module("", &["model 2", "ke DAT,ON", "sensor 28 25.187", "pulses L 2 65638", "baud 115200"]);
    assert_eq!(["output_", "adc_", "input_", "pwm_1", "io_"].map(|prefix| rig.count(prefix)), [12, 2, 6 + 4, 1, 0]);
    assert_eq!(rig.run(1100).values("temperature input_2_count"), "25.187 65638");
    assert_eq!(rig.control("input 3 1").value("input_3"), "ON");
    assert_eq!((rig.set("pwm_1", "40"), rig.sent("$KE,PWM,SET,40\r\n"), rig.point("pwm_1").assumed), ("ok", 1, true));
    rig.inject(
        "#TIME,26240\r\n#RD,ALL,100000\r\n#RID,ALL,010000000000\r\n#RDR,ALL,1000\r\n\
         #ADC,1,0.500\r\n#TMP,-273\r\n#INT,1,I,0,106\r\n",
    );
    assert_eq!(
        rig.values("uptime input_1 output_2 relay_1 adc_1 temperature input_1_count"),
        "26240 ON ON ON 0.5 None 106"
    );
    assert_eq!(
        (rig.inject("#IMPL,3,T,1208,2,3612\r\n").value("input_3_count"), rig.log()),
        ("69144".into(), String::new())
    );
}

#[test]
fn secrets_are_masked_anywhere_in_a_line() {
    for line in [
        "$KE,PSW,SET,hunter2",
        "$ke,psw,new,hunter2",
        "#PSW,7,hunter2",
        "#RD,#PSW,7,hunter2",
        "$KE,PIN,SET,hunter2",
        "#PIN,hunter2",
        "#CLO,KEY,hunter2",
        "$KE,URL,RUN,a,80,x?psw=hunter2",
    ] {
        assert!(!mask_secrets(line).contains("hunter2"), "{line}");
    }
    assert_eq!(["#PSW,SET,OK", "#PSW,SET,ERR"].map(mask_secrets), ["#PSW,SET,OK", "#PSW,SET,ERR"]);
    assert_eq!(module("", &[]).raw("PSW,GET"), "#PSW,********");
}

#[test]
fn any_input_is_survived_however_it_is_split() {
    let heads = "M,(EIN|EIOI|RELE|IOD|IOI|ADCV|ACS|PWM|IPLL|FLM,L|1WT,28091FEA09000047|DS18|HMD|GST\
        |TIME|ECAT|RFID|IBUT|ISMS|DHCP)\
        |RDR,ALL|RD|ERR|Access denied|INF|MSG,S,TSMS|ADC(,VLT,ALL)?|TMP(,NUM|,ADR)?|IOD|INT|EVT,IN|GST";
    let pattern = format!("é?#({heads})(,([01x]{{4,8}}|-?[0-9]{{0,11}}|[0-9]|é|ON)){{0,8}}\r\n");
    check_any_input(|| Rig::line("laurent", &[""], &[], &["equip"]), &pattern);
    check_any_input(|| module("", &["model 2"]), &pattern);
    check_any_input(|| with_all_points(&[]), &pattern);
}

#[test]
fn one_refusal_at_start_hides_nothing_and_firmware_without_tsms_is_not_old() {
    let mut rig = Rig::line("laurent", &[""], &[], &["password off"]);
    rig.script(&[
        ("$KE,INF\r\n", "#INF,Laurent-5,L505,1\r\n"),
        ("$KE,MSG,S,TIME,GET\r\n", "#MSG,S,TIME,OFF\r\n"),
        ("$KE,MSG,S,TSMS,GET\r\n", "#ERR\r\n"),
        ("$KE,MSG,S,TSMS,GET\r\n", "#ERR\r\n"),
        ("$KE,RDR,ALL\r\n", "#ERR\r\n"),
    ]);
    assert_eq!([rig.run(500).count("relay_"), rig.count("io_")], [4, 8]);
}

#[test]
fn old_firmware_has_its_stream_switched_on_again_after_a_reboot() {
    let mut rig = module("", &["model 2", "password off"]);
    rig.run(2000).control("reboot").control("pulses L 1 9").run(8000);
    assert_eq!(rig.value("input_1_count"), "9");
}

#[test]
fn a_query_that_times_out_makes_its_point_unknown_and_the_module_stays_online() {
    let mut rig = module("points: {var_1: {enabled: true}}", &[]);
    rig.script(&[("$KE,VAR,1,GET\r\n", ""), ("$KE,VAR,1,GET\r\n", "")]).run(7000);
    assert_eq!((rig.history("var_1").join(" "), rig.availability()), ("0 None 0".into(), vec![true]));
}

#[test]
fn a_module_that_locks_itself_with_a_bare_refusal_is_logged_in_again_and_keeps_its_points() {
    let mut rig = module("password: Laurent", &["quirk terse"]);
    let points = rig.points().len();
    assert_eq!(rig.control("lock").set("relay_1", "ON"), "refused");
    assert_eq!(rig.run(40_000).set("relay_1", "ON"), "ok");
    assert_eq!(rig.points().len(), points);
}

#[test]
fn polling_takes_over_when_a_report_stops() {
    let mut rig = module("", &[]);
    rig.control("ke MSG,S,RELE,SET,OFF").control("ke REL,3,1");
    assert_eq!(rig.run(10_000).value("relay_3"), "ON");
    assert!(rig.log().contains("the reports RELE do not come"), "{}", rig.log());
}

#[test]
fn a_pause_of_the_bridge_itself_is_not_taken_for_reports_that_have_stopped() {
    for millis in (0..1000).step_by(100) {
        let mut rig = module("", &[]);
        rig.run(3000 + millis).get("relay_1");
        rig.now += std::time::Duration::from_secs(6);
        assert_eq!(rig.run(3000).log(), "", "{millis} ms into a second");
    }
}

#[test]
fn reports_that_do_not_fit_the_line_are_left_off_and_logged() {
    let mut rig = module("port: /dev/line, baud: 2400", &["interface U", "equip", "baud 2400"]);
    assert!(rig.run(60_000).log().contains("do not fit 2400 baud"), "{}", rig.log());
    assert_eq!(rig.control("adc 1 2.5").run(15_000).value("adc_1"), "2.5");
    assert_eq!((rig.set("relay_1", "ON"), rig.availability()), ("ok", vec![true]));
}

#[test]
fn the_time_that_reports_take_does_not_count_against_a_reply() {
    let controls = ["model 5G", "interface U", "equip", "baud 4800"];
    let mut rig = module("port: /dev/line, baud: 4800, timeout: 300ms", &controls);
    assert_eq!((rig.run(120_000).is_online(), rig.log().matches("no reply").count()), (true, 0));
}

#[test]
fn a_long_sms_on_a_slow_line_never_becomes_a_tag() {
    let mut rig = module("port: /dev/line, baud: 4800", &["model 5G", "interface U", "equip", "baud 4800"]);
    rig.run(20_000).inject("#M,ISMS,+7,hello\r\n");
    for _ in 0..100 {
        rig.inject("#M,RFID,40A3C7\r\n").run(35);
    }
    let events = rig.run(5000).events();
    assert!(matches!(&events[..], [sms] if sms.starts_with("sms received")), "{events:?}");
}

#[test]
fn reports_behind_an_answer_that_a_serial_server_may_have_buffered_are_dropped() {
    let mut rig = module("", &["equip"]);
    rig.run(2000).unplug();
    rig.plug_in();
    rig.script(&[("$KE,INF\r\n", "#INF,Laurent-5,1.501,BG78-NJ7A-6ZU2-K892\r\n#M,RFID,40A3C7\r\n")]).run(2000);
    assert_eq!((rig.events(), rig.is_online()), (vec![], true));
    assert!(rig.log().contains("may have waited in a serial server"), "{}", rig.log());
}

#[test]
fn relays_whose_query_timed_out_at_start_are_detected_later() {
    let mut rig = Rig::line("laurent", &[""], &[], &["password off"]);
    rig.script(&[
        ("$KE,INF\r\n", "#INF,Laurent-5,L505,1\r\n"),
        ("$KE,MSG,S,TIME,GET\r\n", "#MSG,S,TIME,OFF\r\n"),
        ("$KE,MSG,S,TSMS,GET\r\n", "#MSG,S,TSMS,OFF\r\n"),
        ("$KE,RDR,ALL\r\n", ""),
        ("$KE,RDR,ALL\r\n", ""),
    ]);
    assert_eq!([rig.run(10_000).count("relay_"), rig.run(30_000).count("relay_")], [0, 4]);
}

#[test]
fn a_pattern_hides_or_enables_points_and_an_exact_name_wins() {
    let points =
        "io_*: {enabled: false}, io_1: {enabled: true}, var_1*: {enabled: true}, temperature_*47: {enabled: false}";
    let rig = Rig::new("laurent", &format!("points: {{{points}}}"), &["equip"]);
    assert_eq!(["io_", "var_", "temperature_28091"].map(|prefix| rig.count(prefix)), [1, 2, 0]);
}

/// Starts a 5G, and replaces the reply to each of these requests as noise might.
fn start_with_corrupted_replies(corrupted: &[(&str, &str)]) -> Rig {
    let mut rig = Rig::line("laurent", &[""], &[], &["model 5G", "password off"]);
    for (request, reply) in corrupted {
        rig.override_reply(&format!("$KE,{request}\r\n"), &format!("#{reply}\r\n"));
    }
    rig.run(300);
    rig
}

#[test]
fn a_wrong_detection_caused_by_noise_at_start_is_corrected() {
    let undamaged = start_with_corrupted_replies(&[]);
    let refused = |request| vec![(request, "ERR"); 2];
    for corrupted in [
        refused("INF"),
        vec![("INF", "INF,Laurent-5,G.5")],
        refused("MSG,S,TIME,GET"),
        refused("RDR,ALL"),
        vec![("RDR,ALL", "RDR,ALL,00"); 2],
        refused("ADC,VLT,ALL"),
        vec![("ADC,VLT,ALL", "ADC,VLT,ALL,0.000,0.0"); 2],
        refused("GST,GET"),
        refused("IOD,GET,3"),
    ] {
        let mut rig = start_with_corrupted_replies(&corrupted);
        assert_ne!(
            (point_names(&rig), rig.identity()),
            (point_names(&undamaged), undamaged.identity()),
            "{corrupted:?}"
        );
        rig.run(31_000);
        assert_eq!((rig.points(), rig.identity()), (undamaged.points(), undamaged.identity()), "{corrupted:?}");
        assert_eq!(rig.availability(), [true]);
    }
}

#[test]
fn missing_hardware_is_rechecked_at_growing_intervals() {
    let mut rig = module("", &["model 112", "password off"]);
    rig.wire.clear();
    rig.override_reply("$KE,INF\r\n", "#INF,Laurent-1\r\n").run(1_000_000);
    assert_eq!((rig.sent("$KE,RD,ALL"), rig.log(), rig.count("relay_")), (5, String::new(), 12));
}
