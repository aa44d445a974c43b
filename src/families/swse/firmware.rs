//! Parses the reply to `??`, which says what kind of board it is and which features its firmware has.

use std::time::Duration;

use super::frame::CONTACT_COUNT;
use crate::driver::text;
use crate::model::Identity;

/// Each mode, and how many of its contacts are switches.
const MODES: [(&str, usize); 3] = [("SWSE", 8), ("SESE", 0), ("SWSW", CONTACT_COUNT)];
/// The watchdog's unit on firmware `r1`. The manual gives 39.5 s for `r20`, and the others are taken to be in
/// proportion.
const WATCHDOG_UNIT_OF_R1: Duration = Duration::from_millis(1975);
const MAX_VERSION_LENGTH: usize = 40;

/// A board's identity and features.
#[derive(Debug, PartialEq)]
pub struct Firmware {
    pub identity: Identity,
    /// The number of contacts, counting from A, that are switches. The rest are sensors.
    switch_count: usize,
    pub has_counter: bool,
    pub has_adc: bool,
    /// The unit of the watchdog's timeout, if the board has a watchdog.
    pub watchdog_unit: Option<Duration>,
}

impl Firmware {
    /// Parses data such as `Устройство v2_12cadc SWSE 001`: a word, the version with its features, the mode and the
    /// serial number.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let version_at = data.windows(2).position(|pair| pair[0] == b'v' && pair[1].is_ascii_digit())?;
        let data = &data[version_at..];
        let (mode_at, mode, switch_count) = MODES.into_iter().find_map(|(mode, switch_count)| {
            let at = data.windows(mode.len()).position(|word| word.eq_ignore_ascii_case(mode.as_bytes()))?;
            Some((at, mode, switch_count))
        })?;
        let version = normalize_version(&data[..mode_at]);
        let serial = text::label(&text::decode(&data[mode_at + mode.len()..]));
        let features = version.trim_start_matches(|character| matches!(character, 'v' | '_' | '.' | '0'..='9'));
        let has_sensors = switch_count < CONTACT_COUNT;
        Some(Self {
            switch_count,
            has_counter: has_sensors && features.starts_with('c'),
            has_adc: has_sensors && features.contains("adc"),
            watchdog_unit: parse_watchdog_unit(features),
            identity: Identity {
                model: Some(mode.to_owned()),
                firmware: Some(version),
                serial: (!serial.is_empty()).then_some(serial),
                ..Identity::default()
            },
        })
    }

    pub fn is_switch(&self, contact: usize) -> bool {
        contact < self.switch_count
    }
}

/// Removes the spaces from a version, and makes it ASCII. Its only letter that is ever Cyrillic is `c`, in any
/// encoding.
fn normalize_version(version: &[u8]) -> String {
    String::from_utf8_lossy(version)
        .chars()
        .filter(|character| !character.is_whitespace() && !character.is_control())
        .map(|character| if character.is_ascii() { character } else { 'c' })
        .take(MAX_VERSION_LENGTH)
        .collect()
}

fn parse_watchdog_unit(features: &str) -> Option<Duration> {
    let (_, digits) = features.split_once('r')?;
    let scale: u16 = digits.parse().ok()?;
    (scale > 0).then(|| WATCHDOG_UNIT_OF_R1 * scale.into())
}
