//! Requests and replies.

use std::time::Duration;

use crate::driver::text;
use crate::model::{Identity, quoted};

pub const MAX_REQUEST_BYTES: usize = 49;
pub const ESC: u8 = 0x1b;
pub const CONTACT_COUNT: usize = 14;

/// How requests reach one board and its replies come back.
pub struct Envelope {
    pub route: String,
    pub address: String,
    pub base: String,
}

#[derive(Debug, PartialEq)]
pub struct Reply<'a> {
    pub base: &'a str,
    pub accepted: bool,
    /// The address, the command and its data.
    rest: &'a [u8],
}

impl<'a> Reply<'a> {
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let sign = frame.iter().take(4).position(|byte| matches!(byte, b'+' | b'-'))?;
        let base =
            str::from_utf8(&frame[..sign]).ok().filter(|base| base.bytes().all(|b| b.is_ascii_alphanumeric()))?;
        Some(Self { base, accepted: frame[sign] == b'+', rest: &frame[sign + 1..] })
    }

    /// The data, if this is from `address` and answers `command`.
    pub fn data_from(&self, address: &str, command: u8) -> Option<&'a [u8]> {
        if address == "!" {
            return self.data_from_any_board(command).map(|(_, data)| data);
        }
        self.rest.strip_prefix(address.as_bytes())?.strip_prefix(&[command])
    }

    /// The sender's address and the data, if this answers `command`.
    pub fn data_from_any_board(&self, command: u8) -> Option<(&'a str, &'a [u8])> {
        let letters = self.rest.iter().take(3).take_while(|byte| byte.is_ascii_alphanumeric()).count();
        let at = self.rest.iter().take(letters + 1).rposition(|byte| *byte == command)?;
        Some((str::from_utf8(&self.rest[..at]).ok()?, &self.rest[at + 1..]))
    }
}

impl Envelope {
    pub fn request(&self, body: &str) -> Vec<u8> {
        format!("{}{}{body}\r", self.route, self.address).into_bytes()
    }

    /// Whether a reply is addressed to the host, rather than overheard on its way there.
    pub fn is_for_host(&self, reply: &Reply) -> bool {
        reply.base == self.base || self.address == "!"
    }
}

/// The character by which a reply names the request `body`.
pub fn echoed_command(body: &str) -> u8 {
    match body.as_bytes() {
        [b'?', asked, ..] | [asked, ..] => *asked,
        [] => 0,
    }
}

pub fn letter(contact: usize, on: bool) -> char {
    char::from(if on { b'A' } else { b'a' } + contact as u8)
}

/// Reads letters such as `Bc` as contacts and their levels.
pub fn parse_contacts(letters: &str) -> Result<Vec<(usize, bool)>, String> {
    let one = |letter: char| match letter {
        'A'..='N' => Ok((letter as usize - 'A' as usize, true)),
        'a'..='n' => Ok((letter as usize - 'a' as usize, false)),
        _ => Err(format!("{} is not contact letters: A to N for on, a to n for off, as in `Bc`", quoted(letters))),
    };
    letters.chars().map(one).collect()
}

pub fn parse_contact(letter: &str) -> Result<usize, String> {
    match parse_contacts(letter).as_deref() {
        Ok(&[(contact, _)]) => Ok(contact),
        _ => Err(format!("{} is not one contact's letter, A to N", quoted(letter))),
    }
}

/// A reply to `?=` or `?%`.
#[derive(Debug, PartialEq)]
pub struct Levels {
    pub contacts: Vec<(usize, bool)>,
    pub counter_changed: bool,
    pub watchdog_fired: bool,
    /// The sensors were lettered K to P, so a letter alone does not say which contact it is.
    pub has_shifted_letters: bool,
}

impl Levels {
    pub fn parse(data: &[u8], complete: bool) -> Option<Self> {
        let data = str::from_utf8(data).ok()?;
        let letters = data.trim_end_matches(['#', 'R']);
        let flags = &data[letters.len()..];
        let has_shifted_letters = complete && letters.eq_ignore_ascii_case("abcdefghklmnop");
        let contacts = if !complete {
            parse_contacts(letters).ok()?
        } else if has_shifted_letters || letters.eq_ignore_ascii_case("abcdefghijklmn") {
            letters.bytes().map(|letter| letter.is_ascii_uppercase()).enumerate().collect()
        } else {
            return None;
        };
        Some(Self {
            contacts,
            counter_changed: flags.contains('#'),
            watchdog_fired: flags.contains('R'),
            has_shifted_letters,
        })
    }
}

/// Exactly `digits` hex digits.
pub fn parse_hex(data: &[u8], digits: usize) -> Option<u16> {
    let sound = data.len() == digits && data.iter().all(u8::is_ascii_hexdigit);
    u16::from_str_radix(str::from_utf8(data).ok().filter(|_| sound)?, 16).ok()
}

/// What the reply to `??` says.
#[derive(Debug, PartialEq)]
pub struct Firmware {
    pub identity: Identity,
    /// The first so many contacts are switches.
    switches: usize,
    pub counter: bool,
    pub adc: bool,
    pub watchdog_unit: Option<Duration>,
}

impl Firmware {
    pub fn parse(data: &[u8]) -> Option<Self> {
        let start = data.windows(2).position(|pair| pair[0] == b'v' && pair[1].is_ascii_digit())?;
        let data = &data[start..];
        let (at, mode, switches) =
            [("SWSE", 8), ("SESE", 0), ("SWSW", CONTACT_COUNT)].into_iter().find_map(|(mode, count)| {
                Some((data.windows(4).position(|word| word.eq_ignore_ascii_case(mode.as_bytes()))?, mode, count))
            })?;
        // The only letter here that is ever Cyrillic is `c`, in whichever encoding.
        let version: String = String::from_utf8_lossy(&data[..at])
            .chars()
            .filter(|c| !c.is_whitespace() && !c.is_control())
            .map(|c| if c.is_ascii() { c } else { 'c' })
            .take(40)
            .collect();
        let suffix = version.trim_start_matches(|c: char| c == 'v' || c == '_' || c == '.' || c.is_ascii_digit());
        let scale = suffix.split_once('r').and_then(|(_, scale)| scale.parse::<u16>().ok()).filter(|scale| *scale > 0);
        let serial = text::label(&text::decode(&data[at + 4..]));
        Some(Self {
            switches,
            counter: switches < CONTACT_COUNT && suffix.starts_with('c'),
            adc: switches < CONTACT_COUNT && suffix.contains("adc"),
            // The manual gives 39.5 s for r20; other firmware is taken to be in proportion.
            watchdog_unit: scale.map(|scale| Duration::from_millis(1975) * scale.into()),
            identity: Identity {
                model: Some(mode.to_owned()),
                firmware: Some(version),
                serial: Some(serial).filter(|serial| !serial.is_empty()),
            },
        })
    }

    pub fn is_switch(&self, contact: usize) -> bool {
        contact < self.switches
    }
}
