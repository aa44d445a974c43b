//! The point option `when`, whose commands may be for any device.

use indexmap::IndexMap;
use serde_json::Value as Json;

use super::behaviours::{ConfiguredPoint, Points};
use super::names::{added_point, unknown_point};
use crate::behaviour::Behaviours;
use crate::bridge::{Effect, Rule, command_for};
use crate::config::yaml::reader::Reader;
use crate::model::{Action, Command, ConfigError, Kind, Rules, find_row, list_of, quoted, suggest};

/// Of one device. A pattern can multiply them.
const MOST_RULES: usize = 10_000;

pub type Devices<'a> = IndexMap<&'a str, Points<'a>>;

fn trigger(key: &str, ConfiguredPoint { point, typed, .. }: &ConfiguredPoint) -> Result<String, String> {
    if point.kind == Kind::Tag {
        return Ok(key.trim().to_owned());
    }
    let gestures = typed.input.and_then(|input| input.gestures).map(|times| times.gestures()).unwrap_or_default();
    match Rules::public_trigger(key) {
        Some(trigger) if ["ON", "OFF"].contains(&trigger) || gestures.contains(&trigger) => Ok(trigger.to_owned()),
        Some(gesture) => Err(format!("`{}` does not tell a `{gesture}`; switch that on with `gestures`", point.name)),
        None => {
            Err(format!("a trigger of this input is one of {}", list_of(["ON", "OFF"].into_iter().chain(gestures))))
        }
    }
}

fn effect(command: &Command, kind: &Kind) -> Effect {
    let holds_a_level =
        matches!(kind, Kind::Switch | Kind::Dimmer | Kind::Shutter | Kind::Number(_) | Kind::Select(_) | Kind::Text(_));
    match command.action {
        _ if command.stops() => Effect::Off,
        Action::Set(_) if holds_a_level && command.hold.is_none() => Effect::Level,
        _ => Effect::Momentary,
    }
}

/// `cause` is the point that has the rule, and its trigger.
fn rule(cause: (&str, &str), target: &str, payload: &Json, own: &str, devices: &Devices) -> Result<Rule, String> {
    let (id, name) = target.split_once('/').unwrap_or((own, target));
    let no_device = || format!("there is no device {}; {}", quoted(id), suggest(id, devices.keys()));
    let device = devices.get(id).ok_or_else(no_device)?;
    let (_, point) = find_row(device.catalog, name).ok_or_else(|| unknown_point(device.catalog, name))?;
    if !device.is_enabled(&point) {
        return Err(format!("`{name}` is switched off; give it `enabled: true`"));
    }
    let payload = payload.as_str().map_or_else(|| payload.to_string(), str::to_owned);
    let options = device.table.of(&point).unwrap_or_default();
    let command = command_for(&point, &options, &payload)?;
    let is_off = |word: &&str| command_for(&point, &options, word).is_ok_and(|command| command.is_off);
    Ok(Rule {
        source: cause.0.to_owned(),
        trigger: cause.1.to_owned(),
        device: id.into(),
        effect: effect(&command, &options.effective_kind(&point)),
        off_payload: ["OFF", "STOP"].into_iter().find(is_off),
        point: point.name,
        payload,
    })
}

fn of_point(place: &Reader, source: &ConfiguredPoint, own: &str, devices: &Devices) -> Result<Vec<Rule>, ConfigError> {
    let mut rules = Vec::new();
    for (key, commands) in source.options.when.iter().flat_map(|rules| &rules.0) {
        let place = place.child(key);
        let trigger = trigger(key, source).map_err(|why| place.fault(why))?;
        if commands.is_empty() {
            return Err(place.fault("it needs a command, as in `{relay_1: TOGGLE}`"));
        }
        for (target, payload) in commands {
            let checked = rule((&source.point.name, &trigger), target, payload, own, devices);
            rules.push(checked.map_err(|why| place.child(target).fault(why))?);
        }
    }
    Ok(rules)
}

