//! From a file's bytes to validated settings, with errors that name the place.

mod common_mistakes;
mod data;
mod description_file;
mod devices;
pub mod import;
mod points;
mod saved_settings;
mod schema;
#[cfg(test)]
mod tests;
mod warnings;
mod yaml;

use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::{Value as Json, json};

pub use crate::families::Described;
pub use data::{Choice, DataPaths, DataRequest, Owners};
pub use description_file::DescriptionFile;
pub use devices::connection::read_connection;
pub use devices::page_file::{Entries, PageFile};
pub use saved_settings::{load_saved_settings, print_saved_settings};
pub use schema::{description_schema, schema};
pub use yaml::parser::print;

use crate::bridge::DeviceSettings;
use crate::model::{ConfigError, Size};
use crate::{mqtt, web};
use warnings::Warnings;
use yaml::document::{Document, read_yaml};
use yaml::reader::{Reader, is_anchor_key};

pub const LARGEST_FILE: u64 = 2 << 20;
const USUAL_RECORD_LIMIT: Size = Size(64 << 20);
/// A key of `mqtt` that has no effect. Users' files have it, so it is no error.
const RETAINED_COMMANDS: &str = "retained_commands";
const BLOCK_FORMS: [(&str, &str); 4] = [
    ("mqtt", "`mqtt: {url: mqtt://192.168.0.2:1883}`"),
    ("homeassistant", "`homeassistant: {enabled: false}`, or leave it out, since discovery is on by default"),
    ("web", "`web: {listen: 127.0.0.1:8099}`"),
    ("devices", "`devices: {garage: {type: …, port: …}}`, with an id of your choice for each device"),
];

#[derive(Debug)]
pub struct Config {
    pub mqtt: mqtt::Settings,
    pub home_assistant: mqtt::HomeAssistant,
    pub web: Option<web::Settings>,
    pub devices: Vec<DeviceSettings>,
    pub state_file: Option<PathBuf>,
    pub record_limit: Size,
    /// Where its stored data is, if the configuration is a file.
    pub data: Option<DataPaths>,
    /// What is valid but probably not meant.
    pub warnings: Vec<String>,
}

/// What a file can refer to outside itself.
pub struct Surroundings<'a> {
    /// Relative paths start here.
    pub folder: &'a Path,
    pub variable: &'a dyn Fn(&str) -> Option<String>,
}

fn read_bounded(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() as u64 > LARGEST_FILE { Err("it is over the limit of 2 MiB".into()) } else { Ok(bytes) }
}

/// A configuration file that is read up to its devices. Those need the page's file, and so the bridge's stored data.
pub struct MainFile {
    path: PathBuf,
    document: Document,
    blocks: Config,
    warnings: Warnings,
}

fn surroundings_of(path: &Path) -> Surroundings<'_> {
    Surroundings { folder: path.parent().unwrap_or(Path::new(".")), variable: &|name| std::env::var(name).ok() }
}

impl MainFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let bytes =
            read_bounded(path).map_err(|why| format!("cannot read {name}: {why}; name your settings file with -c"))?;
        let document = Document::parse(&name, &bytes)?;
        let surroundings = surroundings_of(path);
        let root = Reader::root(&document.tree, &surroundings);
        let (blocks, warnings) = Config::read_blocks(&root).map_err(|fault| document.place(fault))?;
        Ok(Self { path: path.to_owned(), document, blocks, warnings })
    }

    pub fn mqtt(&self) -> &mqtt::Settings {
        &self.blocks.mqtt
    }

    pub fn data_request(&self) -> DataRequest {
        let (state_file, choice) = match &self.blocks.state_file {
            Some(named) => (named.clone(), Choice::Named),
            None => (data::default_state_file(&self.path), Choice::Default),
        };
        DataRequest {
            configuration: self.path.clone(),
            state_file,
            choice,
            base_topic: self.blocks.mqtt.base_topic.clone(),
            is_edited: self.blocks.is_edited(),
        }
    }

    /// Reads the devices, with those of the page. `draft` stands for the page's file.
    pub fn finish(self, data: &DataPaths, draft: Option<&[u8]>) -> Result<Config, ConfigError> {
        let Self { path, document: own, blocks, warnings } = self;
        let surroundings = surroundings_of(&path);
        let root = Reader::root(&own.tree, &surroundings);
        let page_file = data.page_file();
        let bytes = draft.map_or_else(|| page_file.read_if_ours(blocks.is_edited()), |draft| Ok(draft.to_vec()))?;
        let page = Document::parse(&page_file.path.display().to_string(), &bytes)?;
        let added =
            devices::page_file::devices(Reader::root(&page.tree, &surroundings)).map_err(|fault| page.place(fault))?;
        let config = Config { data: Some(data.clone()), ..blocks };
        config.with_devices(&root, Some(&added), warnings).map_err(|fault| {
            let is_within = |device: Reader| {
                fault.path().strip_prefix(device.path()).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
            };
            let is_added = added.entries().is_ok_and(|mut devices| devices.any(|(_, device)| is_within(device)));
            if is_added { &page } else { &own }.place(fault)
        })
    }
}

impl Config {
    /// For a command that only looks at the stored data.
    pub fn load(path: &Path) -> Result<Self, String> {
        let file = MainFile::read(path).map_err(|mistake| mistake.to_string())?;
        let data = file.data_request().resolve();
        file.finish(&data, None).map_err(|mistake| mistake.to_string())
    }

