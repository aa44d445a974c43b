//! Helpers that the unit tests of several layers share, and the tests that span all layers. This is only built for
//! tests.

mod exploration;
mod rig;
mod simulation;

use std::path::Path;
use std::time::Instant;

use proptest::test_runner::{Config as ProptestConfig, RngSeed};

pub use rig::*;

use crate::config::{Config, DescriptionFile, Environment};
use crate::sim::Bus;
use crate::tools::described_bus;

/// Whether the slow tests run in full. `.ci/thorough` asks for that, in a build that is optimised for it.
pub fn is_thorough() -> bool {
    std::env::var_os("THOROUGH").is_some()
}

/// Configures a property test so that it runs the same cases every time. Unless the run is thorough, that is the
/// first quarter of them.
pub fn seeded(cases: u32) -> ProptestConfig {
    let cases = if is_thorough() { cases } else { cases.div_ceil(4) };
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(621), failure_persistence: None, ..ProptestConfig::default() }
}

/// Parses a configuration as `bridge.yaml`, in an environment whose only variable is `SECRET`.
pub fn config(yaml: &[u8]) -> Result<Config, String> {
    let variable = |name: &str| (name == "SECRET").then(|| "hunter2".to_owned());
    Config::parse("bridge.yaml", yaml, &Environment { folder: Path::new("."), variable: &variable })
}

/// Returns a bus with the family's simulator at each address, or with devices that follow the description `model`.
pub fn simulator(family: &str, model: Option<&str>, addresses: &[String], now: Instant) -> Bus {
    let Some(model) = model else { return Bus::new(family, addresses, now).unwrap() };
    let description = DescriptionFile::load(model, Path::new("")).unwrap();
    let mut bus = described_bus::bus(&description, addresses, now).unwrap();
    bus.handle_connect('U');
    bus
}
