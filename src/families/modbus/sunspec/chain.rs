//! Walks the chain of a SunSpec device's models, one read at a time. This does no I/O.

use super::models::{COMMON, content_of, registers_to_read};
use crate::families::modbus::wire::pdu::{AddressRange, Answer, Exception, Table};

/// The addresses at which a chain may begin, the likeliest first.
pub const BASES: [u16; 3] = [40_000, 50_000, 0];
const MARKER: &[u8] = b"SunS";
const END_MARK: u16 = 0xffff;
/// The marker, and likewise a model's id with its length, take this many registers.
pub const HEADER_LENGTH: u16 = 2;
/// Real devices have fewer than 30 models.
const MAX_MODELS: usize = 64;
/// The lengths of read that are tried in turn while a device refuses a model's values.
const READ_LIMITS: [u16; 5] = [100, 64, 50, 32, 16];
/// How often a read is repeated after silence, or after an exception that may pass.
const MAX_REPEATS: u8 = 1;

/// One model of a chain.
#[derive(Clone, Debug)]
pub struct Model {
    pub id: u16,
    /// The address of its id.
    pub address: u16,
    /// How many registers follow its id and its length.
    pub length: u16,
    /// Its registers from the id on, as far as the bridge has a use for them.
    pub data: Vec<u8>,
}

impl Model {
    pub fn register_count(&self) -> u16 {
        (self.data.len() / 2) as u16
    }

    /// The addresses of [`Self::data`].
    pub fn range(&self) -> AddressRange {
        holding(self.address, self.register_count())
    }

    fn next_address(&self) -> u32 {
        u32::from(self.address) + u32::from(HEADER_LENGTH) + u32::from(self.length)
    }
}

/// What a walk has found.
#[derive(Clone, Debug, Default)]
pub struct Chain {
    /// The index of its address in [`BASES`].
    pub base: usize,
    pub models: Vec<Model>,
    /// The longest read that the device is known to take.
    pub max_read: u16,
    /// What was wrong with the chain, in words for the log.
    pub faults: Vec<String>,
    /// The device has fallen silent or was busy, so it may have more models.
    pub is_cut_short: bool,
}

enum Stage {
    /// Looking for the marker, after this many addresses without it.
    Marker {
        tried: usize,
    },
    Header {
        address: u16,
    },
    /// Reading a model's first `wanted` registers, at most `limit` at a time.
    Values {
        model: Model,
        wanted: u16,
        limit: u16,
    },
}

/// A walk that is under way.
pub struct Walk {
    stage: Stage,
    chain: Chain,
    repeats: u8,
    has_answer: bool,
    /// The exception with which a busy device has refused a read of the marker.
    busy: Option<Exception>,
}

/// How a walk goes on after a read.
pub enum Progress {
    Continue(Walk),
    /// The error says why the device has no chain.
    Done(Result<Chain, String>),
}

/// `count` is at least 1, and the range ends at the last address.
pub fn holding(first: u16, count: u16) -> AddressRange {
    AddressRange { table: Table::Holding, first, last: first.saturating_add(count.saturating_sub(1)) }
}

impl Walk {
    /// `base` is the index of the address to try first, and `max_read` the longest read to try.
    pub fn new(base: usize, max_read: u16) -> Self {
        let chain = Chain { base: base % BASES.len(), max_read, ..Chain::default() };
        Self { stage: Stage::Marker { tried: 0 }, chain, repeats: 0, has_answer: false, busy: None }
    }

    /// Whether the device has answered any read, even with a refusal.
    pub fn has_answer(&self) -> bool {
        self.has_answer
    }

    pub fn has_found_marker(&self) -> bool {
        !matches!(self.stage, Stage::Marker { .. })
    }

    pub fn next_read(&self) -> AddressRange {
        match &self.stage {
            Stage::Marker { .. } => holding(BASES[self.chain.base], HEADER_LENGTH),
            Stage::Header { address } => holding(*address, HEADER_LENGTH),
            Stage::Values { model, wanted, limit } => {
                let done = model.register_count();
                holding(model.address + done, (wanted - done).min(*limit))
            }
        }
    }

    /// Handles the answer to [`Self::next_read`].
    pub fn handle_answer(mut self, answer: Answer) -> Progress {
        self.has_answer |= answer != Answer::Silence;
        if answer.may_pass() && self.repeats < MAX_REPEATS {
            self.repeats += 1;
            return Progress::Continue(self);
        }
        let read = self.next_read();
        // A shorter read of the same values is a repeat in itself.
        if !(answer.may_pass() && matches!(self.stage, Stage::Values { .. })) {
            self.repeats = 0;
        }
        match (std::mem::replace(&mut self.stage, Stage::Marker { tried: 0 }), answer) {
            (Stage::Marker { .. }, Answer::Data(data)) if data == MARKER => self.go_to(u32::from(read.last) + 1),
            (Stage::Marker { tried }, Answer::Refusal(exception)) if exception.is_busy() => {
                Self { busy: Some(exception), ..self }.try_next_base(tried + 1)
            }
            (Stage::Marker { tried }, _) => self.try_next_base(tried + 1),
            (Stage::Header { address }, Answer::Data(data)) => self.handle_header(address, &data),
            (Stage::Header { address }, answer) => {
                self.chain.is_cut_short = answer.may_pass();
                self.end_without_mark(address)
            }
            (Stage::Values { mut model, wanted, limit }, Answer::Data(data)) => {
                model.data.extend(data);
                self.read_values(model, wanted, limit)
            }
            (Stage::Values { model, wanted, .. }, answer) => self.handle_refused_values(model, wanted, read, &answer),
        }
    }

