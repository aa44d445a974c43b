//! Keeps the generated parts of the docs current. `UPDATE_DOCS=1 cargo test --lib reference` rewrites them.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexSet;

use super::{FAMILIES, uses_descriptions};
use crate::driver::Family;
use crate::model::{Category, Kind, Point, Row, Slots};

const POINTS_START: &str = "<!-- points: generated from the point table -->\n";
const POINTS_END: &str = "<!-- end of points -->\n";
const ASSUMPTIONS_START: &str = "<!-- assumptions: generated from the driver's list -->\n";
const ASSUMPTIONS_END: &str = "<!-- end of assumptions -->\n";

/// One line of the Markdown table of a family's points.
fn table_row(row: &Row) -> String {
    let point = &row.point;
    let (slot, slot_range) = match row.slots {
        Slots::One => ("", String::new()),
        Slots::Numbers(first, last) => ("N", format!(" ({first}-{last})")),
        Slots::TwoDigits => ("NN", " (00-99)".into()),
        Slots::Letters(first, last) => ("X", format!(" ({first}-{last})")),
        Slots::Rom => ("ROM", String::new()),
    };
    let mut values: Vec<String> = point.kind.choices().iter().map(|choice| format!("`{choice}`")).collect();
    if let Some(range) = point.kind.range() {
        values.push(format!("{} to {}", range.min, range.max));
        if let Some(step) = range.step.filter(|step| *step > 1.0) {
            values.push(format!("steps of {step}"));
        }
    }
    if let Kind::Text(max_length) | Kind::Message(max_length) = point.kind {
        values.push(format!("up to {max_length} characters"));
    }
    values.extend(point.unit.as_deref().map(str::to_owned));
    values.extend(point.timer.map(|timer| format!("device timer up to {}s", timer.max_duration.as_secs())));
    if point.assumed {
        values.push("assumed".into());
    }
    let help = if row.help_text.is_empty() { point.label.replace("{}", slot) + "." } else { row.help_text.to_owned() };
    format!("| `{}`{slot_range} | {} | {} | {help} |\n", row.name(slot), point.kind.name(), values.join(", "))
}

/// The tables on a family's page, in the order in which they appear.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section {
    Everyday,
    Settings,
    RarelyNeeded,
    Optional,
}

impl Section {
    fn of(point: &Point) -> Self {
        match point.category {
            _ if point.optional => Self::Optional,
            _ if point.starts_disabled => Self::RarelyNeeded,
            Category::Primary => Self::Everyday,
            _ => Self::Settings,
        }
    }

    fn heading(self) -> &'static str {
        match self {
            Self::Everyday => "### Everyday points",
            Self::Settings => "### Settings and diagnostics",
            Self::RarelyNeeded => {
                "### Rarely needed\n\nThese are published on MQTT, but their entities start disabled in Home Assistant."
            }
            Self::Optional => "### Disabled by default\n\nName one under `points:` with `enabled: true` to get it.",
        }
    }
}

/// Compares a file with what `generate` makes of its current text. With `UPDATE_DOCS` set, this rewrites the file.
fn check_or_update(path: &str, generate: impl FnOnce(&str) -> String) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(path);
    let current = std::fs::read_to_string(&path).unwrap();
    let wanted = generate(&current);
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, wanted).unwrap();
    } else {
        assert!(current == wanted, "{} is out of date; run UPDATE_DOCS=1 cargo test --lib reference", path.display());
    }
}

/// The tables of a family's points, each under its heading.
fn point_tables(family: &Family) -> String {
    // Which points a GS-NET module has depends on its settings.
    let variants: &[&str] =
        if family.name == "gsnet" { &["address: 1, relays: 9", "address: 1, model: nestor"] } else { &[""] };
    let mut sections: BTreeMap<Section, IndexSet<String>> = BTreeMap::new();
    for settings in variants {
        let yaml = format!("devices: {{d: {{type: {}, port: p, {settings}}}}}", family.name);
        for row in crate::test_support::config(yaml.as_bytes()).unwrap().devices[0].catalog.iter() {
            sections.entry(Section::of(&row.point)).or_default().insert(table_row(row));
        }
    }
    let mut tables = String::new();
    for (section, rows) in sections {
        tables.extend([section.heading(), "\n\n| Point | Kind | Values | What it is |\n|---|---|---|---|\n"]);
        tables.extend(rows);
        tables.push('\n');
    }
    tables
}

/// Replaces what a page has between two marker lines.
fn replace_between(page: &str, start: &str, end: &str, content: &str) -> String {
    let (before, rest) = page.split_once(start).unwrap();
    let (_, after) = rest.split_once(end).unwrap();
    [before, start, content, end, after].concat()
}

#[test]
fn each_familys_page_lists_its_points_and_assumptions() {
    for family in FAMILIES.iter().filter(|family| !uses_descriptions(family)) {
        let assumptions: String = family.assumptions.iter().map(|assumption| bullet(assumption.text)).collect();
        check_or_update(&format!("docs/{}.md", family.name), |page| {
            let page = replace_between(page, POINTS_START, POINTS_END, &point_tables(family));
            replace_between(&page, ASSUMPTIONS_START, ASSUMPTIONS_END, &assumptions)
        });
    }
}

/// A Markdown list item, wrapped to the page's width.
fn bullet(text: &str) -> String {
    let mut lines = vec!["-".to_owned()];
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| line.len() + word.len() < 120) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(format!("  {word}")),
        }
    }
    lines.join("\n") + "\n"
}

#[test]
fn the_schema_is_the_one_that_the_settings_types_give() {
    check_or_update("docs/bridge.schema.json", |_| format!("{:#}\n", crate::config::schema()));
    check_or_update("docs/description.schema.json", |_| format!("{:#}\n", crate::config::description_schema()));
}
