//! What is around a frame's text: its start, its checksum and its end.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use memchr::memmem;

use super::checksum::Checksum;
use super::form::wire_bytes;
use super::pattern::{Case, FieldNames, Known, Pattern, Token};
use crate::driver::numbers::Layout;
use crate::driver::{Cut, Framing};
use crate::families::described::format::source::{LengthField, Receive, Send};
use crate::model::{ConfigError, Span, printable};

pub const LONGEST_FRAME: usize = 1024;
const LONGEST_TELEGRAM: usize = 16 << 10;
/// So many places at each end of the input are tried as a frame's start.
const STARTS_TRIED: usize = 4;
const LONGEST_END: usize = 16;
/// Only a pause shows where frames begin that have nothing but a length.
const PAUSE_BETWEEN_REPORTS: Duration = Duration::from_millis(100);

/// The place in a frame that says how long it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatedLength {
    at: usize,
    layout: Layout,
    plus: usize,
}

impl StatedLength {
    fn new(source: &LengthField) -> Result<Self, ConfigError> {
        let layout = Layout::named(source.layout.as_deref().unwrap_or("u8")).filter(|layout| layout.bytes <= 2);
        let layout = layout.ok_or(ConfigError::at("length_field", "`as` is `u8`, `u16` or `u16le`"))?;
        Ok(Self { at: source.at.into(), layout, plus: source.plus.into() })
    }

    fn place(&self) -> Range<usize> {
        self.at..self.at + self.layout.bytes
    }

    /// Of the whole frame that begins with these bytes.
    pub fn read(&self, start: &[u8]) -> Option<usize> {
        Some(self.layout.read_bits(start.get(self.place())?)? as usize + self.plus)
    }
}

/// For one direction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Envelope {
    pub start: Pattern,
    pub end: Vec<u8>,
    /// What closes a telegram's text.
    pub(super) last: Vec<u8>,
    pub length: Option<usize>,
    pub(super) stated_length: Option<StatedLength>,
    /// The start and the end of a message that may come within a frame.
    pub(super) aside: Option<(u8, u8)>,
    /// It may be long.
    pub is_telegram: bool,
    pub silence: Option<Duration>,
    pub case: Case,
    dropped: Vec<u8>,
    pub(super) checksum: Option<Checksum>,
    /// Any byte may be data, so none is taken for noise.
    pub is_binary: bool,
}

impl Envelope {
    fn new(start: &str, end: &str, checksum: Option<&Checksum>, is_hex: bool) -> Result<Self, ConfigError> {
        checksum.map_or(Ok(()), Checksum::validate).map_err(|error| ConfigError::at("checksum", error.message))?;
        if end.len() > LONGEST_END {
            return Err(ConfigError::at("end", format!("it is over the limit of {LONGEST_END} characters")));
        }
        if end.contains(r"\r") || end.contains(r"\n") {
            return Err(ConfigError::at(
                "end",
                r#"put it in double quotes, like "\r", or the backslash is taken as it stands"#,
            ));
        }
        // A frame may well start with a brace.
        let start = if start == "{" { "{{" } else { start };
        let start = Pattern::parse_template(start, &FieldNames::NONE).map_err(|why| ConfigError::at("start", why))?;
        let checksum = checksum.map(|checksum| if is_hex { checksum.in_bytes_by_default() } else { checksum.clone() });
        let case = if is_hex { Case::Binary } else { Case::Exact };
        Ok(Self { start, end: wire_bytes(end), checksum, case, is_binary: is_hex, ..Self::default() })
    }

    pub fn for_requests(send: &Send, checksum: Option<&Checksum>, is_hex: bool) -> Result<Self, ConfigError> {
        Self::new(&send.start.0, &send.end.0, send.checksum.as_ref().or(checksum), is_hex)
    }

