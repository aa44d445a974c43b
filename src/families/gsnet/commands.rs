//! Checks a user's command, and turns it into a job and the body of its request.

use super::frame::MAX_BODY_LENGTH;
use super::job::Job;
use crate::model::Command;

/// A relay that is given this many seconds stays on until the next command.
const NO_TIMER: u64 = 99_999;

/// A job and the body of its request, or the reason that the command is invalid.
pub type Prepared = Result<(Job, String), String>;

/// Switches the relay with this number. `on` is `None` for a toggle of a relay whose state is unknown.
pub fn switch_relay(command: &Command, relay: &str, on: Option<bool>) -> Prepared {
    let on = on.ok_or("the relay cannot be read and its state is unknown; send ON or OFF")?;
    let seconds = match (on, command.hold) {
        (true, hold) => hold.map_or(NO_TIMER, |hold| hold.as_secs()),
        (false, None) => 0,
        (false, Some(_)) => return Err("the module can time only an energised relay".into()),
    };
    let job = Job::Relay { name: command.point.clone(), on, hold: command.hold };
    Ok((job, format!("TR{relay}{seconds:05}")))
}

/// Writes `data` to the parameter with this point name and number.
pub fn set_parameter(name: &str, number: &str, data: &str) -> Prepared {
    let is_allowed = |character: char| character.is_ascii_alphanumeric() || "+-.".contains(character);
    if data.is_empty() || !data.chars().all(is_allowed) {
        return Err("a parameter must be 1 to 16 digits, ASCII letters, `+`, `-` or `.`".into());
    }
    Ok((Job::Parameter { name: name.to_owned(), data: data.to_owned() }, format!("P{number}{data}")))
}

/// Accepts a user's frame with or without the header that addresses this module.
pub fn raw(frame: &str, address: u16) -> Prepared {
    let header = format!("ATX000{address:03}");
    let body = frame.strip_prefix(&header).unwrap_or(frame);
    if body.starts_with("ATX") {
        return Err(format!("this module's frames start with {header}; or leave that out"));
    }
    if !body.is_ascii() || !(3..=MAX_BODY_LENGTH).contains(&body.len()) {
        return Err("a frame must be a command of 3 ASCII characters and at most 16 of data".into());
    }
    let job = if body.starts_with("VHM") { Job::Dump(String::new()) } else { Job::Raw };
    Ok((job, body.to_owned()))
}
