//! Builds requests, and recognises and parses the frames that a module sends.
//!
//! A frame's body is what follows the `$KE,` of a request, or the `#` of a reply or report.

use std::borrow::Cow;

use super::fields::UNREADABLE;
use crate::driver::{Cut, Framing, text};
use crate::model::{Identity, Secret, format_hex_digits, parse_hex};

/// Only CR LF ends a line, so a bare LF in an SMS stays part of its text.
pub const FRAMING: Framing = Framing {
    name: Cow::Borrowed("Laurent commands"),
    cut: Cut::Function(|buffer| buffer.strip_suffix(b"\r\n")),
    silence: None,
    unsolicited: true,
    handles_backlog: true,
    max_length: 8192,
};

pub const IDENTITY_REQUEST: &[u8] = b"$KE,INF\r\n";
/// The start of the body with which a locked module refuses a request.
pub const DENIED: &str = "Access denied";
pub const SMS_START: &str = "M,ISMS,";

/// The frame for a request. `body` must be text that Windows-1251 can hold.
pub fn request(body: &str) -> Vec<u8> {
    let body = if body.is_ascii() { body.as_bytes().to_vec() } else { text::encode(body).unwrap_or_default() };
    let start: &[u8] = if body.is_empty() { b"$KE" } else { b"$KE," };
    [start, &body, b"\r\n"].concat()
}

/// The body of the last frame on a line. Anything before that frame's `#` was cut short by it.
pub fn body(line: &str) -> Option<&str> {
    match line.rsplit_once('#') {
        Some((_, body)) => Some(body),
        // The manual prints the reply to a wrong password with a `$`.
        None => line.strip_prefix('$').filter(|body| *body == "PSW,SET,ERR"),
    }
}

/// Whether a line has the form of a reply or a report, as opposed to text that merely starts with `#`.
pub fn looks_like_module_line(line: &[u8]) -> bool {
    let Some(body) = line.strip_prefix(b"#") else { return false };
    let name = body.split(|byte| *byte == b',').next().unwrap_or_default();
    let is_command = body.contains(&b',') && name.iter().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit());
    is_command || matches!(body, b"OK" | b"ERR") || body.starts_with(DENIED.as_bytes())
}

/// Whether a line is one that the module sends by itself.
pub fn is_unsolicited(line: &[u8]) -> bool {
    let is_report =
        ["#M,", "#TIME,", "#EVT,IN,", "#IMPL,", "#INT,"].iter().any(|start| line.starts_with(start.as_bytes()));
    is_report || !matches!(line.first(), Some(b'#' | b'$'))
}

/// The first field of a body, which names its command or report.
pub fn head(body: &str) -> &str {
    body.split_once(',').map_or(body, |(head, _)| head)
}

pub fn has_field(body: &str, wanted: &str) -> bool {
    body.split(',').any(|field| field.trim() == wanted)
}

/// Whether a reply belongs to the same command as a request. A few replies start with another name than their request.
pub fn same_command(request: &str, reply: &str) -> bool {
    matches!((head(request), head(reply)), ("CAC", "CAT") | ("RDR", "RID") | ("GSM", "GMD"))
        || head(request) == head(reply)
}

/// Parses what follows `#INF,`.
pub fn parse_identity(fields: &str) -> Identity {
    let mut fields = fields.splitn(3, ',').map(text::label);
    let mut next_field = || fields.next().filter(|field| !field.is_empty());
    Identity { model: next_field(), firmware: next_field(), serial: next_field(), ..Identity::default() }
}

pub fn parse_identity_frame(frame: &[u8]) -> Option<Identity> {
    let line = text::decode(frame);
    let fields = body(&line)?.strip_prefix("INF,")?;
    Some(parse_identity(fields))
}

/// Parses a 1-Wire ROM id in dotted decimal or in hex, and returns it as lower-case hex.
pub fn parse_rom(text: &str) -> Option<String> {
    let bytes = parse_hex(text).or_else(|| text.split('.').map(|byte| byte.parse().ok()).collect())?;
    (bytes.len() == 8 && bytes != [0; 8]).then(|| format_hex_digits(&bytes).to_lowercase())
}

/// Returns the temperature in a DS18B20's scratchpad, given in hex, or else what is wrong with it.
pub fn parse_scratchpad(text: &str) -> Result<f64, &'static str> {
    let bytes = parse_hex(text).ok_or(UNREADABLE)?;
    let [low, high, _, _, configuration, _, _, _, _] = bytes[..] else {
        return Err("it has the wrong length for a sensor's nine bytes");
    };
    if one_wire_crc(&bytes) != 0 {
        return Err("its checksum (CRC) is wrong");
    }
    // All zeros have a right CRC too.
    if configuration == 0 {
        return Err("it has only zeros, as from a shorted 1-Wire bus");
    }
    Ok(f64::from(i16::from_le_bytes([low, high])) / 16.0)
}

/// The CRC-8 of the 1-Wire bus. It is 0 for data that ends in its own correct CRC.
fn one_wire_crc(bytes: &[u8]) -> u8 {
    let mut crc = 0;
    for byte in bytes {
        crc ^= byte;
        for _ in 0..8 {
            crc = if crc & 1 == 1 { (crc >> 1) ^ 0x8c } else { crc >> 1 };
        }
    }
    crc
}

/// Replaces the rest of a line from where a password, a PIN or a cloud key starts.
pub fn mask_secrets(line: &str) -> String {
    const REQUESTS: [&str; 5] = ["KE,PSW,SET,", "KE,PSW,NEW,", "KE,PIN,SET,", "KE,CLO,KEY,SET,", "PSW="];
    const REPLIES: [&str; 3] = ["#PSW,", "#PIN,", "#CLO,KEY,"];
    const STATUS_REPLIES: [&str; 5] = ["SET,OK", "SET,ERR", "NEW,OK", "BLK,OK", "NOTSET"];
    let upper = line.to_ascii_uppercase();
    let end_of = |prefix: &&str| upper.find(prefix).map(|at| at + prefix.len());
    let in_requests = REQUESTS.iter().filter_map(end_of);
    let in_replies = REPLIES.iter().filter_map(end_of).filter(|at| !STATUS_REPLIES.contains(&&upper[*at..]));
    match in_requests.chain(in_replies).min() {
        Some(secret_start) => format!("{}{}", &line[..secret_start], Secret::MASK),
        None => line.to_owned(),
    }
}
