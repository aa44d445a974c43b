//! TLS and WebSockets, against mosquitto.

use std::path::Path;
use std::process::Command;

use crate::support::{Broker, MQTT_VERSION, Process, fieldbridge, free_port, run};

/// Makes `<name>.pem` and `<name>.key`, signed by `ca` unless it is one.
fn certificate(folder: &Path, name: &str, extensions: &str) {
    let signer = if name.ends_with("ca") { "" } else { "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE" };
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem {signer} {extensions}"
    );
    openssl(folder, &arguments);
}

fn openssl(folder: &Path, arguments: &str) {
    let (code, _, errors) = run(Command::new("openssl").args(arguments.split_whitespace()).current_dir(folder));
    assert_eq!(code, 0, "{errors}");
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn each_transport_connects_and_each_certificate_fault_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().display();
    for (name, extensions) in [
        ("ca", ""),
        ("other-ca", ""),
        ("server", "-addext subjectAltName=IP:127.0.0.1,IP:::1"),
        ("127.0.0.1", ""),
        ("client", ""),
    ] {
        certificate(folder.path(), name, extensions);
    }
    // Signed without extensions, which makes it version 1.
    openssl(folder.path(), "req -new -key client.key -subj /CN=old -out old.csr");
    openssl(folder.path(), "x509 -req -in old.csr -CA ca.pem -CAkey ca.key -days 2 -out old.pem");
    let [tls, mutual, nameless, ws, wss] = [(); 5].map(|()| free_port());
    let keys = |name: &str| format!("cafile {path}/ca.pem\ncertfile {path}/{name}.pem\nkeyfile {path}/{name}.key");
    let (server, common_name_only) = (keys("server"), keys("127.0.0.1"));
    let _broker = Broker::mosquitto(&format!(
        "listener {tls} 127.0.0.1\n{server}\n\
         listener {tls} ::1\n{server}\n\
         listener {mutual} 127.0.0.1\n{server}\nrequire_certificate true\n\
         listener {nameless} 127.0.0.1\n{common_name_only}\n\
         listener {ws} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n\
         listener {wss} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n{server}"
    ));
    const WORKS: &str = "connected to the broker";
    for (scheme, port, keys, system_roots, logged) in [
        ("mqtts", tls, "ca_file: ca.pem", "other-ca", WORKS),
        ("mqtts", tls, "", "ca", WORKS),
        ("mqtts", mutual, "ca_file: ca.pem, cert_file: client.pem, key_file: client.key", "other-ca", WORKS),
        ("mqtts", mutual, "ca_file: ca.pem, cert_file: old.pem, key_file: client.key", "other-ca", WORKS),
        ("mqtts://[::1]", tls, "ca_file: ca.pem", "other-ca", WORKS),
        ("ws", ws, "", "ca", WORKS),
        ("ws", tls, "", "ca", "does not speak WebSocket"),
        ("wss", wss, "ca_file: ca.pem", "other-ca", WORKS),
        ("mqtts", tls, "", "other-ca", "set `mqtt.ca_file`"),
        ("wss", wss, "ca_file: other-ca.pem", "ca", "set `mqtt.ca_file`"),
        ("mqtts", nameless, "ca_file: ca.pem", "ca", "subjectAltName"),
        ("mqtts", mutual, "ca_file: ca.pem", "ca", "a client certificate"),
        ("mqtt", tls, "", "ca", "check that the scheme and port"),
        ("mqtts", tls, "ca_file: ca.key", "ca", "bridge.yaml:1: mqtt.ca_file"),
        ("mqtts", tls, "cert_file: client.pem, key_file: ca.key", "ca", "bridge.yaml:1: mqtt.key_file"),
    ] {
        let file = folder.path().join("bridge.yaml");
        let place = if scheme.contains("://") { scheme.to_owned() } else { format!("{scheme}://127.0.0.1") };
        let yaml = format!("mqtt: {{url: '{place}:{port}', version: {}, {keys}}}\ndevices: {{}}", *MQTT_VERSION);
        std::fs::write(&file, yaml).unwrap();
        let command = |verb: &str| {
            let mut command = fieldbridge(&format!("{verb} -c {}", file.display()));
            command.env("SSL_CERT_FILE", format!("{path}/{system_roots}.pem")).env_remove("SSL_CERT_DIR");
            command
        };
        let bridge = Process::start(&mut command("run"));
        bridge.err.wait_for(logged);
        if logged == WORKS {
            crate::support::eventually(
                || format!("{scheme} to be online"),
                || (run(&mut command("health")).0 == 0).then_some(()),
            );
            bridge.stop();
            assert_eq!(run(&mut command("health")).0, 1);
        }
    }
}
