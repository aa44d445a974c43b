//! Expands the rows of the point table into single points, each with the codes that read and write it.

use super::Protocol;
use super::points::{self, PollClass, Quantity, TABLE};
use crate::model::Point;

/// A point with its codes.
pub struct Entry {
    pub point: Point,
    /// The code that selects the point for reading. A point whose state is assumed has none.
    pub select: Option<String>,
    pub write: Option<String>,
    pub poll_class: PollClass,
}

impl Entry {
    pub fn is_selected_by(&self, code: &str) -> bool {
        self.select.as_deref() == Some(code)
    }
}

/// Every point that an instrument has on this protocol.
pub fn all_entries(protocol: Protocol) -> impl Iterator<Item = Entry> {
    TABLE.iter().flat_map(move |quantity| entries_of(quantity, protocol))
}

/// The points of one row of the table, which are none if this protocol does not have the row.
fn entries_of(quantity: &Quantity, protocol: Protocol) -> Vec<Entry> {
    let row = if protocol == Protocol::MessbusRs232 { quantity.streamed_row() } else { Some(quantity.row.clone()) };
    let Some(row) = row else { return Vec::new() };
    let mut entries = Vec::new();
    for slot in row.slots.all() {
        let point = row.point(&slot);
        let select = quantity.select.filter(|_| !point.assumed).map(|template| points::code(template, &slot));
        let write = quantity.write.map(|template| points::code(template, &slot));
        entries.push(Entry { point, select, write, poll_class: quantity.poll_class });
    }
    entries
}
