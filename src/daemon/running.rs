//! Wires the lines, the bridge, the MQTT session and the status page together.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::data_lock::DataAccess;
use super::health;
use super::record_store::RecordStore;
use super::state_file::StateFile;
use crate::bridge::{self, Bridge, Lines};
use crate::config::{Config, DataPaths};
use crate::line::Sink;
use crate::mqtt::{self, OnlineFlag, Topics, Uplink};
use crate::util::{vital, watch_for_pauses};
use crate::web;

/// Makes what the status page offers beside the bridge itself, with the stored data if it may edit that.
pub type MakeTools = fn(Arc<Bridge>, Option<DataPaths>) -> Box<dyn web::Tools>;

/// A running bridge.
pub struct Running {
    pub(super) bridge: Arc<Bridge>,
    pub(super) lines: Lines,
    session: JoinHandle<()>,
    stop_session: oneshot::Sender<()>,
    /// Those that write the state file and the record, each with what stops it when dropped.
    keepers: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
    /// The broker's settings, with the embedded one's real address.
    pub mqtt: mqtt::Settings,
    pub page: Option<SocketAddr>,
}

fn start_keepers(
    data: DataPaths,
    record_limit: u64,
    bridge: &Arc<Bridge>,
) -> Vec<(oneshot::Sender<()>, JoinHandle<()>)> {
    let (store, ledger) = RecordStore::open_folder(data.record, data.record_owner, record_limit);
    let woken = store.attach(ledger, bridge);
    let file = StateFile::open(data.state_file);
    bridge.start_keeping(file.stored().clone());
    let [(stop_file, file_stopped), (stop_store, store_stopped)] = [oneshot::channel(), oneshot::channel()];
    vec![
        (stop_file, tokio::spawn(vital("the writing of the state file", file.serve(bridge.clone(), file_stopped)))),
        (stop_store, tokio::spawn(vital("the record's store", store.serve(bridge.clone(), woken, store_stopped)))),
    ]
}

impl Running {
    pub async fn start(
        mut config: Config,
        access: &DataAccess,
        sink: Option<Sink>,
        make_tools: MakeTools,
    ) -> Result<Self, String> {
        config.data.take_if(|_| matches!(access, DataAccess::Denied(_)));
        let edited_data = config.data.clone().filter(|_| config.is_edited());
        let Config { mut mqtt, home_assistant, web, devices, record_limit, data, .. } = config;
        let bridge = Bridge::new(bridge::Settings {
            event_expiry: mqtt.event_expiry.0,
            tag_expiry: mqtt.tag_expiry.0,
            watched: web.is_some(),
        });
        let online = OnlineFlag::default();
        let health_socket = health::socket(&mqtt);
        mqtt::start_broker(&mut mqtt).await?;
        tokio::spawn(vital("the watch for pauses", watch_for_pauses()));
        tokio::spawn(vital("the health check", health::answer(health_socket, online.clone(), bridge.clone())));
        let page = match web.clone() {
            Some(web) => {
                let tools = make_tools(bridge.clone(), edited_data);
                Some(web::start(web, mqtt.base_topic.clone(), bridge.clone(), tools).await?)
            }
            None => None,
        };
        if let Some(address) = page {
            tracing::info!("the status page is at http://{address}/");
        }
        let keepers = data.map(|data| start_keepers(data, record_limit.0, &bridge)).unwrap_or_default();
        access.enforce(&bridge);
        let mut lines = Lines::new(bridge.clone());
        lines.record_to(sink);
        lines.apply(devices).await;
        let link = web.zip(page).and_then(|(web, address)| web.link(address));
        let topics = Topics { page: link, ..Topics::new(&mqtt.base_topic, home_assistant) };
        let uplink = Uplink::new(&mqtt, topics, bridge.clone(), online)?;
        let (stop_session, stopped) = oneshot::channel();
        let session = tokio::spawn(vital("the MQTT session", uplink.serve(async { _ = stopped.await })));
        Ok(Self { bridge, lines, session, stop_session, keepers, mqtt, page })
    }

    /// The lines go first, so that every command's result can still be published.
    pub async fn stop(self) {
        self.lines.stop().await;
        drop(self.stop_session);
        _ = self.session.await;
        for (stop, writing) in self.keepers {
            drop(stop);
            _ = writing.await;
        }
    }
}
