//! Compares a device with a backup of its settings, and writes the settings that differ.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::{Reading, SavedSettings, SettingsBackup};
use crate::bridge::parse_configured_command;
use crate::model::{Action, Kind, Point, PointOptions, Value, convert, quoted, suggest};

/// Writing one setting can make another one appear, or reset it, so a restore goes through the list several times.
const MAX_ROUNDS: usize = 3;

/// Receives each line that the user should see while a comparison or a restore runs.
pub type OnProgress<'a> = &'a (dyn Fn(String) + Send + Sync);

/// A setting with the value that the backup has for it.
struct TargetSetting {
    point: Arc<Point>,
    text: String,
    /// The parsed `text`, or the reason why the point does not accept it.
    value: Result<Value, String>,
}

impl TargetSetting {
    fn new(point: Arc<Point>, saved: &Json) -> Self {
        let text = saved.as_str().map_or_else(|| saved.to_string(), str::to_owned);
        let command = parse_configured_command(&point, &PointOptions::default(), &json!({"value": saved}).to_string());
        let value = command.and_then(|command| match command.action {
            Action::Set(value) => Ok(value),
            _ => Err(format!("{} is not a value", quoted(&text))),
        });
        Self { point, text, value }
    }

    /// Whether the device already has the backup's value. The text is compared too, because a device may hold a value
    /// that could not be written to it, and then the backup has that value.
    fn matches(&self, reading: &Reading) -> bool {
        matches!(reading, Reading::Known(value) if self.value.as_ref() == Ok(value) || value.to_string() == self.text)
    }

    fn describe_difference(&self, reading: &Reading) -> String {
        let present = match reading {
            Reading::Known(value) => format!("is {}", quoted(&value.to_string())),
            Reading::Unknown => "cannot be read".into(),
            Reading::Absent => "is not on this unit".into(),
        };
        format!("{} {present}; the file has {}", self.point.name, quoted(&self.text))
    }
}

/// Refuses a backup of another type of device, or of another model where each model is a type of its own.
fn check_same_type(backup: &SettingsBackup, file: &SavedSettings) -> Result<(), String> {
    let id = backup.id();
    let family = backup.device.family;
    if file.family != family {
        return Err(format!("the file is of the type {}, and `{id}` is of the type `{family}`", quoted(&file.family)));
    }
    let must_match_model = backup.device.station.profile.traits().settings_depend_on_model;
    let own_model = backup.identity.model.as_deref().unwrap_or(family);
    match file.identity.model.as_deref() {
        Some(model) if must_match_model && model != own_model => Err(format!(
            "the file is of the model {}, and `{id}` is of the model {}; \
             if they are the same, take `identity` out of the file",
            quoted(model),
            quoted(own_model)
        )),
        _ => Ok(()),
    }
}

/// A backup that has been validated against a device, ready to be compared or written.
pub struct Restore<'a> {
    backup: SettingsBackup<'a>,
    targets: Vec<TargetSetting>,
    on_progress: OnProgress<'a>,
}

impl<'a> Restore<'a> {
    pub fn new(backup: SettingsBackup<'a>, file: &SavedSettings, on_progress: OnProgress<'a>) -> Result<Self, String> {
        check_same_type(&backup, file)?;
        let id = backup.id();
        let points: Vec<_> = backup.points().collect();
        let names = || points.iter().map(|point| &point.name);
        if let Some(name) = file.settings.keys().find(|name| names().all(|known| known != *name)) {
            return Err(format!(
                "{} is not a setting that can be restored to `{id}`; {}",
                quoted(name),
                suggest(name, names())
            ));
        }
        let mut targets = Vec::new();
        for point in &points {
            if let Some(saved) = file.settings.get(&point.name) {
                targets.push(TargetSetting::new(point.clone(), saved));
            }
        }
        // Modes go first, because a mode decides which numeric settings exist, and may reset them.
        targets.sort_by_key(|target| !matches!(target.point.kind, Kind::Select(_) | Kind::Switch));
        Ok(Self { backup, targets, on_progress })
    }

    /// Reads each setting, and returns those that differ from the backup.
    async fn differences(&self) -> Result<Vec<(&TargetSetting, Reading)>, String> {
        let mut differences = Vec::new();
        for target in &self.targets {
            let reading = self.backup.read(&target.point).await?;
            if !target.matches(&reading) {
                differences.push((target, reading));
            }
        }
        Ok(differences)
    }

    /// Lists the differences, and returns whether there are none. A write-only setting does not count while its value
    /// is unknown.
    fn report(&self, differences: &[(&TargetSetting, Reading)]) -> bool {
        let mut count = 0;
        for (target, reading) in differences {
            (self.on_progress)(target.describe_difference(reading));
            let is_unknown_write_only = target.point.assumed && matches!(reading, Reading::Unknown);
            if !is_unknown_write_only {
                count += 1;
            }
        }
        (self.on_progress)(format!("{count} of {} settings differ.", self.targets.len()));
        let by_hand = self.backup.device.station.profile.traits().copied_by_hand;
        if !by_hand.is_empty() {
            (self.on_progress)(format!("Compare and copy these at the device itself: {}.", by_hand.join("; ")));
        }
        count == 0
    }

    /// Lists the differences, and returns whether the device matches the backup.
    pub async fn compare(&self) -> Result<bool, String> {
        Ok(self.report(&self.differences().await?))
    }

    /// The reason why the backup's value must not be written, if there is one.
    fn rejection(&self, target: &TargetSetting) -> Option<String> {
        let options = self.backup.device.options.merged(&target.point).unwrap_or_default();
        let allowed = target.point.kind.range().and_then(|range| convert::limited_range(range, &options));
        let is_outside = |number| !allowed.is_some_and(|range| range.is_within_ends(number));
        let reason = match &target.value {
            Err(reason) => reason,
            Ok(_) if options.is_read_only() => "the configuration makes it `read_only`",
            Ok(value) if value.as_number().is_some_and(is_outside) => {
                "it is outside the configuration's `min` or `max`"
            }
            Ok(_) => return None,
        };
        Some(format!("{}: {reason}", target.point.name))
    }

    /// Writes the settings that differ, and returns whether the device matches the backup in the end.
    pub async fn write(&self) -> Result<bool, String> {
        let mut differences = self.differences().await?;
        let rejections: Vec<_> = differences.iter().filter_map(|(target, _)| self.rejection(target)).collect();
        if !rejections.is_empty() {
            return Err(format!(
                "nothing was written; correct these in the file, or remove them:\n{}",
                rejections.join("\n")
            ));
        }
        for _ in 0..MAX_ROUNDS {
            if !self.write_round(&differences).await? {
                break;
            }
            differences = self.differences().await?;
        }
        Ok(self.report(&differences))
    }

    /// Writes each differing setting once, and returns whether any write succeeded.
    async fn write_round(&self, differences: &[(&TargetSetting, Reading)]) -> Result<bool, String> {
        let mut has_written = false;
        for (index, (target, _)) in differences.iter().enumerate() {
            // The setting is read again, because an earlier write may have changed it too.
            let reading = self.backup.read(&target.point).await?;
            if target.matches(&reading) || self.rejection(target).is_some() {
                continue;
            }
            let outcome = self.backup.write(&target.point, &target.text).await?;
            has_written |= outcome.error.is_none();
            let result = match outcome.error {
                None => "written".into(),
                Some((code, message)) => format!("{}: {message}", code.name()),
            };
            (self.on_progress)(format!(
                "{}/{} {}: {result}",
                index + 1,
                differences.len(),
                target.describe_difference(&reading)
            ));
        }
        Ok(has_written)
    }
}
