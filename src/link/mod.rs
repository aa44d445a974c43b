//! One task per line: transports, the scheduler, time-outs and reconnection. Knows no family.

mod alarm;
mod backoff;
mod dial_in;
mod line;
mod meters;
mod port;
mod receiver;
mod rfc2217;
mod scheduler;
mod station;
mod sweep;
#[cfg(test)]
mod tests;
mod transport;
mod turns;

pub use alarm::Alarm;
pub use backoff::Backoff;
pub use dial_in::Switchboard;
pub use line::{Line, LineSettings, LineTask};
pub use meters::{Counter, LineMeters, StationMeters};
pub use port::Port;
#[cfg(test)]
pub use scheduler::Scheduler;
pub use station::{Key, Observer, Station, StationSettings};
pub use sweep::{Sweeper, Unrecognised};
pub use transport::is_held;
