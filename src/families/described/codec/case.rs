//! How the bytes of a frame are compared, and how they are shown.

use std::borrow::Cow;

use crate::model::{format_hex, printable};

/// Whether frames are case-sensitive text, case-insensitive text, or binary.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Case {
    #[default]
    Exact,
    Ignored,
    /// The bytes are not text. They are compared exactly, and shown in hex.
    Binary,
}

impl Case {
    /// Formats bytes for a message or a log line.
    pub fn show(self, bytes: &[u8]) -> String {
        if self == Self::Binary { format_hex(bytes) } else { printable(bytes) }
    }

    /// Folds the case of bytes for a comparison. The length never changes, so positions stay valid.
    pub fn fold<'a>(self, bytes: impl Into<Cow<'a, [u8]>>) -> Cow<'a, [u8]> {
        match self {
            Self::Exact | Self::Binary => bytes.into(),
            Self::Ignored => bytes.into().to_ascii_uppercase().into(),
        }
    }
}
