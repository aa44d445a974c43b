//! The fault phase of a run, which mixes ordinary activity with faults of the line, the devices and the process.

use std::time::Duration;

use super::Simulation;
use super::site::pick;
use crate::bridge::Lines;

const PAUSE_TIME: Duration = Duration::from_secs(30);

/// A way in which the devices become unreachable.
#[derive(Clone, Copy)]
enum Interruption {
    BrokenLine,
    PowerCut,
}

impl Simulation {
    pub(super) async fn run_fault_phase(&mut self, lines: &mut Lines) {
        self.start_frame_faults();
        for _ in 0..self.random.u32(10..60) {
            match self.random.u8(..4) {
                0 => self.inject_fault(lines).await,
                _ => self.random_activity(),
            }
            let max_millis = pick(&mut self.random, &[0, 30, 1000, 10_000]);
            self.run_for_up_to(max_millis).await;
            self.checker.check_deadlines();
        }
        self.control("chaos off");
        if self.site.is_guarded {
            self.end_alarm_and_outage();
        }
    }

    /// Makes the simulators drop, delay, duplicate and split a share of their frames.
    fn start_frame_faults(&mut self) {
        let seed = self.random.u32(..);
        let percent = pick(&mut self.random, &[0, 2, 10]);
        // A reply that is later than this cannot be told from the reply to the next request. The manual states that
        // limit.
        let max_delay_millis = self.site.timeout.as_millis() * 3 / 2;
        self.control(&format!("chaos {seed} {percent} {max_delay_millis}"));
    }

    async fn inject_fault(&mut self, lines: &mut Lines) {
        if self.network.is_some() && self.random.u8(..3) > 0 {
            self.inject_network_fault().await;
        } else if self.site.is_guarded && self.random.u8(..4) == 0 {
            self.inject_guard_fault(lines).await;
        } else {
            self.inject_line_or_process_fault(lines).await;
        }
    }

    /// A fault that does not apply to this site falls through to a damaged request.
    async fn inject_line_or_process_fault(&mut self, lines: &mut Lines) {
        match self.random.u8(..12) {
            0 => self.interrupt(Interruption::BrokenLine).await,
            1 => self.interrupt(Interruption::PowerCut).await,
            2 => self.reload(lines).await,
            3 | 10 if self.site.is_guarded && self.random.bool() => self.crash(lines).await,
            3 => self.restart(lines).await,
            4 if self.site.is_network => {
                self.checker.log("the other end hangs up".into());
                self.wire.hang_up();
            }
            5 | 6 if !self.site.fault_controls.is_empty() => {
                let control = pick(&mut self.random, &self.site.fault_controls);
                self.control(control);
            }
            7 if self.site.family == "laurent" => self.send_forged_sms(),
            8 => self.pause_process().await,
            9 if self.site.family != "laurent" => self.reload_during_slow_reply(lines).await,
            11 => self.reload_between_commands(lines).await,
            _ => {
                let position = self.random.usize(..4);
                self.wire.damage_next_request(position);
            }
        }
    }

    /// Makes the devices unreachable for a while, during which the ordinary activity goes on.
    async fn interrupt(&mut self, interruption: Interruption) {
        self.set_interrupted(interruption, true);
        for _ in 0..4 {
            self.random_activity();
            let max_millis = pick(&mut self.random, &[200, 3000, 40_000]);
            self.run_for_up_to(max_millis).await;
        }
        self.set_interrupted(interruption, false);
    }

    fn set_interrupted(&mut self, interruption: Interruption, is_interrupted: bool) {
        match interruption {
            Interruption::BrokenLine => self.wire.set_broken(is_interrupted),
            Interruption::PowerCut => {
                self.control(if is_interrupted { "power off" } else { "power on" });
            }
        }
        self.checker.set_reachable(!is_interrupted);
    }

    /// Has a Laurent receive an SMS whose text looks like the module's own replies and reports.
    fn send_forged_sms(&mut self) {
        let padding = "x".repeat(self.random.usize(..300));
        self.control(&format!(r"sms +7 {padding}\r\n#M,RFID,BADBAD\r\n#REL,OK\r\n#M,RELE,1111\r\n#M,IN,111111"));
    }

    /// Freezes the whole process, while a tag and a command wait for it in its sockets.
    async fn pause_process(&mut self) {
        self.run_for(Duration::from_millis(1)).await;
        self.checker.log("the process is paused".into());
        if self.site.reads_tags {
            self.read_tag();
        }
        self.wire.deliver().await;
        self.send_command_that_will_be_stale();
        self.checker.record_pause(PAUSE_TIME);
        tokio::time::advance(PAUSE_TIME).await;
    }

    /// Reopens the line while a late reply is on its way, which the new line could take for the reply to its own read.
    async fn reload_during_slow_reply(&mut self, lines: &mut Lines) {
        // A new line reads every point, so after this first reload the slow reply may be the reply to any read.
        self.reload_and_reopen(lines).await;
        let prompt_replies = self.random.u8(..4);
        for _ in 0..prompt_replies {
            self.control("pass");
        }
        self.control(&format!("delay {}", self.site.timeout.as_millis() * 19 / 10));
        if self.random.bool() {
            self.send_random_command();
        }
        self.run_for_up_to(self.site.timeout.as_millis() as u64).await;
        self.reload_and_reopen(lines).await;
    }

    /// Sends each command of one point, with a reload after each. The second command may find a gate still moving.
    async fn reload_between_commands(&mut self, lines: &mut Lines) {
        let path = pick(&mut self.random, &self.site.writes).path;
        let writes: Vec<_> = self.site.writes.iter().filter(|write| write.path == path).cloned().collect();
        for write in writes {
            self.send_command(&write);
            self.run_for_up_to(2000).await;
            self.reload(lines).await;
            self.run_for_up_to(4000).await;
        }
    }
}
