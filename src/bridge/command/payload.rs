//! Parses the payload that a user has sent into a command in the device's own units.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use serde_json::value::RawValue;
use serde_json::{Map, Value as Json};

use crate::model::{
    Action, Command, HumanDuration, Kind, Point, PointOptions, Role, Value, convert, parse_decimal, parse_user_number,
    parse_user_value, quoted, suggest, unquoted,
};

/// The size limit of a command's payload, in bytes.
pub const MAX_PAYLOAD_BYTES: usize = 4096;
const MAX_ONCE_BYTES: usize = 128;
/// The keys that every JSON command may have.
const COMMON_KEYS: [&str; 4] = ["value", "id", "once", "until"];

/// The keys of a JSON command besides the common ones, with their values as text.
type OtherKeys<'a> = Vec<(&'a str, String)>;

/// A command's payload, parsed as far as that is possible without knowing its point.
pub enum Payload<'a> {
    /// Text that is not a JSON object.
    Plain(&'a str),
    /// A JSON object, and its text for a point that takes text.
    Object(Map<String, Json>, &'a str),
    /// A payload that no point could take, and the error message.
    Invalid(String),
}

impl<'a> Payload<'a> {
    pub fn parse(bytes: &'a [u8]) -> Self {
        if bytes.len() > MAX_PAYLOAD_BYTES {
            return Self::too_large(bytes.len());
        }
        let Ok(text) = str::from_utf8(bytes) else { return Self::Invalid("the payload is not UTF-8 text".into()) };
        // Some Windows tools put a byte order mark in front.
        let text = text.trim_start_matches('\u{feff}');
        if text.is_empty() {
            return Self::Invalid("the payload is empty".into());
        }
        if text.trim_start().starts_with('{')
            && let Ok(object) = serde_json::from_str(text)
        {
            return Self::Object(with_all_digits(object, text), text);
        }
        Self::Plain(text)
    }

    /// Stands for a payload of this size, which is over the limit.
    pub fn too_large(bytes: usize) -> Self {
        Self::Invalid(format!("the payload is {bytes} bytes, and the limit is {MAX_PAYLOAD_BYTES}"))
    }

    /// Accepts the key `state` in place of `value`, as other bridges do. Do not call this for a point that takes text,
    /// since there such JSON is the text itself.
    pub fn accept_state_as_value(&mut self) {
        if let Self::Object(object, _) = self
            && !object.contains_key("value")
            && let Some(state) = object.remove("state")
        {
            object.insert("value".into(), state);
        }
    }

    /// A key of a JSON command, unless it is `null`. JSON without a `value` is no command, but may be a point's text.
    fn command_key(&self, key: &str) -> Option<&Json> {
        match self {
            Self::Object(object, _) if object.contains_key("value") => object.get(key).filter(|json| !json.is_null()),
            _ => None,
        }
    }

    /// The command's `once`: a key by which a repeat of the same command is recognised.
    pub fn once(&self) -> Result<Option<String>, String> {
        let key = match self.command_key("once") {
            None => return Ok(None),
            Some(Json::String(text)) => text.clone(),
            Some(Json::Number(number)) => number.to_string(),
            Some(_) => String::new(),
        };
        if !(1..=MAX_ONCE_BYTES).contains(&key.len()) {
            return Err(format!("`once` must be a text of 1 to {MAX_ONCE_BYTES} bytes that is new for each command"));
        }
        Ok(Some(key))
    }

    /// The command's `until`: the time after which it must not be sent to the device.
    pub fn until(&self) -> Result<Option<SystemTime>, String> {
        let Some(json) = self.command_key("until") else { return Ok(None) };
        match chrono::DateTime::parse_from_rfc3339(json.as_str().unwrap_or_default().trim()) {
            Ok(time) => Ok(Some(time.into())),
            Err(_) => {
                Err("`until` must be a time with its zone, like 2026-12-24T18:00:00Z or 2026-12-24T19:00:00+01:00"
                    .into())
            }
        }
    }

    /// The command's `id`, which its result repeats.
    pub fn id(&self) -> Option<Json> {
        if let Self::Object(object, _) = self { object.get("id").cloned() } else { None }
    }

    /// The value, and the other keys that came with it. With `is_text`, a payload that is not a JSON command is taken
    /// as it stands.
    fn value_and_other_keys(&self, is_text: bool) -> Result<(String, OtherKeys<'_>), String> {
        match self {
            Self::Invalid(message) => Err(message.clone()),
            Self::Object(object, _) if object.contains_key("value") => {
                let value = scalar_to_text("value", &object["value"])?;
                let mut others = Vec::new();
                for (key, json) in object {
                    if !COMMON_KEYS.contains(&key.as_str()) && !json.is_null() {
                        others.push((key.as_str(), scalar_to_text(key, json)?));
                    }
                }
                Ok((value, others))
            }
            Self::Object(_, text) | Self::Plain(text) if is_text => Ok(((*text).to_owned(), Vec::new())),
            Self::Object(..) => Err(r#"a JSON command needs a `value`, as in {"value":"ON"}"#.into()),
            Self::Plain(text) if text.trim_start().starts_with('{') => {
                Err(r#"it is not valid JSON; write it like {"value":"ON"}"#.into())
            }
            Self::Plain(text) => Ok(((*text).to_owned(), Vec::new())),
        }
    }

    /// The value alone, without the keys beside it. It is empty if the payload has no valid value.
    pub fn value(&self) -> String {
        self.value_and_other_keys(false).map(|(value, _)| value).unwrap_or_default()
    }

    /// The value of a command to an entity.
    pub fn entity_value(&self) -> Result<String, String> {
        let (value, others) = self.value_and_other_keys(false)?;
        match others.first() {
            Some((key, _)) => Err(format!("an entity takes no {}; send that to the entity's own point", quoted(key))),
            None => Ok(value),
        }
    }

    /// The command to send the payload to the device as a raw frame.
    pub fn raw_command(&self) -> Result<Command, String> {
        let (frame, others) = self.value_and_other_keys(false)?;
        if let Some((key, _)) = others.first() {
            return Err(format!("a raw command takes only `value`, `id`, `once` and `until`, not {}", quoted(key)));
        }
        if frame.is_empty() || frame.contains(char::is_control) {
            return Err("a raw frame must be one line without control characters; its line end is added for you".into());
        }
        Ok(Command::new("raw", Action::Raw(frame)))
    }

    /// The command for this point, which must be the point as the running device has it.
    pub fn command(&self, point: &Point, options: &PointOptions) -> Result<Command, String> {
        let (mut text, others) = self.value_and_other_keys(point.kind.takes_text())?;
        if matches!(self, Self::Plain(_)) {
            text.truncate(text.trim_end_matches(['\r', '\n']).len());
        }
        let mut command = Command::new(&point.name, parse_action(&text, &point.kind, options)?);
        for (key, value) in others {
            match key {
                "for" => command.hold = Some(parse_duration(&value).map_err(|message| format!("`for`: {message}"))?),
                "transition" if point.kind == Kind::Dimmer => command.transition = Some(parse_duration(&value)?),
                _ if point.extras.contains(&key) => command.extras.push((key.to_owned(), value)),
                // Ignoring a misspelt `for` would leave an output on for good.
                _ => {
                    let known = COMMON_KEYS.into_iter().chain(["for"]).chain(point.extras.iter().copied());
                    return Err(format!("this point takes no {}; {}", quoted(key), suggest(key, known)));
                }
            }
        }
        command.hold = hold_time(&command, point, options)?;
        command.can_wake = point.can_wake;
        command.is_off = is_off(&command.action, point, options);
        // Switches and counters are not merged: ON and then OFF may be meant as a pulse, and each load of a counter
        // counts.
        let holds_a_level = matches!(point.kind, Kind::Dimmer | Kind::Number(_) | Kind::Select(_) | Kind::Text(_));
        command.mergeable = holds_a_level && point.extras.is_empty() && command.action != Action::Toggle;
        Ok(command)
    }
}

/// Parses a command that is written in the configuration, as in a rule or a fail-safe. The device is not running yet,
/// so `point` is the point as its family's table has it.
pub fn parse_configured_command(point: &Point, options: &PointOptions, payload: &str) -> Result<Command, String> {
    if !point.is_writable() || options.is_read_only() {
        return Err(format!("`{}` is read-only; name a point that takes commands", point.name));
    }
    let point = Point { kind: options.effective_kind(point), ..point.clone() };
    let mut payload = Payload::parse(payload.as_bytes());
    if !point.kind.takes_text() {
        payload.accept_state_as_value();
    }
    payload.command(&point, options)
}

/// Parses a raw frame that is sent to a device without going through the bridge.
pub fn raw_command(payload: &[u8]) -> Result<Command, String> {
    Payload::parse(payload).raw_command()
}

/// Parsing JSON rounds a long number that has a fraction, so such a value is taken from the object's `text` instead.
fn with_all_digits(mut object: Map<String, Json>, text: &str) -> Map<String, Json> {
    for key in ["value", "state"] {
        if let Some(json) = object.get_mut(key).filter(|json| json.is_f64())
            && let Ok(written) = serde_json::from_str::<HashMap<String, &RawValue>>(text)
            && let Some(Value::LongNumber(number)) = written.get(key).and_then(|raw| Value::parse_number(raw.get()))
        {
            *json = number.to_string().into();
        }
    }
    object
}

fn scalar_to_text(key: &str, value: &Json) -> Result<String, String> {
    match value {
        Json::String(text) => Ok(text.clone()),
        Json::Bool(flag) => Ok(flag.to_string()),
        Json::Number(number) if number.is_f64() => Ok(Value::from(number.as_f64()).to_string()),
        Json::Number(whole) => Ok(whole.to_string()),
        _ => Err(format!("{} must be text, a number, true or false", quoted(key))),
    }
}

/// Parses a duration. A bare number is seconds, since that is what Home Assistant and Node-RED send.
fn parse_duration(text: &str) -> Result<Duration, String> {
    let unit = if parse_decimal(text.trim()).is_some() { "s" } else { "" };
    Ok(format!("{}{unit}", text.trim()).parse::<HumanDuration>()?.0)
}

/// How long the output is to keep the commanded level: the command's `for`, or else the point's `pulse`.
fn hold_time(command: &Command, point: &Point, options: &PointOptions) -> Result<Option<Duration>, String> {
    let pulse = Role::new(options).pulse().filter(|_| point.kind == Kind::Switch);
    let is_on = command.action == switch_to(true, options);
    let Some(hold) = command.hold else { return Ok(if is_on { pulse } else { None }) };
    if pulse.is_some() && !is_on {
        return Err("`for` would end by leaving this pulsed output on".into());
    }
    if point.kind != Kind::Switch {
        return Err("`for` is only for an output that is ON or OFF".into());
    }
    if hold.is_zero() {
        return Err("`for` must be longer than 0s".into());
    }
    // A toggle may switch the output on too.
    let may_switch_on = command.action != switch_to(false, options);
    if let Some(max_on) = options.max_on
        && may_switch_on
        && hold > max_on.0
    {
        return Err(format!("`for` is longer than this output's `max_on` of {max_on}"));
    }
    Ok(Some(hold))
}

/// The action that makes an output ON or OFF as the user sees it. `invert` is its own inverse, so it converts both
/// ways.
fn switch_to(is_on: bool, options: &PointOptions) -> Action {
    Action::Set(convert::to_published(&is_on.into(), options))
}

/// Whether the action is an OFF in the sense of [`Command::is_off`].
fn is_off(action: &Action, point: &Point, options: &PointOptions) -> bool {
    match point.kind {
        Kind::Switch => *action == switch_to(false, options) && !point.is_setting(),
        Kind::Dimmer => *action == Action::Set(false.into()) || *action == Action::Set(0.0.into()),
        Kind::Shutter => *action == Action::Set(false.into()),
        _ => false,
    }
}

/// Parses a switch's command. The error is what the switch would have accepted, to follow the words "is not".
fn parse_switch_action(word: &str, options: &PointOptions) -> Result<Action, &'static str> {
    let role = Role::new(options);
    match (&role, word) {
        (Role::Gate(_) | Role::Shutter(_) | Role::Incomplete { .. }, _) => {
            Err("a command for a gate or shutter that is not set up yet")
        }
        (_, "on" | "true" | "1")
        | (Role::Button { .. }, "press")
        | (Role::Lock { .. }, "unlock")
        | (Role::Valve, "open") => Ok(switch_to(true, options)),
        (Role::Button { .. }, _) => Err("PRESS"),
        (_, "off" | "false" | "0") | (Role::Lock { .. }, "lock") | (Role::Valve, "close" | "closed") => {
            Ok(switch_to(false, options))
        }
        // A toggle could leave a pulsed output on.
        (_, "toggle") if role.may_stay_on() => Ok(Action::Toggle),
        (Role::Lock { .. }, _) => Err("LOCK or UNLOCK"),
        (Role::Valve, _) => Err("OPEN or CLOSE"),
        (Role::Plain, _) => Err("ON, OFF or TOGGLE"),
    }
}

/// Parses a command's value for a point of this kind.
fn parse_action(text: &str, kind: &Kind, options: &PointOptions) -> Result<Action, String> {
    let word = unquoted(text).to_lowercase();
    let error_expecting = |expected: &str| format!("{} is not {expected}", quoted(text));
    Ok(match (kind, word.as_str()) {
        (Kind::Shutter, _) if !Role::new(options).is_shutter() => {
            return Err("the point is no longer a shutter; send the command again".into());
        }
        (Kind::Switch, word) => parse_switch_action(word, options).map_err(error_expecting)?,
        (Kind::Dimmer | Kind::Gate | Kind::Shutter, "toggle") => Action::Toggle,
        (Kind::Dimmer, "on" | "true") | (Kind::Gate, "open") => switch_to(true, options),
        (Kind::Dimmer, "off" | "false") | (Kind::Gate, "close" | "closed") => switch_to(false, options),
        (Kind::Gate, _) => return Err(error_expecting("OPEN, CLOSE or TOGGLE")),
        (Kind::Shutter, "open") => Action::Set(100.0.into()),
        (Kind::Shutter, "close" | "closed") => Action::Set(0.0.into()),
        (Kind::Shutter, "stop") => Action::Set(false.into()),
        (Kind::Shutter, word) if parse_user_number(word).is_none() => {
            return Err(error_expecting("OPEN, CLOSE, STOP, TOGGLE or a position from 0 to 100"));
        }
        (Kind::Button, "press" | "on" | "true" | "1") => Action::Press,
        (Kind::Button, _) => return Err(error_expecting("PRESS")),
        (Kind::Select(choices), _) => {
            let normalise = |text: &str| unquoted(text).to_lowercase().replace([' ', '_'], "");
            let Some(choice) = choices.iter().find(|choice| normalise(choice) == normalise(&word)) else {
                return Err(error_expecting(&format!("one of: {}", choices.join(", "))));
            };
            Action::Set(choice.as_str().into())
        }
        (Kind::Message(_), _) if text.is_empty() => return Err("the message is empty".into()),
        (Kind::Text(max_chars) | Kind::Message(max_chars), _) if text.chars().count() > *max_chars => {
            return Err(format!("the text is {} characters, and the limit is {max_chars}", text.chars().count()));
        }
        (Kind::Text(_) | Kind::Message(_), _) => Action::Set(text.into()),
        _ => {
            let range = kind.range().ok_or("this point takes no commands")?;
            let number = parse_user_value(&word).ok_or_else(|| error_expecting("a number such as 12.5"))?;
            let Some(nearest) = convert::nearest_device_value(&number, range, options) else {
                let shown = convert::accepted_range(range, options);
                return Err(error_expecting(&format!("from {} to {}", shown.min, shown.max)));
            };
            Action::Set(nearest)
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Range;
    use crate::test_support::seeded;

    fn command(kind: Kind, payload: &str) -> Result<Command, String> {
        Payload::parse(payload.as_bytes()).command(&Point::new("p", "P", kind), &PointOptions::default())
    }

    #[test]
    fn a_switch_takes_every_common_spelling() {
        for payload in [
            "ON",
            "on",
            " On\r\n",
            "\"ON\"",
            "'true'",
            "1",
            "\u{feff}ON",
            r#"{"value":true}"#,
            r#"{"value":1.0,"id":7}"#,
        ] {
            assert_eq!(command(Kind::Switch, payload).unwrap().action, Action::Set(true.into()), "{payload}");
        }
    }

    #[test]
    fn an_unclear_switch_command_is_refused() {
        for (payload, expected) in [
            ("", "empty"),
            ("2", "not ON, OFF or TOGGLE"),
            ("None", "not ON, OFF or TOGGLE"),
            (r#"{"value":"ON""#, "not valid JSON"),
            (r#"{"power":"ON"}"#, "needs a `value`"),
            (r#"{"value":null}"#, "must be text"),
            (r#"{"value":"ON","fro":"5s"}"#, "did you mean `for`"),
            (r#"{"value":"ON","for":-5}"#, "not a duration"),
            (r#"{"value":"ON","for":"0s"}"#, "longer than 0s"),
            (r#"{"value":"ON","for":"8d"}"#, "limit of 7 days"),
        ] {
            let error = command(Kind::Switch, payload).unwrap_err();
            assert!(error.contains(expected), "{payload}: {error}");
        }
    }

    #[test]
    fn a_decimal_comma_is_taken_only_where_it_cannot_group_thousands() {
        let kind = Kind::Number(Range::decimal(-1e6, 1e6));
        for (payload, number) in
            [("250,5", 250.5), ("0,500", 0.5), ("1234,567", 1234.567), ("-1,25", -1.25), ("1e-3", 0.001)]
        {
            assert_eq!(command(kind.clone(), payload).unwrap().action, Action::Set(number.into()));
        }
        for payload in ["1,500", "-12,345", "1,234.5", "1,2,3", "nan", "inf", "1e999", "2000000"] {
            assert!(command(kind.clone(), payload).is_err(), "{payload}");
        }
    }

    #[test]
    fn a_long_number_in_json_keeps_its_fraction() {
        assert_eq!(Payload::parse(br#"{"value": 81985529216486.895}"#).value(), "81985529216486.895");
    }

    #[test]
    fn a_bare_number_in_for_is_seconds() {
        for payload in [r#"{"value":"ON","for":5}"#, r#"{"value":"ON","for":"5"}"#, r#"{"value":"ON","for":5.0}"#] {
            assert_eq!(command(Kind::Switch, payload).unwrap().hold, Some(Duration::from_secs(5)));
        }
    }

    #[test]
    fn a_button_is_pressed_by_on_and_never_by_off() {
        for payload in ["PRESS", "ON", "true", "1", r#"{"value":true}"#] {
            assert_eq!(command(Kind::Button, payload).unwrap().action, Action::Press);
        }
        assert!(["OFF", "false", "0", "TOGGLE"].iter().all(|payload| command(Kind::Button, payload).is_err()));
    }

    #[test]
    fn a_number_is_rounded_to_what_the_device_holds_but_not_into_its_range() {
        let stepped = |step| Kind::Number(Range::decimal(0, 110).with_step(step));
        for (kind, payload, number) in [
            (Kind::Dimmer, "50.4", 50.0),
            (Kind::Dimmer, "100.00000000000001", 100.0),
            (stepped(0.1), "0.3", 0.3),
            (stepped(25.0), "40", 50.0),
            (stepped(40.0), "110", 80.0),
            (Kind::Number(Range::decimal(0, 1)), "0.30000000000000004", 0.3),
        ] {
            assert_eq!(command(kind, payload).unwrap().action, Action::Set(number.into()), "{payload}");
        }
        assert!(["100.4", "-0.4"].iter().all(|payload| command(Kind::Dimmer, payload).is_err()));
    }

    #[test]
    fn an_output_takes_the_words_of_what_it_drives_and_a_pulsed_one_is_never_left_on() {
        let relay = Point::new("p", "P", Kind::Switch);
        let parse = |point: &Point, options: &str, payload: &str| {
            let options = serde_json::from_str(options).unwrap();
            let command = Payload::parse(payload.as_bytes()).command(point, &options).ok()?;
            Some((command.action, command.hold.map(|hold| hold.as_secs())))
        };
        let set = |on: bool, seconds| Some((Action::Set(on.into()), seconds));
        let strike = r#"{"as":"lock","pulse":"3s"}"#;
        for (options, payload, expected) in [
            (r#"{"as":"valve"}"#, "OPEN", set(true, None)),
            (r#"{"as":"valve","invert":true}"#, "CLOSE", set(true, None)),
            (r#"{"as":"button"}"#, "PRESS", set(true, Some(1))),
            (r#"{"as":"button"}"#, "OFF", None),
            (r#"{"as":"lock"}"#, "UNLOCK", set(true, None)),
            (r#"{"as":"lock","pulse":"3s","invert":true}"#, "UNLOCK", set(false, Some(3))),
            (strike, "ON", set(true, Some(3))),
            (strike, r#"{"value":"UNLOCK","for":9}"#, set(true, Some(9))),
            (strike, "LOCK", set(false, None)),
            (strike, "TOGGLE", None),
            (strike, r#"{"value":"LOCK","for":9}"#, None),
        ] {
            assert_eq!(parse(&relay, options, payload), expected, "{options} {payload}");
        }
    }

    #[test]
    fn text_stays_as_it_was_typed() {
        for (payload, text) in
            [("\"hi\" ~RL1~\n", "\"hi\" ~RL1~"), ("{a}", "{a}"), (r#"{"a":1}"#, r#"{"a":1}"#), (r#"{"value":""}"#, "")]
        {
            assert_eq!(command(Kind::Text(20), payload).unwrap().action, Action::Set(text.into()));
        }
    }

    #[test]
    fn until_takes_any_zone_and_no_time_without_one() {
        let until = |time: &str| Payload::parse(format!(r#"{{"value":1,"until":{time}}}"#).as_bytes()).until();
        let noon = SystemTime::UNIX_EPOCH + Duration::from_secs(12 * 3600);
        for time in ["1970-01-01T12:00:00Z", "1970-01-01T13:30:00.000+01:30", "1970-01-01 07:00:00-05:00"] {
            assert_eq!(until(&format!("{time:?}")), Ok(Some(noon)), "{time}");
        }
        for time in [r#""1970-01-01T12:00:00""#, r#""soon""#, "43200", "true"] {
            assert!(until(time).is_err(), "{time}");
        }
    }

    #[test]
    fn once_is_a_key_and_not_a_flag() {
        let once = |key: &str| Payload::parse(format!(r#"{{"value":1,"once":{key}}}"#).as_bytes()).once();
        assert_eq!(once("9007199254740993"), Ok(Some("9007199254740993".into())));
        assert_eq!(once("null"), Ok(None));
        assert!(["true", r#""""#, "[1]"].into_iter().all(|key| once(key).is_err()));
    }

    #[test]
    fn only_levels_are_merged() {
        assert!(command(Kind::Dimmer, "40").unwrap().mergeable);
        for (kind, payload) in
            [(Kind::Dimmer, "TOGGLE"), (Kind::Switch, "ON"), (Kind::Button, "PRESS"), (Kind::Message(9), "hi")]
        {
            assert!(!command(kind, payload).unwrap().mergeable);
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn no_payload_panics_or_gives_a_number_out_of_range(
            payload in prop_oneof![
                any::<Vec<u8>>(),
                r#"[-+0-9.,e ]{0,12}"#.prop_map(String::into_bytes),
                r#"\{"(value|id)":("?[-0-9.eON]{0,6}"?|null|\[\]),"(for|transition|x)":"?[0-9]{0,22}[.,]?[0-9]?(s|M|ms|)"?\}"#.prop_map(String::into_bytes),
            ],
        ) {
            let payload = Payload::parse(&payload);
            _ = payload.raw_command();
            let counter = Kind::Counter(Range::whole(0, 255));
            for kind in [Kind::Switch, Kind::Dimmer, counter, Kind::select(&["a"]), Kind::Text(4), Kind::Gate] {
                let command = payload.command(&Point::new("p", "P", kind.clone()), &PointOptions::default());
                if let Ok(Command { action: Action::Set(Value::Number(number)), .. }) = command {
                    prop_assert!(kind.range().unwrap().contains(number));
                }
            }
        }
    }
}