    pub fn for_replies(receive: &Receive, checksum: Option<&Checksum>, is_hex: bool) -> Result<Self, ConfigError> {
        let length = receive.length.map(usize::from);
        let silence = receive.silence.map(|silence| silence.0);
        if length.is_some_and(|length| !(1..=LONGEST_FRAME).contains(&length)) {
            return Err(ConfigError::at("length", format!("it must be from 1 to {LONGEST_FRAME}")));
        }
        if silence.is_some_and(|silence| !(1..=5000).contains(&silence.as_millis())) {
            return Err(ConfigError::at("silence", "it must be from 1ms to 5s"));
        }
        let dropped = wire_bytes(&receive.drop);
        if !dropped.is_empty() && length.is_some() {
            return Err(ConfigError::at("drop", "it cannot go with `length`, which counts every byte"));
        }
        let stated_length = receive.length_field.as_ref().map(StatedLength::new).transpose()?;
        let last = wire_bytes(&receive.last.0);
        if [length.is_some(), stated_length.is_some(), !last.is_empty()]
            .into_iter()
            .filter(|is_given| *is_given)
            .count()
            > 1
        {
            return Err(ConfigError::at("length", "give only one of `length`, `length_field` and `last`"));
        }
        let aside =
            receive.aside.as_ref().map(|aside| match (&wire_bytes(&aside.start)[..], &wire_bytes(&aside.end)[..]) {
                ([start], [end]) => Ok((*start, *end)),
                _ => Err(ConfigError::at("aside", "its `start` and its `end` are one character each")),
            });
        let plain = Self::new(&receive.start.0, &receive.end.0, receive.checksum.as_ref().or(checksum), is_hex)?;
        let case = if receive.ignore_case && !is_hex { Case::Ignored } else { plain.case };
        let is_telegram = !last.is_empty();
        Ok(Self {
            last,
            length,
            stated_length,
            aside: aside.transpose()?,
            is_telegram,
            silence,
            case,
            dropped,
            ..plain
        })
    }

    pub fn can_detect_end(&self) -> bool {
        !self.end.is_empty() || self.silence.is_some() || self.has_length() || !self.last.is_empty()
    }

    pub(super) fn has_length(&self) -> bool {
        self.length.is_some() || self.stated_length.is_some()
    }

    /// Whether an example must be a whole frame, and right as such.
    pub fn is_whole(&self, example: &[u8]) -> bool {
        self.case == Case::Binary || !self.last.is_empty() && memmem::find(example, &self.last).is_some()
    }

    /// Whether the tail of a frame can be told from a whole one.
    pub fn shows_start(&self) -> bool {
        !self.start.tokens().is_empty() || self.checksum.is_some()
    }

    pub fn wrap(&self, text: &[u8], known: &Known) -> Option<Vec<u8>> {
        let mut frame = self.start.fill(known, |_, _| None)?;
        frame.extend(text.iter().chain(&self.last));
        if let Some(stated) = self.stated_length.filter(|stated| stated.place().end <= frame.len()) {
            let whole = frame.len() + self.checksum.as_ref().map_or(0, Checksum::length) + self.end.len();
            frame.splice(stated.place(), stated.layout.write_bits(whole.checked_sub(stated.plus)? as u64)?);
        }
        frame.extend(self.checksum.as_ref().map(|checksum| checksum.trailer(&frame)).unwrap_or_default());
        frame.extend(&self.end);
        Some(frame)
    }

    /// The text that frames start with, up to any address.
    pub(super) fn first_bytes(&self) -> &[u8] {
        if let Some(Token::Literal { bytes, .. }) = self.start.tokens().first() { bytes } else { &[] }
    }

    pub(super) fn is_noise(&self, byte: u8) -> bool {
        !self.is_binary && matches!(byte, b'\r' | b'\n' | 0x00 | 0xff)
    }

    pub(super) fn has_only_length(&self) -> bool {
        self.length.is_some() && self.end.is_empty() && self.first_bytes().is_empty()
    }

