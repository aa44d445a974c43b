//! The vocabulary that all layers share: points and their options, values, commands and their outcomes, the updates
//! that a line reports, and a device's saved state.

mod alarm;
mod appearance;
mod built_in_timer;
mod catalog;
mod cause;
mod command;
mod config_error;
pub mod convert;
pub mod entity;
mod fail_safe;
mod flag_or;
mod gestures;
mod identity;
mod kind;
mod name_pattern;
mod options;
mod options_by_point;
mod point;
mod point_summary;
mod range;
mod role;
mod row;
mod rules;
mod saved;
mod setting_types;
mod suggestions;
mod update;
mod value;

pub use alarm::Alarm;
pub use appearance::{Appearance, Category, StateClass};
pub use built_in_timer::{BuiltInTimer, TimerReplacement};
pub use catalog::{Catalog, find_row};
pub use cause::{Cause, Origin};
pub use command::{Action, Command, ErrorCode, Outcome, Ticket};
pub use config_error::{ConfigError, Place};
pub use fail_safe::{FailSafe, Outage};
pub use flag_or::FlagOr;
pub use gestures::{GESTURES, GestureTimes};
pub use identity::Identity;
pub use kind::Kind;
pub use name_pattern::{NamePattern, is_pattern, matches_pattern};
pub use options::{Declaration, PointOptions, RoleScope};
pub use options_by_point::OptionsByPoint;
pub use point::Point;
pub use point_summary::PointSummary;
pub use range::Range;
pub use role::{InputOptions, Role, Shutter, TypedOptions, Wiring};
pub use row::{Row, Slots};
pub use rules::Rules;
pub use saved::{
    Bias, DeviceTimer, End, GateRun, RunBy, SavedAlarm, SavedGate, SavedOutput, SavedShutter, SavedState, SecondRun,
    ShutterRun, Timer, Trust,
};
pub use setting_types::{ByteSize, HumanDuration, Secret};
pub use suggestions::{closest_match, format_list, suggest};
pub use update::{AutoCommand, DeviceErrorKind, Event, RequestFailure, Update};
pub use value::{
    Value, format_hex, format_hex_digits, is_valid_name, parse_decimal, parse_flag, parse_hex, parse_unsigned,
    parse_user_number, parse_user_value, printable, quoted, round_to, to_decimal, unquoted,
};
