//! The error for anything that is wrong in a configuration or a description.

use std::fmt;

/// What is wrong in a user's file, and where.
#[derive(Debug)]
pub struct ConfigError {
    pub place: Place,
    pub message: String,
}

/// Where an error is. A check knows only its own keys, so the place becomes more exact as the error is passed up.
#[derive(Debug)]
pub enum Place {
    /// The keys that lead to the error from the block that was checked. No keys mean that block itself.
    Keys(Vec<String>),
    /// The reader of the YAML tree has found the key. `node` is its index in the tree, unless it is the root.
    Node { node: Option<usize>, path: String },
    /// The line of the key is known.
    Line { file: String, line: usize, path: String },
}

impl ConfigError {
    /// An error at a key of the block that is being checked. `path` may be several keys, joined by dots.
    pub fn at(path: impl AsRef<str>, message: impl Into<String>) -> Self {
        Self { place: Place::Keys(split_path(path.as_ref()).collect()), message: message.into() }
    }

    /// The same error, as seen from outside the block at `path`.
    pub fn within(mut self, path: &str) -> Self {
        if let Place::Keys(keys) = &mut self.place {
            keys.splice(0..0, split_path(path));
        }
        self
    }

    /// The keys that lead to the error, joined by dots.
    pub fn path(&self) -> String {
        match &self.place {
            Place::Keys(keys) => keys.join("."),
            Place::Node { path, .. } | Place::Line { path, .. } => path.clone(),
        }
    }
}

fn split_path(path: &str) -> impl Iterator<Item = String> {
    path.split('.').map(str::to_owned)
}

impl From<String> for ConfigError {
    fn from(message: String) -> Self {
        Self { place: Place::Keys(Vec::new()), message }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Place::Line { file, line, .. } = &self.place {
            write!(f, "{file}:{line}: ")?;
        }
        let path = self.path();
        if !path.is_empty() {
            write!(f, "{path}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}

impl serde::de::Error for ConfigError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        message.to_string().into()
    }

    fn missing_field(field: &'static str) -> Self {
        format!("`{field}` is missing; add it").into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_shows_as_much_of_its_place_as_is_known() {
        assert_eq!(ConfigError::from("it is empty".to_owned()).to_string(), "it is empty");

        let error = ConfigError::at("ack", "it is empty").within("points.power");
        assert_eq!(error.to_string(), "points.power.ack: it is empty");

        let place = Place::Line { file: "bridge.yaml".into(), line: 3, path: "mqtt.url".into() };
        assert_eq!(ConfigError { place, ..error }.to_string(), "bridge.yaml:3: mqtt.url: it is empty");
    }
}
