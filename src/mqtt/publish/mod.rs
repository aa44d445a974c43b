//! Makes the messages that the bridge publishes: states, events, results, discovery, `bridge/info` and the record.

mod discovery;
mod entity_discovery;
mod info;
mod point_lists;
mod publisher;
mod rows;
mod templates;

pub use discovery::platforms;
pub use publisher::Publisher;
pub use rows::Rows;
