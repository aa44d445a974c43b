//! Text with placeholders, which frames are matched against or made from.

use std::borrow::Cow;
use std::sync::Arc;

pub use super::case::Case;
use super::form::{Form, wire_bytes};
use crate::model::{is_name, quoted};

const LONGEST_PATTERN: usize = 1000;
const MOST_TOKENS: usize = 300;
/// What commonly stands between fields.
pub const SEPARATORS: &[u8] = b" ,;\t|";

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    /// A device may send `°` as one byte or in UTF-8.
    Literal {
        bytes: Vec<u8>,
        utf8: String,
    },
    Address(Form),
    Password,
    Field {
        name: String,
        form: Form,
        is_number: bool,
    },
    Skip(Form),
    Tail,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pattern {
    tokens: Arc<[Token]>,
}

/// What the device's own settings put into its frames.
#[derive(Clone, Copy, Default)]
pub struct Known<'a> {
    pub address: &'a str,
    /// Any address of that length will do.
    pub is_any_address: bool,
    /// Without one, any will do.
    pub password: Option<&'a str>,
    pub case: Case,
}

/// What the names in a pattern mean.
pub struct FieldNames<'a> {
    /// What `{}` stands for.
    pub default: Option<&'a str>,
    /// Whether a field is a number; `None` if nothing uses it.
    pub is_number: &'a dyn Fn(&str) -> Option<bool>,
    /// What to do about a field that nothing uses.
    pub advice: &'a dyn Fn(&str) -> String,
}

impl FieldNames<'static> {
    /// For a pattern or a request that has no values.
    pub const NONE: Self = Self {
        default: None,
        is_number: &|_| None,
        advice: &|_| "no value can stand here; skip a field with `{_}`, or write a brace as `{{`".into(),
    };
}

impl Token {
    fn literal(text: &str) -> Self {
        Self::Literal { bytes: wire_bytes(text), utf8: text.to_owned() }
    }

    /// Its bytes, if they are known before there is a frame.
    pub fn text<'a>(&'a self, known: &Known<'a>, in_utf8: bool) -> Option<Cow<'a, [u8]>> {
        match self {
            Self::Literal { bytes, utf8 } => Some(if in_utf8 { utf8.as_bytes() } else { bytes }.into()),
            Self::Address(form) if !known.is_any_address => form.write_text(known.address.as_bytes()).map(Cow::Owned),
            Self::Password => known.password.map(|password| password.as_bytes().into()),
            _ => None,
        }
    }

    pub fn width(&self, known: &Known, in_utf8: bool) -> Option<usize> {
        match self {
            Self::Address(form) => Some(form.width.unwrap_or(known.address.len())),
            Self::Field { form, .. } | Self::Skip(form) => form.width,
            _ => self.text(known, in_utf8).map(|text| text.len()),
        }
    }

    fn placeholder(inside: &str, names: &FieldNames) -> Result<Self, String> {
        if inside.contains('"') {
            return Err("this looks like JSON; write `{json: {POINT: KEY}}` instead of a pattern, or each brace twice, as `{{` and `}}`".into());
        }
        let (name, spec) = inside.split_once(':').unwrap_or((inside, ""));
        let form = Form::parse(spec)?;
        Ok(match names.default.filter(|_| name.is_empty()).unwrap_or(name) {
            "..." => Self::Tail,
            "_" => Self::Skip(form),
            "address" => Self::Address(form),
            "password" => Self::Password,
            name => match (names.is_number)(name).filter(|_| is_name(name)) {
                Some(is_number) => Self::Field { name: name.to_owned(), form, is_number },
                None => {
                    return Err(format!(
                        "{} means nothing here; {}",
                        quoted(&format!("{{{inside}}}")),
                        (names.advice)(name)
                    ));
                }
            },
        })
    }
}

/// The text up to the next placeholder, and the rest.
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

/// What stands between the fields of `{_*4}`, going by the text around it.
fn separator(before: &str, after: &str) -> Option<char> {
    let neighbours = || after.chars().next().into_iter().chain(before.chars().next_back());
    let is_common = |character: &char| u8::try_from(*character).is_ok_and(|byte| SEPARATORS.contains(&byte));
    neighbours().find(is_common).or_else(|| neighbours().find(|character| !character.is_alphanumeric()))
}

