mod commands;
mod reports;
mod session;
mod timers;

use super::points::TABLE;
use crate::test_support::Rig;

fn module(settings: &str, controls: &[&str]) -> Rig {
    Rig::new("laurent", settings, controls)
}

/// The first slot of every row enabled, on a 5G with everything in use.
fn with_all_points(controls: &[&str]) -> Rig {
    let names = TABLE.iter().filter_map(|spec| Some(spec.row.name(spec.row.slots.all().first()?)));
    let enabled: Vec<_> = names.map(|name| format!("{name}: {{enabled: true}}")).collect();
    module(&format!("points: {{{}}}", enabled.join(", ")), &[&["model 5G", "equip"], controls].concat())
}
