//! The page's edits. Each is checked with the whole configuration, written, and then applied as any reload is.

mod secrets;
mod connection_test;

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use serde_json::{Map, Value as Json, json};
use tokio::sync::{Mutex, Semaphore, oneshot};

use super::scan;
use crate::bridge::{Bridge, DeviceSettings, OWN_ID, Order, Payload, RELOAD, ReplyTo, Verb};
use crate::config::{self, Config, DataPaths, Entries, PageFile};
use crate::daemon::durable::replace_privately;
use crate::families::built_in_models;
use crate::line::Port;
use crate::model::{ConfigError, Point, find_row, is_name, quoted};
use crate::util::run_parsing;
use crate::web::{self, Edit, EditRequest, EditError, EditReply};

const MOST_UNDER_WAY: usize = 8;

/// The devices before the last change, and their revision after it.
type LastChange = Option<(Entries, String)>;

/// What is left to do once an edit has been checked and perhaps written.
enum NextStep {
    Try(Box<DeviceSettings>),
    Confirm { vanishing: Vec<String> },
    Reload { warnings: Vec<String> },
}

pub struct Editor {
    bridge: Arc<Bridge>,
    data: DataPaths,
    file: PageFile,
    /// Keyed, so that a revision says nothing of a password.
    revisions: RandomState,
    /// Held throughout an edit.
    last_change: Arc<Mutex<LastChange>>,
    /// An edit goes on when its browser has left, so the limit on connections does not bound those that wait.
    places: Semaphore,
}

fn mistake(field: &str, message: impl Into<String>) -> EditError {
    EditError::Invalid { field: Some(field.into()), message: message.into() }
}

/// At its field if it lies in this device.
fn placed(mistake: ConfigError, id: &str) -> EditError {
    let path = mistake.path();
    let field = match path.strip_prefix(&format!("devices.{id}")) {
        Some("") => Some(""),
        rest => rest.and_then(|rest| rest.strip_prefix('.')),
    };
    EditError::Invalid {
        field: field.map(str::to_owned),
        message: if field.is_some() { mistake.message } else { mistake.to_string() },
    }
}

/// YAML would take this key for a merge, which could bring in any other.
fn has_merge_key(json: &Json) -> bool {
    match json {
        Json::Object(keys) => keys.iter().any(|(key, value)| key == "<<" || has_merge_key(value)),
        Json::Array(items) => items.iter().any(has_merge_key),
        _ => false,
    }
}

/// Whether Home Assistant's entity for a point is still the same one under new settings.
fn outlasts(shown: &Point, old: &DeviceSettings, new: &DeviceSettings) -> bool {
    let Some((_, point)) = find_row(&new.catalog, &shown.name).filter(|_| old.family == new.family) else {
        return false;
    };
    let (before, after) = (old.options.of(&point).unwrap_or_default(), new.options.of(&point).unwrap_or_default());
    let platform = |options: &crate::model::PointOptions| {
        (options.appearance.filter(|it| it.name() != "switch"), options.read_only == Some(true))
    };
    after.enabled.unwrap_or(!point.optional || before.enabled.is_none())
        && (!point.writable() || platform(&before) == platform(&after))
}

impl Editor {
    pub fn new(bridge: Arc<Bridge>, data: DataPaths) -> Self {
        let file = data.page_file();
        let places = Semaphore::new(MOST_UNDER_WAY);
        Self { bridge, data, file, revisions: RandomState::new(), last_change: Arc::default(), places }
    }

    fn entries(&self) -> Result<Entries, EditError> {
        let bytes = self.file.read().map_err(EditError::Failure)?;
        self.file.entries(&bytes).map_err(|mistake| EditError::Failure(mistake.to_string()))
    }

    fn revision(&self, json: &impl serde::Serialize) -> String {
        format!("{:016x}", self.revisions.hash_one(json!(json).to_string()))
    }

    fn expect_revision(&self, id: &str, entries: &Entries, revision: Option<&String>) -> Result<(), EditError> {
        match (entries.get(id).map(|keys| self.revision(keys)), revision) {
            (present, given) if present.as_ref() == given => Ok(()),
            (Some(_), None) => Err(mistake("", "there is a device with this id already; choose another")),
            _ => Err(EditError::Conflict(format!(
                "{} has been changed elsewhere meanwhile, so nothing was saved; open it again",
                quoted(id)
            ))),
        }
    }

