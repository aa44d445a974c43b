//! The last value of each of a module's points.

use smol_str::SmolStr;

use crate::model::Value;

/// A map by name. It is a sorted list, which takes half the memory of a tree, and a large site has a thousand of them.
#[derive(Default)]
pub struct KnownValues(Vec<(SmolStr, Value)>);

impl KnownValues {
    /// The name's position, or else the position at which it belongs.
    fn find(&self, name: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|(known, _)| known.as_str().cmp(name))
    }

    pub fn get(&self, name: &str) -> Option<&Value> {
        self.find(name).ok().map(|position| &self.0[position].1)
    }

    /// Returns the value that the point had.
    pub fn insert(&mut self, name: &str, value: Value) -> Option<Value> {
        match self.find(name) {
            Ok(position) => Some(std::mem::replace(&mut self.0[position].1, value)),
            Err(position) => {
                self.0.reserve_exact(1);
                self.0.insert(position, (name.into(), value));
                None
            }
        }
    }

    pub fn remove(&mut self, name: &str) {
        if let Ok(position) = self.find(name) {
            self.0.remove(position);
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &SmolStr> {
        self.0.iter().map(|(name, _)| name)
    }
}
