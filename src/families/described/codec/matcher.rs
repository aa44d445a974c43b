//! Matches a frame against a pattern, from left to right and without ever going back.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem;

use super::form::padding_length;
use super::pattern::{Case, Known, Pattern, SEPARATORS, Token};
use crate::model::quoted;

/// Where a frame stopped matching.
#[derive(Clone, Debug, PartialEq)]
pub struct Mismatch {
    /// From 0.
    pub at: usize,
    pub expected: String,
    pattern: Option<Pattern>,
}

impl Mismatch {
    pub fn new(at: usize, expected: impl Into<String>) -> Self {
        Self { at, expected: expected.into(), pattern: None }
    }

    pub fn with_pattern(self, pattern: &Pattern) -> Self {
        Self { pattern: Some(pattern.clone()), ..self }
    }

    /// `offset` is how far into the frame the matched text began.
    pub fn explain(&self, offset: usize, case: Case) -> String {
        let unit = if case == Case::Binary { "byte" } else { "column" };
        let nearest = self.pattern.as_ref().map(|it| format!("; the nearest pattern is {}", quoted(&it.show(case))));
        let (place, expected) = (offset + self.at + 1, &self.expected);
        format!("it stops matching at {unit} {place}, where {expected} was expected{}", nearest.unwrap_or_default())
    }
}

struct Matcher<'a> {
    tokens: &'a [Token],
    known: &'a Known<'a>,
    in_utf8: bool,
    /// Where there are values, `{_}` is exactly one field, or they could shift.
    counts_fields: bool,
}

impl Matcher<'_> {
    fn text_of<'a>(&'a self, token: &'a Token) -> Option<Cow<'a, [u8]>> {
        token.text(self.known, self.in_utf8).map(|text| self.known.case.fold(text))
    }

    fn separator_beside(&self, index: usize) -> Option<u8> {
        let text = |index: Option<usize>| self.text_of(self.tokens.get(index?)?);
        let before = text(index.checked_sub(1)).and_then(|text| text.last().copied());
        let after = text(Some(index + 1)).and_then(|text| text.first().copied());
        after.into_iter().chain(before).find(|byte| SEPARATORS.contains(byte))
    }

    /// The length of a token that has no width. A wrong guess shows as a mismatch of what follows.
    fn open_length(&self, index: usize, rest: &[u8]) -> usize {
        let token = &self.tokens[index];
        let later = &self.tokens[index + 1..];
        let number_length = match token {
            Token::Field { form, is_number: true, .. } => Some(form.number_length(rest)),
            _ => None,
        };
        let is_counted = self.counts_fields && matches!(token, Token::Skip(_));
        let next_text = later.first().and_then(|next| self.text_of(next));
        let padding = if *token == Token::Tail { 0 } else { padding_length(rest) };
        let up_to_next = || {
            let next = next_text.as_ref()?;
            memmem::find(&rest[padding..], next).map(|at| padding + at).or_else(|| memmem::find(rest, next))
        };
        let up_to_fixed_end = || {
            let fixed = later.iter().map(|token| token.width(self.known, self.in_utf8)).sum::<Option<usize>>()?;
            Some(rest.len().saturating_sub(fixed))
        };
        let length = match next_text.is_some() && (number_length.is_some() || is_counted) {
            true => up_to_next(),
            false => up_to_fixed_end().or_else(up_to_next),
        };
        let stand_in_length = || rest.iter().take_while(|byte| b" -.".contains(byte)).count();
        let length = length.or(number_length.map(|length| length.max(stand_in_length()))).unwrap_or(rest.len());
        let field = rest.get(padding..length).unwrap_or_default().trim_ascii_end();
        let separator = self.separator_beside(index).filter(|_| is_counted);
        separator.and_then(|separator| memchr::memchr(separator, field)).map_or(length, |at| padding + at)
    }

    fn length(&self, index: usize, rest: &[u8]) -> Result<usize, Mismatch> {
        let token = &self.tokens[index];
        if let Some(text) = self.text_of(token) {
            if rest.starts_with(&text) {
                return Ok(text.len());
            }
            let at = text.iter().zip(rest).take_while(|(wanted, given)| wanted == given).count();
            return Err(match token {
                Token::Password => Mismatch::new(0, "the password"),
                _ => Mismatch::new(at, format!("`{}`", self.known.case.show(&text[at..]))),
            });
        }
        match token.width(self.known, self.in_utf8) {
            Some(width) if width > rest.len() => {
                Err(Mismatch::new(rest.len(), format!("a field of {width} characters")))
            }
            Some(width) => Ok(width),
            None => Ok(self.open_length(index, rest)),
        }
    }
}

impl Pattern {
    /// Where each token is in the text.
    pub fn locate(&self, text: &[u8], known: &Known) -> Result<Vec<Range<usize>>, Mismatch> {
        let text = &*known.case.fold(text);
        let in_utf8 = known.case != Case::Binary && !text.is_ascii() && str::from_utf8(text).is_ok();
        let matcher = Matcher { tokens: self.tokens(), known, in_utf8, counts_fields: self.fields().next().is_some() };
        let mut places = Vec::with_capacity(self.tokens().len());
        let mut at = 0;
        for index in 0..self.tokens().len() {
            let length = matcher
                .length(index, &text[at..])
                .map_err(|it| Mismatch { at: at + it.at, ..it }.with_pattern(self))?;
            places.push(at..at + length);
            at += length;
        }
        if at < text.len() {
            return Err(Mismatch::new(at, "the frame's end").with_pattern(self));
        }
        Ok(places)
    }

