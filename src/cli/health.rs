//! `fieldbridge health`
//!
//! A bridge on this machine is asked directly. Asking the broker takes a second connection, and a broker that makes the
//! client id from the user name or the certificate would throw the bridge off for it.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::local::Socket;
use super::{ConfigFile, Failure, say};
use crate::config::Config;
use crate::mqtt::{self, OnlineFlag, Topics};

const PATIENCE: Duration = Duration::from_secs(2);

pub fn socket(settings: &mqtt::Settings) -> Socket {
    Socket::named_after((String::from(settings.url.clone()), settings.listen, &settings.base_topic))
}

/// The running bridge's side.
pub async fn answer(socket: Socket, online: OnlineFlag) {
    let online = &online;
    socket.serve(|mut caller| async move { _ = caller.write_u8(online.get().into()).await }).await;
}

/// Whether the broker has this configuration's bridge as online.
pub async fn is_online(config: &Config) -> Result<bool, String> {
    if let Ok(mut bridge) = socket(&config.mqtt).connect().await {
        // One that does not answer is stuck, and so not online.
        let answer = tokio::time::timeout(PATIENCE, bridge.read_u8()).await;
        return Ok(matches!(answer, Ok(Ok(1))));
    }
    mqtt::is_shown_online(&config.mqtt, &Topics::new(&config.mqtt.base_topic, config.home_assistant.clone())).await
}

pub async fn main(file: &ConfigFile) -> Result<(), Failure> {
    if !is_online(&file.load()?).await? {
        return Err("the broker does not have the bridge as online; see the bridge's log".to_owned().into());
    }
    say("online");
    Ok(())
}
