//! The checksum of a frame.

use schemars::JsonSchema;
use serde::Deserialize;

use super::algorithm::Algorithm;
use super::form::{code_as_byte, wire_bytes};
use crate::driver::description::Text;
use crate::model::{ConfigError, parse_hex};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Checksum {
    /// A sum such as `sum8`, `xor8` or `negated_sum16`, or a CRC by its catalogue name, such as `CRC-16/ARC`.
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    algorithm: Algorithm,
    /// How it is written; `hex` when left out, and `bytes` in a binary description.
    #[serde(rename = "as")]
    notation: Option<Notation>,
    /// Which byte of a CRC comes first. It is the high one, except for `crc16_modbus` as bytes.
    order: Option<WriteOrder>,
    /// How many bytes at the frame's start it leaves out.
    #[serde(default)]
    skip: u8,
    /// It covers the bytes that the text's pairs of hex digits stand for, and not the characters.
    #[serde(default)]
    hex_pairs: bool,
    /// What stands between the text and the checksum.
    #[serde(default)]
    before: String,
    /// Bytes of the checksum that are raised by one. A reply may have them either way.
    #[serde(default)]
    avoid: Vec<Text>,
    /// A reply may come without it.
    #[serde(default)]
    optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Notation {
    Hex,
    Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum WriteOrder {
    HighFirst,
    LowFirst,
}

fn spelt_in_hex(text: &[u8]) -> Option<Vec<u8>> {
    parse_hex(str::from_utf8(text).ok()?)
}

impl Checksum {
    /// What is no hex digit has no checksum as one.
    fn can_cover(&self, covered: &[u8]) -> bool {
        !self.hex_pairs || covered.get(self.skip.into()..).and_then(spelt_in_hex).is_some()
    }

    pub fn validate(&self) -> Result<(), ConfigError> {
        if self.avoid.len() > 16 || self.avoid.iter().any(|code| code_as_byte(code.0.as_bytes()).is_none()) {
            return Err(ConfigError::at("avoid", "write up to 16 bytes, like [0x28, 0x0d]"));
        }
        Ok(())
    }

    pub fn is_binary(&self) -> bool {
        self.notation == Some(Notation::Bytes)
    }

    pub fn in_bytes_by_default(&self) -> Self {
        Self { notation: self.notation.or(Some(Notation::Bytes)), ..self.clone() }
    }

    pub fn length(&self) -> usize {
        self.trailer(&[]).len()
    }

    /// Whether it is so short that trying it in many places would find it right in a wrong one.
    pub fn is_weak(&self) -> bool {
        self.algorithm.compute(&[]).len() < 2
    }

    /// Whether a frame may be taken without it. `last` is what it would follow.
    pub fn is_left_out(&self, frame: &[u8], last: &[u8]) -> bool {
        let place = &frame[frame.len().saturating_sub(self.length())..];
        let is_announced = !self.before.is_empty() && place.starts_with(&wire_bytes(&self.before));
        self.optional && frame.ends_with(last) && !is_announced
    }

    fn compute(&self, covered: &[u8]) -> Vec<u8> {
        let covered = covered.get(self.skip.into()..).unwrap_or_default();
        let spelt = self.hex_pairs.then(|| spelt_in_hex(covered)).flatten();
        let mut bytes = self.algorithm.compute(spelt.as_deref().unwrap_or(covered));
        let is_modbus_rtu = self.algorithm.is_modbus() && self.is_binary();
        if self.order.map_or(is_modbus_rtu, |order| order == WriteOrder::LowFirst) {
            bytes.reverse();
        }
        bytes
    }

    fn raised(&self, byte: u8) -> u8 {
        let is_avoided = self.avoid.iter().any(|code| code_as_byte(code.0.as_bytes()) == Some(byte));
        byte.wrapping_add(is_avoided.into())
    }

    fn written(&self, byte: u8) -> Vec<u8> {
        if self.is_binary() { vec![byte] } else { format!("{byte:02X}").into_bytes() }
    }

    /// What follows the text of a frame that begins with `covered`.
    pub fn trailer(&self, covered: &[u8]) -> Vec<u8> {
        let bytes = self.compute(covered).into_iter().flat_map(|byte| self.written(self.raised(byte)));
        wire_bytes(&self.before).into_iter().chain(bytes).collect()
    }

    /// Whether `given` is the trailer or its start. Devices of one kind differ in which bytes they raise.
    fn begins_trailer(&self, covered: &[u8], given: &[u8]) -> bool {
        let before = wire_bytes(&self.before);
        let (given_before, given) = given.split_at(before.len().min(given.len()));
        let begins = |whole: &[u8], start: &[u8]| {
            if self.is_binary() { whole.starts_with(start) } else { whole[..start.len()].eq_ignore_ascii_case(start) }
        };
        let mut pairs = self.compute(covered).into_iter().zip(given.chunks(self.written(0).len()));
        begins(&before, given_before)
            && pairs.all(|(byte, given)| [byte, self.raised(byte)].iter().any(|it| begins(&self.written(*it), given)))
    }

    /// The frame without its checksum, or else the checksum that it should have had.
    pub fn verify<'a>(&self, frame: &'a [u8]) -> Result<&'a [u8], Vec<u8>> {
        let length = self.length();
        let (covered, given) = frame.split_at(frame.len().saturating_sub(length));
        if given.len() == length && self.can_cover(covered) && self.begins_trailer(covered, given) {
            Ok(covered)
        } else {
            Err(self.trailer(covered))
        }
    }

    /// Whether these bytes end in a checksum, or in the start of one.
    pub fn may_end(&self, bytes: &[u8]) -> bool {
        let mut starts = bytes.len().saturating_sub(self.length())..bytes.len();
        starts.any(|start| self.begins_trailer(&bytes[..start], &bytes[start..]))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_value() {
        let voltronic = json!({"type": "crc16_xmodem", "as": "bytes", "avoid": ["0x28", "0x0d", "0x0a"]});
        for (keys, covered, trailer) in [
            (json!({"type": "sum8"}), &b"$012"[..], &b"B7"[..]),
            (json!({"type": "xor8", "skip": 1, "before": "*"}), b"$GPGLL,4916.45,N,12311.12,W,225444,A", b"*31"),
            (json!({"type": "lrc"}), b"\x01\x03\x00\x00\x00\x01", b"FB"),
            (json!({"type": "crc16_xmodem"}), b"123456789", b"31C3"),
            (json!({"type": "crc16_modbus"}), b"123456789", b"4B37"),
            (json!({"type": "crc16_modbus", "order": "low_first"}), b"123456789", b"374B"),
            (json!({"type": "crc16_modbus", "as": "bytes"}), b"\x01\x03\x00\x00\x00\x01", b"\x84\x0a"),
            (json!({"type": "CRC-16/ARC"}), b"123456789", b"BB3D"),
            (json!({"type": "crc8_maxim"}), b"123456789", b"A1"),
            (json!({"type": "crc32"}), b"123456789", b"CBF43926"),
            (json!({"type": "negated_sum16", "as": "bytes", "skip": 2}), b"\xdd\xa5\x03\x00", b"\xff\xfd"),
            (json!({"type": "inverted_sum8"}), b"\x01\x02", b"FC"),
            (json!({"type": "xor8", "skip": 1, "hex_pairs": true}), b"\x021F00644BB6", b"86"),
            (json!({"type": "lrc", "skip": 1, "hex_pairs": true}), b":1103006B0003", b"7E"),
            (json!({"type": "teleinfo", "as": "bytes", "before": " "}), b"HCHP 000320792", b" *"),
            (json!({"type": "teleinfo", "as": "bytes", "skip": 1}), b"\nURMS1\t230\t", b"?"),
            (voltronic, b"POP02", b"\xe2\x0b"),
        ] {
            let checksum: Checksum = serde_json::from_value(keys).unwrap();
            assert_eq!(checksum.trailer(covered), trailer, "{checksum:?}");
            assert_eq!(checksum.verify(&[covered, trailer].concat()), Ok(covered));
            assert!(checksum.verify(&[covered, b"0", trailer].concat()).is_err());
        }
    }

    #[test]
    fn a_text_that_is_not_hex_has_no_right_checksum_over_its_pairs() {
        let checksum: Checksum = serde_json::from_value(json!({"type": "xor8", "hex_pairs": true})).unwrap();
        assert!((0..=255).all(|sum| checksum.verify(format!("1F0G{sum:02X}").as_bytes()).is_err()));
    }

    #[test]
    fn an_avoided_byte_is_taken_raised_or_not_and_no_other_is() {
        let keys = json!({"type": "xor8", "as": "bytes", "avoid": ["0"]});
        let checksum: Checksum = serde_json::from_value(keys).unwrap();
        let verdicts =
            [b"AA\x00", b"AA\x01", b"AA\x02", b"AB\x03", b"AB\x04"].map(|frame| checksum.verify(frame).is_ok());
        assert_eq!(verdicts, [true, true, false, true, false]);
    }
}
