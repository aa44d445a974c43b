//! Whole scans of simulated lines, on a simulated clock.

mod formats;
mod units;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use clap::Parser;
use indicatif::ProgressBar;
use serde_json::{Value as Json, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep_until};

use super::{Arguments, plan};
use crate::line::mock;
use crate::model::parse_hex;
use crate::sim::Bus;

/// What the other end does about a request.
enum Action {
    /// It sends these bytes after this many milliseconds.
    Send(u64, Vec<u8>),
    HangUp,
}

type Peer = Box<dyn FnMut(&[u8]) -> Vec<Action> + Send>;

async fn serve(mut stream: DuplexStream, peer: Arc<Mutex<Peer>>) {
    let mut due: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut buffer = [0; 256];
    loop {
        let next = due.front().map(|(at, _)| *at);
        tokio::select! {
            biased;
            () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                _ = stream.write_all(&due.pop_front().unwrap().1).await;
            }
            count = stream.read(&mut buffer) => {
                let Ok(count @ 1..) = count else { return };
                let actions = peer.lock().unwrap()(&buffer[..count]);
                for action in actions {
                    match action {
                        Action::Send(0, bytes) => _ = stream.write_all(&bytes).await,
                        Action::Send(delay, bytes) => due.push_back((Instant::now() + Duration::from_millis(delay), bytes)),
                        Action::HangUp => return,
                    }
                }
                due.make_contiguous().sort_by_key(|(at, _)| *at);
            }
        }
    }
}

struct Report {
    devices: Json,
    /// The YAML, or else the error.
    text: String,
    /// The time on the simulated clock.
    time: Duration,
    /// How many probes the progress bar still expects.
    probes_left: u64,
}

impl Report {
    fn ids(&self) -> String {
        let mut ids: Vec<_> = self.devices.as_object().unwrap().keys().cloned().collect();
        ids.sort();
        ids.join(" ")
    }
}

fn scan(command_line: &str, peer: Peer) -> Report {
    scan_for(Duration::MAX, command_line, peer)
}

/// A scan that is interrupted after this time.
fn scan_for(time: Duration, command_line: &str, peer: Peer) -> Report {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let peer = Arc::new(Mutex::new(peer));
    mock::install(move |_| {
        let (near, far) = tokio::io::duplex(4096);
        tokio::spawn(serve(far, peer.clone()));
        Ok(near)
    });
    let arguments = Arguments::parse_from(["scan"].into_iter().chain(command_line.split_whitespace()));
    let mut scan = plan(arguments.port.clone().unwrap(), arguments, ProgressBar::hidden(), |_| {}).unwrap();
    runtime.block_on(async {
        let start = Instant::now();
        let result = tokio::time::timeout(time, scan.run()).await.unwrap_or(Ok(()));
        let output = |()| if scan.arguments.looks_into_unit() { scan.to_listing() } else { scan.to_yaml() };
        let text = result.and_then(output).unwrap_or_else(|error| error);
        let probes_left = scan.bar.length().unwrap_or(0).saturating_sub(scan.bar.position());
        Report { devices: scan.devices.clone().into(), text, time: start.elapsed(), probes_left }
    })
}

/// Simulated devices, each with its address and the milliseconds that it takes to answer.
fn devices(family: &str, controls: &[&str], units: &[(&str, u64)]) -> Peer {
    let now = std::time::Instant::now();
    let mut buses = Vec::new();
    for &(address, delay) in units {
        let addresses = if address.is_empty() { Vec::new() } else { vec![address.to_owned()] };
        let mut bus = Bus::new(family, &addresses, now).unwrap();
        bus.handle_connect('U');
        for control in controls {
            bus.control(control, now).unwrap();
        }
        buses.push((bus, delay));
    }
    Box::new(move |request| {
        let mut actions = Vec::new();
        for (bus, delay) in &mut buses {
            bus.receive(request, now);
            let reply = bus.advance(now);
            assert!(!bus.log.iter().any(|line| line.starts_with("= ") || line.starts_with("> -#")), "{:?}", bus.log);
            actions.extend((!reply.is_empty()).then_some(Action::Send(*delay, reply)));
        }
        actions
    })
}

