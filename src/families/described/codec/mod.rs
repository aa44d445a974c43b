//! Converts between the bytes of a frame and its fields.
//!
//! `frame_boundaries` finds a frame in the stream, and `envelope` removes its start, its checksum and its end. What
//! remains is the frame's text. A `shape` has one `pattern` for that text or several for its items, the `matcher`
//! finds a pattern's fields, and each field's format (in `field_format`) says how its value is written.

mod algorithm;
pub mod case;
pub mod checksum;
pub mod envelope;
pub mod field_format;
mod frame_boundaries;
pub mod matcher;
pub mod pattern;
pub mod shape;
