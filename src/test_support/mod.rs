//! What the unit tests of several layers share. None of it is in the program.

mod exploration;
mod rig;
mod simulation;

use std::path::Path;
use std::time::Instant;

use proptest::test_runner::{Config as Cases, RngSeed};

pub use rig::*;

use crate::config::{Config, DescriptionFile, Surroundings};
use crate::sim::Bus;

/// Property tests run the same cases every time.
pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(621), failure_persistence: None, ..Cases::default() }
}

pub fn config(yaml: &[u8]) -> Result<Config, String> {
    let variable = |name: &str| (name == "SECRET").then(|| "hunter2".to_owned());
    Config::parse("bridge.yaml", yaml, &Surroundings { folder: Path::new("."), variable: &variable })
}

/// The family's simulator, or the players of a description.
pub fn simulator(family: &str, model: Option<&str>, addresses: &[String], now: Instant) -> Bus {
    let Some(model) = model else { return Bus::new(family, addresses, now).unwrap() };
    let mut bus =
        crate::tools::described_bus::bus(&DescriptionFile::load(model, Path::new("")).unwrap(), addresses, now)
            .unwrap();
    bus.connected('U');
    bus
}
