//! A file as a tree of text, and its mistakes with their places.

use super::reader::Reader;
use crate::config::Surroundings;
use crate::config::yaml::{encoding, parser, tree};
use crate::model::{ConfigError, Place};

/// A file as a tree, which can say on which line a fault is.
pub struct Document {
    name: String,
    text: String,
    pub tree: tree::Node,
}

impl Document {
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, ConfigError> {
        let at_line = |(line, why): (usize, String)| ConfigError {
            place: Place::Line { file: name.to_owned(), line, path: String::new() },
            message: why,
        };
        let text = encoding::decode(bytes).map_err(at_line)?;
        let tree = tree::resolve(parser::parse(&text).map_err(at_line)?);
        let bare = Self { name: name.to_owned(), text, tree: tree::Node::Null };
        Ok(Self { tree: tree.map_err(|fault| bare.place(fault))?, ..bare })
    }

    pub fn place(&self, error: ConfigError) -> ConfigError {
        let line = match error.place {
            Place::Node { node: Some(node), .. } => parser::line_of(&self.text, node),
            _ => 1,
        };
        ConfigError { place: Place::Line { file: self.name.clone(), line, path: error.path() }, ..error }
    }
}

/// Reads a file's tree, and puts the file's name and the line before any fault.
pub fn read_yaml<T>(
    name: &str,
    bytes: &[u8],
    surroundings: &Surroundings,
    read: impl FnOnce(Reader) -> Result<T, ConfigError>,
) -> Result<T, String> {
    let document = Document::parse(name, bytes).map_err(|mistake| mistake.to_string())?;
    read(Reader::root(&document.tree, surroundings)).map_err(|fault| document.place(fault).to_string())
}

/// Like [`read_yaml`], for a file in which `${…}` is ordinary text and no variable.
pub fn read_literal_yaml<T>(
    name: &str,
    bytes: &[u8],
    read: impl FnOnce(Reader) -> Result<T, ConfigError>,
) -> Result<T, String> {
    let surroundings = Surroundings { folder: std::path::Path::new(""), variable: &|_| None };
    read_yaml(name, bytes, &surroundings, |root| read(root.literal()))
}
