//! Converts one entity of Home Assistant's Modbus integration to points.

use serde_json::{Value as Json, json};

use crate::config::yaml::tree::Node;
use crate::driver::numbers::parse_integer;
use crate::model::format_list;

/// The limit on `virtual_count`.
const MAX_COPIES: i128 = 250;
const MAX_NAME_LENGTH: usize = 80;
/// For each data type: Home Assistant's names and `structure` codes, our name, and its number of registers.
const DATA_TYPES: [(&[&str], &str, i128); 9] = [
    (&["int16", "int", ">h"], "int16", 1),
    (&["uint16", "uint", ">H"], "uint16", 1),
    (&["int32", ">i", ">l"], "int32", 2),
    (&["uint32", ">I", ">L"], "uint32", 2),
    (&["int64", ">q"], "int64", 4),
    (&["uint64", ">Q"], "uint64", 4),
    (&["float32", "float", ">f"], "float32", 2),
    (&["float64", ">d"], "float64", 4),
    (&["string"], "string", 0),
];

/// The keys of an entity's points, each after the suffix that is appended to the entity's name.
type SuffixedPoints = Vec<(String, Json)>;

/// The Modbus unit that an entity belongs to.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit<'a> {
    Number(u8),
    /// The file does not show the number, as with `!secret`. Equal nodes stand for the same unit.
    Hidden(&'a Node),
}

/// Guesses the platform of an entity in a bare list, from the keys that only one platform has.
pub fn guess_platform(keys: &Node) -> &'static str {
    let has_any = |wanted: &[&str]| wanted.iter().any(|key| keys.get(key).is_some());
    if has_any(&["target_temp_register"]) {
        "climates"
    } else if has_any(&["state_open", "state_closed", "status_register"]) {
        "covers"
    } else if has_any(&["write_type", "command_on", "command_off", "verify"]) {
        "switches"
    } else if matches!(keys["input_type"].text(), Some("coil" | "discrete_input")) {
        "binary_sensors"
    } else {
        "sensors"
    }
}

/// One entry of a hub's `sensors`, `switches` or another such list.
pub struct Entity<'a> {
    platform: &'static str,
    keys: &'a Node,
    /// The keys that have been carried over or need no equivalent. All others are reported as left out.
    used_keys: Vec<&'static str>,
}

impl<'a> Entity<'a> {
    pub fn new(platform: &'static str, keys: &'a Node) -> Self {
        Self { platform, keys, used_keys: vec!["name", "unique_id", "slave", "device_address", "lazy_error_count"] }
    }

