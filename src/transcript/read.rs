//! Parses the text of a transcript into its devices and records, and ties each reply to its request.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use super::record::unescaped;
use super::{END_OF_HEAD, FIRST_LINE, FORMAT, MAX_TRANSCRIPT_SIZE, Record};
use crate::bridge::DeviceSettings;
use crate::config::{Config, Environment};
use crate::driver::{Evidence, Exchange};
use crate::line::RecordedEvent;

/// A file may be larger than its recording, because mail may have made its line ends longer.
const MAX_FILE_SIZE: u64 = 2 * MAX_TRANSCRIPT_SIZE as u64;

/// A parsed transcript.
pub struct Transcript {
    /// What the head says about where the frames are from.
    pub source: String,
    pub devices: Vec<DeviceSettings>,
    /// The head's `otherwise`: the reply that a replay gives to any request that the transcript does not have.
    pub(super) default_reply: Option<Vec<u8>>,
    pub(super) records: Vec<Record>,
}

/// The records of one line, with each reply tied to its request.
#[derive(Default)]
pub(super) struct Conversation<'a> {
    /// The exchanges, each with the record of its request.
    pub exchanges: Vec<(&'a Record, Exchange)>,
    /// All other records, each with the number of exchanges that came before it.
    pub timeline: Vec<(&'a Record, usize)>,
}

/// The lines between a transcript's first line and its body.
struct Head<'a> {
    /// The transcript's own `key: value` lines.
    metadata: &'a [&'a str],
    /// The YAML from `devices:` on.
    configuration: &'a [&'a str],
}

impl<'a> Head<'a> {
    fn new(lines: &'a [&'a str]) -> Self {
        let devices_start = lines.iter().position(|line| line.starts_with("devices:")).unwrap_or(lines.len());
        let (metadata, configuration) = lines.split_at(devices_start);
        Self { metadata, configuration }
    }

    fn get(&self, key: &str) -> Option<&'a str> {
        self.metadata.iter().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim)
    }

    fn parse_devices(&self, name: &str, folder: &Path) -> Result<Vec<DeviceSettings>, String> {
        // Empty lines take the place of the lines before the YAML, so that an error has the right line number.
        let yaml = "\n".repeat(1 + self.metadata.len()) + &self.configuration.join("\n");
        let mut devices = Config::parse(name, yaml.as_bytes(), &Environment { folder, variable: &|_| None })?.devices;
        for device in &mut devices {
            device.station.setup.is_passive = self.get("passive") == Some("true");
        }
        Ok(devices)
    }
}

fn check_first_line(line: &str) -> Result<(), String> {
    match line.strip_prefix(FIRST_LINE) {
        Some(format) if format.trim() == FORMAT.to_string() => Ok(()),
        Some(_) => Err(format!("this release reads transcripts of format {FORMAT}; upgrade fieldbridge")),
        None => Err(format!("a transcript begins with `{FIRST_LINE} {FORMAT}`")),
    }
}

impl Transcript {
    pub fn load(path: &Path) -> Result<Self, String> {
        let name = path.display().to_string();
        let read_error = |error| format!("cannot read {name}: {error}");
        let file = std::fs::File::open(path).map_err(read_error)?;
        let mut bytes = Vec::new();
        file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes).map_err(read_error)?;
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(format!("{name} is larger than any transcript"));
        }
        Self::parse(&name, &String::from_utf8_lossy(&bytes), path.parent().unwrap_or(Path::new("")))
    }

    /// Parses a transcript, whose errors begin with `name`. The path of a description is relative to `folder`.
    pub fn parse(name: &str, text: &str, folder: &Path) -> Result<Self, String> {
        let text = text.trim_start_matches('\u{feff}');
        let mut lines = (1..).zip(text.lines());
        let (_, first_line) = lines.next().unwrap_or_default();
        check_first_line(first_line).map_err(|message| format!("{name}:1: {message}"))?;

        let head_lines: Vec<&str> =
            lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim_end() != END_OF_HEAD).collect();
        let head = Head::new(&head_lines);
        let devices = head.parse_devices(name, folder)?;
        let source = head.get("source").unwrap_or("not stated").to_owned();
        let default_reply = match head.get("otherwise") {
            Some(text) => Some(unescaped(text).map_err(|message| format!("{name}: otherwise: {message}"))?),
            None => None,
        };

        let mut records = Vec::new();
        for (number, line) in lines {
            if !line.trim().is_empty() && !line.starts_with('#') {
                records.push(line.parse().map_err(|message| format!("{name}:{number}: {message}"))?);
            }
        }
        Ok(Self { source, devices, default_reply, records })
    }

    pub(super) fn duration(&self) -> Duration {
        self.records.iter().map(|record| record.at).max().unwrap_or_default()
    }

    /// Sorts the records of these devices, which share a line, into exchanges and a timeline of the rest.
    pub(super) fn conversation(&self, devices: &[&DeviceSettings]) -> Conversation<'_> {
        let mut conversation = Conversation::default();
        let mut awaits_reply = false;
        for record in &self.records {
            let Some(device) = devices.iter().find(|device| *device.station.id == record.device) else { continue };
            let profile = &device.station.profile;
            let open_exchange = if awaits_reply { conversation.exchanges.last_mut() } else { None };
            match (&record.event, open_exchange) {
                (RecordedEvent::Sent(request), _) => {
                    conversation.exchanges.push((record, Exchange { request: request.clone(), replies: Vec::new() }));
                    awaits_reply = true;
                }
                (RecordedEvent::Received(frame), Some((request, exchange))) if !profile.is_unsolicited(frame) => {
                    exchange.replies.push((record.at.saturating_sub(request.at), frame.clone()));
                    // On a line where the device also sends by itself, every frame after the one reply is a report.
                    // An echo of the request is not that reply.
                    let is_echo = *frame == exchange.request;
                    awaits_reply = is_echo || !profile.framing().unsolicited;
                }
                (event, _) => {
                    if matches!(event, RecordedEvent::Opened | RecordedEvent::Closed) {
                        awaits_reply = false;
                    }
                    conversation.timeline.push((record, conversation.exchanges.len()));
                }
            }
        }
        conversation
    }

    /// Returns all devices on the line of `device`, including itself.
    pub(super) fn devices_on_line_of(&self, device: &DeviceSettings) -> Vec<&DeviceSettings> {
        self.devices.iter().filter(|other| other.line == device.line).collect()
    }

    /// Returns one device's frames, against which its family's assumptions are checked.
    pub(super) fn evidence(&self, device: &DeviceSettings) -> Evidence {
        let Conversation { exchanges, timeline } = self.conversation(&self.devices_on_line_of(device));
        let is_own = |record: &Record| record.device == *device.station.id;
        let unsolicited = timeline.into_iter().filter_map(|(record, _)| match &record.event {
            RecordedEvent::Received(frame) if is_own(record) => Some((record.at, frame.clone())),
            _ => None,
        });
        let exchanges = exchanges.into_iter().filter(|(record, _)| is_own(record)).map(|(_, exchange)| exchange);
        Evidence {
            settings: device.station.profile.summary(),
            exchanges: exchanges.collect(),
            unsolicited: unsolicited.collect(),
        }
    }
}
