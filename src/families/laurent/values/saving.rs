//! Warns of a setting that is meant to save something over a power cut, and does not because its interval is 0.

use crate::driver::Context;
use crate::families::laurent::points::{COUNT_SAVE_INTERVAL, RESTORE_INTERVAL, TABLE};
use crate::families::laurent::setup::facts::Facts;
use crate::families::laurent::wire::query::Query;
use crate::model::Update;

/// The interval at which a switch has the module save, if it is such a switch.
fn interval_of(switch: &str) -> Option<&'static str> {
    if switch.ends_with("_count_saved") {
        Some(COUNT_SAVE_INTERVAL)
    } else if switch.starts_with("restore_") {
        Some(RESTORE_INTERVAL)
    } else {
        None
    }
}

/// The read of the interval that a setting depends on, if the setting is on.
pub fn interval_query(facts: &Facts, setting: &str) -> Option<Query> {
    let interval = interval_of(setting).filter(|_| facts.is_on(setting))?;
    let row = TABLE.iter().position(|spec| spec.row.point.name == interval)?;
    Some(Query::Register { row, slot: 0 })
}

/// The switches that the log has named, and that have saved nothing ever since.
#[derive(Default)]
pub struct IdleSavers(Vec<String>);

impl IdleSavers {
    /// Handles a setting that has just been read. Only a fresh reading of an interval leads to a warning.
    pub fn handle_setting(&mut self, facts: &Facts, setting: &str, cx: &mut Context) {
        let is_idle = |switch: &str| {
            facts.is_on(switch) && interval_of(switch).is_some_and(|interval| facts.number(interval) == Some(0.0))
        };
        self.0.retain(|switch| is_idle(switch));
        if ![COUNT_SAVE_INTERVAL, RESTORE_INTERVAL].contains(&setting) {
            return;
        }
        for switch in facts.values.names().filter(|switch| interval_of(switch) == Some(setting) && is_idle(switch)) {
            if self.0.iter().all(|named| named != switch) {
                self.0.push(switch.to_string());
                cx.emit(Update::Warning(format!(
                    "its setting `{switch}` is on but saves nothing, because `{setting}` is 0; give that point \
                     `enabled: true` and send it 10"
                )));
            }
        }
    }
}