    pub fn unit(&self) -> Unit<'a> {
        let Some(given) = self.keys.get("slave").or(self.keys.get("device_address")) else { return Unit::Number(1) };
        given.text().and_then(|number| number.parse().ok()).map_or(Unit::Hidden(given), Unit::Number)
    }

    /// The name and the keys of each of the entity's points. What cannot be carried over is added to `left_out`.
    pub fn points(&mut self, left_out: &mut Vec<String>) -> Vec<(String, Json)> {
        let label = self.keys["name"].text().unwrap_or("unnamed");
        let suffixed_points = match self.convert_by_platform() {
            Ok(points) => points,
            Err(reason) => {
                left_out.push(format!("{label}: all of it: {reason}"));
                return Vec::new();
            }
        };
        // A point's name has only ASCII letters, so little would be left of a label in another script.
        let stem = if label.is_ascii() { label } else { self.keys["unique_id"].text().unwrap_or(label) };
        let mut points = Vec::new();
        for (suffix, mut point) in suffixed_points {
            point["name"] = format!("{label}{suffix}").into();
            point["poll"] = match self.use_key("scan_interval") {
                None => "15s".into(),
                Some("0") => "once".into(),
                Some(seconds) => format!("{seconds}s").into(),
            };
            if let Some(class) = self.use_key("device_class") {
                point["device_class"] = class.to_lowercase().into();
            }
            points.push((point_name(&format!("{stem}{suffix}")), point));
        }
        let unused: Vec<_> = self.keys.keys().filter(|key| !self.used_keys.contains(key)).collect();
        if !unused.is_empty() {
            left_out.push(format!("{label}: its {}", format_list(unused)));
        }
        points
    }

    /// Returns the text of a key, and marks the key as carried over. A tagged value such as `!secret` has no text.
    fn use_key(&mut self, key: &'static str) -> Option<&'a str> {
        let text = self.keys.get(key)?.text()?;
        self.used_keys.push(key);
        Some(text)
    }

    fn use_address(&mut self, key: &'static str) -> Result<i128, String> {
        let address = self.use_key(key).and_then(parse_integer).filter(|address| (0..=0xffff).contains(address));
        address.ok_or_else(|| format!("it has no `{key}` from 0 to 65535"))
    }

    /// Copies values to a point. Each pair is Home Assistant's key and ours.
    fn copy_keys(&mut self, point: &mut Json, keys: &[(&'static str, &str)]) {
        for (theirs, ours) in keys {
            if let Some(value) = self.use_key(theirs) {
                point[*ours] = number_or_text(value);
            }
        }
    }

    fn convert_by_platform(&mut self) -> Result<SuffixedPoints, String> {
        match self.platform {
            "sensors" => {
                let table = table_key(self.use_key("input_type").unwrap_or("holding"))?;
                let (point, registers) = self.convert_value()?;
                self.at_each_address(&point, table, registers)
            }
            "binary_sensors" => {
                let table = table_key(self.use_key("input_type").unwrap_or("coil"))?;
                let mut point = json!({"type": "binary_sensor"});
                if matches!(table, "holding" | "input") {
                    point["bit"] = 0.into();
                }
                self.at_each_address(&point, table, 1)
            }
            "climates" => self.convert_climate(),
            "covers" => Err("describe its outputs as switches, and give one `as: shutter` or `as: gate`".into()),
            _ => self.convert_switch(),
        }
    }

    /// A point for the entity's number or text, still without an address, and how many registers a number has.
    fn convert_value(&mut self) -> Result<(Json, i128), String> {
        let count = self.use_key("count").and_then(parse_integer);
        let structure = self.use_key("structure");
        let mut type_name = structure.or(self.keys["data_type"].text()).unwrap_or("int").to_owned();
        self.used_keys.push("data_type");
        // These names leave the size to `count`.
        if let (Some(count @ (2 | 4)), "int" | "uint" | "float") = (count, type_name.as_str()) {
            type_name += &(16 * count).to_string();
        }
        let data_type = DATA_TYPES.into_iter().find(|(names, ..)| names.contains(&type_name.as_str()));
        let (_, data, registers) = data_type.ok_or_else(|| format!("there is no `data` for `{type_name}`"))?;
        let mut point = if data == "string" {
            json!({"type": "text", "data": data, "count": count.unwrap_or(1) as i64})
        } else {
            json!({"type": "sensor", "data": data})
        };
        let is_reversed = self.use_key("reverse_order") == Some("true");
        match self.use_key("swap") {
            Some("byte") => point["swap"] = "bytes".into(),
            Some("word") => point["swap"] = "words".into(),
            Some("word_byte") => point["swap"] = "both".into(),
            None if is_reversed => point["swap"] = "words".into(),
            _ => {}
        }
        self.copy_keys(&mut point, &[("scale", "scale"), ("offset", "offset"), ("precision", "precision")]);
        self.copy_keys(&mut point, &[("unit_of_measurement", "unit"), ("state_class", "state_class")]);
        if let Some(code) = self.use_key("nan_value") {
            point["unknown"] = parse_integer(code).map_or(code.to_owned(), |bits| format!("{bits:#X}")).into();
        }
        Ok((point, registers))
    }

    /// Gives a point its address. With `virtual_count`, copies of the point follow at the next addresses.
    fn at_each_address(&mut self, point: &Json, table: &str, registers: i128) -> Result<SuffixedPoints, String> {
        let first = self.use_address("address")?;
        let virtual_count = self.use_key("virtual_count");
        let slave_count = self.use_key("slave_count");
        let copies = virtual_count.or(slave_count).and_then(parse_integer).unwrap_or(0);
        let mut points = Vec::new();
        for index in 0..=copies.min(MAX_COPIES) {
            let mut point = point.clone();
            point[table] = address_value(first + index * registers);
            let suffix = if index == 0 { String::new() } else { format!(" {index}") };
            points.push((suffix, point));
        }
        Ok(points)
    }

    /// Converts a switch, a light or a fan.
    fn convert_switch(&mut self) -> Result<SuffixedPoints, String> {
        let write_type = self.use_key("write_type").unwrap_or("holding");
        let table = table_key(write_type)?;
        // A point is read where it is written, so a `verify` that reads elsewhere cannot be carried over.
        let verify = &self.keys["verify"];
        let is_verified_at = |key: &str, written: &str| {
            verify[key].text().is_none_or(|verified| verified == written.trim_end_matches('s'))
        };
        let address = self.keys["address"].text().unwrap_or_default();
        let verifies_elsewhere = !is_verified_at("address", address) || !is_verified_at("input_type", write_type);
        let is_verified = self.keys.get("verify").is_some() && !verifies_elsewhere;
        if is_verified {
            self.used_keys.push("verify");
        }
        let verify = if is_verified { verify } else { &Node::Null };

        let mut point = json!({"type": "switch"});
        let on_codes = state_codes(self.use_key("command_on").unwrap_or("1"), &verify["state_on"]);
        let off_codes = state_codes(self.use_key("command_off").unwrap_or("0"), &verify["state_off"]);
        let values = json!({"ON": on_codes, "OFF": off_codes});
        if values != json!({"ON": [1], "OFF": [0]}) {
            point["values"] = values;
        }
        let is_readable = is_verified || (table == "coil" && !verifies_elsewhere);
        if !is_readable {
            point["write_only"] = true.into();
        }
        // `coils` and `holdings` stand for the "write multiple" functions.
        if write_type.ends_with('s') {
            point["write_function"] = json!(if table == "coil" { 15 } else { 16 });
        }
        if let Some(delay) = verify["delay"].text().filter(|delay| *delay != "0") {
            point["settle"] = format!("{delay}s").into();
        }
        match self.platform {
            "lights" => point["as"] = "light".into(),
            "fans" => point["as"] = "fan".into(),
            _ => {}
        }
        self.at_each_address(&point, table, 1)
    }

    /// A climate entity becomes two points: its current temperature and its target temperature.
    fn convert_climate(&mut self) -> Result<SuffixedPoints, String> {
        let table = table_key(self.use_key("input_type").unwrap_or("holding"))?;
        let (mut current, _) = self.convert_value()?;
        let is_fahrenheit = self.use_key("temperature_unit").is_some_and(|unit| unit.ends_with('F'));
        current["unit"] = json!(if is_fahrenheit { "°F" } else { "°C" });
        current["device_class"] = "temperature".into();
        let mut target = current.clone();

        current[table] = address_value(self.use_address("address")?);
        self.copy_keys(&mut current, &[("current_temp_scale", "scale"), ("current_temp_offset", "offset")]);

        target["type"] = "number".into();
        target["holding"] = address_value(self.use_address("target_temp_register")?);
        // These are Home Assistant's defaults.
        target["min"] = 5.into();
        target["max"] = 35.into();
        self.copy_keys(&mut target, &[("min_temp", "min"), ("max_temp", "max")]);
        self.copy_keys(&mut target, &[("target_temp_scale", "scale"), ("target_temp_offset", "offset")]);
        if self.use_key("target_temp_write_registers") == Some("true") {
            target["write_function"] = 16.into();
        }
        Ok(vec![(" temperature".into(), current), (" target".into(), target)])
    }
}

/// The codes of one state of a switch: first the one that is written, and then those that `verify` accepts.
fn state_codes(command: &str, verified: &Node) -> Json {
    let verified = if let Node::List(items) = verified { &items[..] } else { std::slice::from_ref(verified) };
    let mut codes = vec![command];
    codes.extend(verified.iter().filter_map(Node::text));
    codes.dedup();
    codes.into_iter().map(number_or_text).collect()
}

/// Our key for the table that Home Assistant names in `input_type` or `write_type`.
fn table_key(name: &str) -> Result<&'static str, String> {
    match name.trim_end_matches('s') {
        "holding" => Ok("holding"),
        "input" => Ok("input"),
        "coil" => Ok("coil"),
        "discrete_input" => Ok("discrete"),
        _ => Err(format!("`{name}` is not a Modbus table")),
    }
}

/// A high address is written in hex, so that it is not taken for a manual's register number such as 40001.
fn address_value(address: i128) -> Json {
    if address > 10_000 { format!("{address:#06X}").into() } else { json!(address as i64) }
}

fn number_or_text(text: &str) -> Json {
    serde_json::from_str::<serde_json::Number>(text).map_or(text.into(), Json::Number)
}

/// Turns `Flow temperature` into `flow_temperature`.
fn point_name(label: &str) -> String {
    let words = label.split(|character: char| !character.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let mut name = words.join("_").to_lowercase();
    name.truncate(MAX_NAME_LENGTH);
    if name.is_empty() { "point".into() } else { name }
}
