//! A passing client that only listens, for the commands that look at a running bridge.

use rumqttc::{Packet, QoS, Subscribe, SubscribeFilter};
use tokio::time::timeout;

use super::Settings;
use super::connection::{Connection, Dialer, KEEP_ALIVE};

pub struct Watcher {
    connection: Connection,
    last_ping: tokio::time::Instant,
}

impl Watcher {
    pub async fn subscribe(settings: &Settings, filter: String) -> Result<Self, String> {
        let mut connection =
            Dialer::new(settings, Some("watch"))?.connect().await.map_err(|refusal| refusal.message)?;
        let filters = vec![SubscribeFilter { path: filter, qos: QoS::AtMostOnce }];
        connection.send([Packet::Subscribe(Subscribe { pkid: 1, filters })].into_iter()).await?;
        Ok(Self { connection, last_ping: tokio::time::Instant::now() })
    }

    /// The next topic and payload.
    pub async fn next(&mut self) -> Result<(String, String), String> {
        loop {
            if self.last_ping.elapsed() >= KEEP_ALIVE / 2 {
                self.last_ping = tokio::time::Instant::now();
                self.connection.send([Packet::PingReq].into_iter()).await?;
            }
            if let Ok(packet) = timeout(KEEP_ALIVE / 2, self.connection.read()).await
                && let Packet::Publish(message) = packet?
            {
                return Ok((message.topic, String::from_utf8_lossy(&message.payload).into_owned()));
            }
        }
    }
}
