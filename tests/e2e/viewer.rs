//! Plants tags, codes and messages, and looks for them in all that the `view_token` gets and in the log.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use crate::support::{Process, Sim, Site, device, eventually, http, page_address};

const OWNER: &str = "Authorization: Bearer owners-token\n";
const VIEWER: &str = "Authorization: Bearer viewers-token\n";
const DEVICES: [&str; 3] = ["door", "text", "binary"];

const TEXT_READER: &str = "format: 1\nreceive: {end: \"\\r\"}\nreports: ['CARD {card}', 'PIN {pin}', 'KEY {key}']\n\
    points: {card: {type: tag}, pin: {type: event}, key: {type: event, values: {anna: QWKEYA}}}";
const BINARY_READER: &str = "format: 1\nhex: true\nreceive: {start: '02', end: '03'}\nreports: ['AA {card:u32}']\n\
    points: {card: {type: tag}}";

/// Each has a letter or a dot, or is too long to occur in a time or a count by chance.
const SECRETS: [&str; 20] = [
    "hunter2",
    "owners-token",
    "40A3C7",
    "51B4D8",
    "62C5E9",
    "73D6FA",
    "1.232.63.79.1.0.0.143",
    "01E83F4F0100008F",
    "79161234567",
    "79167654321",
    "sesame",
    "mellon",
    "QWCARD",
    "QWTORN",
    "QWPIN",
    "QWKEYA",
    "QWKEYB",
    "C1D2E3F4",
    "3251823604",
    "C5D6E7F8",
];

/// Those of the simulator and of a module that is to dial in. Unlike the [`SECRETS`], they may stand in the log.
const SERIAL_NUMBERS: [&str; 2] = ["BG78-NJ7A-6ZU2-K892", "QWDIAL"];

fn secrets_in(text: &str) -> Vec<&'static str> {
    let text = text.replace(' ', "").to_lowercase();
    let is_in = |secret: &str| {
        let hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        text.contains(&secret.to_lowercase()) || text.contains(&hex)
    };
    SECRETS.into_iter().filter(|secret| is_in(secret)).collect()
}

/// A bridge through which every one of the [`SECRETS`] has passed.
struct Planted {
    address: String,
    bridge: Process,
    _readers: [TcpStream; 2],
    _door: Sim,
    _site: Site,
}

impl Planted {
    fn new() -> Self {
        let (site, door) =
            (Site::new(), Sim::tcp("laurent", &["model 5G", "equip", "ke OWI,B,MOD,SET,3", "password hunter2"]));
        let points = "tag_1: {enabled: true}, sms_send_1: {enabled: true}, \
            rfid: {when: {40A3C7: {relay_1: 'ON', sms_send_1: mellon}}}";
        let mut devices = vec![device("door", "laurent", &door, &format!("password: hunter2, points: {{{points}}}"))];
        let listeners = [("text", TEXT_READER), ("binary", BINARY_READER)].map(|(id, description)| {
            std::fs::write(site.path(&format!("{id}.yaml")), description).unwrap();
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let port = listener.local_addr().unwrap();
            devices.push(format!("{id}: {{type: custom, model: {id}.yaml, port: 'tcp://{port}'}}"));
            listener
        });
        devices.push("caller: {type: laurent, port: 'listen://127.0.0.1:0', serial: QWDIAL}".into());
        let web = "web: {listen: '127.0.0.1:0', token: owners-token, view_token: viewers-token, edit: true}";
        site.configure_with("", web, &devices);
        let bridge = site.start("bridge/state door");
        let mut readers = listeners.map(|listener| listener.accept().unwrap().0);
        let address = page_address(&bridge);
        let is_shown_to_owner = |id: &str, secret: &str| {
            secrets_in(&http(&address, &format!("GET /api/devices/{id}"), OWNER, "").1).contains(&secret)
        };

        // A reader's first events are dropped, so its frames are sent until the last of them has become an event.
        let frames: [(&str, &[u8]); 2] = [
            ("text", b"RD QWTORN\rKEY QWKEYB\rKEY QWKEYA\rPIN QWPIN\rCARD QWCARD\r"),
            ("binary", b"\x02\xAB\xC5\xD6\xE7\xF8\x03\x02\xAA\xC1\xD2\xE3\xF4\x03"),
        ];
        for (reader, (id, frames)) in readers.iter_mut().zip(frames) {
            let send_until_scanned = || {
                reader.write_all(frames).unwrap();
                site.client.latest(&format!("{id}/card"))
            };
            eventually(|| format!("a card on `{id}` after:\n{}", bridge.err.text()), send_until_scanned);
        }
        assert!(is_shown_to_owner("text", "QWCARD") && is_shown_to_owner("binary", "C1D2E3F4"));

        assert_eq!(site.client.set("door/tag_1", "51B4D8"), "ok");
        assert_eq!(site.client.set("door/tag_1", "62C5E9"), "ok");
        for report in ["RFID,73D6FAx", "IBUT,1.232.63.79.1.0.0.143", "ICAL,+79167654321", "RFID,40A3C7"] {
            door.control(&format!("report {report}"));
        }
        site.client.wait_from(0, "door/acted", |event| event.contains("sms_send_1"));
        door.control("sms +79161234567 sesame");
        site.client.wait_from(0, "door/sms", |_| true);
        for secret in ["40A3C7", "62C5E9", "01E83F4F0100008F", "79167654321", "sesame"] {
            assert!(is_shown_to_owner("door", secret), "{secret}");
        }
        Self { address, bridge, _readers: readers, _door: door, _site: site }
    }
}

