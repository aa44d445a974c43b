//! From the text of a transcript to its devices and records.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use super::record::unescaped;
use super::{END_OF_HEAD, FIRST_LINE, FORMAT, LARGEST, Record};
use crate::bridge::DeviceSettings;
use crate::config::{Config, Surroundings};
use crate::driver::{Evidence, Exchange};
use crate::line::Happening;

pub struct Transcript {
    /// Where its frames are from.
    pub source: String,
    pub devices: Vec<DeviceSettings>,
    /// The reply to any request that it does not have.
    pub(super) otherwise: Option<Vec<u8>>,
    pub(super) records: Vec<Record>,
}

/// The records of a line, with each reply tied to its request.
#[derive(Default)]
pub(super) struct Conversation<'a> {
    /// Each with the record of its request.
    pub exchanges: Vec<(&'a Record, Exchange)>,
    /// All else, each with the number of exchanges before it.
    pub timeline: Vec<(&'a Record, usize)>,
}

impl Transcript {
    pub fn load(path: &Path) -> Result<Self, String> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        // Room for the line ends that mail may have made longer.
        let most = 2 * LARGEST as u64;
        let read = std::fs::File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
        if read.map_err(|error| format!("cannot read {name}: {error}"))? as u64 > most {
            return Err(format!("{name} is larger than any transcript"));
        }
        Self::parse(&name, &String::from_utf8_lossy(&bytes), path.parent().unwrap_or(Path::new("")))
    }

    /// A custom device's description is looked for from `folder`.
    pub fn parse(name: &str, text: &str, folder: &Path) -> Result<Self, String> {
        let mut lines = (1..).zip(text.trim_start_matches('\u{feff}').lines());
        match lines.next().and_then(|(_, first)| first.strip_prefix(FIRST_LINE)).map(str::trim) {
            Some(format) if format == FORMAT.to_string() => {}
            Some(_) => {
                return Err(format!(
                    "{name}:1: this release reads transcripts of format {FORMAT}; upgrade fieldbridge"
                ));
            }
            None => return Err(format!("{name}:1: a transcript begins with `{FIRST_LINE} {FORMAT}`")),
        }
        let head: Vec<&str> =
            lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim_end() != END_OF_HEAD).collect();
        let (own, settings) =
            head.split_at(head.iter().position(|line| line.starts_with("devices:")).unwrap_or(head.len()));
        let key = |key: &str| own.iter().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim);
        // The empty lines keep the numbers in an error right.
        let yaml = "\n".repeat(1 + own.len()) + &settings.join("\n");
        let mut devices = Config::parse(name, yaml.as_bytes(), &Surroundings { folder, variable: &|_| None })?.devices;
        devices.iter_mut().for_each(|device| device.station.setup.is_passive = key("passive") == Some("true"));
        let body = lines.filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'));
        let records = body.map(|(number, line)| line.parse().map_err(|why| format!("{name}:{number}: {why}")));
        Ok(Self {
            source: key("source").unwrap_or("not stated").to_owned(),
            otherwise: key("otherwise")
                .map(unescaped)
                .transpose()
                .map_err(|why| format!("{name}: otherwise: {why}"))?,
            records: records.collect::<Result<_, _>>()?,
            devices,
        })
    }

    pub(super) fn length(&self) -> Duration {
        self.records.iter().map(|record| record.at).max().unwrap_or_default()
    }

    pub(super) fn conversation(&self, devices: &[&DeviceSettings]) -> Conversation<'_> {
        let mut conversation = Conversation::default();
        let mut is_asking = false;
        for record in &self.records {
            let Some(device) = devices.iter().find(|device| *device.station.id == record.device) else { continue };
            let profile = &device.station.profile;
            match (&record.what, conversation.exchanges.last_mut().filter(|_| is_asking)) {
                (Happening::Sent(request), _) => {
                    conversation.exchanges.push((record, Exchange { request: request.clone(), replies: Vec::new() }));
                    is_asking = true;
                }
                (Happening::Received(frame), Some((asked, exchange))) if !profile.is_unasked(frame) => {
                    exchange.replies.push((record.at.saturating_sub(asked.at), frame.clone()));
                    // On a line where the device speaks by itself, all after the one reply is such.
                    is_asking = *frame == exchange.request || !profile.framing().unsolicited;
                }
                (what, _) => {
                    is_asking &= !matches!(what, Happening::Opened | Happening::Closed);
                    conversation.timeline.push((record, conversation.exchanges.len()));
                }
            }
        }
        conversation
    }

    /// The devices that share this one's line, itself included.
    pub(super) fn line_of(&self, device: &DeviceSettings) -> Vec<&DeviceSettings> {
        self.devices.iter().filter(|other| other.line == device.line).collect()
    }

    pub(super) fn evidence(&self, device: &DeviceSettings) -> Evidence {
        let Conversation { exchanges, timeline } = self.conversation(&self.line_of(device));
        let is_own = |record: &Record| record.device == *device.station.id;
        let unasked = timeline.into_iter().filter_map(|(record, _)| match &record.what {
            Happening::Received(frame) if is_own(record) => Some((record.at, frame.clone())),
            _ => None,
        });
        let exchanges = exchanges.into_iter().filter(|(record, _)| is_own(record)).map(|(_, exchange)| exchange);
        Evidence {
            settings: device.station.profile.summary(),
            exchanges: exchanges.collect(),
            unasked: unasked.collect(),
        }
    }
}
