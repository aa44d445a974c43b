//! The `reload` command, which asks the bridge to read its configuration again.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::mpsc::{self, error::TrySendError};

use super::failures::failure_event;
use crate::bridge::{Bridge, Change, CommandRequest, OWN_ID, Verb};
use crate::model::{ErrorCode, Kind, Outcome, Point, PointOptions, Ticket};
use crate::util::clock;

/// The name of the bridge's own point that takes this command.
pub const RELOAD: &str = "reload";
const MAX_QUEUED_RELOADS: usize = 8;

/// Passes reload requests to the daemon. There is no channel if the bridge was not started from a file.
#[derive(Default)]
pub struct ReloadQueue(Option<mpsc::Sender<Ticket>>);

impl ReloadQueue {
    /// Validates a reload command and queues it, or returns the outcome that refuses it.
    pub fn request(&self, request: &CommandRequest, ticket: Ticket) -> Result<(), Outcome> {
        if request.verb == Verb::Get {
            return Err(ErrorCode::Invalid.with_message("`reload` has no state to read"));
        }
        let button = Point::new(RELOAD, "", Kind::Button);
        request
            .payload
            .command(&button, &PointOptions::default())
            .map_err(|reason| ErrorCode::Invalid.with_message(reason))?;
        let Some(requests) = &self.0 else {
            return Err(ErrorCode::Refused.with_message("this bridge was not started from a file"));
        };
        match requests.try_send(ticket) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(_)) => Err(ErrorCode::Busy.with_message("several reloads are already waiting")),
            Err(TrySendError::Closed(_)) => Err(ErrorCode::Offline.with_message("the bridge is stopping")),
        }
    }
}

impl Bridge {
    /// Enables the `reload` command. The caller must call [`Self::finish_reload`] for each ticket that it receives.
    pub fn accept_reloads(&self) -> mpsc::Receiver<Ticket> {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_RELOADS);
        self.state().reload_queue = ReloadQueue(Some(sender));
        receiver
    }

    /// Publishes a failed reload as an event, whoever asked for it, so that users who read no result topic see it too.
    pub fn publish_reload_failure(&self, code: ErrorCode, message: &str) {
        let state = &mut *self.state();
        state.changes.push(Change::Event {
            device: OWN_ID.into(),
            event: Box::new(failure_event(RELOAD, code, message)),
            time: SystemTime::now(),
            expires: clock::now() + state.settings.event_expiry,
            dropped: Arc::default(),
        });
    }

    /// Answers the reload command that has this ticket.
    pub fn finish_reload(&self, ticket: Ticket, outcome: Outcome) {
        self.state().finish(ticket, outcome);
    }
}