fn silence() -> Peer {
    Box::new(|_| Vec::new())
}

/// Answers every request with the same bytes.
fn always(reply: &[u8]) -> Peer {
    let reply = reply.to_vec();
    Box::new(move |_| vec![Action::Send(5, reply.clone())])
}

fn hex(text: &str) -> Vec<u8> {
    parse_hex(&text.replace(' ', "")).unwrap()
}

/// A Modbus TCP server, which gives the delay and the PDU for each unit id. It ignores RTU.
fn tcp_server(mut answer: impl FnMut(u8) -> Option<(u64, &'static [u8])> + Send + 'static) -> Peer {
    Box::new(move |request| {
        let [high, low, 0, 0, 0, 6, unit_id, ..] = *request else { return Vec::new() };
        let Some((delay, pdu)) = answer(unit_id) else { return Vec::new() };
        vec![Action::Send(delay, [&[high, low, 0, 0, 0, pdu.len() as u8 + 1, unit_id], pdu].concat())]
    })
}

const DATA: &[u8] = &[3, 2, 0, 7];
const NO_SUCH_REGISTER: &[u8] = &[0x83, 2];
const NO_ANSWER_BEHIND_GATEWAY: &[u8] = &[0x83, 11];

#[test]
fn a_slow_device_is_found_under_its_own_address_wherever_that_is_in_the_range() {
    let families: [(&str, &[&str], &str); 5] = [
        ("modbus", &[], "modbus_5"),
        ("om621", &[], "om621_05"),
        ("om621", &["protocol messbus_rs485"], "om621_05"),
        ("gsnet", &[], "gsnet_005"),
        ("swse", &[], "swse_5"),
    ];
    for (family, controls, id) in families {
        for range in ["5", "1-5", "1-6", "5-20", "1-20"] {
            for delay in [0, 95, 105, 115, 215, 300, 330, 480] {
                let peer = devices(family, controls, &[("5", delay)]);
                let report = scan(&format!("/dev/x --type {family} --addresses {range}"), peer);
                assert_eq!(report.ids(), id, "{controls:?} {range} {delay}: {}", report.text);
                assert_eq!(report.devices[id]["timeout"], json!((delay > 200).then_some("1s")), "{family} {delay}");
                assert!(!report.text.contains("Also"), "{}", report.text);
            }
        }
    }
}

#[test]
fn a_slow_device_without_an_address_is_found_before_it_gets_a_meters_request() {
    for flags in ["", "--type om621"] {
        assert_eq!(scan(&format!("/dev/x {flags}"), devices("swse", &[], &[("", 300)])).ids(), "swse");
    }
    assert_eq!(scan("/dev/x --type swse", devices("swse", &[], &[("Kx", 300)])).ids(), "swse_Kx");
    let report = scan("tcp://peer:1", devices("laurent", &["password off"], &[("", 300)]));
    assert_eq!((report.ids(), report.text.contains("password")), ("laurent".into(), false));
}

#[test]
fn a_telnet_greeting_hides_no_device_however_late_it_comes() {
    let units =
        [("swse", "", "swse"), ("swse", "1", "swse_1"), ("om621", "1", "om621_01"), ("modbus", "1", "modbus_1")];
    for (family, address, id) in units {
        for requests_before in 0..6 {
            let mut bus = devices(family, &[], &[(address, 5)]);
            let mut counts = 0..;
            let server = Box::new(move |request: &[u8]| {
                // This is what ser2net 4.3 sends.
                let greeting = Action::Send(0, hex("FF FB 03 FF FD 03 FF FB 01 FF FE 01 FF FD 00 FF FB 00"));
                let greeting = (counts.next() == Some(requests_before)).then_some(greeting);
                greeting.into_iter().chain(bus(request)).collect()
            });
            let report = scan(&format!("tcp://peer:1 --type {family} --addresses 1"), server);
            assert_eq!(report.ids(), id, "{requests_before}: {}", report.text);
        }
    }
}

#[test]
fn replies_without_an_address_are_not_credited_to_a_neighbour() {
    for delays in [[300, 300, 300], [300, 0, 300], [300, 200, 0], [0, 850, 300], [420, 310, 200]] {
        let units = [("3", delays[0]), ("4", delays[1]), ("6", delays[2])];
        let report = scan("/dev/x --type om621", devices("om621", &[], &units));
        assert_eq!(report.ids(), "om621_03 om621_04 om621_06", "{delays:?}");
    }
}

#[test]
fn a_slow_gate_module_keeps_its_model_and_a_very_slow_unit_gets_a_timeout() {
    let report = scan("/dev/x --addresses 50-53", devices("gsnet", &["nestor"], &[("52", 300)]));
    assert_eq!(report.devices["gsnet_052"]["model"], "nestor");
    let report = scan("/dev/x --type modbus", devices("modbus", &[], &[("1", 1400)]));
    assert_eq!(report.devices["modbus_1"]["timeout"], "3s");
}

#[test]
fn units_whose_replies_have_collided_are_asked_again() {
    let mut bus = devices("modbus", &[], &[("2", 300), ("4", 80)]);
    let mut busy_until = None;
    let two_wires = Box::new(move |request: &[u8]| {
        let mut actions = bus(request);
        // The quick unit's reply overlaps the slow one's if it is asked while that is pending.
        match request[0] {
            2 if busy_until.is_none() => {
                busy_until = Some(Instant::now() + Duration::from_millis(300));
                actions = vec![Action::Send(300, hex("06 E3 9A F1"))];
            }
            4 if busy_until.is_some_and(|until| Instant::now() < until) => actions.clear(),
            _ => {}
        }
        actions
    });
    assert_eq!(scan("/dev/x --type modbus", two_wires).ids(), "modbus_2 modbus_4");
}

#[test]
fn a_slow_link_that_echoes_is_no_obstacle() {
    let report = scan("tcp://peer:1 --type om621", devices("om621", &["echo on"], &[("7", 300)]));
    assert_eq!(report.ids(), "om621_07");
    let report = scan("tcp://peer:1 --type modbus", Box::new(|request| vec![Action::Send(300, request.to_vec())]));
    assert!(report.text.contains("only our own echo"), "{}", report.text);
}

#[test]
fn an_empty_or_noisy_line_gets_the_short_wait_for_nearly_every_address() {
    for (flags, max_seconds) in [("--type modbus", 28), ("--type om621", 11 + 3), ("", 135 + 28)] {
        let command_line = format!("/dev/x {flags}");
        assert!(scan(&command_line, silence()).time < Duration::from_secs(max_seconds), "{flags}");
        assert!(scan(&command_line, always(b"\xe3\xf8")).time < Duration::from_secs(max_seconds + 8), "{flags}");
    }
}

#[test]
fn modbus_tcp_units_are_found_at_any_id_and_listed_once() {
    let ids = |peer| scan("tcp://peer:1 --type modbus", peer).ids();
    for delay in [0, 300] {
        assert_eq!(ids(tcp_server(move |id| (id == 255).then_some((delay, DATA)))), "modbus_255");
        assert_eq!(ids(tcp_server(move |id| (id == 0).then_some((delay, DATA)))), "modbus_0");
        assert_eq!(ids(tcp_server(move |id| matches!(id, 0 | 255).then_some((delay, DATA)))), "modbus_255");
        assert_eq!(ids(tcp_server(move |id| (id == 3).then_some((delay, NO_SUCH_REGISTER)))), "modbus_3");
        assert_eq!(ids(tcp_server(move |_| Some((delay, DATA)))), "modbus_1");
        assert_eq!(ids(tcp_server(move |_| Some((delay, NO_SUCH_REGISTER)))), "modbus_1");
        assert_eq!(ids(tcp_server(move |id| Some((delay, if id == 9 { DATA } else { &[0x83, 4] })))), "modbus_9");
    }
    let report = scan("/dev/x --type modbus --addresses 255", devices("modbus", &[], &[("255", 0)]));
    assert_eq!(report.devices["modbus_255"]["address"], json!(255));
}

#[test]
fn units_are_found_behind_a_gateway_that_waits_for_each_absent_one_in_turn() {
    for gateway_timeout in [0, 300, 1000, 2000] {
        let mut free_at: Option<Instant> = None;
        let gateway = tcp_server(move |id| {
            let (time, pdu) =
                if matches!(id, 4 | 40) { (20, DATA) } else { (gateway_timeout, NO_ANSWER_BEHIND_GATEWAY) };
            let now = Instant::now();
            let done = *free_at.insert(free_at.unwrap_or(now).max(now) + Duration::from_millis(time));
            Some(((done - now).as_millis() as u64, pdu))
        });
        let report = scan("tcp://peer:1 --type modbus", gateway);
        assert_eq!(report.ids(), "modbus_4 modbus_40", "{gateway_timeout}");
        assert!(!report.text.contains("Also"), "{}", report.text);
    }
}

#[test]
fn a_server_that_hangs_up_is_connected_again() {
    let mut server = tcp_server(|id| matches!(id, 2 | 255).then_some((0, DATA)));
    let hanging_up = Box::new(move |request: &[u8]| server(request).into_iter().chain([Action::HangUp]).collect());
    assert_eq!(scan("tcp://peer:1 --type modbus", hanging_up).ids(), "modbus_2 modbus_255");
}

#[test]
fn what_came_is_named_and_shown_and_the_wiring_is_not_blamed() {
    let modbus = "/dev/x --type modbus --addresses 1";
    let meter = "/dev/x --type om621 --addresses 1";
    let with_parity = |text: &[u8]| text.iter().map(|byte| byte | (byte.count_ones() as u8 % 2) << 7).collect();
    let cases: [(&str, Vec<u8>, &str); 15] = [
        (modbus, hex("01 03 02 00 07 F9 87"), "address 1, `01 03 02 00 07 F9 87`: its checksum (CRC) is wrong"),
        (modbus, hex("01 03 02 00"), "`01 03 02 00`: it is too short"),
        (modbus, hex("01 03 04 00 00 00 00 FA 33"), "`01 03 04 00 00 00 00 FA 33`, but it has the wrong length"),
        (modbus, hex("02 03 02 00 00 FC 44"), "from address 2 while 1 was asked, `02 03 02 00 00 FC 44`"),
        (modbus, hex("01 01 00 00 00 08 3D CC"), "another master"),
        (modbus, hex("00 01 00 00 00 05 01 03 02 00 07"), "a sound Modbus TCP frame"),
        (modbus, b":0103020007F3\r\n".into(), "`framing: ascii`"),
        (modbus, with_parity(b":0103020007F3\r\n"), "`framing: ascii`"),
        (modbus, b"OK052RC0#1;022;045\r".into(), "`type: gsnet`"),
        (modbus, b"#M,RFID,40A3C7\r\n".into(), "a sound Laurent frame came, `#M,…`"),
        (modbus, b"ST,GS,+0012.50kg\r\n".into(), "readable text came, starting `ST,GS,+0012.50kg"),
        ("/dev/x --type swse --addresses 1", hex("02 03 02 00 00 FC 44"), "a device of `type: modbus`"),
        (meter, b"a 12.5\x03\x00".into(), "its checksum (BCC) is wrong"),
        (meter, b"!07\r".into(), "from address 07"),
        ("/dev/x --type gsnet --addresses 1", b"PK001RC0\r".into(), "cannot reach the module"),
    ];
    for (command_line, reply, expected) in cases {
        let text = scan(command_line, always(&reply)).text;
        assert!(text.contains(expected), "{expected}: {text}");
        assert!(["garbage", "wiring", "swap", "silence"].iter().all(|word| !text.contains(word)), "{text}");
    }
    let text = scan("tcp://peer:1 --type modbus", tcp_server(|_| Some((0, NO_ANSWER_BEHIND_GATEWAY)))).text;
    assert!(text.contains("gateway answered") && text.contains("exception 11"), "{text}");
    let text = scan("/dev/x --type om621", devices("om621", &[], &[("0", 1500)])).text;
    assert!(text.contains("a sound OM 621 frame") && text.contains("--timeout"), "{text}");
    let text = scan("tcp://peer:1 --type modbus --addresses 1", Box::new(|_| vec![Action::HangUp])).text;
    assert!(text.contains("closed the connection without an answer"), "{text}");
    let text = scan("/dev/x --type modbus --addresses 300", silence()).text;
    assert!(text.contains("no address in that range"), "{text}");
}

#[test]
fn a_binary_stream_is_told_from_garbage() {
    let mut is_streaming = false;
    let stream = Box::new(move |_: &[u8]| {
        let count = if std::mem::replace(&mut is_streaming, true) { 0 } else { 60 };
        (0..count).map(|second| Action::Send(second * 1000, hex("AA C0 D4 04 3A 0A A1 60 1D AB"))).collect()
    });
    let text = scan("/dev/x --type modbus --addresses 1-8", stream).text;
    assert!(text.contains("sends by itself") && !text.contains("garbage"), "{text}");
    let text = scan("/dev/x --type modbus --addresses 1-8", always(b"\xe3\xf8")).text;
    assert!(text.contains("garbage") && text.contains("--baud auto") && !text.contains("swap"), "{text}");
}

#[test]
fn a_reply_under_a_neighbours_address_finds_no_device_and_is_named_beside_those_that_are_found() {
    let mut bus = devices("modbus", &[], &[("1", 0)]);
    let peer = Box::new(move |request: &[u8]| match request[0] {
        3 => vec![Action::Send(5, hex("02 03 02 00 00 FC 44"))],
        _ => bus(request),
    });
    let report = scan("/dev/x --type modbus --addresses 1-8", peer);
    assert_eq!(report.ids(), "modbus_1");
    assert!(report.text.contains("# Also, a sound Modbus RTU frame came from address 2 while 3"), "{}", report.text);
}

#[test]
fn a_flag_that_was_given_is_never_advised() {
    let replies = [&b""[..], b"\xe3\xf8", b"\x01\x03\x02\x00\x07\xf9\x87", b"!07\r", b">12\r", b"OK052RC0#1\r"];
    let flags = [
        "--baud auto",
        "--baud 9600",
        "--parity even",
        "--parity auto",
        "--timeout 50ms",
        "--type swse",
        "--addresses 1",
    ];
    for reply in replies {
        for flag in flags {
            let name = flag.split(' ').next().unwrap();
            let range = if name == "--addresses" { "" } else { "--addresses 1" };
            let text = scan(&format!("/dev/x {flag} {range}"), always(reply)).text;
            assert!(!text.contains(name), "{flag}: {text}");
        }
    }
    let text = scan("/dev/x --addresses 1", silence()).text;
    assert!(text.contains("Try --baud auto, --parity auto or a longer --timeout"), "{text}");
}

#[test]
fn a_stray_zero_after_each_request_is_an_idle_bus_and_not_silence() {
    let report = scan("/dev/x --type modbus --addresses 1", always(b"\0"));
    assert!(report.text.contains("as from an idle bus"), "{}", report.text);
}
