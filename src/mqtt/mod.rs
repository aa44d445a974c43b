//! The broker's side: the session, topics, discovery and the embedded broker. Knows no family.

mod connection;
mod discovery;
#[cfg(feature = "embedded-broker")]
mod embedded;
mod info;
mod leftovers;
mod publisher;
mod session;
mod settings;
mod tls;
mod topics;
mod watcher;

pub use connection::Dialer;
pub use session::serve;
pub use settings::{HomeAssistant, Settings};
pub use topics::Topics;
pub use watcher::Watcher;

/// Starts the embedded broker if the settings ask for it, and points them at it.
pub async fn start_broker(settings: &mut Settings) -> Result<(), String> {
    #[cfg(feature = "embedded-broker")]
    if settings.url == settings::Broker::Embedded {
        let address = embedded::start(settings).await?;
        tracing::info!("the embedded broker is listening on {address}");
        settings.listen = Some(address);
    }
    settings.validate().map_err(|(_, why)| why)
}

/// A message on its way to the broker.
struct Message {
    topic: String,
    payload: Vec<u8>,
    retain: bool,
}

impl Message {
    fn retained(topic: String, payload: impl Into<Vec<u8>>) -> Self {
        Self { topic, payload: payload.into(), retain: true }
    }

    fn erasure(topic: String) -> Self {
        Self::retained(topic, [])
    }
}
