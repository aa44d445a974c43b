//! The order in which a scan tries speeds, parities and families.

use super::*;
use crate::driver::Parity;

/// A Modbus unit that understands only this format.
fn unit_in_format(address: &str, baud: u32, parity: Parity) -> Peer {
    let mut unit = devices("modbus", &[], &[(address, 10)]);
    Box::new(move |request| {
        let format = mock::format();
        if (format.baud, format.parity) == (baud, parity) { unit(request) } else { Vec::new() }
    })
}

#[test]
fn a_unit_in_a_likely_format_is_found_early_and_the_whole_line_is_then_asked_in_that_format() {
    for (flags, address, baud, parity, max_seconds) in [
        ("--baud auto", "1", 19_200, Parity::Even, 35),
        ("--baud auto", "1", 1200, Parity::None, 55),
        ("--baud auto", "7", 9600, Parity::Even, 50),
        ("--baud auto", "247", 38_400, Parity::None, 55),
        ("--parity auto", "1", 9600, Parity::Odd, 35),
        ("--baud auto --parity auto", "90", 9600, Parity::Even, 260),
    ] {
        let report = scan(&format!("/dev/x --type modbus {flags}"), unit_in_format(address, baud, parity));
        let keys = &report.devices[format!("modbus_{address}")];
        let printed_parity = (parity != Parity::None).then_some(parity);
        assert_eq!(json!([keys["baud"], keys["parity"]]), json!([baud, printed_parity]), "{}", report.text);
        assert!(report.time < Duration::from_secs(max_seconds), "{flags} {address}: {:?}", report.time);
    }
}

#[test]
fn once_a_unit_has_answered_the_progress_counts_only_its_format() {
    let unit = unit_in_format("1", 9600, Parity::None);
    let report = scan_for(Duration::from_secs(2), "/dev/x --type modbus --baud auto --parity auto", unit);
    assert!((200..247).contains(&report.probes_left), "{}", report.probes_left);
}

#[test]
fn a_scan_that_finds_nothing_else_goes_on_to_modbus() {
    for (flags, address) in [("", "90"), ("--type om621", "7")] {
        let report = scan(&format!("/dev/x {flags}"), devices("modbus", &[], &[(address, 10)]));
        assert_eq!(report.ids(), format!("modbus_{address}"));
    }
    assert_eq!(scan("tcp://peer:1 --addresses 3", tcp_server(|_| Some((0, DATA)))).ids(), "modbus_3");
}

#[test]
fn no_modbus_frame_goes_to_a_line_on_which_another_device_has_been_heard() {
    let heard = [
        devices("swse", &[], &[("", 5)]),
        devices("om621", &[], &[("2", 5)]),
        always(b"!07\r"),
        always(b"ST,GS,+1kg\r\n"),
    ];
    for mut peer in heard {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = requests.clone();
        let logging_peer = Box::new(move |request: &[u8]| {
            log.lock().unwrap().push(request.to_vec());
            peer(request)
        });
        scan("/dev/x --addresses 1-3", logging_peer);
        let requests = requests.lock().unwrap();
        assert!(!requests.is_empty() && !requests.iter().any(|request| matches!(request[..], [_, 3, 0, 0, 0, 1, ..])));
    }
}
