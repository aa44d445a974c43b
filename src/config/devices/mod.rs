//! The `devices:` block: each device's settings, and the lines that they share.

mod clashes;
pub mod connection;
mod descriptions;
pub mod page_file;
mod polling;
mod ports;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value as Json, json};

use crate::behaviour::Behaviours;
use crate::bridge::record::{RECORD, RecordOptions};
use crate::bridge::{DeviceSettings, JsonOptions, OWN_ID};
use crate::config::points::names::unknown_point;
use crate::config::points::{behaviours, rules, shutters};
use crate::config::warnings::Warnings;
use crate::config::yaml::reader::{KnownKeys, Reader};
use crate::config::{common_mistakes, points};
use crate::driver::description::Line;
use crate::driver::{DriverOptions, Family, Format, Parity, Profile, Setup, Via};
use crate::families;
use crate::line::{LineSettings, Port, Signals, StationSettings};
use crate::model::{
    ConfigError, FlagOr, OptionsByPoint, PointOptions, Row, Secret, Slots, Span, find_row, list_of, matches_pattern,
};
use descriptions::DescriptionCache;
use ports::first_fault;

const MOST_DEVICES: usize = 2000;
pub const LONGEST_ID: usize = 64;
/// A typical request and its reply, whose time on a slow line is added to the default time-out.
const EXCHANGE_BYTES: usize = 48;

/// The keys that every family has.
#[derive(Deserialize, JsonSchema)]
pub struct Common {
    /// The device family.
    #[serde(rename = "type")]
    _family: String,
    /// A serial path, `tcp://HOST:PORT`, `rfc2217://HOST:PORT`, or `listen://ADDRESS:PORT`.
    #[serde(rename = "port")]
    _port: String,
    /// With `listen://`, the address of the serial server or module that may dial in.
    from: Option<IpAddr>,
    /// The name shown in Home Assistant; the device's id when left out.
    name: Option<String>,
    /// The area suggested to Home Assistant.
    area: Option<String>,
    /// The line's speed.
    baud: Option<u32>,
    /// 7 or 8.
    data_bits: Option<u8>,
    /// The line's parity.
    parity: Option<Parity>,
    /// 1 or 2.
    stop_bits: Option<u8>,
    /// The level of DTR, for a cable that draws power from it.
    dtr: Option<bool>,
    /// The level of RTS, for a cable that draws power from it.
    rts: Option<bool>,
    /// The adapter hears its own bytes.
    echo: Option<bool>,
    /// The least silence on the line before a request.
    gap: Option<Span>,
    /// How often values are read; `0s` is as fast as the line allows.
    poll: Option<Span>,
    /// How long a reply may take.
    timeout: Option<Span>,
    /// How long a command may wait for the line.
    command_expiry: Option<Span>,
    /// Accept frames on `<device>/raw/set`.
    raw: Option<bool>,
    /// Also publish all values in one message, on `<device>/json`.
    json: Option<FlagOr<JsonOptions>>,
    /// Publish each change on `<device>/record`, and keep those through an outage of the broker.
    record: Option<FlagOr<RecordOptions>>,
    /// Options for points, by name or by a pattern such as `io_*`.
    #[serde(rename = "points")]
    #[schemars(with = "Option<std::collections::BTreeMap<String, PointOptions>>")]
    _points: Option<IgnoredAny>,
}

impl Common {
    fn record(&self) -> Option<RecordOptions> {
        self.record.as_ref()?.chosen(RecordOptions::default())
    }

    fn json(&self) -> Option<JsonOptions> {
        self.json?.chosen(JsonOptions::default())
    }

    fn validate(&self, via: Via) -> Result<(), ConfigError> {
        let outside = |span: Option<Span>, least: u64, most: u64| {
            span.is_some_and(|span| !(least..=most).contains(&(span.0.as_millis() as u64)))
        };
        let has_no_signals = via != Via::Serial;
        let faults = [
            ("from", self.from.is_some() && via != Via::DialIn, "left out, except with a listen:// port"),
            ("dtr", self.dtr.is_some() && has_no_signals, "set in the serial server; or use rfc2217://"),
            ("rts", self.rts.is_some() && has_no_signals, "set in the serial server; or use rfc2217://"),
            (
                "json",
                outside(self.json().and_then(|json| json.every), 100, u64::MAX),
                "with an `every` of 100ms or more",
            ),
            (
                "record",
                outside(self.record().and_then(|record| record.every), 100, u64::MAX),
                "with an `every` of 100ms or more",
            ),
            ("timeout", outside(self.timeout, 1, 60_000), "from 1ms to 60s"),
            ("command_expiry", outside(self.command_expiry, 10, 600_000), "from 10ms to 10m"),
        ];
        let &Self { baud, data_bits, parity, stop_bits, gap, dtr, rts, .. } = self;
        first_fault(faults).and_then(|()| Line { baud, data_bits, parity, stop_bits, gap, dtr, rts }.validate())
    }
}

