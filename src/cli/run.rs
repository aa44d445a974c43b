//! `fieldbridge run`

use std::net::SocketAddr;
use std::pin::pin;

use sd_notify::NotifyState;
use tokio::signal::unix::SignalKind;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{ConfigFile, Failure, local, logging, signals};
use crate::bridge::{self, Bridge, Lines};
use crate::config::Config;
use crate::mqtt::{self, OnlineFlag, Topics, Uplink};
use crate::web;

/// A running bridge.
pub struct Running {
    lines: Lines,
    session: JoinHandle<()>,
    stop_session: oneshot::Sender<()>,
    /// The broker's settings, with the embedded one's real address.
    pub mqtt: mqtt::Settings,
    pub page: Option<SocketAddr>,
}

impl Running {
    pub async fn start(config: Config) -> Result<Self, String> {
        let Config { mut mqtt, home_assistant, web, devices, .. } = config;
        let bridge = Bridge::new(bridge::Settings {
            event_expiry: mqtt.event_expiry.0,
            tag_expiry: mqtt.tag_expiry.0,
            watched: web.is_some(),
        });
        let (socket_name, online) = (local::socket_name(&mqtt), OnlineFlag::default());
        mqtt::start_broker(&mut mqtt).await?;
        tokio::spawn(local::answer(socket_name, online.clone()));
        let page = match web {
            Some(web) => Some(web::start(web, mqtt.base_topic.clone(), bridge.clone(), logging::dropped_lines).await?),
            None => None,
        };
        page.inspect(|address| tracing::info!("the status page is at http://{address}/"));
        let mut lines = Lines::new(bridge.clone());
        lines.apply(devices).await;
        let uplink = Uplink::new(&mqtt, Topics::new(&mqtt.base_topic, home_assistant), bridge, online)?;
        let (stop_session, stopped) = oneshot::channel();
        let session = tokio::spawn(uplink.serve(async { _ = stopped.await }));
        Ok(Self { lines, session, stop_session, mqtt, page })
    }

    /// The lines go first, so that every command's result can still be published.
    pub async fn stop(self) {
        self.lines.stop().await;
        drop(self.stop_session);
        _ = self.session.await;
    }
}

/// Tells systemd, if that is what started us.
fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// This shares the lines' thread, so it falls silent when they are stuck.
async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        notify(NotifyState::Watchdog);
        tokio::time::sleep(limit / 3).await;
    }
}

pub async fn main(file: ConfigFile) -> Result<(), Failure> {
    let (mut stop, mut hang_up) = (pin!(signals::stop()?), signals::listen(SignalKind::hangup())?);
    logging::never_block()?;
    let config = file.load()?;
    let at_start = (config.mqtt.clone(), config.home_assistant.clone(), config.web.clone());
    tracing::info!("fieldbridge {} is starting with {} device(s)", env!("CARGO_PKG_VERSION"), config.devices.len());
    let mut running = Running::start(config).await?;
    notify(NotifyState::Ready);
    tokio::spawn(feed_watchdog());
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = &mut running.session => return Err("the MQTT session has failed, which is a bug; please report it".to_owned().into()),
            _ = hang_up.recv() => {}
        }
        match file.load() {
            Err(failure) => tracing::error!("not reloaded, so nothing has changed: {}", failure.message),
            Ok(Config { mqtt, home_assistant, web, devices, .. }) => {
                let changed = [
                    ("mqtt", mqtt != at_start.0),
                    ("homeassistant", home_assistant != at_start.1),
                    ("web", web != at_start.2),
                ];
                for (block, _) in changed.into_iter().filter(|(_, changed)| *changed) {
                    tracing::warn!("`{block}:` has changed, which takes a restart; it stays as it was until then");
                }
                let count = devices.len();
                running.lines.apply(devices).await;
                tracing::info!("reloaded {} with {count} device(s)", file.path.display());
            }
        }
    }
    notify(NotifyState::Stopping);
    tracing::info!("stopping");
    running.stop().await;
    Ok(())
}
