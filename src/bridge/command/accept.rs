//! The command with which an owner goes on with a new unit as it is.

use crate::bridge::queue::changes::ChangeQueue;
use crate::bridge::state::device::Device;
use crate::bridge::{CommandRequest, Verb};
use crate::model::{ErrorCode, Kind, Outcome, Point, PointOptions, find_row};

/// The name that takes this command on every device. It has no entity.
pub const ACCEPT_REPLACEMENT: &str = "accept_replacement";

/// Carries the command out and returns its outcome, or returns `None` if the request is for another point.
pub fn accept_replacement(device: &mut Device, request: &CommandRequest, changes: &mut ChangeQueue) -> Option<Outcome> {
    // If a description has its own point of this name, the topic belongs to that point.
    if request.point != ACCEPT_REPLACEMENT || find_row(&device.settings.catalog, request.point).is_some() {
        return None;
    }
    if request.verb == Verb::Get {
        return Some(ErrorCode::Invalid.with_message(format!("`{ACCEPT_REPLACEMENT}` has no state to read")));
    }
    let button = Point::new(ACCEPT_REPLACEMENT, "", Kind::Button);
    if let Err(reason) = request.payload.command(&button, &PointOptions::default()) {
        return Some(ErrorCode::Invalid.with_message(reason));
    }
    device.accept_replacement(changes);
    Some(Outcome::OK)
}
