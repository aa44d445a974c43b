//! Everything that speaks MQTT: the client, the session, topics, discovery and the embedded broker.
//!
//! The [`Uplink`] does the I/O, and joins the bridge to the `session`. Nothing here knows a family of devices.

mod cleanup;
mod client;
mod commands;
#[cfg(feature = "embedded-broker")]
mod embedded;
mod publish;
mod request;
mod self_check;
mod send;
mod session;
mod settings;
mod tls;
mod topics;
mod uplink;
mod watcher;

pub use cleanup::forget;
#[cfg(test)]
pub use client::mock;
#[cfg(any(test, fuzzing))]
pub use client::{check_any_frames, check_any_packets};
pub use self_check::OnlineFlag;
pub use settings::{HomeAssistant, Settings, check_topic};
pub use topics::Topics;
pub use uplink::Uplink;
pub use watcher::{Watcher, is_shown_online};

const NO_RETAIN_WARNING: &str = "the broker does not retain messages, so a new subscriber sees no state until it \
                                 changes; switch retain on in the broker";

/// Returns a throttle for warnings that would otherwise be logged with every message or every connection.
const fn hourly_warnings() -> crate::util::LogThrottle {
    crate::util::LogThrottle::new(std::time::Duration::from_secs(3600), 64)
}

/// Starts the embedded broker if the settings ask for it, and writes the address that it listens on into them.
pub async fn start_embedded_broker(settings: &mut Settings) -> Result<(), String> {
    #[cfg(feature = "embedded-broker")]
    if settings.url == settings::Broker::Embedded {
        let address = embedded::start(settings).await?;
        tracing::info!("the embedded broker is listening on {address}");
        settings.listen = Some(address);
    }
    settings.validate().map_err(|error| error.message)
}
