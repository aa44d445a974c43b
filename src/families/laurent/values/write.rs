//! A write: its request, and whether a read-back confirms it.

use std::time::{Duration, Instant};

use super::dimmers::{Dimmer, Dimmers};
use super::inventory::Inventory;
use crate::model::{Action, Command, Kind, Value, parse_unsigned};

const MAX_FADE_SECONDS: u64 = 255;
/// The level that is known may be this old.
const MAX_REPORT_AGE: Duration = Duration::from_millis(1500);

#[derive(Clone)]
pub struct Write {
    pub request: String,
    /// The point whose state this changes, if any.
    pub point: String,
    pub wanted: Value,
    before: Value,
    is_fading: bool,
}

/// The value that a command asks for, given the point's present one.
fn resolve(command: &Command, kind: &Kind, before: &Value, dimmer: Option<Dimmer>) -> Result<Value, String> {
    let lit = dimmer.map_or(0.0, |dimmer| dimmer.on_level);
    let level = |on: bool| Value::Number(if on { lit } else { 0.0 });
    Ok(match (&command.action, kind, before) {
        (Action::Toggle, _, Value::Bool(on)) => Value::Bool(!on),
        (Action::Toggle, Kind::Dimmer, Value::Number(_)) => level(dimmer.is_some_and(|dimmer| !dimmer.is_on)),
        (Action::Toggle, ..) => return Err("the present state is unknown; send ON or OFF".into()),
        (Action::Set(Value::Bool(on)), Kind::Dimmer, _) => level(*on),
        (Action::Set(Value::Number(number)), ..) => Value::Number(without_excess_decimals(*number)),
        (Action::Set(value), ..) => value.clone(),
        _ => Value::Number(0.0),
    })
}

/// The module keeps a fraction in single precision, so the endless decimals that `scale` can give are of no use.
fn without_excess_decimals(number: f64) -> f64 {
    let is_endless = number.to_string().split_once('.').is_some_and(|(_, decimals)| decimals.len() > 6);
    if is_endless && number.abs() < 1e6 { (number as f32).to_string().parse().unwrap_or(number) } else { number }
}

impl Write {
    pub fn from_command(
        command: &Command,
        inventory: &Inventory,
        dimmers: &mut Dimmers,
        now: Instant,
    ) -> Result<Self, String> {
        let active = inventory.get(&command.point).ok_or("the module no longer has this point")?;
        let spec = active.spec();
        let slot = &active.slot;
        // A reset button's work shows in its counter.
        let point = command.point.strip_suffix("_reset").unwrap_or(&command.point).to_owned();
        let before = inventory.value_of(&point);
        let dimmer = (spec.row.point.kind == Kind::Dimmer).then(|| dimmers.get(&point, before.number(), now));
        let mut wanted = resolve(command, &spec.row.point.kind, &before, dimmer)?;
        if point.ends_with("_flow_factor") && wanted == Value::Number(0.0) {
            return Err("the module takes no flow factor of 0".into());
        }
        let mut data = spec.encode(&wanted)?;
        match &wanted {
            Value::Bool(_)
                if command.action == Action::Toggle && spec.row.point.timer.is_some() && !inventory.facts.is_old =>
            {
                data = "2".into();
            }
            Value::Text(text) if point.starts_with("lcd_line") => {
                let columns = inventory.facts.number("lcd_columns").unwrap_or(16.0) as usize;
                let blanks = columns.checked_sub(text.chars().count());
                data += &"20".repeat(blanks.ok_or_else(|| format!("the display's lines hold {columns} characters"))?);
            }
            Value::Text(_) if point.starts_with("tag_") => wanted = data.as_str().into(),
            _ => {}
        }
        let fade = command.fade.map(|fade| fade.as_secs_f64().round() as u64).filter(|seconds| *seconds > 0);
        let template = spec.write.as_deref().ok_or("this point cannot be written")?;
        let mut request = match (&spec.row.point.kind, fade) {
            (Kind::Dimmer, _) if inventory.facts.has_single_pwm() => format!("PWM,SET,{data}"),
            (_, Some(seconds)) if seconds > MAX_FADE_SECONDS => {
                return Err(format!("a fade is at most {MAX_FADE_SECONDS}s"));
            }
            (_, Some(seconds)) => {
                format!("PWM,{slot},DRV,{},{data},{seconds}", before.number().ok_or("the level is unknown")?)
            }
            _ => template.replace("{}", slot).replace("{v}", &data),
        };
        if let Some(hold) = command.hold {
            request += &format!(",{}", hold.as_secs());
        }
        if let Some(count) = command.extra("count") {
            request += &format!(",{}", parse_unsigned(count).ok_or("`count` is a whole number; 0 repeats for ever")?);
        }
        match command.extra("save") {
            Some("true") => request += ",S",
            Some("false") | None => {}
            Some(_) => return Err("`save` is true or false".into()),
        }
        if let (Some(dimmer), Some(level)) = (dimmer, wanted.number()) {
            dimmers.record_write(
                &point,
                dimmer,
                level,
                now + fade.map_or(Duration::ZERO, |seconds| Duration::from_secs(seconds) + MAX_REPORT_AGE),
            );
        }
        Ok(Self { request, point, wanted, before, is_fading: fade.is_some() })
    }

    pub fn is_confirmed_by(&self, read_back: &Value, is_counter: bool) -> bool {
        let (Value::Number(now), Value::Number(wanted)) = (read_back, &self.wanted) else {
            return *read_back == self.wanted;
        };
        let error = (now - wanted).abs();
        if self.is_fading {
            return true;
        }
        if !is_counter && !self.request.starts_with("CAC") {
            return error <= wanted.abs() * f64::from(f32::EPSILON);
        }
        // A running counter has moved on, but is nearer to what was written than to where it was.
        let has_moved_on = self.before.number().is_some_and(|before| error < (now - before).abs());
        error == 0.0 || has_moved_on && error <= 100.0
    }
}
