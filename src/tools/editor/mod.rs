//! Carries out the edits that are made on the status page.
//!
//! Each edit is validated together with the whole configuration, written to the page's own file of devices, and then
//! applied by an ordinary reload.

mod backup;
mod connection_test;
mod models;
mod secrets;
mod validation;
mod vanishing;

use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Value as Json, json};
use tokio::sync::{Mutex, Semaphore, oneshot};

use super::scan;
use crate::bridge::{Bridge, CommandRequest, DeviceSettings, OWN_ID, Payload, RELOAD, ReplyTo, Verb};
use crate::config::{self, DataPaths, PageDevices, PageFile};
use crate::daemon::durable::replace_privately;
use crate::model::quoted;
use crate::util::run_parsing;
use crate::web::{self, Edit, EditError, EditReply, EditRequest};
use validation::{check_draft, invalid_id, with_device};

/// An edit goes on when its browser has disconnected, so the limit on connections does not limit the edits that wait.
const MAX_PENDING_EDITS: usize = 8;

/// The keys of one device, as they go into the configuration.
type Keys = serde_json::Map<String, Json>;

/// What an undo needs to know of the last change.
struct LastChange {
    devices_before: PageDevices,
    /// The change can be undone only while the devices still have this revision.
    revision_after: String,
}

/// The page's devices as an edit would leave them.
struct Draft {
    devices: PageDevices,
    /// The id of the device that is saved, whose errors and warnings are shown in the form. It is empty for a removal
    /// and for an undo.
    saved_id: String,
    /// What the log says of the edit.
    summary: String,
}

/// What remains to be done once an edit has been validated and perhaps written.
enum NextStep {
    TestConnection(Box<DeviceSettings>),
    AskForConfirmation { vanishing: Vec<String> },
    Reload { warnings: Vec<String> },
}

pub struct Editor {
    bridge: Arc<Bridge>,
    data: DataPaths,
    file: PageFile,
    /// A revision is a hash of the keys. The hasher has a random key, so that a revision reveals nothing of a password.
    revision_hasher: RandomState,
    /// This lock is held throughout an edit, so that edits run one at a time.
    last_change: Arc<Mutex<Option<LastChange>>>,
    pending_edits: Semaphore,
    backups: backup::Downloads,
}

impl Editor {
    pub fn new(bridge: Arc<Bridge>, data: DataPaths) -> Self {
        Self {
            bridge,
            file: data.page_file(),
            data,
            revision_hasher: RandomState::new(),
            last_change: Arc::default(),
            pending_edits: Semaphore::new(MAX_PENDING_EDITS),
            backups: backup::Downloads::default(),
        }
    }

    fn read_devices(&self) -> Result<PageDevices, EditError> {
        let bytes = self.file.read().map_err(EditError::Failure)?;
        self.file.entries(&bytes).map_err(|error| EditError::Failure(error.to_string()))
    }

    fn write_devices(&self, devices: &PageDevices) -> Result<(), EditError> {
        let text = self.file.print(devices);
        if text.len() as u64 > config::MAX_FILE_SIZE {
            let message = "the page's devices would be over the limit of 2 MiB, so nothing has changed";
            return Err(EditError::Failure(message.into()));
        }
        replace_privately(&self.file.path, text.as_bytes()).map_err(|error| {
            let path = self.file.path.display();
            let advice = "make room or its folder writable, or name another with `state_file`";
            EditError::Failure(format!("cannot write {path}: {error}. Nothing has changed; {advice}"))
        })
    }

    /// Returns the revision of one device's keys, or of all devices.
    fn revision(&self, content: &impl serde::Serialize) -> String {
        format!("{:016x}", self.revision_hasher.hash_one(json!(content).to_string()))
    }

    /// Checks that a device is still as the user has seen it. A device that does not exist has no revision.
    fn check_revision(&self, id: &str, devices: &PageDevices, seen: Option<&str>) -> Result<(), EditError> {
        let current = devices.get(id).map(|keys| self.revision(keys));
        if current.as_deref() == seen {
            Ok(())
        } else if seen.is_none() {
            Err(invalid_id("there is a device with this id already; choose another"))
        } else {
            let id = quoted(id);
            let message = format!("{id} has been changed elsewhere meanwhile, so nothing was saved; open it again");
            Err(EditError::Conflict(message))
        }
    }

    async fn run_edit(self: Arc<Self>, request: EditRequest, client_name: String) -> Result<EditReply, EditError> {
        let Ok(_permit) = self.pending_edits.try_acquire() else {
            let message = format!("{MAX_PENDING_EDITS} other edits are under way; try again in a moment");
            return Err(EditError::Conflict(message));
        };
        let mut last_change = self.last_change.clone().lock_owned().await;
        let editor = self.clone();
        // The thread hands the lock back, so that the lock is held until the reload or the test has ended too.
        let (next_step, _lock) = run_parsing(move || {
            let next_step = editor.validate_and_write(request, &client_name, &mut last_change);
            (next_step, last_change)
        })
        .await;
        match next_step? {
            NextStep::TestConnection(device) => Ok(connection_test::run(&self.bridge, *device).await),
            NextStep::AskForConfirmation { vanishing } => Ok(EditReply::Vanishing(vanishing)),
            NextStep::Reload { warnings } => {
                self.reload().await?;
                Ok(EditReply::Saved { warnings })
            }
        }
    }

