//! Commands and how they end.

use std::time::{Duration, Instant};

use super::Value;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Read,
    Set(Value),
    Toggle,
    Press,
    Raw(String),
}

/// A checked command, in the device's own units.
#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub point: String,
    pub action: Action,
    /// `for`: the command is undone after this long.
    pub hold: Option<Duration>,
    /// The bridge ends it, and the device's timer for `hold` only stands behind that.
    pub is_backstop: bool,
    /// `transition`: the device moves to the value over this long.
    pub fade: Option<Duration>,
    pub extras: Vec<(String, String)>,
    /// Only the last of several such commands matters, as when a slider is dragged.
    pub mergeable: bool,
    /// It is the user's OFF, or a shutter's STOP. A gate's CLOSE is not, since that starts a motor.
    pub is_off: bool,
    /// It may go to a device that is silent.
    pub wakes: bool,
    /// `until`: nothing of it may be sent after this.
    pub deadline: Option<Instant>,
    /// When it may have reached the bridge, if that is not now. Its wait for the line counts from then.
    pub asked_at: Option<Instant>,
    /// Names the message that it came in with others.
    pub batch: Option<Ticket>,
}

impl Command {
    pub fn new(point: impl Into<String>, action: Action) -> Self {
        Self {
            point: point.into(),
            action,
            hold: None,
            is_backstop: false,
            fade: None,
            extras: Vec::new(),
            mergeable: false,
            is_off: false,
            wakes: false,
            deadline: None,
            asked_at: None,
            batch: None,
        }
    }

    /// Whether it is an OFF or a STOP with no `for`, which is safe however late it comes.
    pub fn stops(&self) -> bool {
        self.is_off && self.hold.is_none()
    }

    pub fn extra(&self, key: &str) -> Option<&str> {
        self.extras.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }
}

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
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

impl Code {
    /// All but `Superseded`, which is how dragging a slider works.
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

    pub fn because(self, message: impl Into<String>) -> Outcome {
        Outcome { error: Some((self, message.into())), ..Outcome::OK }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub error: Option<(Code, String)>,
    /// What the device answered to a raw frame.
    pub reply: Option<String>,
    /// Sent, on a link where the device does not acknowledge it.
    pub unconfirmed: bool,
    pub is_timed_by_bridge: bool,
}

impl Outcome {
    pub const OK: Self = Self { error: None, reply: None, unconfirmed: false, is_timed_by_bridge: false };
    pub const UNCONFIRMED: Self = Self { error: None, reply: None, unconfirmed: true, is_timed_by_bridge: false };

    /// How a write ends, given what was read back.
    pub fn of_read_back(agrees: bool) -> Self {
        if agrees {
            return Self::OK;
        }
        Code::Mismatch.because("the device took the command but reads back another value; see the point's state")
    }

    pub fn past_deadline() -> Self {
        Code::Expired.because("its deadline has passed, so nothing was sent; if that is wrong, compare the two clocks")
    }

    /// How a raw exchange ends.
    pub fn of_raw(accepted: bool, reply: String) -> Self {
        let outcome = if accepted { Self::OK } else { Code::Refused.because("the device refused the frame") };
        Self { reply: Some(reply), ..outcome }
    }

    pub fn may_have_moved(&self) -> bool {
        matches!(self.code(), None | Some(Code::Timeout | Code::Mismatch))
    }

    pub fn code(&self) -> Option<Code> {
        self.error.as_ref().map(|(code, _)| *code)
    }
}

/// Ties an outcome to its command.
pub type Ticket = u64;
