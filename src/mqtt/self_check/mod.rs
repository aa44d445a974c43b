//! What the bridge reads back of its own messages, to notice what a broker or another bridge does to them.

mod echo;
mod other_bridges;
mod presence;

pub use echo::EchoCheck;
pub use other_bridges::{DiscoveryOwner, OtherBridges};
pub use presence::{OnlineFlag, Presence, PresenceEvent};
