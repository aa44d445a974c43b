//! Decodes and encodes the text of devices that use Windows-1251, or that mix it with UTF-8.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1251;

const MAX_LABEL_LENGTH: usize = 100;

/// Decodes bytes as UTF-8 if they are valid as that, and otherwise as Windows-1251.
///
/// Short Russian text such as `Её` in Windows-1251 is valid UTF-8 by chance. Read as UTF-8 it has a letter that a
/// Russian device would not send, which is how that case is recognised.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let as_1251 = || WINDOWS_1251.decode_without_bom_handling(bytes).0;
    let Ok(text) = str::from_utf8(bytes) else { return as_1251() };
    let is_unexpected =
        |character: char| character.is_alphabetic() && encode(character.encode_utf8(&mut [0; 4])).is_err();
    let is_russian =
        |character: char| character.is_ascii() || matches!(character, 'А'..='я') || "ёЁ№«»…–—".contains(character);
    if !text.is_ascii() && text.chars().any(is_unexpected) && as_1251().chars().all(is_russian) {
        return as_1251();
    }
    text.into()
}

/// Encodes text as Windows-1251. Fails with the first character that this encoding lacks.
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

/// Makes a device's own text fit for a name or a state, by removing control characters and limiting its length.
pub fn label(text: &str) -> String {
    text.trim().chars().filter(|character| !character.is_control()).take(MAX_LABEL_LENGTH).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_in_the_encoding_that_makes_sense() {
        for text in ["Её", "Д№5", "её»", "Привет", "кВт*ч"] {
            assert_eq!((decode(&encode(text).unwrap()), decode(text.as_bytes())), (text.into(), text.into()));
        }
        for text in ["café", "👍", "Grüße"] {
            assert_eq!(decode(text.as_bytes()), text);
        }
    }
}
