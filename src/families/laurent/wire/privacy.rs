//! What a transcript must not show of a module's lines.

use super::frame::{self, SMS_START};
use crate::driver::StandIns;

/// What follows these is a tag, a phone number or the like, up to the line's end.
const PRIVATE_PREFIXES: [&str; 4] = ["M,RFID,", "M,IBUT,", "M,ICAL,", "#MAC,"];
/// A tag is the last field of these commands and their replies.
const TAG_COMMANDS: [&str; 3] = ["KE,RFD,", "#RFD,", "KE,IBT,"];
/// A stored tag is the shortest field that is private.
const MIN_TAG_LENGTH: usize = 6;
const MIN_PHONE_NUMBER_DIGITS: usize = 10;

fn split_after<'a>(line: &'a str, mark: &str) -> Option<(&'a str, &'a str)> {
    line.find(mark).map(|at| line.split_at(at + mark.len()))
}

fn blank_out(text: &str) -> String {
    text.chars().map(|character| if character.is_ascii_whitespace() { character } else { 'x' }).collect()
}

fn code(text: &str, disguise: &StandIns) -> String {
    if text.matches('.').count() >= 5 { disguise.dotted(text) } else { disguise.code(text) }
}

pub fn pseudonymize(line: &str, disguise: &StandIns) -> String {
    let (start, last_field) = line.split_at(line.rfind(',').map_or(0, |at| at + 1));
    if let Some((start, sms)) = split_after(line, SMS_START) {
        let (from, text) = sms.split_once(',').unwrap_or((sms, ""));
        return format!("{start}{},{}", disguise.code(from), blank_out(text));
    }
    if let Some((start, rest)) = PRIVATE_PREFIXES.iter().find_map(|mark| split_after(line, mark)) {
        return format!("{start}{}", code(rest, disguise));
    }
    if line.contains("KE,SMS,SND,") {
        return format!("{start}{}", "78".repeat(last_field.len().div_ceil(2)));
    }
    let has_tag = TAG_COMMANDS.iter().any(|mark| line.contains(mark)) && last_field.len() >= MIN_TAG_LENGTH;
    if has_tag || line.contains("#INF,") && line.matches(',').count() >= 3 {
        return format!("{start}{}", code(last_field, disguise));
    }
    // Any other line may be the rest of an SMS.
    if !(line.starts_with("$KE") || line.starts_with("$PSW,") || frame::looks_like_module_line(line.as_bytes())) {
        return blank_out(line);
    }
    let has_counts = ["IPL", "FLM", "VAR,", "#M,IN,", "#M,RELE,", "#RD", "#RID", "#M,OUT,", "DS18", "1WT", "TMP"];
    if has_counts.iter().any(|mark| line.contains(mark)) {
        line.to_owned()
    } else {
        disguise.long_numbers(line, MIN_PHONE_NUMBER_DIGITS)
    }
}
