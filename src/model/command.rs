//! Commands, and the outcomes with which they end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Origin, Value};

/// What a command asks a device to do.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Read the point now.
    Read,
    Set(Value),
    Toggle,
    Press,
    /// Send this frame as it is, whatever the point.
    Raw(String),
}

/// A checked command, in the device's own units.
#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub point: String,
    pub action: Action,
    /// The command's `for`, or the point's `pulse`: the output is switched back after this long.
    pub hold: Option<Duration>,
    /// The bridge switches the output back itself, and `hold` only arms the device's timer as a backup.
    pub is_backstop: bool,
    /// The bridge or the device will switch the output back.
    pub is_timed: bool,
    /// The command's `transition`: the device fades to the value over this long.
    pub transition: Option<Duration>,
    /// The further keys of a JSON command that the point takes, with their values.
    pub extras: Vec<(String, String)>,
    /// Only the last of several such commands matters, as when a slider is dragged.
    pub mergeable: bool,
    /// The command is an OFF as the user sees it, after `invert`, or a shutter's STOP. A gate's CLOSE is not, since
    /// that starts a motor.
    pub is_off: bool,
    /// The command may be sent while the device is offline, since it may wake the device from standby.
    pub can_wake: bool,
    /// The command's `until`: none of its frames may be sent after this time.
    pub deadline: Option<Instant>,
    /// The earliest time at which the command may have reached the bridge; `None` means now. Its time in the line's
    /// queue counts from then.
    pub received_at: Option<Instant>,
    /// Commands that came in one message for several points have the same ticket here.
    pub batch: Option<Ticket>,
    /// Where the command comes from, which becomes the cause of what it changes.
    pub origin: Option<Arc<Origin>>,
}

impl Command {
    pub fn new(point: impl Into<String>, action: Action) -> Self {
        Self {
            point: point.into(),
            action,
            hold: None,
            is_backstop: false,
            is_timed: false,
            transition: None,
            extras: Vec::new(),
            mergeable: false,
            is_off: false,
            can_wake: false,
            deadline: None,
            received_at: None,
            batch: None,
            origin: None,
        }
    }

    /// Whether this is an OFF or a STOP with no `for`, which is safe however late it comes.
    pub fn is_untimed_off(&self) -> bool {
        self.is_off && self.hold.is_none()
    }

    /// The value of one of the [`Self::extras`].
    pub fn extra(&self, key: &str) -> Option<&str> {
        self.extras.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }
}

/// Why a command failed. Users see its [`Self::name`] as the `error` of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    Invalid,
    UnknownPoint,
    ReadOnly,
    Retained,
    Offline,
    Busy,
    Expired,
    Superseded,
    Timeout,
    Refused,
    Mismatch,
}

impl ErrorCode {
    /// The codes that are reported as failures. `Superseded` is not, since it is normal while a slider is dragged.
    pub const FAILURES: [Self; 10] = [
        Self::Invalid,
        Self::UnknownPoint,
        Self::ReadOnly,
        Self::Retained,
        Self::Offline,
        Self::Busy,
        Self::Expired,
        Self::Timeout,
        Self::Refused,
        Self::Mismatch,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::UnknownPoint => "unknown_point",
            Self::ReadOnly => "read_only",
            Self::Retained => "retained",
            Self::Offline => "offline",
            Self::Busy => "busy",
            Self::Expired => "expired",
            Self::Superseded => "superseded",
            Self::Timeout => "timeout",
            Self::Refused => "refused",
            Self::Mismatch => "mismatch",
        }
    }

    /// The outcome of a command that failed with this code and this message for the user.
    pub fn with_message(self, message: impl Into<String>) -> Outcome {
        Outcome { error: Some((self, message.into())), ..Outcome::OK }
    }
}

/// How a command ended. Users get it as the command's result.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// `None` if the command succeeded.
    pub error: Option<(ErrorCode, String)>,
    /// What the device answered to a raw frame.
    pub reply: Option<String>,
    /// The command was sent, but on a link where the device does not acknowledge it.
    pub unconfirmed: bool,
    /// The bridge, and not the device's own timer, will switch the output back.
    pub is_timed_by_bridge: bool,
}

impl Outcome {
    pub const OK: Self = Self { error: None, reply: None, unconfirmed: false, is_timed_by_bridge: false };
    pub const UNCONFIRMED: Self = Self { error: None, reply: None, unconfirmed: true, is_timed_by_bridge: false };

    /// The outcome of a write, given whether the value that was read back is the one that was written.
    pub fn from_read_back(is_as_written: bool) -> Self {
        if is_as_written {
            return Self::OK;
        }
        ErrorCode::Mismatch
            .with_message("the device took the command but reads back another value; see the point's state")
    }

    /// The outcome of a command whose `until` passed before it could be sent.
    pub fn past_deadline() -> Self {
        ErrorCode::Expired
            .with_message("its deadline has passed, so nothing was sent; if that is wrong, compare the two clocks")
    }

    /// The outcome of a raw frame to which the device has given this reply.
    pub fn from_raw_reply(is_accepted: bool, reply: String) -> Self {
        let outcome =
            if is_accepted { Self::OK } else { ErrorCode::Refused.with_message("the device refused the frame") };
        Self { reply: Some(reply), ..outcome }
    }

    /// Whether the command may have changed the output. After a timeout or a mismatch it may have, despite the error.
    pub fn may_have_moved(&self) -> bool {
        matches!(self.code(), None | Some(ErrorCode::Timeout | ErrorCode::Mismatch))
    }

    /// Whether a valid command has ended without reaching the device.
    pub fn was_not_sent(&self) -> bool {
        matches!(self.code(), Some(ErrorCode::Offline | ErrorCode::Expired))
    }

    pub fn code(&self) -> Option<ErrorCode> {
        self.error.as_ref().map(|(code, _)| *code)
    }
}

/// A number that identifies a command, so that its outcome can be matched to it.
pub type Ticket = u64;
