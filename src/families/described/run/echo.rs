//! Recognises a request that the device itself echoes, as a frame of its own or behind its prompt.
//!
//! The echo of a two-wire adapter is another matter: the line removes that before a driver sees it.

/// The characters that a device's prompt may end in.
const PROMPTS: &[u8] = b">#$%]";

/// Tells the echo of the last request from its reply.
#[derive(Default)]
pub struct EchoFilter {
    /// The text of the last request. It is emptied when its echo arrives.
    request: Vec<u8>,
    /// The device echoed the last read, so it is expected to echo other requests too.
    device_echoes: bool,
}

impl EchoFilter {
    pub fn record_request(&mut self, text: &[u8]) {
        self.request = text.trim_ascii().to_vec();
    }

    /// Records that a read has had its reply. If no echo came before that reply, the device does not echo.
    pub fn record_reply(&mut self) {
        if !self.request.is_empty() {
            self.device_echoes = false;
        }
    }

    /// Returns true if `text` is the echo of the last request, which is then no longer expected.
    ///
    /// Some replies repeat their request, so a frame that `could_be_reply` counts only if the device is known to echo.
    pub fn consume(&mut self, text: &[u8], is_read: bool, could_be_reply: bool) -> bool {
        if !self.repeats_request(text) || (could_be_reply && !self.device_echoes) {
            return false;
        }
        self.request.clear();
        self.device_echoes |= is_read;
        true
    }

    fn repeats_request(&self, text: &[u8]) -> bool {
        if self.request.is_empty() {
            return false;
        }
        let Some(prefix) = text.trim_ascii().strip_suffix(&self.request[..]) else { return false };
        prefix.trim_ascii().last().is_none_or(|last| PROMPTS.contains(last))
    }
}
