//! Reads the bridge's own messages back, to notice when the broker drops them or another bridge overwrites them.

mod echo;
mod other_bridges;
mod presence;

pub use echo::EchoCheck;
pub use other_bridges::{DiscoveryOwner, OtherBridges};
pub use presence::{OnlineFlag, Presence, PresenceEvent};
