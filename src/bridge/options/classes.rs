//! Home Assistant's device classes, as of 2026.12, and the units and state classes that each takes.

use crate::model::StateClass::{Measurement, MeasurementAngle, Total, TotalIncreasing};
use crate::model::{Appearance, Kind, Point, StateClass, nearest, quoted};

/// The state classes allowed; the first is the default.
type States = &'static [StateClass];
const LEVEL: States = &[Measurement];
const SUM: States = &[TotalIncreasing, Total];
const BALANCE: States = &[Total];
const ANGLE: States = &[MeasurementAngle];
const EITHER: States = &[Measurement, TotalIncreasing, Total];

/// Units are separated by `|`. An empty one is "no unit", and `*` is any.
const NUMERIC: &[(&str, States, &str)] = &[
    ("absolute_humidity", LEVEL, "g/m³|mg/m³"),
    ("apparent_power", LEVEL, "VA|kVA|mVA"),
    ("aqi", LEVEL, ""),
    ("area", EITHER, "ac|cm²|ft²|ha|in²|km²|mi²|mm²|m²|yd²"),
    ("atmospheric_pressure", LEVEL, "Pa|atm|bar|cbar|hPa|inHg|inH₂O|kPa|mPa|mbar|mmHg|psi"),
    ("battery", LEVEL, "%"),
    ("blood_glucose_concentration", LEVEL, "mg/dL|mmol/L"),
    ("carbon_monoxide", LEVEL, "mg/m³|ppb|ppm|μg/m³"),
    ("carbon_dioxide", LEVEL, "ppm"),
    ("conductivity", LEVEL, "S/cm|mS/cm|μS/cm"),
    ("current", LEVEL, "A|mA|μA"),
    ("data_rate", LEVEL, "B/s|GB/s|Gbit/s|GiB/s|KiB/s|MB/s|Mbit/s|MiB/s|bit/s|kB/s|kbit/s"),
    ("data_size", EITHER, "B|EB|EiB|GB|Gbit|GiB|KiB|MB|Mbit|MiB|PB|PiB|TB|TiB|YB|YiB|ZB|ZiB|bit|kB|kbit"),
    ("distance", EITHER, "cm|ft|in|km|m|mi|mm|nmi|yd"),
    ("duration", EITHER, "d|h|min|ms|s|μs"),
    ("energy", SUM, "GJ|GWh|Gcal|J|MJ|MWh|Mcal|TWh|Wh|cal|kJ|kWh|kcal|mWh|thm"),
    ("energy_distance", LEVEL, "Wh/km|kWh/100km|km/kWh|mi/kWh"),
    ("energy_storage", LEVEL, "GJ|GWh|Gcal|J|MJ|MWh|Mcal|TWh|Wh|cal|kJ|kWh|kcal|mWh|thm"),
    ("frequency", LEVEL, "GHz|Hz|MHz|kHz|mHz"),
    ("gas", SUM, "CCF|L|MCF|ft³|m³"),
    ("humidity", LEVEL, "%"),
    ("illuminance", LEVEL, "lx"),
    ("irradiance", LEVEL, "BTU/(h⋅ft²)|W/m²"),
    ("moisture", LEVEL, "%"),
    ("monetary", BALANCE, "*"),
    ("nitrogen_dioxide", LEVEL, "ppb|ppm|μg/m³"),
    ("nitrogen_monoxide", LEVEL, "ppb|μg/m³"),
    ("nitrous_oxide", LEVEL, "μg/m³"),
    ("ozone", LEVEL, "ppb|ppm|μg/m³"),
    ("ph", LEVEL, ""),
    ("pm1", LEVEL, "μg/m³"),
    ("pm10", LEVEL, "μg/m³"),
    ("pm25", LEVEL, "μg/m³"),
    ("pm4", LEVEL, "μg/m³"),
    ("power_factor", LEVEL, "|%"),
    ("power", LEVEL, "GW|MW|TW|W|kW|mW"),
    ("precipitation", EITHER, "cm|in|mm"),
    ("precipitation_intensity", LEVEL, "in/d|in/h|mm/d|mm/h"),
    ("pressure", LEVEL, "Pa|atm|bar|cbar|hPa|inHg|inH₂O|kPa|mPa|mbar|mmHg|psi"),
    ("radon", LEVEL, "Bq/m³|pCi/L"),
    ("reactive_energy", SUM, "kvarh|varh"),
    ("reactive_power", LEVEL, "kvar|mvar|var"),
    ("signal_strength", LEVEL, "dB|dBm"),
    ("sound_pressure", LEVEL, "dB|dBA"),
    ("speed", LEVEL, "Beaufort|ft/s|in/d|in/h|in/s|km/h|kn|m/min|m/s|mm/d|mm/h|mm/s|mph"),
    ("sulphur_dioxide", LEVEL, "ppb|μg/m³"),
    ("temperature", LEVEL, "K|°C|°F"),
    ("temperature_delta", LEVEL, "K|°C|°F"),
    ("volatile_organic_compounds", LEVEL, "mg/m³|μg/m³"),
    ("volatile_organic_compounds_parts", LEVEL, "ppb|ppm"),
    ("voltage", LEVEL, "MV|V|kV|mV|μV"),
    ("volume", SUM, "CCF|L|MCF|fl. oz.|ft³|gal|mL|m³"),
    ("volume_storage", LEVEL, "CCF|L|MCF|fl. oz.|ft³|gal|mL|m³"),
    ("volume_flow_rate", LEVEL, "L/h|L/min|L/s|ft³/min|gal/d|gal/h|gal/min|mL/s|m³/h|m³/min|m³/s"),
    ("water", SUM, "CCF|L|MCF|ft³|gal|m³"),
    ("weight", EITHER, "g|kg|lb|mg|oz|st|μg"),
    ("wind_direction", ANGLE, "°"),
    ("wind_speed", LEVEL, "Beaufort|ft/s|in/s|km/h|kn|m/min|m/s|mm/s|mph"),
];

