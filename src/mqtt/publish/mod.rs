//! From the bridge's changes to messages: states, events, results, discovery and `bridge/info`.

mod discovery;
mod info;
mod point_lists;
mod publisher;
mod rows;

pub use discovery::platforms;
pub use publisher::Publisher;
pub use rows::Rows;
