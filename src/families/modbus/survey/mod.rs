//! Finds out which addresses a unit has and what they hold, by reads alone. This does no I/O.
//!
//! A unit refuses a whole read for one address that it lacks, so only a read of each address by itself shows a gap.
//! Where there is data, the reads double in length.

mod read_probe;
mod report;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

pub use read_probe::ReadProbe;

use super::wire::pdu::{AddressRange, Answer, Exception, Table};

/// The tables in the order in which they are read and listed.
const TABLES: [Table; 4] = [Table::Holding, Table::Input, Table::Coil, Table::Discrete];
const MAX_LENGTH: u32 = 64;
/// A table is given up after this many reads in a row that find the unit busy, or silent although it otherwise refuses.
const MAX_FAILURES: u8 = 4;

/// One run through the wanted addresses of a table.
#[derive(Clone, Copy)]
struct Sweep {
    table: Table,
    /// The shortest read. Some units refuse half of a 32-bit value, so their gaps are tried again with 2.
    min_length: u32,
}

enum Stage {
    Singles,
    /// Reads one register that is known to exist, to see whether the unit gives a register by itself.
    TryingOneRegister(AddressRange),
    Pairs,
}

/// Why the rest of a table was not read.
#[derive(Clone, Copy)]
enum GivenUp {
    NoSuchFunction,
    SilentFrom(u16),
    BusyFrom(u16),
}

pub struct Survey {
    wanted: RangeInclusive<u16>,
    /// Requests cost so little that pairs are tried whatever the unit does with single registers.
    is_fast_link: bool,
    stage: Stage,
    /// The first is under way.
    sweeps: VecDeque<Sweep>,
    finished_sweeps: u64,
    /// The first address and the length of the next read.
    next: u32,
    length: u32,
    values: BTreeMap<(Table, u16), u16>,
    given_up: BTreeMap<Table, GivenUp>,
    has_refused: bool,
    gives_single_registers: bool,
    failures: u8,
}

impl Survey {
    pub fn new(wanted: RangeInclusive<u16>, is_fast_link: bool) -> Self {
        Self {
            next: (*wanted.start()).into(),
            length: MAX_LENGTH,
            wanted,
            is_fast_link,
            stage: Stage::Singles,
            sweeps: TABLES.map(|table| Sweep { table, min_length: 1 }).into(),
            finished_sweeps: 0,
            values: BTreeMap::new(),
            given_up: BTreeMap::new(),
            has_refused: false,
            gives_single_registers: false,
            failures: 0,
        }
    }

    /// Whether the unit is known to answer a read of what it lacks, so that silence is a fault.
    pub fn has_refused(&self) -> bool {
        self.has_refused
    }

    pub fn has_any_answer(&self) -> bool {
        self.has_refused || !self.values.is_empty() || !self.given_up.is_empty()
    }

    /// How many addresses are done, and how many are planned, over all sweeps.
    pub fn progress(&self) -> (u64, u64) {
        let size = self.wanted.len() as u64;
        let in_this_sweep = u64::from(self.next - u32::from(*self.wanted.start()));
        (self.finished_sweeps * size + in_this_sweep, (self.finished_sweeps + self.sweeps.len() as u64) * size)
    }

    /// The next range to read, or `None` at the end.
    pub fn next_read(&mut self) -> Option<AddressRange> {
        loop {
            if let Stage::TryingOneRegister(range) = self.stage {
                return Some(range);
            }
            let Sweep { table, min_length } = *self.sweeps.front()?;
            let Some(first) = u16::try_from(self.next).ok().filter(|first| self.wanted.contains(first)) else {
                self.finish_sweep();
                continue;
            };
            let addresses = (first..=*self.wanted.end()).take(self.length.max(min_length) as usize);
            let last_unknown = addresses.take_while(|address| !self.values.contains_key(&(table, *address))).last();
            match last_unknown.filter(|last| u32::from(last - first) + 1 >= min_length) {
                Some(last) => return Some(AddressRange { table, first, last }),
                None => self.next += 1,
            }
        }
    }

    fn finish_sweep(&mut self) {
        self.sweeps.pop_front();
        self.finished_sweeps += 1;
        self.next = (*self.wanted.start()).into();
        self.length = if matches!(self.stage, Stage::Singles) { MAX_LENGTH } else { 1 };
        self.failures = 0;
        if self.sweeps.is_empty() && matches!(self.stage, Stage::Singles) {
            let known_register = self.values.keys().find(|(table, _)| !table.has_bits());
            match known_register.filter(|_| !self.gives_single_registers && !self.is_fast_link) {
                Some(&(table, first)) => {
                    self.stage = Stage::TryingOneRegister(AddressRange { table, first, last: first })
                }
                None => self.plan_pairs(),
            }
        }
    }

    fn plan_pairs(&mut self) {
        self.stage = Stage::Pairs;
        self.length = 1;
        if self.is_fast_link || !self.gives_single_registers {
            let tables = TABLES.into_iter().filter(|table| !table.has_bits() && !self.given_up.contains_key(table));
            self.sweeps = tables.map(|table| Sweep { table, min_length: 2 }).collect();
        }
    }

    /// Handles the answer to the `range` that [`Self::next_read`] has given.
    pub fn handle_answer(&mut self, range: AddressRange, answer: &Answer) {
        let has_data = matches!(answer, Answer::Data(_));
        self.gives_single_registers |= has_data && range.quantity() == 1 && !range.table.has_bits();
        if matches!(self.stage, Stage::TryingOneRegister(_)) {
            return self.plan_pairs();
        }
        let is_busy = answer.is_busy();
        self.failures = if is_busy || *answer == Answer::Silence { self.failures.saturating_add(1) } else { 0 };
        let has_table = self.values.range((range.table, 0)..=(range.table, u16::MAX)).next().is_some();
        match answer {
            Answer::Data(data) => self.record_data(range, data),
            Answer::Refusal(Exception::ILLEGAL_FUNCTION) if !has_table => {
                self.give_up(range.table, GivenUp::NoSuchFunction);
            }
            Answer::Refusal(_) if is_busy && self.failures >= MAX_FAILURES => {
                self.give_up(range.table, GivenUp::BusyFrom(range.first));
            }
            Answer::Refusal(_) if is_busy => self.shorten(range, 8),
            Answer::Refusal(_) => {
                self.has_refused = true;
                self.shorten(range, 2);
            }
            Answer::Silence if self.has_refused && self.failures >= MAX_FAILURES => {
                self.give_up(range.table, GivenUp::SilentFrom(range.first));
            }
            // Silence costs a whole wait, so fewer lengths are tried.
            Answer::Silence => self.shorten(range, 8),
        }
    }

    fn record_data(&mut self, range: AddressRange, data: &[u8]) {
        for address in range.first..=range.last {
            if let Some(&[high, low]) = range.extract(AddressRange { first: address, last: address, ..range }, data) {
                self.values.insert((range.table, address), u16::from_be_bytes([high, low]));
            }
        }
        self.next = u32::from(range.last) + 1;
        self.length = MAX_LENGTH.min(2 * range.quantity() as u32);
    }

    /// Tries a shorter read at the same address, or else goes on to the next address.
    fn shorten(&mut self, failed: AddressRange, divisor: u32) {
        let failed_length = failed.quantity() as u32;
        self.length = failed_length / divisor;
        if self.sweeps.front().is_some_and(|sweep| failed_length <= sweep.min_length) {
            self.next += 1;
        }
    }

    fn give_up(&mut self, table: Table, reason: GivenUp) {
        self.given_up.insert(table, reason);
        self.finish_sweep();
    }
}
