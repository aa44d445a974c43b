//! Making sure that it is the right module, and unlocking it.

use std::time::Duration;

use crate::driver::Step;
use crate::model::{Identity, Secret, quoted};

const FACTORY_PASSWORD: &str = "Laurent";
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

/// Gives the module up for a while.
pub fn unusable(reason: impl Into<String>) -> Step {
    Step::Unusable { reason: reason.into(), retry: RETRY_INTERVAL }
}

pub struct Login {
    password: Option<Secret>,
    serial: Option<String>,
    /// The module has said that it is locked.
    was_denied: bool,
    /// The password was accepted, and no request has been granted since.
    is_fresh: bool,
}

impl Login {
    pub fn new(password: Option<Secret>, serial: Option<String>) -> Self {
        Self { password, serial, was_denied: false, is_fresh: false }
    }

    pub fn password(&self) -> Option<&str> {
        self.password.as_ref().map(Secret::expose).or(self.was_denied.then_some(FACTORY_PASSWORD))
    }

    pub fn check_identity(&self, identity: &Identity) -> Result<(), Step> {
        let serial = identity.serial.as_deref().unwrap_or("none");
        let Some(expected) = self.serial.as_ref().filter(|expected| !expected.eq_ignore_ascii_case(serial)) else {
            return Ok(());
        };
        let found = format!("the module's serial number is {}, not {}", quoted(serial), quoted(expected));
        Err(unusable(format!("{found}; check `serial` and `port`")))
    }

    pub fn rejected(&mut self) -> Step {
        // The refusal may have had another cause than a lock, so the next try goes without.
        self.was_denied = false;
        unusable(match self.password {
            Some(_) => "wrong password: the module rejected it; check `password`",
            None => "the module is locked and rejected the factory password; set `password`",
        })
    }

    pub fn set_fresh(&mut self, is_fresh: bool) {
        self.is_fresh = is_fresh;
    }

    /// The module is locked. An error if logging in again cannot help.
    pub fn denied(&mut self) -> Result<(), Step> {
        self.was_denied = true;
        if self.is_fresh {
            return Err(unusable(
                "the module accepts the password but refuses everything else; check its security settings",
            ));
        }
        Ok(())
    }
}
