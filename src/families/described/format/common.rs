//! What descriptions of frames and of Modbus registers have in common.

use super::source::{Line, Values};
use crate::driver::{Format, Traits};
use crate::model::{ConfigError, Place, Span, Value, is_name, quoted};

/// Home Assistant's limit on a state.
pub const LONGEST_TEXT: usize = 255;
/// The names of a device's other topics, and of the placeholders.
const RESERVED: [&str; 9] =
    ["availability", "json", "raw", "set", "result", "command_failed", "address", "password", "_"];

pub fn check_name(name: &str) -> Result<(), ConfigError> {
    if !is_name(name) || RESERVED.contains(&name) {
        let why = format!("a point's name is made of A-Z a-z 0-9 _ - and is none of {}", RESERVED.join(", "));
        return Err(ConfigError { place: Place::Keys(vec!["points".into(), name.into()]), message: why });
    }
    Ok(())
}

pub fn check_count(count: usize, most: usize, key: &str) -> Result<(), ConfigError> {
    if count > most { Err(ConfigError::at(key, format!("it has more than the limit of {most}"))) } else { Ok(()) }
}

pub fn check_timeout(timeout: Option<Span>, key: &str) -> Result<(), ConfigError> {
    if timeout.is_some_and(|timeout| !(1..=60_000).contains(&timeout.0.as_millis())) {
        return Err(ConfigError::at(key, "it must be from 1ms to 60s"));
    }
    Ok(())
}

pub fn label(name: &str) -> String {
    let (first, rest) = name.split_at(1);
    first.to_uppercase() + &rest.replace('_', " ")
}

pub fn named_state(name: &str, is_binary: bool) -> Result<Value, String> {
    match name.to_lowercase().as_str() {
        "on" | "true" if is_binary => Ok(true.into()),
        "off" | "false" if is_binary => Ok(false.into()),
        _ if is_binary => Err(format!(r#"{} is no state of this point; write {{"ON": …, "OFF": …}}"#, quoted(name))),
        _ if name == "None" => Err("`None` means unknown; call the state something else".into()),
        _ if name.trim().is_empty() || name.len() > LONGEST_TEXT || name.contains(char::is_control) => {
            Err(format!("a state is 1 to {LONGEST_TEXT} characters on one line"))
        }
        _ => Ok(name.into()),
    }
}

/// A state and its codes.
type Coded<'a> = (&'a str, Vec<&'a str>);

impl Values {
    pub fn named(&self) -> Result<Vec<Coded<'_>>, ConfigError> {
        let named: Vec<(_, Vec<_>)> = match self {
            Self::Coded(states) => states.iter().map(|(name, codes)| (&**name, codes.iter().collect())).collect(),
            Self::Listed(states) => states.iter().map(|name| (&*name.0, vec![&*name.0])).collect(),
        };
        if named.is_empty() || named.len() > 256 || named.iter().any(|(_, codes)| codes.is_empty()) {
            return Err(ConfigError::at("values", "list 1 to 256 states, each with its code, like {Low: 1, High: 2}"));
        }
        Ok(named)
    }
}

pub fn usual_traits(line: &Line, poll: Option<Span>, timeout: Option<Span>, manufacturer: Option<String>) -> Traits {
    let usual = Traits::default();
    Traits {
        poll: poll.map_or(usual.poll, |poll| poll.0),
        timeout: timeout.map_or(usual.timeout, |timeout| timeout.0),
        format: Format {
            baud: line.baud.unwrap_or(usual.format.baud),
            data_bits: line.data_bits.unwrap_or(usual.format.data_bits),
            parity: line.parity.unwrap_or(usual.format.parity),
            stop_bits: line.stop_bits.unwrap_or(usual.format.stop_bits),
        },
        gap: line.gap,
        dtr: line.dtr,
        rts: line.rts,
        manufacturer,
        is_type_of_its_own: true,
        ..usual
    }
}
