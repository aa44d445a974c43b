//! Checks that each command has one result, that `ok` means done, and that nothing is done unasked or twice.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value as Json;
use tokio::time::Instant;

use super::states::StateChecker;
use super::{CheckResult, ensure};
use crate::test_support::simulation::site::{GATE_TRAVEL, Write};

const RESULT_TIMEOUT: Duration = Duration::from_secs(90);
/// A command that needs no further result is remembered for this long, since the device may still carry it out.
const REMEMBER_COMMAND_FOR: Duration = Duration::from_secs(600);

struct SentCommand {
    write: Write,
    sent_at: Instant,
    /// Whether the device has carried the command out.
    was_done: bool,
    has_result: bool,
    /// The command or its result may have been lost, with a connection or in a crash.
    may_be_lost: bool,
}

impl SentCommand {
    fn needs_result(&self) -> bool {
        !self.has_result && !self.may_be_lost
    }
}

#[derive(Default)]
pub struct CommandChecker {
    /// The commands that may still get a result or be carried out, by id.
    open: BTreeMap<u64, SentCommand>,
    /// When each gate was last pulsed, by the simulator's text for that pulse.
    last_pulses: BTreeMap<String, Instant>,
    /// Whether the network has lost something since the last quiet phase.
    is_lossy: bool,
}

impl CommandChecker {
    pub fn record_sent(&mut self, id: u64, write: Write) {
        let may_be_lost = self.is_lossy;
        self.open.insert(
            id,
            SentCommand { write, sent_at: Instant::now(), was_done: false, has_result: false, may_be_lost },
        );
    }

    /// Forgets a command that reached nobody, so that it is an error if the command runs.
    pub fn record_undelivered(&mut self, id: u64) {
        self.open.remove(&id);
    }

    /// Stops demanding a result for the commands that are under way.
    pub fn mark_all_as_possibly_lost(&mut self) {
        for command in self.open.values_mut() {
            command.may_be_lost = true;
        }
    }

    /// While the network is lossy, no result is demanded for a new command.
    pub fn set_lossy(&mut self, is_lossy: bool) {
        self.is_lossy = is_lossy;
    }

    pub fn forget_pulses(&mut self) {
        self.last_pulses.clear();
    }

    pub fn record_pause(&mut self, pause: Duration) {
        for command in self.open.values_mut() {
            command.sent_at += pause;
        }
    }

    /// Attributes an action of the device to a command that asked for it, and returns that command's write.
    pub fn handle_action(&mut self, action: &str) -> Result<Write, String> {
        let candidates = self.open.values_mut().filter(|command| !command.was_done && command.write.action == action);
        // A command that still waits for its result goes before one that has timed out.
        let Some(command) = candidates.min_by_key(|command| command.has_result) else {
            return Err(format!("`{action}` was done unasked, or twice"));
        };
        command.was_done = true;
        Ok(command.write.clone())
    }

    pub fn handle_pulse(&mut self, action: &str) -> CheckResult {
        let previous = self.last_pulses.insert(action.to_owned(), Instant::now());
        let was_at_rest = previous.is_none_or(|time| time.elapsed() >= GATE_TRAVEL);
        ensure(was_at_rest, || "a moving gate was pulsed".into())
    }

    pub fn handle_result(&mut self, result: &Json, states: &StateChecker) -> CheckResult {
        let id = result["id"].as_u64().unwrap();
        let mut command = match self.open.remove(&id) {
            Some(command) if !command.has_result => command,
            _ => return Err("a second result".into()),
        };
        let is_ok = result["ok"] == true;
        if command.was_done != is_ok && result["error"] != "mismatch" {
            self.swap_with_equal_command(&mut command);
        }
        if is_ok && let Some(state) = &command.write.state {
            let is_unconfirmed = result["confirmed"] == false;
            let is_justified = command.was_done || states.is_true_state(&command.write.path, state) || is_unconfirmed;
            ensure(is_justified, || "the result is ok, and nothing was done".into())?;
        }
        // A request whose end was damaged lies in the device until the next request ends it, so it may still run.
        if result["error"] == "timeout" && !command.was_done {
            command.has_result = true;
            self.open.insert(id, command);
        }
        Ok(())
    }

    /// Of two equal commands whose results were still on their way, the device's action may have been attributed to the
    /// wrong one. This attributes it to the other.
    fn swap_with_equal_command(&mut self, command: &mut SentCommand) {
        let mut equal_commands = self.open.values_mut().filter(|other| other.write.action == command.write.action);
        if let Some(other) = equal_commands.find(|other| other.was_done != command.was_done) {
            std::mem::swap(&mut other.was_done, &mut command.was_done);
        }
    }

    /// Checks that no result is overdue, and forgets old commands that need none.
    pub fn check_deadlines(&mut self) -> CheckResult {
        self.open.retain(|_, command| command.needs_result() || command.sent_at.elapsed() <= REMEMBER_COMMAND_FOR);
        for (id, command) in &self.open {
            let is_overdue = command.needs_result() && command.sent_at.elapsed() > RESULT_TIMEOUT;
            ensure(!is_overdue, || format!("command {id} has no result"))?;
        }
        Ok(())
    }
}
