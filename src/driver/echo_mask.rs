//! Masks a secret that a device echoes in pieces.
//!
//! A family's own masking sees one frame at a time and looks for the whole secret, so it misses an echo that is spread
//! over several frames. This mask follows the whole stream.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem;

use crate::model::Secret;

/// While an echo is expected, this many bytes of the secret are masked wherever they come. Fewer match by chance.
const MIN_MATCH_WHILE_EXPECTED: usize = 3;
/// The same limit once the echo is no longer expected.
const MIN_MATCH_LATER: usize = 4;
/// An echo is expected until this many other requests have been sent.
const EXPECTED_FOR_REQUESTS: u8 = 2;

/// Follows the requests and frames of one line, and masks pieces of the last secret that was sent.
#[derive(Default)]
pub struct EchoMask(Option<Box<SentSecret>>);

struct SentSecret {
    secret: Vec<u8>,
    /// The bytes of the request before the secret.
    prefix: Vec<u8>,
    requests_since: u8,
    /// The end of the text that has been received since, as far back as the prefix and the secret could reach.
    received: Vec<u8>,
}

/// Finds the bytes before the secret and the secret itself, by comparing a request with its masked form.
fn split_at_secret<'a>(request: &'a [u8], masked: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    if masked == request {
        return None;
    }
    let start = memmem::find(masked, Secret::MASK.as_bytes())?;
    let suffix_length = masked.len() - start - Secret::MASK.len();
    let end = request.len().checked_sub(suffix_length)?;
    let secret = request.get(start..end).filter(|secret| !secret.is_empty())?;
    Some((&request[..start], secret))
}

impl EchoMask {
    /// Records a request. `masked` is the request as it may be shown, so whatever that hides is the secret.
    pub fn record_request(&mut self, request: &[u8], masked: &[u8]) {
        if let Some((prefix, secret)) = split_at_secret(request, masked) {
            let sent =
                SentSecret { secret: secret.into(), prefix: prefix.into(), requests_since: 0, received: Vec::new() };
            self.0 = Some(Box::new(sent));
        } else if let Some(sent) = &mut self.0 {
            sent.requests_since = sent.requests_since.saturating_add(1);
        }
    }

    /// Masks the next received frame, which may be given with or without its end.
    /// Everything from the first piece of the secret to the last becomes one mask.
    pub fn apply<'a>(&mut self, frame: &'a [u8]) -> Cow<'a, [u8]> {
        let Some(sent) = &mut self.0 else { return frame.into() };
        let text = sent.text_range(frame);
        let pieces = sent.pieces_in(&frame[text.clone()]);
        sent.record_received(&frame[text.clone()]);
        let start = pieces.iter().map(|piece| piece.start).min();
        let end = pieces.iter().map(|piece| piece.end).max();
        let (Some(start), Some(end)) = (start, end) else { return frame.into() };
        [&frame[..text.start + start], Secret::MASK.as_bytes(), &frame[text.start + end..]].concat().into()
    }
}

impl SentSecret {
    /// Whether a byte counts as text. Other bytes, such as line ends and prompts, may stand between the pieces.
    fn is_text(&self, byte: u8) -> bool {
        byte.is_ascii_alphanumeric() || self.secret.contains(&byte)
    }

    /// The part of a frame from its first byte of text to its last.
    fn text_range(&self, frame: &[u8]) -> Range<usize> {
        let start = frame.iter().position(|byte| self.is_text(*byte)).unwrap_or(0);
        let end = frame.iter().rposition(|byte| self.is_text(*byte)).map_or(0, |last| last + 1);
        start..end
    }

    fn record_received(&mut self, text: &[u8]) {
        self.received.extend(text);
        let excess = self.received.len().saturating_sub(self.prefix.len() + self.secret.len());
        self.received.drain(..excess);
    }

    fn is_echo_expected(&self) -> bool {
        self.requests_since < EXPECTED_FOR_REQUESTS
    }

