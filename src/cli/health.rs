//! `fieldbridge health`

use super::{ConfigFile, Failure, local, say};
use crate::config::Config;
use crate::mqtt::{self, Topics};

/// Whether the broker has this configuration's bridge as online.
pub async fn is_online(config: &Config) -> Result<bool, String> {
    if let Some(online) = local::ask(&local::socket_name(&config.mqtt)).await {
        return Ok(online);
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
