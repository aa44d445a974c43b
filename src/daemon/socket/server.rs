//! The bridge's side of the local socket.
//!
//! Each connection has a task of its own, so a slow caller, a reload or a restore never delays a health check.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines, Take};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::address::Address;
use super::protocol::{MAX_SETTINGS_BYTES, Reply, Request, encode};
use crate::bridge::Bridge;
use crate::bridge::backup::SettingsTask;
use crate::config::DataPaths;
use crate::daemon::settings_history::or_stored_copy;
use crate::daemon::site_backup::Source;
use crate::model::Outcome;
use crate::mqtt::OnlineFlag;
use crate::util::{critical_task, run_blocking};

const TASK_NAME: &str = "the local socket";
const BIND_RETRY_INTERVAL: Duration = Duration::from_secs(10);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_QUEUED_RELOADS: usize = 8;
/// A longer request is parsed on another thread, so that it does not delay the lines.
const MAX_INLINE_REQUEST_BYTES: usize = 1024;

type RequestReader = Lines<BufReader<Take<OwnedReadHalf>>>;

pub struct Server {
    bridge: Arc<Bridge>,
    online: OnlineFlag,
    reloads: mpsc::Sender<ReloadCaller>,
    has_started: AtomicBool,
    data: Option<DataPaths>,
}

/// A `fieldbridge reload` that is waiting for its reply.
pub struct ReloadCaller(OwnedWriteHalf);

impl ReloadCaller {
    pub async fn reply(self, outcome: Outcome) {
        let result = match outcome.error {
            Some((_, message)) => Err(message),
            None => Ok(outcome.reply.unwrap_or_default()),
        };
        send_final_reply(self.0, Reply::Reload(result)).await;
    }
}

impl Server {
    /// Also returns the queue of callers that ask for a reload, which the main loop must serve.
    pub fn new(
        bridge: Arc<Bridge>,
        online: OnlineFlag,
        data: Option<DataPaths>,
    ) -> (Arc<Self>, mpsc::Receiver<ReloadCaller>) {
        let (reloads, reload_callers) = mpsc::channel(MAX_QUEUED_RELOADS);
        let server = Self { bridge, online, reloads, has_started: AtomicBool::new(false), data };
        (Arc::new(server), reload_callers)
    }

    /// Accepts connections at `address` from now on.
    pub fn listen(self: &Arc<Self>, address: Address) {
        tokio::spawn(critical_task(TASK_NAME, self.clone().accept_connections(address)));
    }

    /// Records that the devices are set up. Until then, a request for their settings gets [`Reply::Starting`].
    pub fn mark_started(&self) {
        self.has_started.store(true, Ordering::Relaxed);
    }

    async fn accept_connections(self: Arc<Self>, address: Address) {
        loop {
            // A second copy of the bridge gets the address only after the first has stopped.
            if let Ok(listener) = address.bind().await {
                while let Ok((stream, _)) = listener.accept().await {
                    tokio::spawn(critical_task(TASK_NAME, self.clone().handle_connection(stream)));
                }
            }
            tokio::time::sleep(BIND_RETRY_INTERVAL).await;
        }
    }

    async fn handle_connection(self: Arc<Self>, stream: UnixStream) {
        let is_privileged = is_privileged(&stream);
        let (reader, writer) = stream.into_split();
        // Anybody on this machine can connect, but an unprivileged caller may only ask for the health. Its request
        // is not even read, so it cannot make the bridge keep connections open or buffer input.
        if !is_privileged {
            return send_final_reply(writer, self.health()).await;
        }
        let mut reader = BufReader::new(reader.take(MAX_SETTINGS_BYTES)).lines();
        match read_request(&mut reader).await {
            Some(Request::Health) => send_final_reply(writer, self.health()).await,
            Some(Request::Reload) => self.queue_reload(writer).await,
            Some(Request::BackupSource) => self.send_backup_source(writer).await,
            Some(Request::Settings { device, task }) => {
                tokio::select! {
                    () = self.handle_settings(&device, &task, writer) => {}
                    // The caller was interrupted, so nothing more may be written to the device on its behalf.
                    _ = reader.next_line() => {}
                }
            }
            None => {}
        }
    }

    fn health(&self) -> Reply {
        let outage = match self.bridge.broker_outage() {
            None if !self.online.get() => Some("see the bridge's log".to_owned()),
            outage => outage,
        };
        Reply::Health { outage }
    }

