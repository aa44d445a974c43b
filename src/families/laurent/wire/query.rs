//! The questions that the driver asks, and how their answers start.

use crate::driver::Step;
use crate::families::laurent::points::TABLE;
use crate::families::laurent::setup::facts::{Bits, Facts, VoltsCommand};
use crate::families::laurent::spec::Source;
use crate::families::laurent::values::sensors::Sensors;
use crate::model::Kind;

#[derive(Clone, Debug, PartialEq)]
pub enum Query {
    Identify,
    Login,
    /// Does the firmware have `MSG`?
    ProbeMsg,
    /// Is this report on?
    CheckSubscribed(&'static str),
    /// Is this report on, although it must be off?
    CheckUnsubscribed(&'static str),
    Subscribe(&'static str, bool),
    /// Are we still logged in and subscribed?
    Heartbeat,
    OldEvents,
    OldStream,
    Bits(Bits),
    Volts,
    OldVolts(usize),
    RawCodes,
    OldTemperature,
    Dht,
    Gsm,
    SensorCount,
    /// The temperature of the sensor with this ROM id.
    Temperature(String),
    /// The ROM id at an index. A reading is published only if its sensor is still the one there.
    Rom {
        index: usize,
        reading: Option<Box<(String, Option<f64>)>>,
    },
    /// A row of the table and a slot.
    Register(usize, usize),
    /// As `Register`, if it can tell what is in use.
    Detect(usize, usize),
}

impl Query {
    /// Do commands cancel timers?
    pub fn reads_text(&self) -> bool {
        matches!(self, Self::Register(row, _) if TABLE[*row].row.point.kind == Kind::TextSensor)
    }

    /// Whether it asks for a value, and not about the session.
    pub fn is_reading(&self) -> bool {
        !matches!(
            self,
            Self::Identify
                | Self::Login
                | Self::ProbeMsg
                | Self::CheckSubscribed(_)
                | Self::CheckUnsubscribed(_)
                | Self::Subscribe(..)
                | Self::Heartbeat
                | Self::OldEvents
                | Self::OldStream
        )
    }
}

/// A request, and the starts of the replies that answer it, separated by `|`.
pub type WireRequest = (String, String);

fn register(row: usize, slot: usize) -> Option<WireRequest> {
    let Source::Register { request, replies } = &TABLE[row].source else { return None };
    Some((request.replace("{}", &slot.to_string()), replies.replace("{}", &slot.to_string())))
}

/// How a question ended.
pub enum QueryResult {
    Accepted,
    Refused,
    /// It takes another question.
    FollowUp(Query),
    Garbled(&'static str),
    /// The job ends with this.
    EndJob(Step),
}

/// All that the wording of a question depends on.
pub struct RequestBuilder<'a> {
    pub facts: &'a Facts,
    pub sensors: &'a Sensors,
    pub password: Option<&'a str>,
    pub interface: char,
    pub raw_only: bool,
}

impl RequestBuilder<'_> {
    /// How to ask, unless the question does not apply to this module.
    pub fn word(&self, query: &Query) -> Option<WireRequest> {
        let facts = self.facts;
        let interface = self.interface;
        let fixed = |request: &str, replies: &str| Some((request.to_owned(), replies.to_owned()));
        let subscription = |name| Some((format!("MSG,{interface},{name},GET"), format!("MSG,{interface},{name},")));
        match query {
            Query::Identify => fixed("INF", "INF,"),
            Query::Login => fixed(&format!("PSW,SET,{}", self.password?), "PSW,SET,OK"),
            Query::Heartbeat if facts.is_old || self.raw_only => self.word(&Query::Bits(Bits::Relays)),
            Query::Heartbeat | Query::ProbeMsg => subscription("TIME"),
            Query::CheckSubscribed(name) | Query::CheckUnsubscribed(name) if !facts.is_old => subscription(name),
            Query::Subscribe(name, on) => {
                fixed(&format!("MSG,{interface},{name},SET,{}", if *on { "ON" } else { "OFF" }), "MSG,SET,OK")
            }
            Query::OldEvents if facts.is_old => fixed("EVT,ON", "EVT,OK"),
            Query::OldStream if facts.is_old => fixed("DAT,ON", "DAT,OK|TIME,"),
            Query::Bits(bits) => Some((format!("{},ALL", bits.command()), format!("{0},ALL,|{0},", bits.command()))),
            Query::Volts if facts.volts_command != VoltsCommand::OneByOne => {
                let request = if facts.volts_command == VoltsCommand::Vlt { "ADC,VLT,ALL" } else { "ADC,FLT,ALL" };
                fixed(request, "ADC,VLT,ALL,|ADC,FLT,ALL,|ADC,RAW,VLT,")
            }
            Query::OldVolts(channel) if facts.volts_command == VoltsCommand::OneByOne => {
                Some((format!("ADC,{channel}"), format!("ADC,{channel},")))
            }
            Query::RawCodes => fixed("ADC,RAW,ALL", "ADC,RAW,ALL,"),
            Query::OldTemperature if facts.is_old_with_io() => fixed("TMP", "TMP,"),
            Query::Dht => fixed("HMD,VAL,GET", "HMD,VAL,"),
            Query::Gsm if !facts.is_old => fixed("GST,GET", "GST,"),
            Query::SensorCount if facts.uses_ds18b20() => fixed("TMP,GET,NUM", "TMP,NUM,"),
            Query::Temperature(rom) => {
                let index = self.sensors.index_of(rom)?;
                Some((format!("TMP,VAL,{index}"), format!("TMP,VAL,{index},")))
            }
            Query::Rom { index, .. } => Some((format!("TMP,ADR,{index}"), format!("TMP,ADR,{index},"))),
            Query::Register(row, slot) if !facts.is_old => register(*row, *slot),
            Query::Detect(row, slot) if !facts.is_old => {
                TABLE[*row].detect.as_ref().filter(|worth_asking| worth_asking(facts, *slot))?;
                register(*row, *slot)
            }
            _ => None,
        }
    }
}

/// The question that reads a point.
pub fn query_for(facts: &Facts, row: usize, slot: &str) -> Option<Query> {
    let number = slot.parse().unwrap_or(0);
    Some(match TABLE[row].source {
        Source::None => return None,
        Source::Register { .. } if facts.is_old => return None,
        Source::Register { .. } if TABLE[row].row.point.kind == Kind::Dimmer && facts.has_single_pwm() => return None,
        Source::Register { .. } => Query::Register(row, number),
        Source::Bits(bits) => Query::Bits(bits),
        Source::Volts if facts.volts_command == VoltsCommand::OneByOne => Query::OldVolts(number),
        Source::Volts => Query::Volts,
        Source::RawCodes => Query::RawCodes,
        Source::Temperature => Query::Temperature(slot.to_owned()),
        Source::OldTemperature => Query::OldTemperature,
        Source::Dht => Query::Dht,
        Source::Gsm => Query::Gsm,
    })
}

/// What follows the start of `body`, if it starts as one of `replies` does.
pub fn strip_reply_prefix<'a>(body: &'a str, replies: &str) -> Option<&'a str> {
    // `#PFR,SET,OK` starts like `#PFR,400`, but is an earlier write's acknowledgement.
    replies.split('|').find_map(|start| body.strip_prefix(start)).filter(|rest| !rest.ends_with(",OK"))
}
