//! Converts the entities that switch an output: switches, lights and fans.

use std::collections::BTreeSet;

use serde_json::{Value as Json, json};

use super::draft::{DEFAULT_POLL, Draft, address_value, read_class, read_delay, read_poll, set_present};
use super::keys::{Keys, tag_argument};
use crate::config::yaml::tree::Node;
use crate::driver::description::MAX_SETTLE_TIME;

/// For each `write_type`: our name for its table, and its function if that is one of the "write multiple" ones.
const WRITE_TYPES: [(&str, (&str, Option<u8>)); 4] = [
    ("holding", ("holding", None)),
    ("holdings", ("holding", Some(16))),
    ("coil", ("coil", None)),
    ("coils", ("coil", Some(15))),
];
const VERIFY_TABLES: [(&str, &str); 6] = [
    ("holding", "holding"),
    ("holdings", "holding"),
    ("coil", "coil"),
    ("coils", "coil"),
    ("input", "input"),
    ("discrete_input", "discrete"),
];

/// A coil, a discrete input or a register.
#[derive(Clone, Copy, PartialEq)]
struct Place {
    table: &'static str,
    address: u16,
}

impl Place {
    fn is_bit(self) -> bool {
        matches!(self.table, "coil" | "discrete")
    }

    fn new_point(self, kind: &str) -> Json {
        json!({"type": kind, self.table: address_value(self.address.into())})
    }
}

/// What Home Assistant writes for each state.
#[derive(Clone, Copy)]
struct Commands {
    on: u16,
    off: u16,
}

/// Where Home Assistant reads the state, and the codes that it takes for each. No code is in both sets.
struct Verify {
    place: Place,
    on: BTreeSet<u16>,
    off: BTreeSet<u16>,
    settle: Option<Json>,
}

/// `appearance` is the point's `as`.
pub fn convert_switch(keys: &mut Keys, appearance: Option<&str>) -> Result<Vec<Draft>, String> {
    let (table, write_function) = keys.choice("write_type", &WRITE_TYPES)?.unwrap_or(("holding", None));
    let place = Place { table, address: keys.address("address")? };
    let given = Commands { on: keys.whole("command_on")?.unwrap_or(1), off: keys.whole("command_off")?.unwrap_or(0) };
    // Any command but 0 sets a coil.
    let commands = if place.is_bit() { Commands { on: given.on.min(1), off: given.off.min(1) } } else { given };
    let verify = keys.optional(|keys| read_verify(keys, place, given));
    let poll = read_poll(keys);

    let is_button = commands.on == commands.off;
    let mut point = place.new_point(if is_button { "button" } else { "switch" });
    set_present(&mut point, "write_function", write_function);
    if is_button {
        keys.note("command_off", "it writes the same as `command_on`, so the point is a button");
        point["press"] = commands.on.into();
    } else {
        set_present(&mut point, "as", appearance);
        set_present(&mut point, "device_class", read_class(keys, "device_class"));
        match &verify {
            Some(verify) if verify.is_read_back_of(place, commands) => {
                let on = with_command_first(commands.on, &verify.on);
                set_values(&mut point, on, with_command_first(commands.off, &verify.off));
                return Ok(vec![verify.complete(point, poll)]);
            }
            Some(verify) if !verify.on.is_empty() && !verify.off.is_empty() => {
                verify.move_read(&mut point, place, commands);
                return Ok(vec![verify.complete(point, poll)]);
            }
            _ => set_values(&mut point, vec![commands.on], vec![commands.off]),
        }
        point["write_only"] = true.into();
    }
    let state = verify.map(|verify| Draft::new(" state", verify.into_binary_sensor(keys, poll)));
    Ok([Draft::new("", point)].into_iter().chain(state).collect())
}