    /// Whether the request's prefix came back just before a piece of the secret. `before` is this frame's text before
    /// the piece, and earlier frames have had the first `offset` bytes of the secret.
    fn follows_prefix(&self, before: &[u8], offset: usize) -> bool {
        let received = self.received[..self.received.len() - offset].iter().chain(before);
        let mut received = received.rev().filter(|byte| self.is_text(**byte));
        let mut prefix = self.prefix.iter().rev().filter(|byte| self.is_text(**byte)).peekable();
        // Without a prefix, only the start of a frame can be the start of an echo.
        let is_anchored = prefix.peek().is_some() || before.is_empty();
        is_anchored && prefix.all(|byte| received.next().is_some_and(|other| other.eq_ignore_ascii_case(byte)))
    }

    /// Where the text of a frame has pieces of the secret that must be masked.
    fn pieces_in(&self, text: &[u8]) -> Vec<Range<usize>> {
        let continuations = (1..self.secret.len()).filter_map(|offset| self.piece_at(text, 0, offset));
        let beginnings = (0..text.len()).filter_map(|start| self.piece_at(text, start, 0));
        continuations.chain(beginnings).collect()
    }

    /// The piece of `text` from `start` on, if that is the secret from its byte `offset` on and must be masked.
    fn piece_at(&self, text: &[u8], start: usize, offset: usize) -> Option<Range<usize>> {
        let (earlier, rest) = self.secret.split_at(offset);
        let piece = start..text.len().min(start + rest.len());
        if piece.is_empty() || !text[piece.clone()].eq_ignore_ascii_case(&rest[..piece.len()]) {
            return None;
        }
        let continues = self.received.to_ascii_lowercase().ends_with(&earlier.to_ascii_lowercase());
        let is_echo = continues && self.is_echo_expected() && self.follows_prefix(&text[..start], offset);

        let matched = if continues { offset + piece.len() } else { piece.len() };
        let min_match = if self.is_echo_expected() { MIN_MATCH_WHILE_EXPECTED } else { MIN_MATCH_LATER };
        // The whole secret may be an ordinary word, such as the model's name. Its family knows where it is a secret.
        let is_partial = piece.len() < self.secret.len();
        let is_long_part = is_partial && matched >= min_match.min(self.secret.len());
        (is_echo || is_long_part).then_some(piece)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_support::seeded;

    /// The frames after masking, with `|` between them and `*` for each mask.
    fn shown(prefix: &str, secret: &str, later_requests: usize, frames: &[&str]) -> String {
        let mut mask = EchoMask::default();
        mask.record_request(format!("{prefix}{secret}\r").as_bytes(), format!("{prefix}********\r").as_bytes());
        for _ in 0..later_requests {
            mask.record_request(b"A\r", b"A\r");
        }
        let shown = frames.iter().map(|frame| String::from_utf8(mask.apply(frame.as_bytes()).into()).unwrap());
        shown.collect::<Vec<_>>().join("|").replace(Secret::MASK, "*")
    }

    #[test]
    fn each_piece_is_masked_whatever_stands_between() {
        for (later_requests, frames, expected) in [
            (0, &["LOGIN h\r\n", "> unter2\r\n", "OK"][..], "LOGIN *\r\n|> *\r\n|OK"),
            (0, &["BAD HUN;", "TER;", "2 again;"], "BAD *;|*;|* again;"),
            (0, &["ter2\r"], "*\r"),
            (9, &["PW=hunt", "e", "r2"], "PW=*|*|*"),
        ] {
            assert_eq!(shown("LOGIN ", "hunter2", later_requests, frames), expected);
        }
    }

    #[test]
    fn text_that_only_resembles_the_secret_is_not_masked() {
        assert_eq!(shown("LOGIN ", "K1234O", 0, &["OK", "1", "T=23"]), "OK|1|T=23");
        assert_eq!(shown("", "1234", 2, &["1", "T=123"]), "1|T=123");
        assert_eq!(shown("$KE,PSW,SET,", "Laurent", 1, &["#INF,Laurent-5,1"]), "#INF,Laurent-5,1");
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn no_byte_of_an_echo_is_left_however_it_is_cut(
            prefix in "([A-Z]{1,5}[ =]?)?",
            secret in "[0-9#!]{1,12}",
            size in 1..9usize,
        ) {
            let echo = format!("{prefix}{secret}\r");
            let frames: Vec<_> = echo.as_bytes().chunks(size).map(|frame| str::from_utf8(frame).unwrap()).collect();
            let shown = shown(&prefix, &secret, 0, &frames);
            prop_assert!(!shown.contains(|character| secret.contains(character)), "{}", shown);
        }
    }
}