    fn with_device(&self, entries: &Entries, id: &str, keys: Map<String, Json>) -> Result<Entries, EditError> {
        let keys = Json::from(secrets::with_secrets(keys, entries.get(id))?);
        if !is_name(id) {
            return Err(mistake("", "an id is made of A-Z a-z 0-9 _ -; put any other text in `name`"));
        }
        if has_merge_key(&keys) {
            return Err(EditError::Invalid { field: None, message: "no key can be `<<`".into() });
        }
        let mut entries = entries.clone();
        entries.insert(id.into(), keys);
        Ok(entries)
    }

    /// The configuration as it would be.
    fn check(&self, draft: &Entries, present: &Entries, id: &str) -> Result<Config, EditError> {
        let text = self.file.print(draft);
        let config = Config::reload(&self.data, Some(text.as_bytes())).map_err(|mistake| placed(mistake, id))?;
        let port_of = |entries: &Entries| entries.get(id).map(|keys| keys["port"].clone());
        let port = config.devices.iter().find(|device| *device.station.id == *id).map(|device| &device.line.port);
        match port {
            // One that stays may be unplugged just now.
            Some(Port::Serial(path))
                if port_of(draft) != port_of(present) && !scan::is_serial_port(Path::new(path)) =>
            {
                Err(mistake("port", "it is not a serial port of this machine; plug it in, and choose it from the list"))
            }
            _ => Ok(config),
        }
    }

    fn vanishing(&self, config: &Config) -> Vec<String> {
        let mut names = Vec::new();
        for outline in self.bridge.descriptions() {
            let (old, new) =
                (self.bridge.settings_of(&outline.id), config.devices.iter().find(|it| it.station.id == outline.id));
            match old.as_ref().zip(new) {
                Some((old, new)) => {
                    let gone = outline.points.iter().filter(|point| !outlasts(point, old, new));
                    names.extend(gone.map(|point| format!("{} {}", outline.name, point.label)));
                }
                None => names.push(format!("{}, with its {} entities", outline.name, outline.points.len())),
            }
        }
        names
    }

    fn write(&self, entries: &Entries) -> Result<(), EditError> {
        let text = self.file.print(entries);
        if text.len() as u64 > config::LARGEST_FILE {
            return Err(EditError::Failure(
                "the page's devices would be over the limit of 2 MiB, so nothing has changed".into(),
            ));
        }
        replace_privately(&self.file.path, text.as_bytes()).map_err(|error| {
            let advice = "make room or its folder writable, or name another with `state_file`";
            EditError::Failure(format!(
                "cannot write {}: {error}. Nothing has changed; {advice}",
                self.file.path.display()
            ))
        })
    }

    async fn reload(&self) -> Result<(), EditError> {
        let (reply, result) = oneshot::channel();
        self.bridge.submit(Order {
            reply: Some(ReplyTo::Caller(reply)),
            ..Order::new(OWN_ID, RELOAD, Verb::Set, Payload::parse(b"PRESS"))
        });
        let result = result.await.unwrap_or_default();
        if result["ok"] == true {
            return Ok(());
        }
        Err(EditError::Failure(format!(
            "it is saved, but takes another reload: {}",
            result["message"].as_str().unwrap_or("the bridge is stopping")
        )))
    }

    async fn perform(self: Arc<Self>, request: EditRequest, by: String) -> Result<EditReply, EditError> {
        let crowded =
            |_| EditError::Conflict(format!("{MOST_UNDER_WAY} other edits are under way; try again in a moment"));
        let _place = self.places.try_acquire().map_err(crowded)?;
        let mut last_change = self.last_change.clone().lock_owned().await;
        let editor = self.clone();
        let (next_step, _held_to_the_end) = run_parsing(move || {
            let next_step = editor.check_and_write(request, &by, &mut last_change);
            (next_step, last_change)
        })
        .await;
        match next_step? {
            NextStep::Try(device) => Ok(connection_test::try_device(&self.bridge, *device).await),
            NextStep::Confirm { vanishing } => Ok(EditReply::Vanishing(vanishing)),
            NextStep::Reload { warnings } => self.reload().await.map(|()| EditReply::Saved { warnings }),
        }
    }

