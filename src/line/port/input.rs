//! The result of one read from a port.

/// Describes the bytes that a read has put at the start of its buffer.
#[derive(Default)]
pub struct Input {
    pub count: usize,
    /// The positions of the bytes that the UART has marked as damaged.
    pub damaged: Vec<usize>,
}

impl Input {
    pub fn undamaged(count: usize) -> Self {
        Self { count, damaged: Vec::new() }
    }

    /// Adds a further read, whose bytes follow these in the buffer.
    pub fn append(&mut self, more: Self) {
        self.damaged.extend(more.damaged.iter().map(|at| self.count + at));
        self.count += more.count;
    }

    /// Adds a byte, for a decoder that works in place.
    pub fn push(&mut self, buffer: &mut [u8], byte: u8, is_damaged: bool) {
        if is_damaged {
            self.damaged.push(self.count);
        }
        buffer[self.count] = byte;
        self.count += 1;
    }
}
