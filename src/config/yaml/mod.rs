//! From a file's bytes to a tree that knows its lines.

pub mod document;
pub mod encoding;
mod foreign_keys;
pub mod parser;
pub mod reader;
pub mod tree;
