//! What all lines have in common.

use std::sync::Arc;

use tokio::sync::watch;

use super::Observer;
use super::dial_in::Switchboard;
use super::pace::Pace;

pub struct Shared {
    pub(super) observer: Arc<dyn Observer>,
    pub(super) congested: watch::Receiver<bool>,
    pub(super) switchboard: Switchboard,
    pub(super) pace: Arc<Pace>,
}

impl Shared {
    /// While `congested` is true the lines read nothing, which holds back a device that outruns the broker.
    pub fn new(observer: Arc<dyn Observer>, congested: watch::Receiver<bool>) -> Self {
        Self { observer, congested, switchboard: Switchboard::default(), pace: Pace::new() }
    }
}
