//! Builds a fan from its keys.

use super::members::Members;
use crate::model::entity::{Control, Entity, EntityKeys, Levels, Speed};
use crate::model::{ConfigError, Kind, Point, Range};

/// A number without a `max` of its own that goes past this has only the limit of its data type.
const MAX_UNSTATED_SPEED: f64 = 3000.0;
/// The levels of a number that has no step.
const STEPLESS_LEVELS: f64 = 100.0;

pub fn build(keys: &EntityKeys, members: &mut Members) -> Result<Entity, ConfigError> {
    let name =
        keys.speed.as_ref().ok_or("`speed` is missing; name a number or a select, or use `as: fan`".to_owned())?;
    let is_speed = |kind: &Kind| matches!(kind, Kind::Number(_) | Kind::Dimmer | Kind::Select(_));
    let point = members.find("speed", name, "a number or a select", is_speed)?;
    let speed = match point.kind.range() {
        Some(range) => {
            let has_own_max = members.options.lookup(name, |options| options.max).is_some();
            if range.max > MAX_UNSTATED_SPEED && !has_own_max {
                let message = format!("full speed would write {} to `{name}`; give that point its `max`", range.max);
                return Err(ConfigError::at("speed", message));
            }
            number_speed(&point, range)
        }
        None => select_speed(&point),
    };
    if speed.levels.count() < 2 {
        return Err(ConfigError::at("speed", format!("`{name}` needs at least two speeds besides off")));
    }
    if keys.power.is_none() && speed.stop.is_none() {
        let warning = format!("the fan is always shown as on, since it has no `power` and `{name}` has no 0 or `off`");
        members.warnings.push(("speed", warning));
    }
    Ok(Entity {
        states: ["ON".to_owned(), "OFF".to_owned()].into(),
        power: members.power(keys.power.as_deref())?,
        preset: members.plain_select("preset", keys.preset.as_deref())?,
        control: Control::Fan(speed),
    })
}

fn number_speed(point: &Point, range: Range) -> Speed {
    let step = range.step.unwrap_or((range.max - range.min.max(0.0)) / STEPLESS_LEVELS);
    let slowest = if range.min > 0.0 { range.min } else { step };
    // A speed in per cent is shown as that percentage, even if the fan cannot run below 20 %.
    let origin = if point.unit.as_deref() == Some("%") { 0.0 } else { slowest - step };
    let levels = if step > 0.0 {
        Levels::Numbers { origin, step, slowest, fastest: range.max }
    } else {
        Levels::Options(Vec::new())
    };
    Speed { point: point.name.clone(), levels, stop: (range.min <= 0.0).then(|| "0".to_owned()) }
}

fn select_speed(point: &Point) -> Speed {
    let options = point.kind.choices().iter().cloned();
    let stop = options.clone().find(|option| option.eq_ignore_ascii_case("off") || option == "0");
    let running = options.filter(|option| Some(option) != stop.as_ref()).collect();
    Speed { point: point.name.clone(), levels: Levels::Options(running), stop }
}
