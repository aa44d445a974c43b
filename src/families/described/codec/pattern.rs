//! Text with placeholders. A received frame is matched against a pattern, and a request is built from one.

use std::borrow::Cow;
use std::sync::Arc;

pub use super::case::Case;
use super::field_format::{FieldFormat, wire_bytes};
use crate::model::{is_valid_name, quoted};

const MAX_PATTERN_LENGTH: usize = 1000;
const MAX_TOKENS: usize = 300;
/// The characters that commonly separate fields.
pub const SEPARATORS: &[u8] = b" ,;\t|";

/// A piece of literal text, or a placeholder.
#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// The text is kept in two encodings, because a device may send `°` as one byte or in UTF-8.
    Literal { bytes: Vec<u8>, utf8: String },
    /// `{address}`
    Address(FieldFormat),
    /// `{password}`
    Password,
    /// `{name}`, which holds a value.
    Field { name: String, format: FieldFormat, is_number: bool },
    /// `{_}`, a field whose content is ignored.
    Skip(FieldFormat),
    /// `{...}`, which matches any text.
    Tail,
}

/// A parsed pattern or template. It is cheap to clone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pattern {
    tokens: Arc<[Token]>,
}

/// The parts of a frame that are known from the device's settings, and how to compare them.
#[derive(Clone, Copy, Default)]
pub struct KnownFields<'a> {
    pub address: &'a str,
    /// Any address with the length of `address` matches.
    pub is_any_address: bool,
    /// If this is `None`, any password matches.
    pub password: Option<&'a str>,
    pub case: Case,
}

/// The field names that a pattern may use.
pub struct FieldNames<'a> {
    /// The name that `{}` stands for.
    pub default: Option<&'a str>,
    /// Says whether the field with a name holds a number, or returns `None` if the name is not allowed.
    pub is_number: &'a dyn Fn(&str) -> Option<bool>,
    /// Gives the advice for a name that is not allowed.
    pub advice: &'a dyn Fn(&str) -> String,
}

impl FieldNames<'static> {
    /// For a pattern or a request that has no values.
    pub const NONE: Self = Self {
        default: None,
        is_number: &|_| None,
        advice: &|_| "no value is allowed here; skip a field with `{_}`, or write a brace as `{{`".into(),
    };
}

impl Token {
    fn literal(text: &str) -> Self {
        Self::Literal { bytes: wire_bytes(text), utf8: text.to_owned() }
    }

    /// Parses what is between the braces of a placeholder.
    fn parse_placeholder(inside: &str, names: &FieldNames) -> Result<Self, String> {
        if inside.contains('"') {
            return Err("this looks like JSON; write `{json: {POINT: KEY}}` instead of a pattern, \
                        or each brace twice, as `{{` and `}}`"
                .into());
        }
        let (name, spec) = inside.split_once(':').unwrap_or((inside, ""));
        let format = FieldFormat::parse(spec)?;
        let name = if name.is_empty() { names.default.unwrap_or_default() } else { name };
        match name {
            "..." => Ok(Self::Tail),
            "_" => Ok(Self::Skip(format)),
            "address" => Ok(Self::Address(format)),
            "password" => Ok(Self::Password),
            _ => match (names.is_number)(name) {
                Some(is_number) if is_valid_name(name) => Ok(Self::Field { name: name.to_owned(), format, is_number }),
                _ => {
                    let placeholder = quoted(&format!("{{{inside}}}"));
                    Err(format!("{placeholder} means nothing here; {}", (names.advice)(name)))
                }
            },
        }
    }

    /// The token's bytes, if they are the same in every frame. `in_utf8` picks the encoding of a literal.
    pub fn fixed_text<'a>(&'a self, known: &KnownFields<'a>, in_utf8: bool) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Literal { bytes, utf8 } => Some(if in_utf8 { utf8.as_bytes() } else { bytes }.into()),
            Self::Address(format) if !known.is_any_address => {
                format.write_text(known.address.as_bytes()).map(Cow::Owned)
            }
            Self::Password => known.password.map(|password| password.as_bytes().into()),
            _ => None,
        }
    }

    /// The token's length in bytes, if it is the same in every frame.
    pub fn width(&self, known: &KnownFields, in_utf8: bool) -> Option<usize> {
        match self {
            Self::Address(format) => Some(format.width.unwrap_or(known.address.len())),
            Self::Field { format, .. } | Self::Skip(format) => format.width,
            _ => self.fixed_text(known, in_utf8).map(|text| text.len()),
        }
    }
}

impl Pattern {
    /// Parses the pattern of a frame that is received.
    pub fn parse_matching(text: &str, names: &FieldNames) -> Result<Self, String> {
        let pattern = Self::parse(text, names)?;
        let has_no_width = |token: &Token| match token {
            Token::Field { format, .. } | Token::Skip(format) => format.width.is_none(),
            _ => false,
        };
        // A number ends where its digits do, so it needs no width.
        let is_number = |token: &Token| matches!(token, Token::Field { is_number: true, .. });
        if pattern.tokens.windows(2).any(|pair| pair.iter().all(has_no_width) && !is_number(&pair[0])) {
            let message =
                "two fields touch, so it is not known where the first ends; give the first a width, like `{name:2}`";
            return Err(message.into());
        }
        Ok(pattern)
    }

    /// Parses the template of a request.
    pub fn parse_template(text: &str, names: &FieldNames) -> Result<Self, String> {
        let template = Self::parse(text, names)?;
        if template.tokens.iter().any(|token| matches!(token, Token::Skip(_) | Token::Tail)) {
            return Err("`{_}` and `{...}` are for replies; a request must give every character".into());
        }
        Ok(template)
    }