    /// For a running bridge, whose stored data stays where it was at the start. `draft` stands for the page's file.
    pub fn reload(data: &DataPaths, draft: Option<&[u8]>) -> Result<Self, ConfigError> {
        MainFile::read(&data.configuration)?.finish(data, draft)
    }

    pub fn parse(name: &str, bytes: &[u8], surroundings: &Surroundings) -> Result<Self, String> {
        read_yaml(name, bytes, surroundings, |root| {
            let (config, warnings) = Self::read_blocks(&root)?;
            config.with_devices(&root, None, warnings)
        })
    }

    pub fn is_edited(&self) -> bool {
        self.web.as_ref().is_some_and(|web| web.edit)
    }

    fn with_devices(self, root: &Reader, added: Option<&Reader>, mut warnings: Warnings) -> Result<Self, ConfigError> {
        let block = root.child("devices");
        let added = added.map(Reader::entries).transpose()?.into_iter().flatten().collect::<Vec<_>>();
        if block.is_null() && added.is_empty() && !self.is_edited() {
            return Err(
                block.fault("no devices are listed; add some as in bridge.yaml.example, or write `devices: {}`")
            );
        }
        if let Some((_, twin)) =
            added.iter().find(|(id, _)| block.entries().is_ok_and(|mut own| own.any(|(other, _)| other == *id)))
        {
            return Err(twin.fault("the configuration file has a device with this id too; give one of them another"));
        }
        let devices = devices::read(block.entries()?.chain(added).collect(), &mut warnings)?;
        Ok(Self { devices, warnings: warnings.into_lines(), ..self })
    }

    /// All but the devices.
    fn read_blocks(root: &Reader) -> Result<(Self, Warnings), ConfigError> {
        let keys = [&BLOCK_FORMS.map(|(block, _)| block)[..], &["state_file", "record_limit"]].concat();
        root.expect_keys(is_anchor_key, &keys).map_err(|fault| ConfigError {
            message: format!("{} (a block that only holds anchors can start with `x-`)", fault.message),
            ..fault
        })?;
        let mut warnings = Warnings::default();
        for (block, form) in BLOCK_FORMS {
            common_mistakes::expect_block(&root.child(block), form)?;
        }
        for (block, usual_port) in [("mqtt", 1883), ("web", 8099)] {
            common_mistakes::check_listen(&root.child(block).child("listen"), usual_port)?;
            common_mistakes::warn_of_empty_secrets(&root.child(block), &mut warnings);
        }
        common_mistakes::warn_of_run_once(&root.child("mqtt").child(RETAINED_COMMANDS), &mut warnings)?;
        let mut mqtt: mqtt::Settings = root.child("mqtt").hiding(RETAINED_COMMANDS).read()?;
        for path in [&mut mqtt.ca_file, &mut mqtt.cert_file, &mut mqtt.key_file].into_iter().flatten() {
            *path = root.surroundings.folder.join(&path);
        }
        root.child("mqtt").check(mqtt.validate())?;
        let home_assistant: mqtt::HomeAssistant = root.child("homeassistant").read()?;
        root.child("homeassistant").check(home_assistant.validate())?;
        let web: Option<web::Settings> = root.child("web").read()?;
        root.child("web").check(web.as_ref().map_or(Ok(()), web::Settings::validate))?;
        let state_file: Option<PathBuf> = root.child("state_file").read()?;
        let state_file = state_file.map(|path| root.surroundings.folder.join(path));
        let record_limit = root.child("record_limit").read::<Option<Size>>()?.unwrap_or(USUAL_RECORD_LIMIT);
        Ok((
            Self {
                mqtt,
                home_assistant,
                web,
                devices: Vec::new(),
                state_file,
                record_limit,
                data: None,
                warnings: Vec::new(),
            },
            warnings,
        ))
    }

    /// The settings in YAML, with every default filled in and every secret masked. A device at a time keeps memory flat.
    pub fn summary(&self) -> impl Iterator<Item = String> {
        let mut head = print_without_nulls(
            json!({"mqtt": self.mqtt, "homeassistant": self.home_assistant, "web": self.web, "state_file": self.state_file, "record_limit": self.devices.iter().any(|it| it.record.is_some()).then_some(self.record_limit)}),
        );
        head += if self.devices.is_empty() { "devices: {}\n" } else { "devices:\n" };
        std::iter::once(head).chain(self.devices.iter().map(|device| device_summary(device, true, |_| ())))
    }
}

/// A device's entry under `devices:`, after an `edit` of its keys. Rules make no sense without the other devices.
pub fn device_summary(device: &DeviceSettings, with_rules: bool, edit: impl FnOnce(&mut Json)) -> String {
    let mut keys = devices::summary(device);
    edit(&mut keys);
    let alone = print_without_nulls(json!({"devices": {&*device.station.id: keys}}));
    alone.trim_start_matches("devices:\n").to_owned() + &points::summary(&device.options, with_rules)
}

fn print_without_nulls(mut json: Json) -> String {
    drop_nulls(&mut json);
    print(&json)
}

fn drop_nulls(json: &mut Json) {
    if let Json::Object(object) = json {
        object.retain(|_, value| !value.is_null());
        object.values_mut().for_each(drop_nulls);
    }
}