struct Draft<'a> {
    id: &'a str,
    reader: Reader<'a>,
    common: Common,
    port: Port,
    family: &'static Family,
    profile: Arc<dyn Profile>,
    catalog: Arc<[Row]>,
    points: Arc<OptionsByPoint>,
    behaviours: Behaviours,
}

impl Draft<'_> {
    fn points(&self) -> behaviours::Points<'_> {
        behaviours::Points { block: self.reader.child("points"), table: &self.points, catalog: &self.catalog }
    }
}

/// `entries` has each device's id and its keys.
pub fn read<'a>(
    entries: Vec<(&'a str, Reader<'a>)>,
    warnings: &mut Warnings,
) -> Result<Vec<DeviceSettings>, ConfigError> {
    if let Some((_, extra)) = entries.get(MOST_DEVICES) {
        return Err(extra.fault(format!("the limit is {MOST_DEVICES} devices; split them between bridges")));
    }
    let mut shared = points::Shared::default();
    let mut descriptions = DescriptionCache::default();
    let drafts: Vec<Draft> = entries
        .into_iter()
        .map(|(id, reader)| draft(id, reader, &mut shared, &mut descriptions, warnings))
        .collect::<Result<_, _>>()?;
    let line_of = |draft: &Draft| {
        let name = caller(draft).map(|caller| caller.to_uppercase());
        (draft.port.canonical(), name.or(draft.common.from.map(|address| address.to_string())))
    };
    let keys: Vec<_> = drafts.iter().map(line_of).collect();
    let mut lines: HashMap<_, Vec<&Draft>> = HashMap::new();
    for (key, draft) in keys.iter().zip(&drafts) {
        let neighbours = lines.entry(key).or_default();
        neighbours.iter().try_for_each(|neighbour| check_neighbours(neighbour, draft))?;
        if let Some(warning) = neighbours.iter().find_map(|neighbour| mixing_warning(neighbour, draft)) {
            warnings.add(&draft.reader, warning);
        }
        neighbours.push(draft);
    }
    let mut devices: Vec<_> = keys.iter().zip(&drafts).map(|(key, draft)| settings(draft, line(&lines[key]))).collect();
    add_rules(&drafts, &mut devices)?;
    for (draft, device) in drafts.iter().zip(&mut devices) {
        let StationSettings { profile, setup, behaviours, .. } = &device.station;
        let poll_of = |input: &str| (!profile.reports(input)).then(|| setup.own_poll(input).unwrap_or(setup.poll));
        draft.points().warn_of_slow_inputs(poll_of, warnings);
        device.catalog = behaviours::extended(&draft.catalog, behaviours);
        draft.reader.check(check_record(device).map_err(|why| ConfigError::at("record", why)))?;
    }
    for (key, draft) in keys.iter().zip(&drafts) {
        unmet_needs(draft, &lines[key]).for_each(|warning| warnings.add(&draft.reader, warning));
    }
    warn_of_overloads(&drafts, &devices, warnings);
    for (position, warning) in clashes::of_names(&devices) {
        warnings.add(&drafts[position].reader, warning);
    }
    Ok(devices)
}

fn add_rules(drafts: &[Draft], devices: &mut [DeviceSettings]) -> Result<(), ConfigError> {
    let all: rules::Devices = drafts.iter().map(|draft| (draft.id, draft.points())).collect();
    for (position, draft) in drafts.iter().enumerate() {
        let rules = rules::read(draft.id, &draft.behaviours, &all)?;
        for rule in &rules {
            let Some((target, _, points)) = all.get_full(&*rule.device) else { continue };
            points.add_acted(&rule.point, &mut devices[target].station.behaviours)?;
        }
        devices[position].rules = rules;
    }
    Ok(())
}

