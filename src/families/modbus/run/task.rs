//! The tasks that a Modbus unit's job is made of. The current task is the state of its driver.

use std::time::Duration;

use super::plan::Block;
use super::read_ranges::Choice;
use crate::families::modbus::sunspec::Walk;
use crate::families::modbus::wire::pdu::{AddressRange, Exception};
use crate::model::Value;

/// A value to write to a point.
#[derive(Clone)]
pub struct PointWrite {
    /// The point's index in the description's `registers`.
    pub point: usize,
    /// `None` stands for a toggle. Once the write is sent, this is what the point will read as if it has worked.
    pub value: Option<Value>,
    /// The time after which the unit's own timer is to switch the output off.
    pub hold: Option<Duration>,
    /// The time for the unit's timer as a backup of the bridge's. It is armed by a second request, after the
    /// point's own write has switched the output on.
    pub backstop: Option<Duration>,
    /// The level for the point's `enable` register, which is written by a second request.
    pub enable: Option<bool>,
    /// The point had no reading just before the write, so having none after it says nothing.
    pub was_unreadable: bool,
}

/// What a read is for.
#[derive(Clone)]
pub enum Purpose {
    Poll(Block),
    /// The poll of the block has got this exception, and goes on with another range.
    Alternative(Block, Exception),
    /// The block keeps getting this exception, and a read of one point shows whether shorter reads work.
    LengthTest(Block, Exception),
    /// A command has asked for this point.
    Get(usize),
    /// A write depends on the point: on the state to toggle, the other bits of a register, or an exponent.
    BeforeWrite(PointWrite),
    ReadBack(PointWrite),
}

/// A read of a range of addresses.
#[derive(Clone)]
pub struct Read {
    pub purpose: Purpose,
    pub choice: Choice,
    /// How often the read has been repeated within its job.
    pub retries: u8,
}

/// A reply from within a section, which is not used until a second read has shown that the section has not moved.
pub struct UncheckedReply {
    pub read: Read,
    pub bytes: Vec<u8>,
    /// The signature that is being read.
    pub signature: AddressRange,
    pub further_signatures: Vec<AddressRange>,
}

/// What the driver is doing on the line.
pub enum Task {
    Idle,
    Read(Read),
    /// Giving a busy unit time before this read is repeated.
    AwaitRetry(Read),
    CheckSignature(Box<UncheckedReply>),
    Write(PointWrite),
    ArmBackstop(PointWrite),
    /// Giving the unit time to carry out a write.
    Settle(PointWrite),
    /// Waiting for the reply to a user's own PDU.
    Raw,
    /// One read of a walk along a SunSpec chain.
    Walk(Box<Walk>),
}
