//! Finds out whether the broker has a bridge as online.
//!
//! A bridge on this machine is asked directly. Asking the broker takes a second connection, and a broker that derives
//! the client id from the user name or the certificate would disconnect the bridge to accept it.

use super::socket::{Address, Reply, Request, RequestError, send_request};
use crate::config::Config;
use crate::mqtt::{self, Topics};

const MAX_REASON_CHARS: usize = 4096;

/// Returns why the broker does not have this configuration's bridge as online, or `None` if it does.
pub async fn outage(config: &Config) -> Result<Option<String>, String> {
    match send_request(&Address::of_mqtt_settings(&config.mqtt), &Request::Health, drop).await {
        Ok(Reply::Health { outage }) => Ok(outage.as_deref().map(sanitize)),
        Err(RequestError::NotRunning) => {
            let topics = Topics::new(&config.mqtt.base_topic, config.home_assistant.clone());
            let is_online = mqtt::is_shown_online(&config.mqtt, &topics).await?;
            Ok((!is_online).then(|| "see the bridge's log".into()))
        }
        _ => Ok(Some("the bridge does not answer, so it may be stuck; restart it".into())),
    }
}

pub async fn is_online(config: &Config) -> Result<bool, String> {
    Ok(outage(config).await?.is_none())
}

/// Makes a reason safe to print, since any process on this machine could have sent it.
fn sanitize(reason: &str) -> String {
    let shortened: String = reason.chars().take(MAX_REASON_CHARS).collect();
    shortened.replace(char::is_control, " ")
}
