//! What a name under `points:` can stand for.

use crate::model::{Category, GESTURES, Kind, Point, Row, Slots, find_row, list_of, nearest, quoted};

/// The endings of the points that the bridge adds.
pub const UNTIL_SUFFIX: &str = "_until";
pub const POSITION_SUFFIX: &str = "_position";
pub const ALARM_SUFFIX: &str = "_alarm";
pub const ACTION_SUFFIX: &str = "_action";

/// The point that the bridge can add under this name, and the one that it is about.
pub fn added_point(catalog: &[Row], name: &str) -> Option<(String, Point)> {
    let (subject, suffix) = name.split_at(name.rfind('_')?);
    let (row, about) = find_row(catalog, subject)?;
    let point = match suffix {
        UNTIL_SUFFIX if about.kind == Kind::Switch => {
            Point::new(name, format!("{} until", about.label), Kind::TextSensor).class("timestamp")
        }
        POSITION_SUFFIX if about.kind == Kind::Switch => {
            Point::new(name, format!("{} position", about.label), Kind::Sensor).unit("%").assumed().dormant()
        }
        ALARM_SUFFIX if about.kind.is_numeric() || matches!(about.kind, Kind::Switch | Kind::Gate) => {
            Point { is_alarm: true, ..Point::new(name, format!("{} alarm", about.label), Kind::BinarySensor) }
                .class("problem")
        }
        ACTION_SUFFIX if row.is_input() => {
            Point::new(name, format!("{} action", about.label), Kind::event(&GESTURES)).class("button")
        }
        _ => return None,
    };
    Some((about.name, point))
}

pub fn everyday(catalog: &[Row]) -> String {
    let usual = catalog.iter().filter(|row| !row.point.optional && row.point.category == Category::Primary);
    format!("its everyday points are {}; its page lists all", list_of(usual.map(|row| row.name("N"))))
}

pub fn unknown_point(catalog: &[Row], name: &str) -> String {
    let names = catalog.iter().flat_map(|row| {
        let slots = row.slots.all();
        let pattern = (row.slots == Slots::Rom).then(|| row.name("<16 lower-case hex digits>"));
        slots.into_iter().map(|slot| row.name(&slot)).chain(pattern)
    });
    let near = find_row(catalog, &name.to_lowercase()).map(|(_, point)| point.name).or_else(|| nearest(name, names));
    let advice = near.map_or_else(|| everyday(catalog), |near| format!("did you mean `{near}`?"));
    format!("unknown point {} for a device with these settings; {advice}", quoted(name))
}