const BINARY: &str = "battery battery_charging carbon_monoxide cold connectivity door garage_door gas glass_break heat \
    light lock moisture motion moving occupancy opening plug power presence problem running safety smoke sound tamper \
    update vibration window";

/// The classes that a point can have.
pub fn for_point(point: &Point) -> Vec<&'static str> {
    match point.appearance {
        Appearance::Switch => for_kind(&point.kind),
        Appearance::Valve => vec!["water", "gas"],
        Appearance::Button => for_kind(&Kind::Button),
        Appearance::Gate | Appearance::Shutter => for_kind(&Kind::Gate),
        Appearance::Light | Appearance::Fan | Appearance::Siren | Appearance::Lock => Vec::new(),
    }
}

pub fn for_kind(kind: &Kind) -> Vec<&'static str> {
    let names = match kind {
        _ if kind.is_numeric() => return NUMERIC.iter().map(|(class, ..)| *class).collect(),
        Kind::BinarySensor => BINARY,
        Kind::Switch => "outlet switch",
        Kind::Button => "identify restart update",
        Kind::Gate | Kind::Shutter => "awning blind curtain damper door garage gate shade shutter window",
        Kind::Event(_) | Kind::Tag => "button doorbell motion",
        _ => "",
    };
    names.split_whitespace().collect()
}

/// Home Assistant wants a doorbell to have the event `ring`.
pub fn suits_events(class: &str, kind: &Kind) -> bool {
    class != "doorbell" || kind.options().iter().any(|event| event == "ring")
}

pub fn state_classes(class: &str) -> Option<States> {
    NUMERIC.iter().find(|(name, ..)| *name == class).map(|(_, states, _)| *states)
}

pub fn check_unit(class: &str, unit: Option<&str>) -> Result<(), String> {
    let Some((.., units)) = NUMERIC.iter().find(|(name, ..)| *name == class) else { return Ok(()) };
    // Home Assistant takes the micro sign for the Greek letter.
    let given = unit.unwrap_or_default().replace('µ', "μ");
    if units.split('|').any(|known| known == given || known == "*") {
        return Ok(());
    }
    let list = units.split('|').map(|unit| if unit.is_empty() { "none" } else { unit }).collect::<Vec<_>>().join(", ");
    let Some(unit) = unit else {
        return Err(format!("Home Assistant needs a `unit` for the device class `{class}`: one of {list}"));
    };
    let guess = likely_unit(&given, units).map(|guess| format!("did you mean `{guess}`? ")).unwrap_or_default();
    let unit = quoted(unit);
    Err(format!("Home Assistant would reject the unit {unit} for the device class `{class}`; {guess}it takes {list}"))
}

/// The unit that was typed without the signs that a keyboard lacks. Any other letter would be another unit.
fn likely_unit(given: &str, units: &'static str) -> Option<&'static str> {
    let typable = |unit: &str| {
        let plain = unit.replace('³', "3").replace(['²', '₂'], "2").replace('μ', "u").replace('С', "C");
        plain.replace("deg", "").replace(['°', 'º', '^', ' '], "").to_lowercase()
    };
    nearest(given, units.split('|').filter(|unit| typable(unit) == typable(given)))
        .or_else(|| units.split('|').find(|unit| !unit.is_empty() && typable(unit) == typable(given)))
}
