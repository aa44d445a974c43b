//! Checks and formats the command that loads the counter, which switches contacts when it reaches zero.

use super::firmware::Firmware;
use super::points::contact_point_name;
use super::{Settings, frame};
use crate::driver::Setup;
use crate::model::{Command, ErrorCode, Outcome};

/// A count to start.
#[derive(Clone)]
pub struct CounterLoad {
    pub count: u8,
    /// The contact whose edges are counted.
    sensor: usize,
    /// The letters of the switches to set at zero.
    apply: String,
}

impl CounterLoad {
    /// Takes `sensor` and `apply` from the command, or else from the configuration. An error is the command's outcome.
    pub fn from_command(
        command: &Command,
        count: f64,
        settings: &Settings,
        setup: &Setup,
        firmware: Option<&Firmware>,
    ) -> Result<Self, Outcome> {
        let invalid = |reason: String| ErrorCode::Invalid.with_message(reason);
        let configured = settings.counter.as_ref();
        let Some(sensor) = command.extra("sensor").or(configured.map(|counter| counter.sensor.as_str())) else {
            let reason = r#"no sensor to count; configure `counter:` or send {"value":2,"sensor":"L","apply":"Bc"}"#;
            return Err(invalid(reason.into()));
        };
        let sensor = frame::parse_contact(sensor).map_err(invalid)?;
        let configured_apply = configured.map_or("", |counter| counter.apply.as_str());
        let apply = command.extra("apply").unwrap_or(configured_apply).to_owned();
        let is_switch = |contact| firmware.is_some_and(|firmware| firmware.is_switch(contact));
        if count < 1.0 {
            return Err(invalid("the count must be from 1 to 255; press `counter_stop` to clear the counter".into()));
        }
        if is_switch(sensor) {
            return Err(invalid(format!("contact {} is a switch, and cannot be counted", frame::letter(sensor, true))));
        }
        for (contact, _) in frame::parse_contacts(&apply).map_err(invalid)? {
            let point = contact_point_name("contact", contact);
            let is_protected = setup.is_reserved(&point) || setup.enabled(&point) == Some(false);
            if !is_switch(contact) {
                return Err(invalid(format!("`{point}` is a sensor on this board, and cannot be applied")));
            }
            // A command must not reach, through the counter, a contact that it could not switch directly.
            if is_protected && command.extra("apply").is_some() {
                return Err(ErrorCode::ReadOnly
                    .with_message(format!("`{point}` is read-only, interlocked or disabled in the configuration")));
            }
        }
        Ok(Self { count: count as u8, sensor, apply })
    }

    /// The request's body. The case of the sensor's letter must be its current level, or one count is lost at once.
    pub fn body(&self, levels: &[bool]) -> String {
        format!("#{:02X}{}{}", self.count, frame::letter(self.sensor, levels[self.sensor]), self.apply)
    }
}
