//! Text in the encodings that these devices use.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1251;

/// UTF-8 where the bytes are valid as that, otherwise Windows-1251.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| WINDOWS_1251.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

/// Windows-1251, or the first character that it lacks.
pub fn encode(text: &str) -> Result<Vec<u8>, char> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match WINDOWS_1251.encode(character.encode_utf8(&mut [0; 4])) {
            (encoded, _, false) => bytes.extend_from_slice(&encoded),
            _ => return Err(character),
        }
    }
    Ok(bytes)
}

/// A device's own words, fit for a name or a state: no control characters, and not endless.
pub fn label(text: &str) -> String {
    text.trim().chars().filter(|character| !character.is_control()).take(100).collect()
}
