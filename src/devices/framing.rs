//! Cuts a stream of bytes into frames.

/// The longest frame of any family is an SMS, at a third of this.
const LONGEST_FRAME: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// Devices can share a line only if this is the same.
    pub name: &'static str,
    /// The frame, if the last byte of the buffer completes one.
    pub cut: fn(&[u8]) -> Option<&[u8]>,
    /// The device speaks unasked, so a quiet line cannot be waited for and no input may be thrown away.
    pub unsolicited: bool,
}

impl Framing {
    /// Frames that end in CR. An LF and the 00 or FF of a bus turning round may come before one.
    pub const CARRIAGE_RETURN: Self = Self {
        name: "lines that end in CR",
        cut: |buffer| {
            let line = buffer.strip_suffix(b"\r")?;
            Some(&line[line.iter().take_while(|byte| matches!(byte, b'\n' | 0x00 | 0xff)).count()..])
        },
        unsolicited: false,
    };
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Frame(Vec<u8>),
    /// A frame outgrew the limit; it is skipped up to its end.
    Overlong,
}

pub struct Framer {
    framing: Framing,
    buffer: Vec<u8>,
    skipping: bool,
}

impl Framer {
    pub fn new(framing: Framing) -> Self {
        Self { framing, buffer: Vec::new(), skipping: false }
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.skipping = false;
    }

    /// The start of a frame whose end has not come.
    pub fn take_partial(&mut self) -> Option<Vec<u8>> {
        let partial = Some(self.buffer.trim_ascii().to_vec()).filter(|partial| !self.skipping && !partial.is_empty());
        self.clear();
        partial
    }

    pub fn push(&mut self, byte: u8) -> Option<Piece> {
        self.buffer.push(byte);
        if let Some(frame) = (self.framing.cut)(&self.buffer) {
            let piece = (!self.skipping && !frame.is_empty()).then(|| Piece::Frame(frame.to_vec()));
            self.clear();
            return piece;
        }
        if self.buffer.len() <= LONGEST_FRAME {
            return None;
        }
        // The last byte may be the first half of the frame's end.
        self.buffer.drain(..LONGEST_FRAME);
        (!std::mem::replace(&mut self.skipping, true)).then_some(Piece::Overlong)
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
        assert_eq!(pieces(b"+=\r\n\r\n\xff\x00!01\r"), [Piece::Frame(b"+=".into()), Piece::Frame(b"!01".into())]);
    }

    #[test]
    fn the_tail_of_an_endless_line_is_not_a_frame() {
        let bytes = [&[b'x'; 1025 * 3][..], b">12.5\r!01\r"].concat();
        assert_eq!(pieces(&bytes), [Piece::Overlong, Piece::Frame(b"!01".into())]);
    }
}
