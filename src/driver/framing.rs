//! Cuts a stream of bytes into frames.

use std::borrow::Cow;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

/// Finds the frame, if the last byte of the buffer completes one.
pub trait Cutter: Debug + Send + Sync {
    fn cut<'a>(&self, buffer: &'a [u8]) -> Option<&'a [u8]>;

    /// Whether what was cut may be mere data of a longer frame that has begun, which is then still looked for.
    fn may_go_on(&self, _buffer: &[u8]) -> bool {
        false
    }

    /// A longer pause within a frame spoils it.
    fn longest_stall(&self) -> Option<Duration> {
        None
    }

    /// How many bytes at the buffer's end are a message within the frame, which is no part of it.
    fn aside(&self, _buffer: &[u8]) -> usize {
        0
    }

    /// What is missing from a frame's end that the last bytes of an echo have begun.
    fn rest_of_end(&self, _echo: &[u8]) -> &[u8] {
        &[]
    }
}

#[derive(Clone, Debug)]
pub enum Cut {
    /// As a [`Cutter`] that needs no data.
    Fixed(fn(&[u8]) -> Option<&[u8]>),
    By(Arc<dyn Cutter>),
}

#[derive(Clone, Debug)]
pub struct Framing {
    /// Devices can share a line only if this is the same.
    pub name: Cow<'static, str>,
    pub cut: Cut,
    /// A pause this long also ends a frame.
    pub silence: Option<Duration>,
    /// The device speaks unasked, so a quiet line cannot be waited for and no input may be thrown away.
    pub unsolicited: bool,
    /// The driver itself tells what a serial server had stored from what is live.
    pub sifts_backlog: bool,
    pub longest: usize,
}

impl Framing {
    /// Frames that end in CR. An LF and the 00 or FF of a bus turning round may come before one.
    pub const CARRIAGE_RETURN: Self = Self {
        name: Cow::Borrowed("lines that end in CR"),
        cut: Cut::Fixed(|buffer| {
            let line = buffer.strip_suffix(b"\r")?;
            Some(&line[line.iter().take_while(|byte| matches!(byte, b'\n' | 0x00 | 0xff)).count()..])
        }),
        silence: None,
        unsolicited: false,
        sifts_backlog: false,
        longest: 1024,
    };
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Frame(Vec<u8>),
    /// The end of a frame, and nothing before it.
    Empty,
    /// The start of a frame that outgrew the limit; it is skipped up to its end.
    Overlong(Vec<u8>),
    /// A frame with a byte that the UART knows to be damaged, or with too long a pause.
    Damaged(Vec<u8>),
}

/// What is known about the frame in a framer's buffer.
#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Intact,
    Damaged,
    /// The frame has outgrown the limit and has been reported. The rest of it is skipped.
    Overlong,
}

pub struct Framer {
    framing: Framing,
    buffer: Vec<u8>,
    condition: Condition,
    /// Some of the buffer has waited to be read, so a silence within it would have gone unseen.
    has_waited: bool,
}

impl Framer {
    pub fn new(framing: Framing) -> Self {
        Self { framing, buffer: Vec::new(), condition: Condition::Intact, has_waited: false }
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.condition = Condition::Intact;
        self.has_waited = false;
    }

    /// Spoils the frame that the next byte belongs to, unless that is only a bus turning round between frames.
    pub fn note_damage(&mut self, byte: u8) {
        let is_glitch = |byte: &u8| matches!(byte, 0x00 | 0xff);
        let is_between_frames = self.buffer.iter().all(|byte| is_glitch(byte) || *byte == b'\n');
        if !(is_between_frames && is_glitch(&byte)) {
            self.mark_damaged();
        }
    }

    fn mark_damaged(&mut self) {
        if self.condition == Condition::Intact {
            self.condition = Condition::Damaged;
        }
    }

    pub fn note_pause(&mut self, pause: Duration) {
        let Cut::By(cutter) = &self.framing.cut else { return };
        let is_too_long = cutter.longest_stall().is_some_and(|longest| pause > longest);
        if is_too_long && self.buffer.iter().any(u8::is_ascii_graphic) {
            self.mark_damaged();
        }
    }

    /// The bytes that were just pushed had waited to be read. Reports may have run together in them.
    pub fn note_backlog(&mut self) {
        self.has_waited |= self.framing.unsolicited && !self.buffer.is_empty();
    }

    pub fn rest_of_end(&self, echo: &[u8]) -> &[u8] {
        if let Cut::By(cutter) = &self.framing.cut { cutter.rest_of_end(echo) } else { &[] }
    }

    /// The start of a frame whose end has not come.
    pub fn take_partial(&mut self) -> Option<Vec<u8>> {
        let is_sound = self.condition == Condition::Intact;
        let partial = Some(self.buffer.trim_ascii().to_vec()).filter(|partial| is_sound && !partial.is_empty());
        self.clear();
        partial
    }

    /// How long a pause would complete the frame that has begun.
    pub fn ending_silence(&self) -> Option<Duration> {
        self.framing.silence.filter(|_| !self.buffer.is_empty())
    }

    pub fn end_by_silence(&mut self) -> Option<Piece> {
        if self.has_waited {
            self.mark_damaged();
        }
        let piece = self.piece_of(self.buffer.clone());
        self.clear();
        piece
    }

    fn piece_of(&self, frame: Vec<u8>) -> Option<Piece> {
        match self.condition {
            Condition::Overlong => None,
            _ if frame.is_empty() => Some(Piece::Empty),
            Condition::Damaged => Some(Piece::Damaged(frame)),
            Condition::Intact => Some(Piece::Frame(frame)),
        }
    }

    pub fn push(&mut self, byte: u8) -> Option<Piece> {
        self.buffer.push(byte);
        let frame = match &self.framing.cut {
            Cut::Fixed(cut) => cut(&self.buffer),
            Cut::By(cutter) => cutter.cut(&self.buffer),
        };
        if let Some(frame) = frame {
            let piece = self.piece_of(frame.to_vec());
            if !matches!(&self.framing.cut, Cut::By(cutter) if cutter.may_go_on(&self.buffer)) {
                self.clear();
            }
            return piece;
        }
        if let Cut::By(cutter) = &self.framing.cut {
            self.buffer.truncate(self.buffer.len() - cutter.aside(&self.buffer));
        }
        if self.buffer.len() <= self.framing.longest {
            return None;
        }
        // The last byte may be the first half of the frame's end.
        let start = self.buffer.drain(..self.framing.longest).collect();
        if self.condition == Condition::Overlong {
            return None;
        }
        self.condition = Condition::Overlong;
        Some(Piece::Overlong(start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(bytes: &[u8]) -> Vec<Piece> {
        let mut framer = Framer::new(Framing::CARRIAGE_RETURN);
        bytes.iter().filter_map(|byte| framer.push(*byte)).collect()
    }

    #[test]
    fn line_feeds_and_bus_glitches_are_not_part_of_a_frame() {
        assert_eq!(
            pieces(b"+=\r\n\r\n\xff\x00!01\r"),
            [Piece::Frame(b"+=".into()), Piece::Empty, Piece::Frame(b"!01".into())]
        );
    }

    #[test]
    fn the_tail_of_an_endless_line_is_not_a_frame() {
        let bytes = [&[b'x'; 1025 * 3][..], b">12.5\r!01\r"].concat();
        assert_eq!(pieces(&bytes), [Piece::Overlong(vec![b'x'; 1024]), Piece::Frame(b"!01".into())]);
    }
}
