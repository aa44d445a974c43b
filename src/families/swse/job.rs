//! What the driver can have on the wire, and which reply belongs to it.

use super::counter::CounterLoad;
use super::frame::{self, Envelope, Reply};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Read {
    Identity,
    Contacts,
    Changes,
    Counter,
    Voltage(usize),
    Watchdog,
}

/// What a read is for.
#[derive(Clone)]
pub enum AfterRead {
    Finish,
    Toggle(usize),
    Expect(usize, bool),
    CounterLoad(CounterLoad),
    ExpectCount(u8),
    /// The watchdog was just written, and is not written again whatever the answer.
    CheckArmed,
}

#[derive(Clone)]
pub enum Job {
    Read(Read, AfterRead),
    /// A write, and the read that confirms it.
    Write(Read, AfterRead),
    Disarm,
    /// `anyone` when the frame changes the ids that its reply carries.
    Raw {
        accepts_any_ids: bool,
    },
}

impl Job {
    /// The data of `reply`, if it answers this job, whose command is `body`.
    pub fn data_in<'a>(&self, reply: &Reply<'a>, body: &str, envelope: &Envelope) -> Option<&'a [u8]> {
        let command = frame::echoed_command(body);
        if matches!(self, Self::Raw { accepts_any_ids: true }) {
            let arrived = envelope.route.is_empty() || envelope.is_for_host(reply);
            return reply.data_from("!", command).filter(|_| arrived);
        }
        let data = reply.data_from(&envelope.address, command).filter(|_| envelope.is_for_host(reply))?;
        // `+=` acknowledges a write and `+=Ab…` answers a read; neither may pass for the other.
        let fits = match self {
            Self::Write(..) | Self::Disarm => data.is_empty(),
            Self::Read(Read::Contacts | Read::Counter, _) => !data.is_empty(),
            _ => true,
        };
        (fits || !reply.accepted).then_some(data)
    }
}
