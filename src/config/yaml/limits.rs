//! Refuses a text that would take the parser too much time or memory, before it is parsed.

use super::syntax_error::SyntaxError;

/// The limit on the number of keys and values. The parser checks it again with aliases expanded.
pub const MAX_NODES: usize = 500_000;
/// The parser has the same limit.
const MAX_DEPTH: usize = 128;
/// The parser's time grows with the square of the number of open brackets.
const MAX_OPEN_BRACKETS: usize = 200;

pub fn check(text: &str) -> Result<(), SyntaxError> {
    check_brackets(text)?;
    check_size(text)
}

fn check_brackets(text: &str) -> Result<(), SyntaxError> {
    let mut open = 0usize;
    for (number, line) in (1..).zip(text.lines()) {
        for byte in line.bytes() {
            match byte {
                b'[' | b'{' => open += 1,
                b']' | b'}' => open = open.saturating_sub(1),
                _ => {}
            }
            if open > MAX_OPEN_BRACKETS {
                let message = format!("more than the limit of {MAX_OPEN_BRACKETS} brackets are open; close them");
                return Err(SyntaxError::new(number, message));
            }
        }
    }
    Ok(())
}

/// The parser loads the whole file before its nodes can be counted, so this estimates their number from the text.
fn check_size(text: &str) -> Result<(), SyntaxError> {
    let mut nodes = 0;
    for (number, line) in (1..).zip(text.split('\n')) {
        // YAML treats these characters as line breaks too.
        let parts = line.split(['\r', '\u{85}', '\u{2028}', '\u{2029}']);
        for part in parts.filter(|part| !part.trim_start().starts_with('#')) {
            nodes += estimate_nodes(part.as_bytes());
            let mut block_openers = part.split_whitespace().take_while(|word| matches!(*word, "-" | "?" | ":"));
            if block_openers.nth(MAX_DEPTH).is_some() {
                return Err(SyntaxError::new(number, format!("blocks are nested past the limit of {MAX_DEPTH}")));
            }
        }
        if nodes > MAX_NODES {
            return Err(SyntaxError::new(number, format!("the file is over the limit of {MAX_NODES} values")));
        }
    }
    Ok(())
}

/// Counts the punctuation that begins a node.
fn estimate_nodes(line: &[u8]) -> usize {
    let mut nodes = 0;
    let mut has_key = false;
    for (index, &byte) in line.iter().enumerate() {
        let previous = if index == 0 { b',' } else { line[index - 1] };
        let next = line.get(index + 1).copied().unwrap_or(b' ');
        match (previous, byte, next) {
            // A key and its value.
            (_, b'?' | b':', b' ' | b'\t' | b',') | (b',', b'?', _) | (b'"' | b'\'', b':', _) => {
                nodes += 2;
                has_key = true;
            }
            (_, b'-', b' ' | b'\t') | (_, b'[', _) => nodes += 1,
            // A value with a key is counted already. Counting its comma too could refuse a valid file.
            (_, b',', _) if has_key => has_key = false,
            (_, b',', _) => nodes += 1,
            _ => {}
        }
    }
    nodes
}