    /// Does the blocking part of an edit. It parses the whole configuration, so it must run on the parsing thread.
    fn validate_and_write(
        &self,
        EditRequest { edit, revision, confirmed }: EditRequest,
        client_name: &str,
        last_change: &mut Option<LastChange>,
    ) -> Result<NextStep, EditError> {
        let current = self.read_devices()?;
        let seen = revision.as_deref();
        let draft = match edit {
            Edit::Test { id, keys } => {
                let device = self.device_to_test(&current, &id, keys)?;
                tracing::info!("trying {} from the page, for {client_name}", device.line.port);
                return Ok(NextStep::TestConnection(Box::new(device)));
            }
            Edit::Save { id, keys } => self.draft_save(&current, id, keys, seen)?,
            Edit::Remove { id } => self.draft_removal(&current, &id, seen)?,
            Edit::Undo => self.draft_undo(&current, last_change.as_ref(), seen)?,
        };
        let config = check_draft(&self.data, &self.file, &draft.devices, &current, &draft.saved_id)?;
        let vanishing = vanishing::entities(&self.bridge, &config);
        if !confirmed && !vanishing.is_empty() {
            return Ok(NextStep::AskForConfirmation { vanishing });
        }
        self.write_devices(&draft.devices)?;
        tracing::info!("{} on the page, by {client_name}", draft.summary);
        let revision_after = self.revision(&self.read_devices()?);
        *last_change = Some(LastChange { devices_before: current, revision_after });
        let mut warnings = config.warnings;
        warnings.retain(|warning| is_about_device(warning, &draft.saved_id));
        Ok(NextStep::Reload { warnings })
    }

    fn device_to_test(&self, current: &PageDevices, id: &str, keys: Keys) -> Result<DeviceSettings, EditError> {
        let devices = with_device(current, id, keys)?;
        let config = check_draft(&self.data, &self.file, &devices, current, id)?;
        let device = config.devices.into_iter().find(|device| *device.station.id == *id);
        device.ok_or_else(|| invalid_id("the device has no keys"))
    }

    fn draft_save(
        &self,
        current: &PageDevices,
        id: String,
        keys: Keys,
        seen: Option<&str>,
    ) -> Result<Draft, EditError> {
        self.check_revision(&id, current, seen)?;
        let summary = format!("`{id}` is {}", if current.contains_key(&id) { "changed" } else { "added" });
        Ok(Draft { devices: with_device(current, &id, keys)?, saved_id: id, summary })
    }

    fn draft_removal(&self, current: &PageDevices, id: &str, seen: Option<&str>) -> Result<Draft, EditError> {
        self.check_revision(id, current, seen)?;
        if !current.contains_key(id) {
            return Err(invalid_id("the page has not added this device, so it cannot remove it"));
        }
        let mut devices = current.clone();
        devices.shift_remove(id);
        Ok(Draft { devices, saved_id: String::new(), summary: format!("`{id}` is removed") })
    }

    fn draft_undo(
        &self,
        current: &PageDevices,
        last: Option<&LastChange>,
        seen: Option<&str>,
    ) -> Result<Draft, EditError> {
        let revision = self.revision(current);
        match last {
            Some(last) if last.revision_after == revision && seen == Some(&revision) => Ok(Draft {
                devices: last.devices_before.clone(),
                saved_id: String::new(),
                summary: "the last change is undone".into(),
            }),
            _ => Err(EditError::Conflict("that change is no longer the last, so it was not undone".into())),
        }
    }

    /// No undo is offered while an edit is running.
    fn can_undo(&self, current_revision: &str) -> bool {
        let Ok(last_change) = self.last_change.try_lock() else { return false };
        last_change.as_ref().is_some_and(|last| last.revision_after == current_revision)
    }

    async fn reload(&self) -> Result<(), EditError> {
        let (reply, result) = oneshot::channel();
        let request = CommandRequest::new(OWN_ID, RELOAD, Verb::Set, Payload::parse(b"PRESS"));
        self.bridge.submit(CommandRequest { reply: Some(ReplyTo::Page(reply)), ..request });
        let result = result.await.unwrap_or_default();
        if result["ok"] == true {
            return Ok(());
        }
        let reason = result["message"].as_str().unwrap_or("the bridge is stopping");
        Err(EditError::Failure(format!("the change is saved, but takes another reload to apply: {reason}")))
    }
}

/// Whether a warning about the configuration begins with the path of this device.
fn is_about_device(warning: &str, id: &str) -> bool {
    warning.strip_prefix(&format!("devices.{id}")).is_some_and(|rest| rest.starts_with(['.', ':']))
}

impl web::Editor for Editor {
    fn overview(&self) -> Result<Json, EditError> {
        let devices = self.read_devices()?;
        let device_json = |keys: &Json| {
            json!({
                "keys": secrets::remove(keys),
                "has_password": keys.get("password").is_some(),
                "revision": self.revision(keys),
            })
        };
        let revision = self.revision(&devices);
        Ok(json!({
            "devices": devices.iter().map(|(id, keys)| (id, device_json(keys))).collect::<Json>(),
            "can_undo": self.can_undo(&revision),
            "revision": revision,
            "ports": scan::stable_port_names(),
            "models": models::list(&self.file.configuration),
            "schema": config::schema(),
        }))
    }

    fn backup(&self) -> Result<Bytes, EditError> {
        self.backups.make(&self.bridge, &self.data)
    }

    fn download(&self) -> Result<String, EditError> {
        let devices: Json = self.read_devices()?.iter().map(|(id, keys)| (id, secrets::remove(keys))).collect();
        let yaml = config::print(&json!({"devices": devices}));
        Ok(format!("# Passwords are left out, and tags are masked.\n{yaml}"))
    }

    fn edit(
        self: Arc<Self>,
        request: EditRequest,
        client_name: String,
    ) -> Pin<Box<dyn Future<Output = Result<EditReply, EditError>> + Send>> {
        Box::pin(self.run_edit(request, client_name))
    }
}
