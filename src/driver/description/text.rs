//! The text values of a description, and bytes that are written in hex.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::model::{parse_hex, quoted};

/// Text that an editor may take for a number or a boolean, such as `007` or `ON`. Its schema allows all three.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Text(pub String);

impl Text {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl JsonSchema for Text {
    fn schema_name() -> Cow<'static, str> {
        "Text".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "number", "boolean"]})
    }
}

/// One text, or a list of texts.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "write a text in quotes, or a list of them")]
pub enum Texts {
    One(Text),
    Several(Vec<Text>),
}

impl Default for Texts {
    fn default() -> Self {
        Self::Several(Vec::new())
    }
}

impl Texts {
    pub fn len(&self) -> usize {
        self.iter().count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        let texts = match self {
            Self::One(text) => std::slice::from_ref(text),
            Self::Several(texts) => texts,
        };
        texts.iter().map(Text::as_str)
    }

    pub fn as_mut_slice(&mut self) -> &mut [Text] {
        match self {
            Self::One(text) => std::slice::from_mut(text),
            Self::Several(texts) => texts,
        }
    }
}

/// Parses bytes as manuals and logs print them: `DD A5`, `0xDD, 0xA5`, `DD:A5` or `DDA5`.
pub fn parse_bytes(text: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    for word in text.split(|character: char| character.is_whitespace() || ",:".contains(character)) {
        let digits = word.strip_prefix("0x").or(word.strip_suffix(['h', 'H'])).unwrap_or(word);
        let Some(parsed) = parse_hex(digits) else {
            return Err(format!("{} is not hex; write two digits for each byte, like `FF 01`", quoted(word)));
        };
        bytes.extend(parsed);
    }
    Ok(bytes)
}
