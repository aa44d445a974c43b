//! Formats and parses one line of a transcript's body.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde_json::{Map, Value as Json};

use super::Record;
use crate::line::RecordedEvent;
use crate::model::{Action, Command, Value, parse_decimal, quoted};

/// A time in a transcript is limited, so that no calculation with it can overflow.
const MAX_TIME: Duration = Duration::from_secs(366 * 86_400);

/// Formats a frame as one line of ASCII.
pub fn escaped(bytes: &[u8]) -> String {
    let escape_byte = |(index, byte): (usize, &u8)| match *byte {
        b'\r' => r"\r".to_owned(),
        b'\n' => r"\n".to_owned(),
        b'\\' => r"\\".to_owned(),
        // An editor would trim a space at either end.
        b' ' if index == 0 || index + 1 == bytes.len() => r"\x20".to_owned(),
        b' '..=b'~' => char::from(*byte).to_string(),
        _ => format!(r"\x{byte:02x}"),
    };
    bytes.iter().enumerate().map(escape_byte).collect()
}

/// Undoes [`escaped`].
pub fn unescaped(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let mut rest = text;
    while let Some((plain, escape)) = rest.split_once('\\') {
        let hex_byte = || u8::from_str_radix(escape.strip_prefix('x')?.get(..2)?, 16).ok();
        let (byte, length) = match escape.as_bytes().first() {
            Some(b'r') => (b'\r', 1),
            Some(b'n') => (b'\n', 1),
            Some(b'\\') => (b'\\', 1),
            _ => (hex_byte().ok_or(r"a backslash must begin \r, \n, \\ or \xHH")?, 3),
        };
        bytes.extend(plain.bytes());
        bytes.push(byte);
        rest = &escape[length..];
    }
    bytes.extend(rest.bytes());
    Ok(bytes)
}

fn command_json(command: &Command) -> Json {
    let (verb, value) = match &command.action {
        Action::Set(Value::Bool(on)) => ("set", Json::from(*on)),
        Action::Set(Value::Number(number)) => ("set", Json::from(*number)),
        Action::Set(Value::LongNumber(number)) => ("set", number.to_string().parse().unwrap_or_default()),
        Action::Set(other) => ("set", other.to_string().into()),
        Action::Raw(frame) => ("raw", frame.as_str().into()),
        Action::Read => ("get", true.into()),
        Action::Toggle => ("toggle", true.into()),
        Action::Press => ("press", true.into()),
    };
    let mut fields = vec![(verb, value)];
    if let Some(time) = command.hold {
        fields.push(("for", time.as_secs_f64().into()));
    }
    if let Some(time) = command.transition {
        fields.push(("transition", time.as_secs_f64().into()));
    }
    for (key, text) in &command.extras {
        fields.push((key, text.as_str().into()));
    }
    fields.into_iter().collect()
}

fn duration_from_seconds(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds).ok().filter(|time| *time <= MAX_TIME)
}

/// Parses a point's name followed by the output of [`command_json`].
fn parse_command(text: &str) -> Option<Command> {
    let (point, json) = text.split_once(' ')?;
    let mut command = Command::new(point, Action::Read);
    let mut action = None;
    for (key, value) in serde_json::from_str::<Map<String, Json>>(json).ok()? {
        match (key.as_str(), value) {
            ("set", Json::Bool(on)) => action = Some(Action::Set(on.into())),
            ("set", Json::String(text)) => action = Some(Action::Set(Value::Text(text))),
            ("set", number) => action = Some(Action::Set(Value::parse_number(&number.to_string())?)),
            ("raw", Json::String(frame)) => action = Some(Action::Raw(frame)),
            ("get", _) => action = Some(Action::Read),
            ("toggle", _) => action = Some(Action::Toggle),
            ("press", _) => action = Some(Action::Press),
            ("for", time) => command.hold = Some(duration_from_seconds(time.as_f64()?)?),
            ("transition", time) => command.transition = Some(duration_from_seconds(time.as_f64()?)?),
            (_, text) => command.extras.push((key, text.as_str()?.to_owned())),
        }
    }
    Some(Command { action: action?, ..command })
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.4} {} ", self.at.as_secs_f64(), self.device)?;
        match &self.event {
            RecordedEvent::Opened => f.write_str("open"),
            RecordedEvent::Closed => f.write_str("close"),
            RecordedEvent::Sent(bytes) => write!(f, "> {}", escaped(bytes)),
            RecordedEvent::Received(bytes) => write!(f, "< {}", escaped(bytes)),
            RecordedEvent::Command(command) => write!(f, "! {} {}", command.point, command_json(command)),
            RecordedEvent::Read(point) => write!(f, "! {point} {}", command_json(&Command::new("", Action::Read))),
        }
    }
}

impl FromStr for Record {
    type Err = String;

    fn from_str(line: &str) -> Result<Self, String> {
        let mut words = line.trim().splitn(4, ' ');
        let time = words.next().unwrap_or_default();
        let device = words.next().unwrap_or_default();
        let mark = words.next().unwrap_or_default();
        let rest = words.next().unwrap_or_default();
        let Some(at) = parse_decimal(time).and_then(duration_from_seconds) else {
            return Err(format!("{} is not a time in seconds", quoted(time)));
        };
        let event = match mark {
            "open" => RecordedEvent::Opened,
            "close" => RecordedEvent::Closed,
            ">" => RecordedEvent::Sent(unescaped(rest)?),
            "<" => RecordedEvent::Received(unescaped(rest)?),
            "!" => {
                let command = parse_command(rest).ok_or(r#"write a command like `! relay_1 {"set":true}`"#)?;
                RecordedEvent::Command(Box::new(command))
            }
            _ => return Err("after the time and the device comes `>`, `<`, `!`, `open` or `close`".into()),
        };
        Ok(Self { at, device: device.to_owned(), event })
    }
}