    /// This takes as long as reading the whole configuration does, so it is for the parsing thread.
    fn check_and_write(
        &self,
        EditRequest { edit, revision, confirmed }: EditRequest,
        by: &str,
        last_change: &mut LastChange,
    ) -> Result<NextStep, EditError> {
        let present = self.entries()?;
        let (draft, id, deed) = match edit {
            Edit::Test { id, keys } => {
                let config = self.check(&self.with_device(&present, &id, keys)?, &present, &id)?;
                let device = config.devices.into_iter().find(|device| *device.station.id == id);
                let device = device.ok_or_else(|| mistake("", "it has no keys"))?;
                tracing::info!("trying {} from the page, for {by}", device.line.port);
                return Ok(NextStep::Try(Box::new(device)));
            }
            Edit::Save { id, keys } => {
                self.expect_revision(&id, &present, revision.as_ref())?;
                let deed = format!("`{id}` is {}", if present.contains_key(&id) { "changed" } else { "added" });
                (self.with_device(&present, &id, keys)?, id, deed)
            }
            Edit::Remove { id } => {
                self.expect_revision(&id, &present, revision.as_ref())?;
                let mut draft = present.clone();
                draft
                    .shift_remove(&id)
                    .ok_or_else(|| mistake("", "the page has not added this device, so it cannot remove it"))?;
                (draft, String::new(), format!("`{id}` is removed"))
            }
            Edit::Undo => {
                let last = last_change
                    .as_ref()
                    .filter(|(_, after)| *after == self.revision(&present) && Some(after) == revision.as_ref());
                let (before, _) = last.ok_or_else(|| {
                    EditError::Conflict("that change is no longer the last, so it was not undone".into())
                })?;
                (before.clone(), String::new(), "the last change is undone".into())
            }
        };
        let config = self.check(&draft, &present, &id)?;
        let vanishing = self.vanishing(&config);
        if !confirmed && !vanishing.is_empty() {
            return Ok(NextStep::Confirm { vanishing });
        }
        self.write(&draft)?;
        tracing::info!("{deed} on the page, by {by}");
        *last_change = Some((present, self.revision(&self.entries()?)));
        let is_own = |warning: &String| {
            warning.strip_prefix(&format!("devices.{id}")).is_some_and(|rest| rest.starts_with(['.', ':']))
        };
        Ok(NextStep::Reload { warnings: config.warnings.into_iter().filter(is_own).collect() })
    }

    /// Those that are built in, and the files beside the configuration that say that they are descriptions.
    fn models(&self) -> Json {
        let folder = Path::new(".").join(self.file.configuration.parent().unwrap_or(Path::new("")));
        let files =
            folder.read_dir().into_iter().flatten().flatten().filter_map(|file| file.file_name().into_string().ok());
        let files = files.filter(|name| name.ends_with(".yaml") || name.ends_with(".yml")).take(100);
        let model = |name: String| {
            let description = config::DescriptionFile::load(&name, &folder).ok()?.description;
            Some(json!({"name": name, "type": description.family(), "title": description.about()[0]}))
        };
        built_in_models().map(|(name, ..)| name.to_owned()).chain(files).filter_map(model).collect()
    }
}

impl web::Editor for Editor {
    fn overview(&self) -> Result<Json, EditError> {
        let entries = self.entries()?;
        let shown = |keys: &Json| json!({"keys": secrets::without_secrets(keys), "has_password": keys.get("password").is_some(), "revision": self.revision(keys)});
        let revision = self.revision(&entries);
        Ok(json!({
            "devices": entries.iter().map(|(id, keys)| (id, shown(keys))).collect::<Json>(),
            "can_undo": self.last_change.try_lock().is_ok_and(|last| last.as_ref().is_some_and(|(_, after)| *after == revision)),
            "revision": revision,
            "ports": scan::serial_ports().unwrap_or_default().into_iter().map(|(stable, _)| stable).collect::<Json>(),
            "models": self.models(),
            "schema": config::schema(),
        }))
    }

    fn download(&self) -> Result<String, EditError> {
        let devices: Json = self.entries()?.iter().map(|(id, keys)| (id, secrets::without_secrets(keys))).collect();
        Ok(format!("# Passwords are left out, and tags are masked.\n{}", config::print(&json!({"devices": devices}))))
    }

    fn edit(
        self: Arc<Self>,
        request: EditRequest,
        by: String,
    ) -> Pin<Box<dyn Future<Output = Result<EditReply, EditError>> + Send>> {
        Box::pin(self.perform(request, by))
    }
}
