//! The targets that `fuzz/run` feeds with arbitrary bytes. They are compiled only for fuzzing and for tests.

use std::path::Path;
use std::time::Instant;

use crate::config::{Config, DescriptionFile, Environment};
use crate::transcript::{Diagnosis, Transcript};
use crate::{line, mqtt, tools};

/// Returns the fuzz target with this name. A target panics if its input reveals a bug.
pub fn target(name: &str) -> Option<fn(&[u8])> {
    Some(match name {
        "mqtt" => |bytes| in_chunks(bytes, mqtt::check_any_packets),
        "websocket" => |bytes| in_chunks(bytes, mqtt::check_any_frames),
        "rfc2217" => |bytes| in_chunks(bytes, line::check_any_telnet),
        "configuration" => check_configuration,
        "description" => check_description,
        // The replay of a transcript hands its frames to the family's real driver.
        "laurent" | "om621" | "gsnet" | "swse" | "custom" | "modbus" => check_transcript,
        _ => return None,
    })
}

/// Checks a stream that arrives in chunks. The first byte chooses their size, and the rest is the stream.
fn in_chunks(bytes: &[u8], check: fn(&[u8], usize)) {
    if let Some((first, stream)) = bytes.split_first() {
        check(stream, usize::from(first % 16) + 1);
    }
}

fn check_configuration(bytes: &[u8]) {
    let surroundings = Environment { folder: Path::new(""), variable: &|_| None };
    if let Err(error) = Config::parse("file", bytes, &surroundings) {
        assert!(error.starts_with("file"), "{error}");
    }
}

fn check_description(bytes: &[u8]) {
    match DescriptionFile::parse("file", bytes) {
        Ok(file) => assert!(tools::described_bus::bus(&file, &[], Instant::now()).is_ok()),
        Err(error) => assert!(error.starts_with("file"), "{error}"),
    }
}

fn check_transcript(bytes: &[u8]) {
    match Transcript::parse("file", &String::from_utf8_lossy(bytes), Path::new("")) {
        Ok(transcript) => {
            for device in &transcript.devices {
                _ = Diagnosis::new(&transcript, device).to_string();
            }
        }
        Err(error) => assert!(error.starts_with("file"), "{error}"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Returns an input that the target with this name accepts.
    fn valid_input(name: &str) -> Vec<u8> {
        let path = match name {
            "mqtt" => return b"\x03\x20\x03\0\0\0\x32\x09\0\x03a/b\0\x01\0x\x90\x04\0\x01\0\x01\xd0\0".to_vec(),
            "websocket" => return b"\x02\x02\x03Hel\x89\x02hi\x80\x00\x88\x00".to_vec(),
            "rfc2217" => return b"\x01\xff\xfd\x2cab\xff\xff\xff\xfa\x2c\x6a\x08\xff\xf0c".to_vec(),
            "configuration" => "examples/rs485-meters.yaml".to_owned(),
            "description" => "src/families/described/models/korad.yaml".to_owned(),
            "custom" => "fuzz/seeds/custom-megatec.txt".to_owned(),
            "modbus" => "fuzz/seeds/modbus-rtu.txt".to_owned(),
            family => format!("tests/transcripts/{family}-from-manual.txt"),
        };
        std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
    }

    proptest! {
        #![proptest_config(crate::test_support::seeded(300))]

        #[test]
        fn no_target_panics_when_one_byte_of_a_valid_input_is_changed(
            name in "mqtt|websocket|rfc2217|configuration|description|laurent|om621|gsnet|swse|custom|modbus",
            position: prop::sample::Index,
            byte: u8,
        ) {
            let mut bytes = valid_input(&name);
            *position.get_mut(&mut bytes) = byte;
            target(&name).unwrap()(&bytes);
        }
    }
}
