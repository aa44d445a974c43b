//! The command that asks for the configuration to be read again.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::mpsc::{self, error::TrySendError};

use super::failures::failure_event;
use crate::bridge::{Bridge, Change, OWN_ID, Order, Verb};
use crate::model::{Code, Kind, Outcome, Point, PointOptions, Ticket};
use crate::util::clock;

/// A point of the bridge itself.
pub const RELOAD: &str = "reload";
const MAX_QUEUED_RELOADS: usize = 8;

/// Where requests go, if somebody has a file to read.
#[derive(Default)]
pub struct ReloadQueue(Option<mpsc::Sender<Ticket>>);

impl ReloadQueue {
    pub fn request(&self, order: &Order, ticket: Ticket) -> Result<(), Outcome> {
        if order.verb == Verb::Get {
            return Err(Code::Invalid.because("`reload` has no state to read"));
        }
        let button = Point::new(RELOAD, "", Kind::Button);
        order.payload.command(&button, &PointOptions::default()).map_err(|reason| Code::Invalid.because(reason))?;
        let Some(requests) = &self.0 else {
            return Err(Code::Refused.because("this bridge was not started from a file"));
        };
        match requests.try_send(ticket) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(_)) => Err(Code::Busy.because("several reloads are already waiting")),
            Err(TrySendError::Closed(_)) => Err(Code::Offline.because("the bridge is stopping")),
        }
    }
}

impl Bridge {
    /// Each ticket that comes is owed a call of [`Self::finish_reload`].
    pub fn accept_reloads(&self) -> mpsc::Receiver<Ticket> {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_RELOADS);
        self.state().reload_queue = ReloadQueue(Some(sender));
        receiver
    }

    /// Tells those who read no result that a reload was refused, whoever asked for it.
    pub fn publish_reload_failure(&self, code: Code, message: &str) {
        let state = &mut *self.state();
        state.changes.push(Change::Event {
            device: OWN_ID.into(),
            event: Box::new(failure_event(RELOAD, code, message)),
            time: SystemTime::now(),
            expires: clock::now() + state.settings.event_expiry,
            dropped: Arc::default(),
        });
    }

    pub fn finish_reload(&self, ticket: Ticket, outcome: Outcome) {
        self.state().finish(ticket, outcome);
    }
}