    async fn queue_reload(&self, writer: OwnedWriteHalf) {
        if let Err(error) = self.reloads.try_send(ReloadCaller(writer)) {
            let ReloadCaller(writer) = error.into_inner();
            let message = "the bridge is stopping, or busy with other reloads; try again";
            send_final_reply(writer, Reply::Reload(Err(message.into()))).await;
        }
    }

    async fn send_backup_source(self: Arc<Self>, mut writer: OwnedWriteHalf) {
        let reply = run_blocking(move || {
            let source = self.data.as_ref().map(|data| Source::of_running_bridge(&self.bridge, data));
            encode(&Reply::BackupSource(source.map(Box::new)))
        });
        _ = timeout(REQUEST_TIMEOUT, writer.write_all(&reply.await)).await;
    }

    async fn handle_settings(&self, device: &str, task: &SettingsTask, mut writer: OwnedWriteHalf) {
        if !self.has_started.load(Ordering::Relaxed) {
            return send_final_reply(writer, Reply::Starting).await;
        }
        // The channel needs no bound, because a task reports at most a few lines for each setting.
        let (sender, mut replies) = mpsc::unbounded_channel();
        let run_task = async move {
            let on_progress = |text| _ = sender.send(Reply::Progress(text));
            let result = task.run(&self.bridge, device, &on_progress).await;
            let result = or_stored_copy(task, result, self.data.as_ref(), self.bridge.settings_of(device)).await;
            _ = sender.send(Reply::Settings(result));
        };
        let write_replies = async {
            while let Some(reply) = replies.recv().await {
                _ = writer.write_all(&encode(&reply)).await;
            }
        };
        tokio::join!(run_task, write_replies);
    }
}

/// Whether the caller is root or the bridge's own user.
fn is_privileged(stream: &UnixStream) -> bool {
    let own_user = rustix::process::geteuid().as_raw();
    stream.peer_cred().is_ok_and(|caller| caller.uid() == 0 || caller.uid() == own_user)
}

async fn read_request(reader: &mut RequestReader) -> Option<Request> {
    let Ok(Ok(Some(line))) = timeout(REQUEST_TIMEOUT, reader.next_line()).await else { return None };
    let is_short = line.len() <= MAX_INLINE_REQUEST_BYTES;
    let parse = move || serde_json::from_str(&line).ok();
    if is_short { parse() } else { run_blocking(parse).await }
}

/// Sends a reply and closes the connection. A caller that does not read loses the reply.
async fn send_final_reply(mut writer: OwnedWriteHalf, reply: Reply) {
    _ = timeout(WRITE_TIMEOUT, writer.write_all(&encode(&reply))).await;
}

#[cfg(test)]
mod tests {
    use super::super::client::{RequestError, send_request};
    use super::*;
    use crate::bridge::Settings;

    #[tokio::test]
    async fn neither_a_silent_caller_nor_a_pending_reload_delays_other_requests() {
        let folder = tempfile::tempdir().unwrap();
        let address = || Address::of_config_file(&folder.path().join("bridge.yaml"));
        let send = async |request| send_request(&address(), &request, drop).await;
        let save = || Request::Settings { device: "tank".into(), task: Box::new(SettingsTask::Save) };
        assert!(matches!(send(Request::Health).await, Err(RequestError::NotRunning)));

        let bridge =
            Bridge::new(Settings { event_expiry: Duration::ZERO, tag_expiry: Duration::ZERO, has_status_page: false });
        let (server, mut reload_callers) = Server::new(bridge, OnlineFlag::default(), None);
        server.listen(address());
        tokio::task::yield_now().await;
        let _silent_caller = address().connect().await.unwrap();

        let while_reloading = async {
            let caller = reload_callers.recv().await.unwrap();
            assert!(matches!(send(Request::Health).await, Ok(Reply::Health { outage: Some(_) })));
            assert!(matches!(send(save()).await, Ok(Reply::Starting)));
            server.mark_started();
            assert!(matches!(send(save()).await, Ok(Reply::Settings(Err(message))) if message.contains("no device")));
            caller.reply(Outcome { reply: Some("reloaded".into()), ..Outcome::OK }).await;
        };
        let (reply, ()) = tokio::join!(send(Request::Reload), while_reloading);
        assert!(matches!(reply, Ok(Reply::Reload(Ok(report))) if report == "reloaded"));
    }
}