    fn enter(self, stage: Stage) -> Progress {
        Progress::Continue(Self { stage, ..self })
    }

    fn end_with_fault(mut self, fault: String) -> Progress {
        self.chain.faults.push(fault);
        Progress::Done(Ok(self.chain))
    }

    fn end_without_mark(self, address: u16) -> Progress {
        self.end_with_fault(format!("the SunSpec chain stops at holding {address} without its end mark"))
    }

    fn try_next_base(mut self, tried: usize) -> Progress {
        if tried == BASES.len() {
            if let Some(exception) = self.busy {
                let reason = format!("it answers {exception}; stop any other program that reads it");
                return Progress::Done(Err(reason));
            }
            let reason = "it has no SunSpec marker at holding 40000, 50000 or 0; switch SunSpec on in the device, and \
                          check `address`, which is 126 in an SMA and 71 in a Kostal";
            return Progress::Done(Err(reason.into()));
        }
        self.chain.base = (self.chain.base + 1) % BASES.len();
        self.enter(Stage::Marker { tried })
    }

    /// Goes on with the model at this address.
    fn go_to(self, address: u32) -> Progress {
        match u16::try_from(address) {
            Ok(address) if address < u16::MAX => self.enter(Stage::Header { address }),
            _ => {
                self.end_with_fault("the SunSpec chain is broken: a model's length leads past the last address".into())
            }
        }
    }

    fn handle_header(self, address: u16, data: &[u8]) -> Progress {
        let word = |index: usize| data.get(2 * index..).and_then(<[u8]>::first_chunk).copied().map(u16::from_be_bytes);
        let (id, length) = match (word(0), word(1)) {
            (Some(END_MARK), _) => return Progress::Done(Ok(self.chain)),
            (Some(id @ 1..), Some(length)) => (id, length),
            _ => return self.end_without_mark(address),
        };
        if self.chain.models.len() == MAX_MODELS {
            return self.end_with_fault(format!("the SunSpec chain has no end after {MAX_MODELS} models"));
        }
        let model = Model { id, address, length, data: Vec::new() };
        let available = model.next_address().min(1 << 16) - u32::from(address);
        let limit = self.chain.max_read;
        self.read_values(model, registers_to_read(id, available), limit)
    }

    /// Reads what is missing of a model's values, or else adds the model to the chain.
    fn read_values(mut self, model: Model, wanted: u16, limit: u16) -> Progress {
        if model.register_count() < wanted {
            return self.enter(Stage::Values { model, wanted, limit });
        }
        self.chain.max_read = limit;
        let next_address = model.next_address();
        self.chain.models.push(model);
        self.go_to(next_address)
    }

    fn handle_refused_values(mut self, mut model: Model, wanted: u16, read: AddressRange, answer: &Answer) -> Progress {
        if let Some(limit) = READ_LIMITS.into_iter().find(|limit| usize::from(*limit) < read.quantity()) {
            return self.enter(Stage::Values { model, wanted, limit });
        }
        let fault = format!("the device does not give {read}, in its SunSpec model {}", model.id);
        if *answer == Answer::Silence {
            self.chain.is_cut_short = true;
            return self.end_with_fault(fault);
        }
        self.chain.is_cut_short |= answer.may_pass();
        self.chain.faults.push(fault);
        model.data.clear();
        let limit = self.chain.max_read;
        self.read_values(model, 0, limit)
    }
}

impl Chain {
    /// Fails unless the chain has a model that gives points.
    pub fn check_is_usable(&self) -> Result<(), String> {
        if self.models.iter().any(|model| content_of(model.id).is_some() && !model.data.is_empty()) {
            return Ok(());
        }
        let mut ids: Vec<_> = self.models.iter().map(|model| model.id).filter(|id| *id != COMMON).collect();
        ids.sort_unstable();
        ids.dedup();
        let mut reason = "its SunSpec chain has no model of an inverter, a meter or a battery".to_owned();
        if !ids.is_empty() {
            reason += &format!(", only {}", crate::model::format_list(ids.iter().map(u16::to_string)));
        }
        let faults: String = self.faults.iter().map(|fault| format!("; {fault}")).collect();
        Err(format!("{reason}{faults}. Look into it with `fieldbridge scan PORT --registers 40000-40199`"))
    }
}
