//! Holds a device against a saved file, and writes what differs.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::{Copier, Reading, SavedSettings};
use crate::bridge::command_for;
use crate::model::{Action, Kind, Point, PointOptions, Value, convert, quoted, suggest};

/// One setting may bring another into being, or put it back, so the list is gone through again.
const MOST_ROUNDS: usize = 3;

/// Receives each line that the user should see while a comparison or a restore runs.
pub type OnProgress<'a> = &'a (dyn Fn(String) + Send + Sync);

struct Wanted {
    point: Arc<Point>,
    text: String,
    /// Or why the point does not take the text.
    value: Result<Value, String>,
}

impl Wanted {
    fn new(point: Arc<Point>, saved: &Json) -> Self {
        let text = saved.as_str().map_or_else(|| saved.to_string(), str::to_owned);
        let command = command_for(&point, &PointOptions::default(), &json!({"value": saved}).to_string());
        let value = command.and_then(|command| match command.action {
            Action::Set(value) => Ok(value),
            _ => Err(format!("{} is not a value", quoted(&text))),
        });
        Self { point, text, value }
    }

    /// A device may hold what it could not be given, and then that is what was saved.
    fn is_met_by(&self, reading: &Reading) -> bool {
        matches!(reading, Reading::Known(value) if self.value.as_ref() == Ok(value) || value.to_string() == self.text)
    }

    fn difference(&self, reading: &Reading) -> String {
        let present = match reading {
            Reading::Known(value) => format!("is {}", quoted(&value.to_string())),
            Reading::Unknown => "cannot be read".into(),
            Reading::Absent => "is not on this unit".into(),
        };
        format!("{} {present}; the file has {}", self.point.name, quoted(&self.text))
    }
}

pub struct Restore<'a> {
    copier: Copier<'a>,
    wanted: Vec<Wanted>,
    tell: OnProgress<'a>,
}

impl<'a> Restore<'a> {
    pub fn new(copier: Copier<'a>, file: &SavedSettings, tell: OnProgress<'a>) -> Result<Self, String> {
        let (id, family) = (copier.id(), copier.device.family);
        if file.family != family {
            return Err(format!(
                "the file is of the type {}, and `{id}` is of the type `{family}`",
                quoted(&file.family)
            ));
        }
        let is_type_of_its_own = copier.device.station.profile.traits().is_type_of_its_own;
        let own_model = copier.identity.model.as_deref().unwrap_or(family);
        if let Some(model) = file.identity.model.as_deref().filter(|model| is_type_of_its_own && *model != own_model) {
            return Err(format!(
                "the file is of the model {}, and `{id}` is of the model {}; \
                 if they are the same, take `identity` out of the file",
                quoted(model),
                quoted(own_model)
            ));
        }
        let points = copier.points();
        let names = || points.iter().map(|point| &point.name);
        if let Some(name) = file.settings.keys().find(|name| names().all(|known| known != *name)) {
            return Err(format!(
                "{} is no setting that can be restored to `{id}`; {}",
                quoted(name),
                suggest(name, names())
            ));
        }
        let saved = points.iter().filter_map(|point| Some(Wanted::new(point.clone(), file.settings.get(&point.name)?)));
        let mut wanted: Vec<_> = saved.collect();
        // A mode decides which numbers there are, and may reset them.
        wanted.sort_by_key(|it| !matches!(it.point.kind, Kind::Select(_) | Kind::Switch));
        Ok(Self { copier, wanted, tell })
    }

    async fn differences(&self) -> Result<Vec<(&Wanted, Reading)>, String> {
        let mut differences = Vec::new();
        for wanted in &self.wanted {
            let reading = self.copier.read(&wanted.point).await?;
            differences.extend((!wanted.is_met_by(&reading)).then_some((wanted, reading)));
        }
        Ok(differences)
    }

    /// Lists what differs, and says whether all is the same. What can only be written does not count while unknown.
    fn report(&self, differences: &[(&Wanted, Reading)]) -> bool {
        differences.iter().for_each(|(wanted, reading)| (self.tell)(wanted.difference(reading)));
        let is_open =
            |(wanted, reading): &&(&Wanted, Reading)| wanted.point.assumed && matches!(reading, Reading::Unknown);
        let count = differences.iter().filter(|difference| !is_open(difference)).count();
        (self.tell)(format!("{count} of {} settings differ.", self.wanted.len()));
        let by_hand = self.copier.by_hand();
        if !by_hand.is_empty() {
            (self.tell)(format!("Compare and copy these at the device itself: {}.", by_hand.join("; ")));
        }
        count == 0
    }

    pub async fn compare(&self) -> Result<bool, String> {
        Ok(self.report(&self.differences().await?))
    }

    /// Why the file's value may not be written, if so.
    fn objection(&self, wanted: &Wanted) -> Option<String> {
        let options = self.copier.device.options.of(&wanted.point).unwrap_or_default();
        let allowed = wanted.point.kind.range().and_then(|range| convert::limited_range(range, &options));
        let why = match &wanted.value {
            Err(why) => why,
            Ok(_) if options.read_only == Some(true) => "the configuration makes it `read_only`",
            Ok(Value::Number(number)) if !allowed.is_some_and(|range| range.spans(*number)) => {
                "it is past the configuration's `min` or `max`"
            }
            Ok(_) => return None,
        };
        Some(format!("{}: {why}", wanted.point.name))
    }

    /// Says whether all is the same in the end.
    pub async fn write(&self) -> Result<bool, String> {
        let mut differences = self.differences().await?;
        let objections: Vec<_> = differences.iter().filter_map(|(wanted, _)| self.objection(wanted)).collect();
        if !objections.is_empty() {
            return Err(format!(
                "nothing was written; mend these in the file, or take them out:\n{}",
                objections.join("\n")
            ));
        }
        for _ in 0..MOST_ROUNDS {
            if !self.write_round(&differences).await? {
                break;
            }
            differences = self.differences().await?;
        }
        Ok(self.report(&differences))
    }

    /// Says whether anything was written.
    async fn write_round(&self, differences: &[(&Wanted, Reading)]) -> Result<bool, String> {
        let mut has_written = false;
        for (index, (wanted, _)) in differences.iter().enumerate() {
            // An earlier write may have seen to it.
            let reading = self.copier.read(&wanted.point).await?;
            if wanted.is_met_by(&reading) || self.objection(wanted).is_some() {
                continue;
            }
            let outcome = self.copier.write(&wanted.point, &wanted.text).await?;
            has_written |= outcome.error.is_none();
            let result = outcome.error.map_or("written".into(), |(code, why)| format!("{}: {why}", code.name()));
            (self.tell)(format!("{}/{} {}: {result}", index + 1, differences.len(), wanted.difference(&reading)));
        }
        Ok(has_written)
    }
}
