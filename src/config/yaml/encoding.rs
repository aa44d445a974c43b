//! Decodes a text file in the encodings that editors use.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::syntax_error::SyntaxError;

const NO_BREAK_SPACE: char = '\u{a0}';
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Decodes UTF-8 or UTF-16, with or without a byte order mark.
pub fn decode(bytes: &[u8]) -> Result<String, SyntaxError> {
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=0x7f, ..] => (UTF_16BE, 0),
        [1..=0x7f, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    let line_of = |wanted: char| text.split(wanted).next().unwrap_or_default().matches('\n').count() + 1;
    if text.contains('\0') {
        return Err(SyntaxError::new(line_of('\0'), "this is UTF-32 or not text at all; save the file as UTF-8"));
    }
    if is_malformed {
        // Guessing a code page could silently change a password or a name.
        let message = "this is not UTF-8: it looks like Windows-1251 or another code page; save the file as UTF-8";
        return Err(SyntaxError::new(line_of(char::REPLACEMENT_CHARACTER), message));
    }
    Ok(text.split_inclusive('\n').map(replace_no_break_spaces).collect())
}

/// Text that is copied from a web page often has no-break spaces in its indentation and after its keys.
fn replace_no_break_spaces(line: &str) -> String {
    let content = line.trim_start_matches([' ', NO_BREAK_SPACE, BYTE_ORDER_MARK]);
    let indentation = &line[..line.len() - content.len()];
    let indentation = indentation.replace(NO_BREAK_SPACE, " ").replace(BYTE_ORDER_MARK, "");
    indentation + &content.replacen(":\u{a0}", ": ", 1)
}
