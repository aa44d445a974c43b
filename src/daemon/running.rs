//! Wires the lines, the bridge, the MQTT session and the status page together.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::cause_file::CauseFile;
use super::data_lock::DataAccess;
use super::record_store::RecordStore;
use super::settings_history::{self, SettingsFolder};
use super::socket::{Address, ReloadCaller, Server};
use super::state_file::StateFile;
use crate::bridge::{self, Bridge, Lines};
use crate::config::{Config, DataPaths};
use crate::line::Sink;
use crate::mqtt::{self, OnlineFlag, Topics, Uplink};
use crate::util::{critical_task, watch_for_pauses};
use crate::web;

/// Creates the status page's tools, such as the scanner and the editor. They get the paths of the stored data, and
/// whether the page may edit the devices.
pub type MakeTools = fn(Arc<Bridge>, Option<DataPaths>, bool) -> Box<dyn web::Tools>;

/// A bridge with all of its tasks.
pub struct RunningBridge {
    pub(super) bridge: Arc<Bridge>,
    pub(super) lines: Lines,
    /// The callers on the local socket that are waiting for a reload.
    pub(super) reload_callers: mpsc::Receiver<ReloadCaller>,
    session: JoinHandle<()>,
    stop_session: oneshot::Sender<()>,
    writers: Vec<Writer>,
    /// The broker's settings. For the embedded broker they have the address that it actually listens on.
    pub mqtt: mqtt::Settings,
    /// The address of the status page, if there is one.
    pub page: Option<SocketAddr>,
}

/// A task that writes stored data.
struct Writer {
    /// Dropping this asks the task to write what is left and end.
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

fn spawn_writer<F>(name: &'static str, serve: impl FnOnce(oneshot::Receiver<()>) -> F) -> Writer
where
    F: Future<Output = ()> + Send + 'static,
{
    let (stop, stopped) = oneshot::channel();
    Writer { stop, task: tokio::spawn(critical_task(name, serve(stopped))) }
}

fn start_record_store(data: &DataPaths, record_limit: u64, bridge: &Arc<Bridge>) -> Writer {
    let (store, ledger) = RecordStore::open_folder(data.record.clone(), data.record_owner.clone(), record_limit);
    let wake_up = store.attach(ledger, bridge);
    spawn_writer("the record's store", |stopped| store.serve(bridge.clone(), wake_up, stopped))
}

impl RunningBridge {
    /// Starts all tasks. `config_file` is the path by which `fieldbridge reload` and `settings` find this bridge, and
    /// `sink` receives the frames for a transcript.
    pub async fn start(
        mut config: Config,
        config_file: Option<&Path>,
        access: &DataAccess,
        sink: Option<Sink>,
        make_tools: MakeTools,
    ) -> Result<Self, String> {
        if matches!(access, DataAccess::Denied(_)) {
            config.data = None;
        }
        let is_editable = config.is_editable();
        let Config { mut mqtt, home_assistant, web, devices, record_limit, data, missing_page_file, .. } = config;
        let bridge = Bridge::new(bridge::Settings {
            event_expiry: mqtt.event_expiry.0,
            tag_expiry: mqtt.tag_expiry.0,
            has_status_page: web.is_some(),
        });
        bridge.set_missing_page_file(missing_page_file);
        let online = OnlineFlag::default();
        let (server, reload_callers) = Server::new(bridge.clone(), online.clone(), data.clone());
        if let Some(file) = config_file {
            server.listen(Address::of_config_file(file));
        }
        // Starting the embedded broker changes the settings, and callers know only those in the file.
        let mqtt_address = Address::of_mqtt_settings(&mqtt);
        mqtt::start_embedded_broker(&mut mqtt).await?;
        tokio::spawn(critical_task("the pause detector", watch_for_pauses()));
        server.listen(mqtt_address);
        let page = match web.clone() {
            Some(web) => {
                let tools = make_tools(bridge.clone(), data.clone(), is_editable);
                Some(web::start(web, mqtt.base_topic.clone(), bridge.clone(), tools).await?)
            }
            None => None,
        };
        if let Some(address) = page {
            tracing::info!("the status page is at http://{address}/");
        }
        let mut writers = Vec::new();
        let mut state_file = None;
        if let Some(data) = &data {
            writers.push(start_record_store(data, record_limit.0, &bridge));
            let file = StateFile::open(data.state_file.clone(), &devices);
            bridge.restore(file.restored(&data.configuration));
            state_file = Some(file);
            let folder = SettingsFolder::of(data);
            folder.recall_new_devices(&devices, &bridge);
            let serve = |stopped| settings_history::serve(folder, bridge.clone(), stopped);
            writers.push(spawn_writer("the keeper of settings", serve));
        }
        access.enforce(&bridge);
        let mut lines = Lines::new(bridge.clone());
        lines.set_transcript_sink(sink);
        lines.apply(devices).await;
        // The writer starts only now that each device has dropped the state that it could not trust. Any sooner, that
        // state would be written back.
        if let Some(file) = state_file {
            writers.push(spawn_writer("the state file's writer", |stopped| file.serve(bridge.clone(), stopped)));
        }
        if let Some(data) = data.as_ref().filter(|_| page.is_some()) {
            let file = CauseFile::open(data.causes(), &bridge);
            writers.push(spawn_writer("the writer of causes", |stopped| file.serve(bridge.clone(), stopped)));
        }
        let page_url = web.zip(page).and_then(|(web, address)| web.external_url(address));
        let topics = Topics { page_url, ..Topics::new(&mqtt.base_topic, home_assistant) };
        let uplink = Uplink::new(&mqtt, topics, bridge.clone(), online)?;
        let (stop_session, stopped) = oneshot::channel();
        let session = tokio::spawn(critical_task("the MQTT session", uplink.serve(async { _ = stopped.await })));
        server.mark_started();
        Ok(Self { bridge, lines, reload_callers, session, stop_session, writers, mqtt, page })
    }

    /// Stops all tasks. The lines stop first, so that the result of every command can still be published.
    pub async fn stop(self) {
        drop(self.reload_callers);
        self.lines.stop().await;
        drop(self.stop_session);
        _ = self.session.await;
        for Writer { stop, task } in self.writers {
            drop(stop);
            _ = task.await;
        }
    }
}
