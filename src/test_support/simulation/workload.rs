//! The ordinary activity of a run: commands, inputs that change, and tags that are read.

use super::Simulation;
use super::site::{Write, pick};
use crate::bridge::{CommandRequest, Payload, Verb};

impl Simulation {
    /// Does one random thing that could happen on any day.
    pub(super) fn random_activity(&mut self) {
        match self.random.u8(..6) {
            0 | 1 if self.site.is_guarded => self.send_random_guarded_command(),
            0..=2 => self.send_random_command(),
            3 if self.site.reads_tags => self.read_tag(),
            _ => {
                let index = self.random.usize(..self.site.inputs.len());
                self.change_input(index);
            }
        }
    }

    /// Gives the simulators a control line. Returns false if they reject it, as they do while their power is off.
    pub(super) fn control(&mut self, line: &str) -> bool {
        self.checker.log(format!("control {line}"));
        self.wire.control(line)
    }

    /// Returns a number that has not been used before. It is odd or even at random, which decides a binary input.
    pub(super) fn next_serial(&mut self) -> u32 {
        self.serial += self.random.u32(1..=2);
        self.serial
    }

    pub(super) fn change_input(&mut self, index: usize) {
        let serial = self.next_serial();
        self.set_input(index, serial);
    }

    pub(super) fn set_input(&mut self, index: usize, number: u32) {
        let (control, state) = (self.site.inputs[index].change)(number);
        let is_accepted = self.control(&control);
        if is_accepted {
            let path = self.site.inputs[index].path.clone();
            self.record_input_cause(&path, &state);
            self.checker.record_true_state(&path, state);
        }
    }

    pub(super) fn send_random_command(&mut self) {
        let write = pick(&mut self.random, &self.site.writes);
        self.send_command(&write);
    }

    /// Sends a command through the broker if the run has one, and otherwise straight to the bridge.
    pub(super) fn send_command(&mut self, write: &Write) {
        let id = self.checker.record_command(write);
        if self.network.is_some() {
            let is_delivered = self.publish_command(write, id);
            if !is_delivered {
                self.checker.record_undelivered(id);
            }
        } else {
            let (device, point) = write.path.split_once('/').unwrap();
            let payload = serde_json::json!({"value": write.payload, "id": id});
            self.submit(device, point, &payload.to_string());
        }
    }

    /// Hands a command straight to the bridge. `device` is the original id of the device.
    pub(super) fn submit(&self, device: &str, point: &str, payload: &str) {
        let id = self.site.current_id(device);
        self.bridge.submit(CommandRequest::new(&id, point, Verb::Set, Payload::parse(payload.as_bytes())));
    }

    pub(super) fn read_tag(&mut self) {
        let tag = format!("{:06X}", self.next_serial());
        // The report must pass without a fault, because nobody could tell a duplicate from a second reading of the tag.
        self.control("pass");
        self.control(&format!("report RFID,{tag}"));
        self.checker.record_tag_read(tag);
    }
}