/// The path of every route, read from the source so that a new one is tried too.
fn paths() -> Vec<String> {
    let routes = include_str!("../../src/web/mod.rs").split(".route(").skip(1);
    let routes =
        routes.map(|call| call.split('"').nth(1).unwrap().replace("{point}", "tag_1").replace("{verb}", "get"));
    routes.flat_map(|route| DEVICES.map(|id| route.replace("{device}", id))).collect()
}

#[test]
fn no_route_gives_a_viewer_or_a_stranger_a_tag_a_code_or_a_message() {
    let planted = Planted::new();
    let get = |path: &str, token| http(&planted.address, &format!("GET {path}"), token, "");
    assert!(paths().contains(&"/api/devices/door/transcript".into()));
    for path in paths() {
        let (status, body) = get(&path, VIEWER);
        let is_closed = path.starts_with("/api/edit") || path.ends_with("/get") || path.ends_with("/old-settings");
        assert_eq!([403, 405].contains(&status), is_closed, "{path}: {status}");
        assert_eq!(secrets_in(&body), [""; 0], "{path}");
        assert!(!SERIAL_NUMBERS.iter().any(|serial| body.contains(serial)), "{path}: {body}");
        assert_eq!(get(&path, "").0, 401, "{path}");
    }
    let owners_list = get("/api/devices", OWNER).1;
    assert!(SERIAL_NUMBERS.iter().all(|serial| owners_list.contains(serial)), "{owners_list}");
    assert!(get("/metrics", VIEWER).1.contains(r#"reconnects_total{line="listen://127.0.0.1:0/caller"}"#));

    let door: serde_json::Value = serde_json::from_str(&get("/api/devices/door", VIEWER).1).unwrap();
    let state =
        |id| door["points"].as_array().unwrap().iter().find(|point| point["id"] == id).unwrap()["state"].clone();
    assert_eq!(["relay_1", "rfid", "tag_1"].map(state), ["ON", "scanned", "********"]);
}

#[test]
fn the_log_has_no_tag_code_or_message_even_with_every_frame() {
    let planted = Planted::new();
    planted.bridge.stop();
    let log = planted.bridge.err.since(0);
    let leaks: Vec<_> = log.iter().filter(|line| !secrets_in(line).is_empty()).collect();
    assert!(leaks.is_empty(), "{leaks:#?}");
    for masked in ["< #M,RFID,******", "garbled frame `#M,RFID,*******`", "> $KE,REL,1,1", "< <11 bytes that may hold"]
    {
        assert!(log.iter().any(|line| line.contains(masked)), "{masked}");
    }
}
