//! The broker's side: the session, topics, discovery and the embedded broker. Knows no family.

mod audit;
mod client;
mod discovery;
#[cfg(feature = "embedded-broker")]
mod embedded;
mod forget;
mod inbox;
mod info;
mod leftovers;
mod lessons;
mod message;
mod overlap;
mod presence;
mod publisher;
mod reconnect;
mod refusals;
mod sender;
mod session;
mod settings;
mod survey;
mod topics;
mod warnings;
mod watcher;
mod window;

pub use forget::forget;
pub use presence::OnlineFlag;
pub use reconnect::Uplink;
pub use settings::{HomeAssistant, Settings, check_topic};
pub use topics::Topics;
pub use watcher::{Watcher, is_shown_online};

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
