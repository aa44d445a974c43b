//! Why an output or a setting has changed. The names of the fields and variants are in payloads and in a stored file.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::printable;

/// The most characters of a command's `id` or of a user's name that the log and the list of changes have.
const MAX_DETAIL_LENGTH: usize = 64;

/// What has given a command, or has changed a point without one.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Mqtt,
    Page,
    /// A restore of the device's settings.
    Restore,
    Rule,
    Timer,
    MaxOn,
    FailSafe,
    Interlock,
    /// The device has restarted.
    Restart,
    /// No command explains the change.
    Device,
}

impl Cause {
    /// The causes for which the bridge gives a command by itself.
    pub const AUTOMATIC: [Self; 5] = [Self::Timer, Self::MaxOn, Self::FailSafe, Self::Interlock, Self::Rule];

    pub fn name(self) -> &'static str {
        match self {
            Self::Mqtt => "mqtt",
            Self::Page => "page",
            Self::Restore => "restore",
            Self::Rule => "rule",
            Self::Timer => "timer",
            Self::MaxOn => "max_on",
            Self::FailSafe => "fail_safe",
            Self::Interlock => "interlock",
            Self::Restart => "restart",
            Self::Device => "device",
        }
    }
}

/// A cause with its details. Each command that writes has one, and passes it on to the change that it makes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Origin {
    pub cause: Cause,
    /// The `id` of a JSON command.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<Box<Json>>,
    /// Who has sent the command, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<Box<str>>,
    /// What has set a rule off, such as `hall/input_1 ON`. A tag is masked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trigger: Option<Box<str>>,
}

fn is_too_long(text: &str) -> bool {
    text.len() > MAX_DETAIL_LENGTH
}

fn shorten(text: &str) -> String {
    format!("{}…", &text[..text.floor_char_boundary(MAX_DETAIL_LENGTH)])
}

impl Origin {
    pub fn new(cause: Cause) -> Self {
        Self { cause, id: None, by: None, trigger: None }
    }

    fn id_text(&self) -> Option<String> {
        self.id.as_ref().map(|id| id.as_str().map_or_else(|| id.to_string(), str::to_owned))
    }

    /// The same origin with details of a bounded size, whatever a sender has put into them.
    pub fn shortened(self: &Arc<Self>) -> Arc<Self> {
        let mut origin = self.clone();
        let is_nested = self.id.as_ref().is_some_and(|id| id.is_array() || id.is_object());
        if let Some(id) = self.id_text().filter(|id| is_nested || is_too_long(id)) {
            let id = if is_too_long(&id) { shorten(&id) } else { id };
            Arc::make_mut(&mut origin).id = Some(Box::new(id.into()));
        }
        if let Some(by) = self.by.as_deref().filter(|by| is_too_long(by)) {
            Arc::make_mut(&mut origin).by = Some(shorten(by).into());
        }
        origin
    }
}

impl From<Cause> for Arc<Origin> {
    fn from(cause: Cause) -> Self {
        Self::new(Origin::new(cause))
    }
}

/// The form for the log, such as `page, by 192.168.0.7`.
impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.cause.name())?;
        if let Some(trigger) = &self.trigger {
            write!(f, ", on {trigger}")?;
        }
        if let Some(by) = &self.by {
            write!(f, ", by {}", printable(by.as_bytes()))?;
        }
        if let Some(id) = self.id_text() {
            write!(f, ", id `{}`", printable(id.as_bytes()))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_id_is_cut_to_size_and_cannot_start_a_line_of_the_log() {
        let describe =
            |id| Arc::new(Origin { id: Some(Box::new(id)), ..Origin::new(Cause::Mqtt) }).shortened().to_string();
        assert_eq!([describe(json!(7)), describe(json!([1]))], ["mqtt, id `7`", "mqtt, id `[1]`"]);
        assert!(!describe(json!("a\nb")).contains('\n'));
        assert_eq!(describe(json!("x".repeat(5000))), format!("mqtt, id `{}…`", "x".repeat(64)));
    }
}