pub fn read(id: &str, behaviours: &Behaviours, devices: &Devices) -> Result<Vec<Rule>, ConfigError> {
    let points = &devices[id];
    let mut rules = Vec::new();
    let added = |name: &str| added_point(points.catalog, name).filter(|_| find_row(points.catalog, name).is_none());
    for (name, _) in points.table.named().filter(|(_, own)| own.when.is_some()) {
        if let Some((subject, _)) = added(name).filter(|_| behaviours.all_alarms().all(|alarm| alarm.point != name)) {
            return Err(points.place(name, "when").fault(format!("`{subject}` has no `alarm`; give it one")));
        }
    }
    let alarms = behaviours.all_alarms().filter_map(|alarm| added(&alarm.point));
    let alarms = alarms.filter_map(|(_, point)| Some(ConfiguredPoint::new(point.clone(), points.table.of(&point)?)));
    for source in
        points.enabled_with(|typed| typed.input.is_some_and(|input| input.has_rules)).into_iter().chain(alarms)
    {
        let point = &source.point;
        let place = points.place(&point.name, "when");
        if point.kind == Kind::Tag || point.is_alarm || points.is_input(point) {
            rules.extend(of_point(&place, &source, id, devices)?);
        }
        if rules.len() > MOST_RULES {
            return Err(place.fault(format!("the limit is {MOST_RULES} commands in the `when` of one device")));
        }
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use crate::test_support::config;

    fn check(points: &str) -> Result<crate::config::Config, String> {
        let board = "b: {type: swse, port: /dev/b}";
        config(format!("devices:\n  {board}\n  l: {{type: laurent, port: /dev/l, points: {{{points}}}}}").as_bytes())
    }

    #[test]
    fn check_names_the_cause_of_a_rule_that_could_not_run() {
        for (points, cause) in [
            ("input_1: {when: {'ON': {rely_1: 'ON'}}}", ":3: devices.l.points.input_1.when.ON.rely_1: unknown point"),
            ("input_1: {when: {'ON': {c/relay_1: 'ON'}}}", "no device `c`"),
            ("input_1: {when: {'ON': {input_2: 'ON'}}}", "read-only"),
            ("input_1: {when: {'ON': {b/contact_a: OPEN}}}", "not ON, OFF"),
            ("input_1: {when: {'ON': {relay_1: {value: 'ON', fro: 5}}}}", "takes no `fro`"),
            ("input_1: {when: {'ON': {relay_1: 'ON'}}}, relay_1: {enabled: false}", "switched off"),
            ("input_1: {when: {single: {relay_1: 'ON'}}}", "`gestures`"),
            ("input_1: {gestures: {double: false}, when: {double: {relay_1: 'ON'}}}", "`gestures`"),
            ("input_1: {when: {press: {relay_1: 'ON'}}}", "one of"),
            ("input_1: {when: {'ON': {}}}", "needs a command"),
            ("input_1: {gestures: {hold: 5}}", "no unit"),
            ("input_1: {gestures: maybe}", "neither true"),
            ("relay_2: {when: {'ON': {relay_1: 'ON'}}}", "does not apply"),
        ] {
            let error = check(points).unwrap_err();
            assert!(error.contains(cause), "{points}: {error}");
        }
    }

    #[test]
    fn a_tag_shows_nowhere() {
        let sound = check("rfid: {when: {222100: {relay_1: 'ON'}}}").unwrap();
        let mut texts = vec![sound.summary().collect(), format!("{sound:?}")];
        for rules in ["222100: {rely_1: 'ON'}", "222100: 5", "222100: {relay_1: 'ON'}, 222100: {relay_2: 'ON'}"] {
            texts.push(check(&format!("rfid: {{when: {{{rules}}}}}")).unwrap_err());
        }
        assert!(texts.iter().all(|text| text.contains("****") && !text.contains("222100")), "{texts:?}");
    }

    #[test]
    fn check_warns_of_an_input_that_is_polled_too_slowly() {
        let warnings = |settings: &str| {
            let yaml = format!("devices: {{b: {{type: swse, port: /dev/b, {settings}}}}}");
            config(yaml.as_bytes()).unwrap().warnings.join("\n")
        };
        assert!(warnings("points: {contact_a: {gestures: true}}").contains("every 200ms"));
        assert!(warnings("poll: 1s, points: {contact_a: {debounce: 500ms}}").contains("every 1s"));
        assert_eq!(warnings("points: {contact_a: {gestures: true, poll: 50ms}}"), "");
        assert_eq!(check("input_1: {gestures: true}").unwrap().warnings, [""; 0]);
    }
}