    /// A quick look at the start, for going through the many lines of a telegram.
    pub fn may_match(&self, text: &[u8], known: &Known) -> bool {
        match self.tokens().first() {
            Some(Token::Literal { bytes, .. }) if known.case == Case::Exact && bytes.is_ascii() => {
                text.starts_with(bytes)
            }
            _ => true,
        }
    }

    pub fn matches(&self, text: &[u8], known: &Known) -> bool {
        self.locate(text, known).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::families::described::codec::pattern::FieldNames;
    use crate::model::printable;
    use crate::test_support::seeded;

    /// Fields that start with `t` are text, and the others numbers.
    const NAMES: FieldNames =
        FieldNames { default: None, is_number: &|name| Some(!name.starts_with('t')), advice: &|_| String::new() };
    const KNOWN: Known = Known { address: "01", is_any_address: false, password: Some("sesame"), case: Case::Exact };

    fn fields(pattern: &str, frame: &[u8]) -> Result<Vec<String>, usize> {
        let pattern = Pattern::parse_matching(pattern, &NAMES).unwrap();
        let places = pattern.locate(frame, &KNOWN).map_err(|mismatch| mismatch.at + 1)?;
        Ok(pattern.fields().map(|(index, ..)| printable(frame[places[index].clone()].trim_ascii())).collect())
    }

    #[test]
    fn fields_are_found_whatever_their_padding_and_neighbours() {
        for (pattern, frame, expected) in [
            ("S {_} {n} {t}", &b"S S   -  1.50  kg"[..], &["-  1.50", "kg"][..]),
            ("S S {n} g", b"S S        g", &[""]),
            ("({a} {_*3} {b}{...}", b"(1 2 3 4 5 6", &["1", "5"]),
            ("{_*2},{a},{b}", b"x,,,7", &["", "7"]),
            ("{n}{t}", b"12.5kg", &["12.5", "kg"]),
            ("{n}{t}", b"----kg", &["----", "kg"]),
            ("{t}{n:x2}", b"name1F", &["name", "1F"]),
            ("!{address}{a:x2}{b:x2}", b"!01FF0D", &["FF", "0D"]),
            ("N={t};", b"N=a;b c;", &["a;b c"]),
            ("{{{n}}}", b"{7}", &["7"]),
            ("{n}°C", b"21\xb0C", &["21"]),
            ("{n}°C", b"21\xc2\xb0C", &["21"]),
            ("ERR {_}", b"ERR no such command", &[]),
        ] {
            assert_eq!(fields(pattern, frame).unwrap(), expected, "{pattern}");
        }
    }

    #[test]
    fn a_frame_that_is_not_wholly_matched_names_its_column() {
        for (pattern, frame, column) in [
            ("T={t:2};H={h}", "T=12,H=3", 5),
            ("A={a};H={h}", "A=12,H=3", 5),
            ("A={a};", "A=12;x", 6),
            ("{a} {_}", "1 2 3", 4),
            ("{a} {_*2} {b}", "1 2 3", 6),
            ("!{address}{n}", "!027", 3),
            ("{n:b8}", "0101", 5),
            ("OK", "", 1),
        ] {
            assert_eq!(fields(pattern, frame.as_bytes()), Err(column), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(seeded(3000))]

        #[test]
        fn any_pattern_takes_any_frame_and_a_match_covers_it_whole(
            pattern in r"(\{(a|t|_|_\*2|\.\.\.|a:2|t:3|a:x|a:byte|address|password)\}|[-{} ,a°1]){0,8}",
            frame in prop_oneof![r"[-+ ,a1.e°]{0,12}".prop_map(String::into_bytes), any::<Vec<u8>>()],
        ) {
            let Ok(pattern) = Pattern::parse_matching(&pattern, &NAMES) else { return Ok(()) };
            match pattern.locate(&frame, &KNOWN) {
                Ok(places) => prop_assert_eq!(places.into_iter().flat_map(|place| frame[place].to_vec()).collect::<Vec<_>>(), frame),
                Err(mismatch) => prop_assert!(mismatch.at <= frame.len() && !mismatch.expected.contains("sesame")),
            }
        }

        #[test]
        fn what_a_template_writes_it_matches(
            parts in prop::collection::vec((r"[ ,;:A-D]{1,3}", r"(|:\.2f|:08\.1f|:7|:s4)", -9999..9999i32), 1..6),
        ) {
            let text: String = parts.iter().enumerate().map(|(index, (text, form, _))| format!("{text}{{n{index}{form}}}")).collect();
            let template = Pattern::parse_template(&text, &NAMES).unwrap();
            let number = |name: &str| f64::from(parts[name[1..].parse::<usize>().unwrap()].2);
            let frame = template.fill(&KNOWN, |name, form| form.write_number(number(name))).unwrap();
            let places = template.locate(&frame, &KNOWN).unwrap();
            for (index, name, form) in template.fields() {
                prop_assert_eq!(form.read_number(&frame[places[index].clone()]), Some(number(name).into()));
            }
        }
    }
}
