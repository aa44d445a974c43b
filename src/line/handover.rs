//! What a line that has stopped passes on to the lines that replace it.

use std::time::Instant;

use super::{LineSettings, Station};

pub struct Handover {
    pub settings: LineSettings,
    /// Until when a reply to the line's last request may still come.
    pub late_until: Instant,
    /// The line's stations, whose drivers know things that outlast a connection, such as whether a watchdog is armed.
    pub stations: Vec<Station>,
}