impl Pattern {
    pub fn parse(text: &str, names: &FieldNames) -> Result<Self, String> {
        if text.len() > LONGEST_PATTERN {
            return Err(format!("it is over the limit of {LONGEST_PATTERN} characters"));
        }
        let mut tokens = Vec::new();
        let (mut before, mut rest) = split_literal(text)?;
        loop {
            if !before.is_empty() {
                tokens.push(Token::literal(&before));
            }
            if tokens.len() > MOST_TOKENS {
                return Err(format!("it is over the limit of {} fields", MOST_TOKENS / 2));
            }
            let Some(opened) = rest.strip_prefix('{') else { break };
            let (inside, following) = opened.split_once('}').ok_or("a `{` is not closed; write a brace as `{{`")?;
            let (after, unread) = split_literal(following)?;
            if let Some(count) = inside.strip_prefix("_*") {
                let count = count.parse::<u8>().ok().filter(|count| *count > 0).ok_or("write a count like `{_*4}`")?;
                let between =
                    separator(&before, &after).ok_or("`{_*N}` needs its separator, such as a space, beside it")?;
                let skips =
                    (0..count).flat_map(|_| [Token::literal(&between.to_string()), Token::Skip(Form::default())]);
                tokens.extend(skips.skip(1));
            } else {
                tokens.push(Token::placeholder(inside, names)?);
            }
            before = after;
            rest = unread;
        }
        Ok(Self { tokens: tokens.into() })
    }

    /// For what is received.
    pub fn parse_matching(text: &str, names: &FieldNames) -> Result<Self, String> {
        let pattern = Self::parse(text, names)?;
        let is_open =
            |token: &Token| matches!(token, Token::Field { form, .. } | Token::Skip(form) if form.width.is_none());
        let is_number = |token: &Token| matches!(token, Token::Field { is_number: true, .. });
        if pattern.tokens.windows(2).any(|pair| pair.iter().all(is_open) && !is_number(&pair[0])) {
            return Err(
                "two fields touch, so their border is not known; give the first a width, like `{name:2}`".into()
            );
        }
        Ok(pattern)
    }

    /// For what is sent.
    pub fn parse_template(text: &str, names: &FieldNames) -> Result<Self, String> {
        let template = Self::parse(text, names)?;
        if template.tokens.iter().any(|token| matches!(token, Token::Skip(_) | Token::Tail)) {
            return Err("`{_}` and `{...}` are for replies; a request must say every character".into());
        }
        Ok(template)
    }

    pub fn tokens(&self) -> &[Token] {
        &self.tokens
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, &str, Form)> {
        self.tokens.iter().enumerate().filter_map(|(index, token)| match token {
            Token::Field { name, form, .. } => Some((index, name.as_str(), *form)),
            _ => None,
        })
    }

    /// The token index and the format of the first field with this name.
    pub fn field(&self, name: &str) -> Option<(usize, Form)> {
        self.fields().find(|(_, field, _)| *field == name).map(|(index, _, form)| (index, form))
    }

    /// How much of a frame it spells out. Of two patterns that match, the one with more is meant.
    pub fn exactness(&self) -> usize {
        self.tokens.iter().map(|token| if let Token::Literal { bytes, .. } = token { bytes.len() } else { 0 }).sum()
    }

    /// Whether it says that there is more in its frame.
    pub fn is_partial(&self) -> bool {
        self.tokens.contains(&Token::Tail)
    }

    /// Much as a description has it.
    pub fn show(&self, case: Case) -> String {
        let show = |token: &Token| match token {
            Token::Literal { bytes, .. } => case.show(bytes),
            Token::Address(_) => "{address}".into(),
            Token::Password => "{password}".into(),
            Token::Field { name, .. } => format!("{{{name}}}"),
            Token::Skip(_) => "{_}".into(),
            Token::Tail => "{...}".into(),
        };
        self.tokens.iter().map(show).collect::<Vec<_>>().join(if case == Case::Binary { " " } else { "" })
    }

    pub fn has_address(&self) -> bool {
        self.tokens.iter().any(|token| matches!(token, Token::Address(_)))
    }

    /// The frame's text, with each field as `value` writes it. `None` if something does not fit.
    pub fn fill(&self, known: &Known, value: impl Fn(&str, Form) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
        let mut text = Vec::new();
        for token in self.tokens() {
            match token {
                Token::Field { name, form, .. } => text.extend(value(name, *form)?),
                _ => text.extend_from_slice(&token.text(known, false)?),
            }
        }
        Some(text)
    }
}
