//! Builds a simulated bus whose devices follow a description.
//!
//! Unlike the simulators in `sim`, these devices share code with their driver, which is why they are kept out of there.

use std::time::Instant;

use super::described_unit::DescribedUnit;
use crate::config::{AnyDescription, DescriptionFile};
use crate::families::described::{Player, PlayerAction};
use crate::sim::sunspec::Inverter;
use crate::sim::{Bus, Device, Output};

/// Returns a bus with a device at each address. Without any address it has one device, at the description's default.
pub fn bus(file: &DescriptionFile, addresses: &[String], now: Instant) -> Result<Bus, String> {
    Bus::with_devices(addresses, now, |address| match &file.description {
        AnyDescription::Frames(description) => {
            Ok(Box::new(Player::new(description.clone(), &file.examples, address, now)))
        }
        AnyDescription::Modbus(description) if description.is_sunspec => Ok(Box::new(Inverter::new(address)?)),
        AnyDescription::Modbus(description) => Ok(Box::new(DescribedUnit::new(description.clone(), address, now)?)),
    })
}

/// Calls a method of a player, and passes on to the bus what the player has done.
fn play<T>(output: &mut Output, call: impl FnOnce(&mut Vec<PlayerAction>) -> T) -> T {
    let mut actions = Vec::new();
    let result = call(&mut actions);
    for action in actions {
        match action {
            PlayerAction::Received(request) => output.log_request(&request),
            PlayerAction::Send(frame) => output.send(frame),
            PlayerAction::Executed(text) => output.log_action(text),
        }
    }
    result
}

impl Device for Player {
    fn address(&self) -> String {
        Player::address(self).to_owned()
    }

    fn receive(&mut self, byte: u8, output: &mut Output) {
        let now = output.now;
        play(output, |actions| Player::receive(self, byte, now, actions));
    }

    fn tick(&mut self, output: &mut Output) -> Option<Instant> {
        let now = output.now;
        play(output, |actions| self.handle_timeout(now, actions))
    }

    fn control(&mut self, words: &[&str], output: &mut Output) -> Result<(), String> {
        play(output, |actions| Player::control(self, words, actions))
    }

    fn lose_power(&mut self) {
        self.discard_partial_request();
    }

    fn wander(&mut self, second: u32, _output: &mut Output) {
        Player::step_measurements(self, second);
    }

    fn handle_connect(&mut self, _interface: char) {
        self.handle_connection();
    }
}
