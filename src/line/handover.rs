//! What a line that has stopped leaves to those that follow it.

use std::time::Instant;

use super::{LineSettings, Station};

pub struct Handover {
    pub settings: LineSettings,
    /// Until when a reply to its last request may still come.
    pub late_until: Instant,
    /// Their drivers know things that outlast a connection, such as whether a watchdog is armed.
    pub stations: Vec<Station>,
}