fn check_record(device: &DeviceSettings) -> Result<(), String> {
    let Some(record) = &device.record else { return Ok(()) };
    if find_row(&device.catalog, RECORD).is_some() {
        return Err(format!("its topic is that of the point `{RECORD}`; rename that in its description"));
    }
    let has_match = |pattern: &str| {
        let mut names = device
            .catalog
            .iter()
            .flat_map(|row| row.slots.all().into_iter().chain([String::new()]).map(|slot| row.name(&slot)));
        find_row(&device.catalog, pattern).is_some() || names.any(|name| matches_pattern(pattern, &name))
    };
    record.patterns().iter().find(|it| !has_match(it)).map_or(Ok(()), |it| Err(unknown_point(&device.catalog, it)))
}

fn warn_of_overloads(drafts: &[Draft], devices: &[DeviceSettings], warnings: &mut Warnings) {
    let mut lines: IndexMap<_, Vec<_>> = IndexMap::new();
    for (draft, device) in drafts.iter().zip(devices) {
        lines.entry(device.line.name()).or_default().push((draft, device));
    }
    for line in lines.values() {
        let has_known_speed =
            line.iter().any(|(draft, _)| draft.port.via() == Via::Serial || draft.common.baud.is_some());
        let devices: Vec<_> = line.iter().map(|(_, device)| *device).collect();
        if has_known_speed && let Some(warning) = polling::overload_warning(&devices) {
            warnings.add(&line[0].0.reader, warning);
        }
    }
}

fn caller(draft: &Draft) -> Option<String> {
    draft.profile.caller().filter(|_| draft.port.via() == Via::DialIn).map(|caller| caller.name)
}

fn draft<'a>(
    id: &'a str,
    reader: Reader<'a>,
    shared: &mut points::Shared<'a>,
    descriptions: &mut DescriptionCache,
    warnings: &mut Warnings,
) -> Result<Draft<'a>, ConfigError> {
    let sound_id =
        (1..=LONGEST_ID).contains(&id.len()) && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
    if !sound_id || id == OWN_ID {
        let rule = format!("a device's id is up to {LONGEST_ID} of A-Z a-z 0-9 _ - and is not `{OWN_ID}`");
        return Err(reader.fault(format!("{rule}; put any other text in `name`")));
    }
    common_mistakes::expect_block(&reader, &format!("`{id}: {{type: …, port: …}}`"))?;
    let known = KnownKeys::default();
    let common = reader.sharing(&known).read::<Common>();
    if reader.child("type").is_null() {
        // Without the family its keys are not known, so only a slip for `type` itself can be named.
        let is_other = |key: &str| key != "platform" && strsim::damerau_levenshtein(&key.to_lowercase(), "type") > 1;
        reader.expect_keys(is_other, &["type"])?;
        let types = list_of(families::FAMILIES.iter().map(|family| family.name));
        return Err(reader.fault(format!("`type` is missing; add one of {types}")));
    }
    let family =
        families::family(&reader.child("type").read::<String>()?).map_err(|why| reader.child("type").fault(why))?;
    let profile = reader.check(families::read_settings(family, reader.sharing(&known)));
    // A misspelt key is the cause of the missing one, so it is named first.
    reader.expect_keys(|_| false, &known.to_vec())?;
    let common = common?;
    let profile = profile?;
    let port = ports::read(&reader.child("port"), family.usual_tcp_port, warnings)?;
    let profile = descriptions.complete(profile, port.via(), &reader.child("model"), warnings)?;
    common_mistakes::warn_of_empty_secrets(&reader, warnings);
    if common.baud.is_some() && port.via() != Via::Serial && profile.traits().is_networked {
        let why = "it has no effect on a device's own network port; behind a serial server, set `interface` too";
        warnings.add(&reader.child("baud"), why);
    }
    reader.check(common.validate(port.via()).and_then(|()| profile.validate(port.via())))?;
    if port.via() == Via::DialIn && profile.caller().is_none() && common.from.is_none() {
        let by_name = "or a module's `serial:` (any value will do at first: the log names each unknown caller)";
        let by_name = if known.to_vec().contains(&"serial") { by_name } else { "" };
        let why =
            format!("the bridge must know who may dial in; add `from:` with the serial server's IP address {by_name}");
        return Err(reader.child("port").fault(why.trim_end()));
    }
    let catalog = profile.catalog();
    let mut points = points::read(&reader.child("points"), &catalog, profile.default_options(), shared, warnings)?;
    profile.imply(&mut points);
    let block = reader.child("points");
    shutters::claim_outputs(&block, &mut points, &catalog)?;
    let options = behaviours::Points { block, table: &points, catalog: &catalog };
    let mut behaviours = options.behaviours(common.raw == Some(true), warnings)?;
    behaviours.gates.extend(profile.own_gate(&points));
    options.add_alarms(&mut behaviours, warnings)?;
    Ok(Draft { id, reader, common, port, family, profile, catalog, points: Arc::new(points), behaviours })
}

