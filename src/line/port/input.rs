//! What one read of a port has given.

/// What a read has put at the start of its buffer.
#[derive(Default)]
pub struct Input {
    pub count: usize,
    /// Where the bytes are that the UART knows to be damaged.
    pub damaged: Vec<usize>,
}

impl Input {
    pub fn undamaged(count: usize) -> Self {
        Self { count, damaged: Vec::new() }
    }

    /// Adds what a further read has put behind it.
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
