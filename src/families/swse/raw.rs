//! Checks a raw frame from the user, and adds the board's route and address to it.

use super::frame::Envelope;

/// A raw frame that is ready to be sent.
pub struct RawFrame<'a> {
    /// The command, without the route and the address.
    pub body: &'a str,
    pub bytes: Vec<u8>,
    /// The frame is a broadcast or changes an id, so its reply may carry other ids than the configured ones.
    pub accepts_any_ids: bool,
}

impl<'a> RawFrame<'a> {
    /// Parses a command, which may start with the board's own route and address, or with `!` for a broadcast.
    pub fn parse(frame: &'a str, envelope: &Envelope) -> Result<Self, &'static str> {
        let own_prefix = format!("{}{}", envelope.route, envelope.address);
        let is_command = |body: &&str| body.starts_with(['?', '=', '#', 'R', ':', '^']);
        let (body, bytes) = match frame.strip_prefix('!') {
            Some(body) => (body, format!("{frame}\r").into_bytes()),
            None => {
                let body = frame.strip_prefix(&own_prefix).filter(is_command).unwrap_or(frame);
                (body, envelope.request(body))
            }
        };
        if !frame.is_ascii() || !is_command(&body) {
            return Err("a frame must be one command for this board, such as `?=`, `=Bc` or `:12`");
        }
        let accepts_any_ids = frame.starts_with('!') || body.starts_with([':', '^']);
        Ok(Self { body, bytes, accepts_any_ids })
    }
}