fn mixing_warning(first: &Draft, second: &Draft) -> Option<String> {
    if first.family.name == second.family.name {
        return None;
    }
    Some(format!(
        "it shares its port with `{}` of another family. One may take the other's frames for a request, which \
         costs a pause at each change and may cause errors; give each family its own port if you can",
        first.id
    ))
}

/// The settings that a device needs and does not get, because an earlier one on its line needs others.
fn unmet_needs(draft: &Draft, line: &[&Draft]) -> impl Iterator<Item = String> {
    let needs = |draft: &Draft| {
        let usual = draft.profile.traits();
        let Format { baud, data_bits, parity, stop_bits } = usual.format;
        json!({"baud": baud, "data_bits": data_bits, "parity": parity, "stop_bits": stop_bits, "dtr": usual.dtr, "rts": usual.rts})
    };
    let keys = ["baud", "data_bits", "parity", "stop_bits", "dtr", "rts"];
    let is_shared_serial = line.len() > 1 && draft.port.via() == Via::Serial;
    let is_open = move |key: &&str| is_shared_serial && line.iter().all(|other| other.reader.child(key).is_null());
    keys.into_iter().filter(is_open).filter_map(move |key| {
        let need = |draft: &Draft| Some(needs(draft)[key].to_string().replace('"', "")).filter(|need| need != "null");
        let own = need(draft)?;
        let (first, taken) = line.iter().find_map(|other| Some((other.id, need(other)?)))?;
        (own != taken).then(|| {
            format!(
                "it is made for `{key}: {own}`, but its port gets the `{key}: {taken}` of `{first}`; set both devices \
                 to one value and write that as `{key}`, or give each its own port"
            )
        })
    })
}

fn check_neighbours(first: &Draft, second: &Draft) -> Result<(), ConfigError> {
    fn differ<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
        a.zip(b).is_some_and(|(a, b)| a != b)
    }
    let a = &first.common;
    let b = &second.common;
    let other = first.id;
    let fault = |key: &str, why: String| Err(second.reader.child(key).fault(why));
    let conflicts = [
        ("port", std::mem::discriminant(&first.port) != std::mem::discriminant(&second.port)),
        ("baud", differ(a.baud, b.baud)),
        ("data_bits", differ(a.data_bits, b.data_bits)),
        ("parity", differ(a.parity, b.parity)),
        ("stop_bits", differ(a.stop_bits, b.stop_bits)),
        ("dtr", differ(a.dtr, b.dtr)),
        ("rts", differ(a.rts, b.rts)),
        ("echo", differ(a.echo, b.echo)),
        ("gap", differ(a.gap, b.gap)),
    ];
    if let Some((key, _)) = conflicts.into_iter().find(|(_, conflict)| *conflict) {
        return fault(
            key,
            format!("this conflicts with the `{key}` of `{other}`, which shares the port; make them the same"),
        );
    }
    let own_framing = second.profile.framing().name;
    let other_framing = first.profile.framing().name;
    match (first.profile.address(), second.profile.address()) {
        _ if caller(second).is_some() => {
            fault("serial", format!("this is a duplicate of the serial number of `{other}`"))
        }
        _ if own_framing != other_framing => fault(
            "port",
            format!("{own_framing} conflict with the {other_framing} of `{other}` on the same port; use another port"),
        ),
        (Some(taken), Some(address)) if first.family.name == second.family.name && taken == address => fault(
            "address",
            format!("duplicate address {address}: `{other}` has it on the same port; give each its own"),
        ),
        (Some(_), Some(_)) => Ok(()),
        _ => fault("port", format!("`{other}` has the same port, and a device without an address needs one to itself")),
    }
}