    pub fn without_dropped<'a>(&self, frame: &'a [u8]) -> Cow<'a, [u8]> {
        if self.dropped.is_empty() {
            return frame.into();
        }
        frame.iter().copied().filter(|byte| !self.dropped.contains(byte)).collect()
    }

    /// Where the text is in a frame without its end. `None` if it is for another address.
    pub fn open(&self, frame: &[u8], known: &Known) -> Result<Option<Range<usize>>, String> {
        let missing = self.length.map_or(0, |length| length.saturating_sub(frame.len() + self.end.len()));
        if missing > 0 && self.silence.is_none() {
            return Err(format!("it is {missing} byte(s) short of `length`"));
        }
        let is_sound = |begin: &usize| self.checksum.as_ref().is_some_and(|it| it.verify(&frame[*begin..]).is_ok());
        let begin = match self.first_bytes() {
            [] => frame.iter().take_while(|byte| self.is_noise(**byte)).count(),
            start => {
                let (frame, start) = (&*self.case.fold(frame), &*self.case.fold(start));
                let first = memmem::find(frame, start)
                    .ok_or_else(|| format!("it lacks the start `{}`", self.case.show(start)))?;
                // A frame that was cut short must not take the next one with it.
                let tried = if self.checksum.as_ref().is_some_and(Checksum::is_weak) { 1 } else { STARTS_TRIED };
                let starts =
                    memmem::find_iter(frame, start).take(tried).chain(memmem::rfind_iter(frame, start).take(tried));
                starts.into_iter().find(is_sound).unwrap_or(first)
            }
        };
        let mut frame = &frame[begin..];
        if !self.is_binary && !self.checksum.as_ref().is_some_and(Checksum::is_binary) {
            frame = &frame[..frame.len() - frame.iter().rev().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()];
        }
        if let Some(stated) =
            self.stated_length.and_then(|it| it.read(frame)).filter(|it| *it != frame.len() + self.end.len())
        {
            return Err(format!(
                "its `length_field` makes it {stated} bytes, and it has {}",
                frame.len() + self.end.len()
            ));
        }
        match self.checksum.as_ref().map(|checksum| (checksum, checksum.verify(frame))) {
            Some((_, Ok(covered))) => frame = covered,
            Some((checksum, Err(right))) if !checksum.is_left_out(frame, &self.last) => {
                return Err(format!("its checksum should be `{}`", self.case.show(&right)));
            }
            _ => {}
        }
        frame =
            frame.strip_suffix(&self.last[..]).ok_or_else(|| format!("it lacks `{}`", self.case.show(&self.last)))?;
        let start = self.start.fill(known, |_, _| None).unwrap_or_default();
        let is_ours = self.case.fold(frame).starts_with(&self.case.fold(&start[..]))
            || known.is_any_address && frame.len() >= start.len();
        Ok(is_ours.then(|| begin + start.len()..begin + frame.len()))
    }

    /// Whether an end may be a byte of the checksum instead.
    pub(super) fn binary_checksum(&self) -> Option<&Checksum> {
        self.checksum.as_ref().filter(|checksum| checksum.is_binary())
    }

    pub fn framing(&self, has_reports: bool, has_greeting: bool) -> Framing {
        let is_plain = !self.has_length()
            && !self.is_telegram
            && self.aside.is_none()
            && self.silence.is_none()
            && self.binary_checksum().is_none();
        if is_plain && self.end == b"\r" && !(self.is_binary || has_reports || has_greeting) {
            return Framing::CARRIAGE_RETURN;
        }
        let traits = [
            (!self.end.is_empty()).then(|| format!("end in {}", printable(&self.end))),
            self.length
                .map(|length| format!("have {length} bytes that start with `{}`", printable(self.first_bytes()))),
            self.stated_length.map(|it| {
                format!("start with `{}` and have their length at byte {}", printable(self.first_bytes()), it.at + 1)
            }),
            self.is_telegram.then(|| format!("are telegrams up to `{}`", printable(&self.last))),
            self.silence.map(|silence| format!("end after {}", Span(silence))),
            self.binary_checksum()
                .map(|checksum| format!("have a checksum like {}", printable(&checksum.trailer(b"0123")))),
            has_reports.then(|| "come unasked".into()),
            has_greeting.then(|| "begin with a greeting".into()),
        ];
        Framing {
            name: format!("frames that {}", traits.into_iter().flatten().collect::<Vec<_>>().join(" and ")).into(),
            cut: Cut::By(Arc::new(self.clone())),
            silence: self.silence.or((has_reports && self.has_only_length()).then_some(PAUSE_BETWEEN_REPORTS)),
            unsolicited: has_reports,
            // What comes before the greeting is dropped anyway, and waiting for silence would drop the greeting.
            sifts_backlog: has_greeting,
            longest: if self.is_telegram { LONGEST_TELEGRAM } else { LONGEST_FRAME },
        }
    }
}
