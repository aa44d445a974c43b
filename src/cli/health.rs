//! `fieldbridge health`

use std::time::Duration;

use super::{ConfigFile, Failure, say};
use crate::config::Config;
use crate::mqtt::{Topics, Watcher};

const PATIENCE: Duration = Duration::from_secs(2);

/// Whether the broker has this configuration's bridge as online.
pub async fn is_online(config: &Config) -> Result<bool, String> {
    let topic = Topics::new(&config.mqtt.base_topic, config.home_assistant.clone()).bridge_state();
    let state = async { Watcher::subscribe(&config.mqtt, topic).await?.next().await };
    tokio::time::timeout(PATIENCE, state).await.map_or(Ok(false), |state| state.map(|(_, payload)| payload == "online"))
}

pub async fn main(file: &ConfigFile) -> Result<(), Failure> {
    let online = is_online(&file.load()?).await?;
    online
        .then(|| say("online"))
        .ok_or_else(|| "the broker does not have the bridge as online; see the bridge's log".to_owned().into())
}