/// A line setting that one device gives holds for all on the line.
fn line(drafts: &[&Draft]) -> LineSettings {
    let first = drafts[0];
    let usual = drafts[0].profile.traits().format;
    let commons = || drafts.iter().map(|draft| &draft.common);
    let needs = || drafts.iter().map(|draft| draft.profile.traits());
    let signal =
        |given: Option<bool>, needed: Option<bool>| given.or(needed.filter(|_| first.port.via() == Via::Serial));
    let format = Format {
        baud: commons().find_map(|common| common.baud).unwrap_or(usual.baud),
        data_bits: commons().find_map(|common| common.data_bits).unwrap_or(usual.data_bits),
        parity: commons().find_map(|common| common.parity).unwrap_or(usual.parity),
        stop_bits: commons().find_map(|common| common.stop_bits).unwrap_or(usual.stop_bits),
    };
    let frame_gap =
        (first.port.via() == Via::Serial && needs().any(|needs| needs.frames_by_silence)).then(|| format.frame_gap());
    let needed_gap = needs().filter_map(|needs| Some(needs.gap?.0)).chain(frame_gap).max().unwrap_or_default();
    LineSettings {
        port: first.port.clone(),
        format,
        signals: Signals {
            dtr: signal(commons().find_map(|common| common.dtr), needs().find_map(|needs| needs.dtr)),
            rts: signal(commons().find_map(|common| common.rts), needs().find_map(|needs| needs.rts)),
        },
        from: first.common.from,
        echo: commons().find_map(|common| common.echo).unwrap_or(false),
        gap: commons().find_map(|common| common.gap).map_or(needed_gap, |gap| gap.0),
        caller: caller(first),
        framing: first.profile.framing().name,
    }
}

fn settings(draft: &Draft, line: LineSettings) -> DeviceSettings {
    let Draft { common, port, profile, family, catalog, points, .. } = draft;
    let slowness = line.format.time_for(EXCHANGE_BYTES).saturating_sub(Format::USUAL.time_for(EXCHANGE_BYTES));
    let usual_timeout = profile.traits().timeout + Duration::from_millis(slowness.as_millis() as u64);
    let sensor_rows: Vec<_> = catalog.iter().filter(|row| row.slots == Slots::Rom).collect();
    let names = points.named().map(|(name, _)| name);
    let named_sensors = names.filter(|name| sensor_rows.iter().any(|row| row.slot_of(name).is_some()));
    let setup = Setup {
        via: port.via(),
        baud: line.format.baud,
        poll: common.poll.map_or(profile.traits().poll, |poll| poll.0),
        options: DriverOptions::new(points.clone()),
        named_sensors: named_sensors.map(str::to_owned).collect(),
        hidden: draft.points().hidden_with_guards().into_iter().map(|(point, _)| point.name).collect(),
        is_passive: false,
        raw_only: false,
    };
    let device = DeviceSettings {
        station: StationSettings {
            id: draft.id.into(),
            profile: profile.clone(),
            setup,
            behaviours: draft.behaviours.clone(),
            timeout: common.timeout.map_or(usual_timeout, |timeout| timeout.0),
            expiry: common.command_expiry.unwrap_or(Span::seconds(5)).0,
        },
        line,
        family: family.name,
        title: family.title,
        manufacturer: profile.traits().manufacturer.or(family.manufacturer.map(str::to_owned)),
        name: common.name.clone().filter(|name| !name.trim().is_empty()).unwrap_or_else(|| draft.id.to_owned()),
        area: common.area.clone(),
        raw: common.raw.unwrap_or(false),
        json: common.json(),
        record: common.record(),
        options: points.clone(),
        catalog: draft.catalog.clone(),
        rules: Vec::new(),
        connection: Secret::new(String::new()),
    };
    DeviceSettings { connection: connection::keys(summary(&device), &draft.reader), ..device }
}

pub fn summary(device: &DeviceSettings) -> Json {
    let line = &device.line;
    let station = &device.station;
    let has_format = line.port.via() == Via::Serial || line.format != station.profile.traits().format;
    let format = has_format.then_some(line.format);
    let head =
        json!({"type": device.family, "port": line.port, "from": line.from, "name": device.name, "area": device.area});
    let tail = json!({
        "baud": format.map(|format| format.baud),
        "data_bits": format.map(|format| format.data_bits),
        "parity": format.map(|format| format.parity),
        "stop_bits": format.map(|format| format.stop_bits),
        "dtr": line.signals.dtr,
        "rts": line.signals.rts,
        "echo": line.echo,
        "gap": Span(line.gap),
        "poll": Span(station.setup.poll),
        "timeout": Span(station.timeout),
        "command_expiry": Span(station.expiry),
        "raw": device.raw,
        "record": device.record.as_ref().map(|it| if *it == RecordOptions::default() { true.into() } else { json!(it) }),
        "json": device.json.map_or(false.into(), |json| json.every.map_or(true.into(), |_| json!(json))),
    });
    let parts = [head, station.profile.summary(), tail];
    parts.iter().filter_map(Json::as_object).flatten().map(|(key, value)| (key.clone(), value.clone())).collect()
}