/// `given` has the commands as the file has them, which are the defaults for the codes that are read.
fn read_verify(keys: &mut Keys, written: Place, given: Commands) -> Result<Option<Verify>, String> {
    let Some(block) = keys.node("verify") else { return Ok(None) };
    if tag_argument(block).is_some() || !matches!(block, Node::Null | Node::Map(_)) {
        return Err(keys.message("verify", "its keys are not in this file, so the state is assumed; write them in"));
    }
    let verify = keys.within(block, "verify.", |keys| {
        let verify = Verify::read(keys, written, given);
        keys.ignore(&["input_type", "address", "state_on", "state_off", "delay"]);
        verify
    });
    let verify = verify.map_err(|message| format!("{message}; without it the state is assumed"))?;
    if verify.on.is_empty() && verify.off.is_empty() {
        return Err(
            keys.message("verify", "no reading can match its `state_on` or `state_off`, so the state is assumed")
        );
    }
    Ok(Some(verify))
}

impl Verify {
    fn read(keys: &mut Keys, written: Place, given: Commands) -> Result<Self, String> {
        let table = keys.choice("input_type", &VERIFY_TABLES)?.unwrap_or(written.table);
        let place = Place { table, address: keys.whole("address")?.unwrap_or(written.address) };
        let mut on = BTreeSet::from_iter(keys.wholes("state_on")?.unwrap_or(vec![given.on]));
        let mut off = BTreeSet::from_iter(keys.wholes("state_off")?.unwrap_or(vec![given.off]));
        // Home Assistant tries `state_on` first.
        off.retain(|code| !on.contains(code));
        if place.is_bit() {
            // A bit is never read as a code such as 0xFF00, so the state with that code has the bit's other value.
            on.retain(|code| *code <= 1);
            off.retain(|code| *code <= 1);
            match (on.len(), off.len()) {
                (0, 1) => on.extend(off.iter().map(|code| 1 - code)),
                (1, 0) => off.extend(on.iter().map(|code| 1 - code)),
                _ => {}
            }
        }
        Ok(Self { place, on, off, settle: read_delay(keys, MAX_SETTLE_TIME) })
    }

    /// A switch is read where it is written, and takes the code that it writes for a state to mean that state.
    fn is_read_back_of(&self, written: Place, commands: Commands) -> bool {
        self.place == written && !self.off.contains(&commands.on) && !self.on.contains(&commands.off)
    }

    /// Makes a switch's `point` read here, and write the `commands` where it was.
    fn move_read(&self, point: &mut Json, written: Place, commands: Commands) {
        let address = point.as_object_mut().and_then(|keys| keys.shift_remove(written.table));
        point[self.place.table] = address_value(self.place.address.into());
        set_values(point, Vec::from_iter(self.on.clone()), Vec::from_iter(self.off.clone()));
        point["write"] = json!({written.table: address, "values": {"ON": commands.on, "OFF": commands.off}});
    }

    fn complete(&self, mut point: Json, poll: Json) -> Draft {
        set_present(&mut point, "settle", self.settle.clone());
        point["poll"] = poll;
        Draft::new("", point)
    }

    /// A point of its own for a state that the output's point cannot show.
    fn into_binary_sensor(self, keys: &mut Keys, mut poll: Json) -> Json {
        // Home Assistant reads the state after each command. This point is only polled, so once is not enough.
        if poll == "once" {
            poll = DEFAULT_POLL.into();
        }
        let reason = format!(
            "it cannot confirm each command, so those are not read back; the point that ends in `_state` has the \
             real state, every {}",
            poll.as_str().unwrap_or_default()
        );
        keys.note("verify", &reason);
        let mut point = self.place.new_point("binary_sensor");
        set_values(&mut point, Vec::from_iter(self.on), Vec::from_iter(self.off));
        point["poll"] = poll;
        point
    }
}

/// The codes of one state of a switch, of which the first is written.
fn with_command_first(command: u16, read: &BTreeSet<u16>) -> Vec<u16> {
    let others = read.iter().copied().filter(|code| *code != command);
    [command].into_iter().chain(others).collect()
}

/// Gives a point its `values`, unless they are the usual ones.
fn set_values(point: &mut Json, on: Vec<u16>, off: Vec<u16>) {
    if on != [1] || off != [0] {
        point["values"] = [("ON", on), ("OFF", off)].into_iter().filter(|(_, codes)| !codes.is_empty()).collect();
    }
}
