//! The socket on which `fieldbridge settings` reaches the running bridge, which holds the device's port.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::local_socket::{Socket, is_privileged};
use crate::bridge::Bridge;
use crate::bridge::copy::{Copier, Restore, SavedSettings};
use crate::util::{run_blocking, vital};

const LONGEST_MESSAGE: u64 = 4 << 20;
const REQUEST_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Deserialize, Serialize)]
pub enum Work {
    Save,
    Compare(SavedSettings),
    Restore(SavedSettings),
}

#[derive(Deserialize, Serialize)]
pub enum Answer {
    Saved(Box<SavedSettings>),
    Compared { is_same: bool },
}

#[derive(Deserialize, Serialize)]
enum Message {
    Progress(String),
    End(Result<Answer, String>),
}

fn socket(file: &Path) -> Socket {
    Socket::of_file(file, "settings")
}

fn as_line(message: &impl Serialize) -> Vec<u8> {
    [serde_json::to_vec(message).unwrap_or_default(), vec![b'\n']].concat()
}

pub async fn perform(
    bridge: &Bridge,
    device: &str,
    work: &Work,
    tell: &(dyn Fn(String) + Send + Sync),
) -> Result<Answer, String> {
    let copier = Copier::new(bridge, device)?;
    let is_same = match work {
        Work::Save => return Ok(Answer::Saved(Box::new(copier.save().await?))),
        Work::Compare(file) => Restore::new(copier, file, tell)?.compare().await?,
        Work::Restore(file) => Restore::new(copier, file, tell)?.write().await?,
    };
    Ok(Answer::Compared { is_same })
}

async fn answer(caller: UnixStream, bridge: Arc<Bridge>) {
    let is_allowed = is_privileged(&caller);
    let (reader, mut writer) = caller.into_split();
    if !is_allowed {
        _ = writer.try_write(&as_line(&Message::End(Err(
            "only root and the bridge's own user may do this; use sudo".into()
        ))));
        return;
    }
    let mut lines = BufReader::new(reader.take(LONGEST_MESSAGE)).lines();
    let Ok(Ok(Some(request))) = timeout(REQUEST_PATIENCE, lines.next_line()).await else { return };
    let parsed = run_blocking(move || serde_json::from_str::<(String, Work)>(&request)).await;
    let Ok((device, work)) = parsed else { return };
    // It holds a few lines for each setting at most.
    let (outbox, mut messages) = tokio::sync::mpsc::unbounded_channel();
    let working = async move {
        let end = perform(&bridge, &device, &work, &|line| _ = outbox.send(Message::Progress(line))).await;
        _ = outbox.send(Message::End(end));
    };
    let writing = async {
        while let Some(message) = messages.recv().await {
            _ = writer.write_all(&as_line(&message)).await;
        }
    };
    tokio::select! {
        _ = async { tokio::join!(working, writing) } => {}
        // The caller has been interrupted, and nothing more may be written in its name.
        _ = lines.next_line() => {}
    }
}

/// The running bridge's side.
pub fn accept_callers(file: &Path, bridge: Arc<Bridge>) {
    tokio::spawn(vital("the socket for settings", socket(file).serve(move |caller| answer(caller, bridge.clone()))));
}

/// The caller's side. It is `None` if no bridge runs with this file.
pub async fn ask(file: &Path, device: &str, work: &Work, tell: impl Fn(String)) -> Option<Result<Answer, String>> {
    let mut bridge = socket(file).connect().await.ok()?;
    _ = bridge.write_all(&as_line(&(device, work))).await;
    let mut lines = BufReader::new(bridge.take(LONGEST_MESSAGE)).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        match serde_json::from_str(&line) {
            Ok(Message::Progress(line)) => tell(line),
            Ok(Message::End(end)) => return Some(end),
            Err(_) => break,
        }
    }
    Some(Err("the bridge stopped before the end; run this again".into()))
}
