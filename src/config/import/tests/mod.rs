//! Tests of `fieldbridge import`. The expected values are those of Home Assistant 2026.12.

mod climates;
mod files;
mod includes;
mod sensors;
mod switches;

use serde_json::{Value as Json, json};

use super::*;
use crate::config::yaml::parser::parse_as_json;

/// Converts a file that lies in an empty folder.
fn convert(bytes: &[u8], selection: &Selection) -> Result<Import, String> {
    super::convert(bytes, tempfile::tempdir().unwrap().path(), selection)
}

fn imported(text: &str, unit: Option<u8>) -> (Json, Vec<String>) {
    let Import { description, left_out } = convert(text.as_bytes(), &Selection { hub: None, unit }).unwrap();
    (parse_as_json(&description), left_out)
}

fn refusal(text: &str) -> String {
    convert(text.as_bytes(), &Selection::default()).err().unwrap()
}

/// The points of an entity `A` at address 10 that has these `keys` too, without their `name` and default `poll`.
fn entity(platform: &str, keys: &str) -> (Json, Vec<String>) {
    let file = format!("{{{platform}: [{{name: A, address: 10, {keys}}}, {{name: Z, address: 0, unique_id: z}}]}}");
    let (mut parsed, left_out) = imported(&file, None);
    let points = parsed["points"].as_object_mut().unwrap();
    points.retain(|name, _| !name.starts_with('z'));
    for point in points.values_mut() {
        point.as_object_mut().unwrap().retain(|key, value| key != "name" && *value != "15s");
    }
    (parsed["points"].take(), left_out.into_iter().filter(|note| !note.starts_with('Z')).collect())
}

#[track_caller]
fn assert_notes(notes: &[String], fragments: &[&str]) {
    let do_all_match = notes.iter().zip(fragments).all(|(note, fragment)| note.contains(fragment));
    assert!(notes.len() == fragments.len() && do_all_match, "{notes:#?}");
}
