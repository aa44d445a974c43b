//! Checks that the module is the configured one, and chooses the password that unlocks it.

use std::time::Duration;

use crate::driver::Step;
use crate::model::{Identity, Secret, quoted};

const FACTORY_PASSWORD: &str = "Laurent";
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

/// The step that takes the module offline until the next retry.
pub fn unusable(reason: impl Into<String>) -> Step {
    Step::Unusable { reason: reason.into(), retry: RETRY_INTERVAL }
}

#[derive(Clone, Copy, PartialEq)]
enum LoginState {
    /// Nothing shows that the module needs a password, so only a configured one is sent.
    Unknown,
    /// The module has denied access or accepted a password before, so every session logs in.
    UsesPassword,
    /// The module has accepted the password, and no other request since.
    JustLoggedIn,
}

/// The credentials for one module, and what is known of its lock.
pub struct Login {
    password: Option<Secret>,
    expected_serial: Option<String>,
    state: LoginState,
}

impl Login {
    pub fn new(password: Option<Secret>, expected_serial: Option<String>) -> Self {
        Self { password, expected_serial, state: LoginState::Unknown }
    }

    /// The password to send: the configured one, or else the factory's if the module has turned out to be locked.
    pub fn password(&self) -> Option<&str> {
        match &self.password {
            Some(password) => Some(password.expose()),
            None if self.state == LoginState::Unknown => None,
            None => Some(FACTORY_PASSWORD),
        }
    }

    /// Fails if another serial number is configured, so that the password is not sent to the wrong module.
    pub fn check_identity(&self, identity: &Identity) -> Result<(), Step> {
        let Some(expected) = &self.expected_serial else { return Ok(()) };
        let serial = identity.serial.as_deref().unwrap_or("none");
        if expected.eq_ignore_ascii_case(serial) {
            return Ok(());
        }
        let problem = format!("the module's serial number is {}, not {}", quoted(serial), quoted(expected));
        Err(unusable(format!("{problem}; check `serial` and `port`")))
    }

    /// Handles the module's rejection of the password, and returns the end of the job.
    pub fn handle_rejection(&mut self) -> Step {
        // Access may have been refused for another reason than a lock, so the retry omits the factory password.
        self.state = LoginState::Unknown;
        unusable(match self.password {
            Some(_) => "wrong password: the module rejected it; check `password`",
            None => "the module is locked and rejected the factory password; set `password`",
        })
    }

    pub fn mark_just_logged_in(&mut self) {
        self.state = LoginState::JustLoggedIn;
    }

    /// Records that the login is no longer the last thing that happened: a request was accepted, or the session
    /// restarted.
    pub fn clear_just_logged_in(&mut self) {
        if self.state == LoginState::JustLoggedIn {
            self.state = LoginState::UsesPassword;
        }
    }

    /// Records that the module is locked. Fails if it has only just accepted the password, since another login
    /// cannot help.
    pub fn handle_access_denied(&mut self) -> Result<(), Step> {
        if self.state == LoginState::JustLoggedIn {
            return Err(unusable(
                "the module accepts the password but refuses everything else; check its security settings",
            ));
        }
        self.state = LoginState::UsesPassword;
        Ok(())
    }
}
