//! The bare relay: no reconnecting, no validation, no matching of replies. Its argument is the MQTT version.

use rumqttc::NetworkOptions;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

const SET_TOPICS: &str = "io/relay/+/set";

fn port(variable: &str) -> u16 {
    std::env::var(variable).expect(variable).parse().expect(variable)
}

fn without_delay() -> NetworkOptions {
    let mut options = NetworkOptions::new();
    options.set_tcp_nodelay(true);
    options
}

/// Runs as a task of its own, so that the task which polls the broker never waits on itself.
async fn pass_reports(device: OwnedReadHalf, publish: impl AsyncFn(String, String)) {
    let mut lines = BufReader::new(device).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        if let Some((input, level)) = line.strip_prefix("#M,EIN,").and_then(|fields| fields.split_once(',')) {
            publish(format!("io/input/{input}"), level.to_owned()).await;
        }
    }
}

async fn pass_command(device: &mut OwnedWriteHalf, topic: &[u8], payload: &[u8]) {
    let relay = topic.split(|byte| *byte == b'/').nth(2).unwrap();
    device.write_all(&[b"$KE,REL,", relay, b",", payload, b"\r\n"].concat()).await.unwrap();
}

async fn on_version_3(from_device: OwnedReadHalf, mut to_device: OwnedWriteHalf) {
    use rumqttc::{AsyncClient, Event, MqttOptions, Packet, QoS};

    let (client, mut events) = AsyncClient::new(MqttOptions::new("relay", "127.0.0.1", port("MQTT_PORT")), 256);
    events.network_options = without_delay();
    client.subscribe(SET_TOPICS, QoS::AtLeastOnce).await.unwrap();
    let publish = async move |topic, level| client.publish(topic, QoS::AtLeastOnce, false, level).await.unwrap();
    tokio::spawn(pass_reports(from_device, publish));
    loop {
        if let Event::Incoming(Packet::Publish(message)) = events.poll().await.unwrap() {
            pass_command(&mut to_device, message.topic.as_bytes(), &message.payload).await;
        }
    }
}

async fn on_version_5(from_device: OwnedReadHalf, mut to_device: OwnedWriteHalf) {
    use rumqttc::v5::mqttbytes::{QoS, v5::Packet};
    use rumqttc::v5::{AsyncClient, Event, MqttOptions};

    let mut options = MqttOptions::new("relay", "127.0.0.1", port("MQTT_PORT"));
    options.set_network_options(without_delay());
    let (client, mut events) = AsyncClient::new(options, 256);
    client.subscribe(SET_TOPICS, QoS::AtLeastOnce).await.unwrap();
    let publish = async move |topic, level| client.publish(topic, QoS::AtLeastOnce, false, level).await.unwrap();
    tokio::spawn(pass_reports(from_device, publish));
    loop {
        if let Event::Incoming(Packet::Publish(message)) = events.poll().await.unwrap() {
            pass_command(&mut to_device, &message.topic, &message.payload).await;
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let device = TcpStream::connect(("127.0.0.1", port("DEV_PORT"))).await.unwrap();
    device.set_nodelay(true).unwrap();
    let (from_device, to_device) = device.into_split();
    match std::env::args().nth(1).as_deref() {
        Some("5") => on_version_5(from_device, to_device).await,
        _ => on_version_3(from_device, to_device).await,
    }
}