    fn parse(text: &str, names: &FieldNames) -> Result<Self, String> {
        if text.len() > MAX_PATTERN_LENGTH {
            return Err(format!("it is over the limit of {MAX_PATTERN_LENGTH} characters"));
        }
        let mut tokens = Vec::new();
        let (mut literal, mut rest) = split_literal(text)?;
        loop {
            if !literal.is_empty() {
                tokens.push(Token::literal(&literal));
            }
            if tokens.len() > MAX_TOKENS {
                return Err(format!("it is over the limit of {} fields", MAX_TOKENS / 2));
            }
            let Some(after_brace) = rest.strip_prefix('{') else { break };
            let (inside, following) =
                after_brace.split_once('}').ok_or("a `{` is not closed; write a brace as `{{`")?;
            let (next_literal, next_rest) = split_literal(following)?;
            match inside.strip_prefix("_*") {
                Some(count) => tokens.extend(expand_skips(count, &literal, &next_literal)?),
                None => tokens.push(Token::parse_placeholder(inside, names)?),
            }
            literal = next_literal;
            rest = next_rest;
        }
        Ok(Self { tokens: tokens.into() })
    }

    pub fn tokens(&self) -> &[Token] {
        &self.tokens
    }

    /// The token index, the name and the format of each field that holds a value.
    pub fn fields(&self) -> impl Iterator<Item = (usize, &str, FieldFormat)> {
        self.tokens.iter().enumerate().filter_map(|(index, token)| match token {
            Token::Field { name, format, .. } => Some((index, name.as_str(), *format)),
            _ => None,
        })
    }

    /// The token index and the format of the first field with this name.
    pub fn field(&self, name: &str) -> Option<(usize, FieldFormat)> {
        self.fields().find(|(_, field, _)| *field == name).map(|(index, _, format)| (index, format))
    }

    /// The pattern's specificity, which is its number of literal bytes. Of two matches, the more specific one wins.
    pub fn specificity(&self) -> usize {
        self.tokens.iter().map(|token| if let Token::Literal { bytes, .. } = token { bytes.len() } else { 0 }).sum()
    }

    /// Whether the pattern has `{...}`, and so describes only a part of its frame.
    pub fn is_partial(&self) -> bool {
        self.tokens.contains(&Token::Tail)
    }

    pub fn has_address(&self) -> bool {
        self.tokens.iter().any(|token| matches!(token, Token::Address(_)))
    }

    /// Formats the pattern for a message, much as a description writes it but without the formats of its fields.
    pub fn show(&self, case: Case) -> String {
        let show_token = |token: &Token| match token {
            Token::Literal { bytes, .. } => case.show(bytes),
            Token::Address(_) => "{address}".into(),
            Token::Password => "{password}".into(),
            Token::Field { name, .. } => format!("{{{name}}}"),
            Token::Skip(_) => "{_}".into(),
            Token::Tail => "{...}".into(),
        };
        let separator = if case == Case::Binary { " " } else { "" };
        self.tokens.iter().map(show_token).collect::<Vec<_>>().join(separator)
    }

    /// Builds a frame's text. `encode_field` gives the bytes of each field. Returns `None` if something does not fit.
    pub fn fill(
        &self,
        known: &KnownFields,
        encode_field: impl Fn(&str, FieldFormat) -> Option<Vec<u8>>,
    ) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        for token in self.tokens() {
            match token {
                Token::Field { name, format, .. } => text.extend(encode_field(name, *format)?),
                _ => text.extend_from_slice(&token.fixed_text(known, false)?),
            }
        }
        Some(text)
    }
}

/// Splits a text at its first placeholder. In the literal part, doubled braces become single ones.
fn split_literal(text: &str) -> Result<(String, &str), String> {
    let mut literal = String::new();
    let mut rest = text;
    while let Some(character) = rest.chars().next() {
        let is_doubled = rest.starts_with("{{") || rest.starts_with("}}");
        match character {
            '{' if !is_doubled => break,
            '}' if !is_doubled => return Err("a `}` closes nothing; write a brace as `}}`".into()),
            _ => literal.push(character),
        }
        rest = &rest[character.len_utf8() + usize::from(is_doubled)..];
    }
    Ok((literal, rest))
}

/// Expands `{_*4}` to four skipped fields. Their separator is taken from the literals `before` and `after` it.
fn expand_skips(count: &str, before: &str, after: &str) -> Result<Vec<Token>, String> {
    let count = count.parse::<u8>().ok().filter(|count| *count > 0).ok_or("write a count like `{_*4}`")?;
    let separator = guess_separator(before, after).ok_or("`{_*N}` needs its separator, such as a space, beside it")?;
    let mut tokens = vec![Token::Skip(FieldFormat::default())];
    for _ in 1..count {
        tokens.push(Token::literal(&separator.to_string()));
        tokens.push(Token::Skip(FieldFormat::default()));
    }
    Ok(tokens)
}

/// Picks one of the two characters next to a placeholder: a common separator, or else any punctuation.
fn guess_separator(before: &str, after: &str) -> Option<char> {
    let neighbours = || after.chars().next().into_iter().chain(before.chars().next_back());
    let is_common = |character: &char| u8::try_from(*character).is_ok_and(|byte| SEPARATORS.contains(&byte));
    neighbours().find(is_common).or_else(|| neighbours().find(|character| !character.is_alphanumeric()))
}
