//! Parses a module's status, which is the free text with which it answers `RST`.

use crate::driver::text;
use crate::model::{Identity, quoted};

/// A module's description of itself, such as `NESTOR V10c - MOD: 52`.
pub struct Status(String);

impl Status {
    pub fn parse(line: &str) -> Self {
        Self(text::label(line))
    }

    pub fn is_nestor(&self) -> bool {
        self.0.to_uppercase().contains("NESTOR")
    }

    /// Fails, with the reason that it must not be driven as one, if the module is not a NESTOR.
    pub fn require_nestor(&self) -> Result<(), String> {
        if self.is_nestor() {
            return Ok(());
        }
        let found = format!("it calls itself {}, and not a NESTOR", quoted(&self.0));
        Err(format!("{found}; a gate's pulse would latch its relay on, so check `address` and `model`"))
    }

    /// The whole status is the model, and a word such as `V10c` in it is the firmware.
    pub fn into_identity(self) -> Identity {
        let is_version = |word: &&str| word.strip_prefix('V').is_some_and(|rest| rest.starts_with(char::is_numeric));
        let firmware = self.0.split_whitespace().find(is_version).map(str::to_owned);
        Identity { model: Some(self.0), firmware, ..Identity::default() }
    }
}
