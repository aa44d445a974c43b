//! The latest state of each device and point.

pub mod causes;
pub mod device;
pub mod known_settings;
pub mod line_health;
pub mod recent_messages;
pub mod repeats;
pub mod replacement;
pub mod shared_points;
pub mod slot;
pub mod snapshot;
pub mod view;
