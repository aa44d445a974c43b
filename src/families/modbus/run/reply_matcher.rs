//! Tells the reply to a unit's request from late, foreign and damaged frames.

use crate::driver::{Request, Step, Wait};
use crate::families::modbus::wire::framing::Mode;
use crate::families::modbus::wire::pdu::{self, Exception};

/// A gateway is out of step once so many requests in a row have got only replies to others.
const MOST_STALE: u8 = 2;

pub enum Verdict {
    /// The reply, as it came and as its data.
    Reply(Vec<u8>, Result<Vec<u8>, Exception>),
    /// It fits, but may as well answer a request that has timed out.
    Doubtful,
    Foreign,
    Garbled,
}

/// All that a reply on a serial line says of its request: the function, and how much data it has.
type Shape = (u8, Option<usize>);

#[derive(Clone)]
pub struct Link {
    mode: Mode,
    unit: u8,
    transaction: u16,
    request: Vec<u8>,
    /// Of the requests whose replies may still come, and how many those are.
    owed_shapes: Vec<Shape>,
    owed: u32,
    has_heard_stale: bool,
    stale_exchanges: u8,
}

impl Link {
    pub fn new(mode: Mode, unit: u8) -> Self {
        Self {
            mode,
            unit,
            transaction: 0,
            request: Vec::new(),
            owed_shapes: Vec::new(),
            owed: 0,
            has_heard_stale: false,
            stale_exchanges: 0,
        }
    }

    pub fn inherit(&mut self, earlier: &Self) {
        if (self.mode, self.unit) == (earlier.mode, earlier.unit) {
            *self = earlier.clone();
        }
    }

    fn shape(&self) -> Shape {
        (self.request.first().copied().unwrap_or_default(), pdu::data_bytes(&self.request))
    }

    pub fn send(&mut self, request: Vec<u8>) -> Step {
        self.transaction = self.transaction.wrapping_add(1);
        self.has_heard_stale = false;
        let frame = self.mode.wrap(self.transaction, self.unit, &request);
        let moves = !pdu::is_read(&request);
        let reply_bytes = self.mode.length(pdu::data_bytes(&request).map_or(5, |data| data + 2));
        self.request = request;
        Step::Send(Request { moves, may_be_mirrored: moves, reply_bytes, ..Request::new(frame, Wait::Reply) })
    }

    /// The line has been quiet for a time-out since a doubtful reply, so the same read can now be believed.
    pub fn send_again(&mut self) -> Step {
        self.forget_owed();
        self.send(self.request.clone())
    }

    fn forget_owed(&mut self) {
        self.owed_shapes.clear();
        self.owed = 0;
    }

    pub fn note_time_out(&mut self) {
        self.stale_exchanges = if self.has_heard_stale { self.stale_exchanges.saturating_add(1) } else { 0 };
        if self.mode != Mode::Tcp {
            self.owed = self.owed.saturating_add(1);
            self.owed_shapes.extend(Some(self.shape()).filter(|shape| !self.owed_shapes.contains(shape)));
        }
    }

    pub fn note_connection(&mut self) {
        self.stale_exchanges = 0;
    }

    pub fn is_out_of_step(&self) -> bool {
        self.stale_exchanges >= MOST_STALE
    }

    pub fn hear(&mut self, frame: &[u8], is_awaited: bool) -> Verdict {
        let Some(frame) = self.mode.open(frame) else { return Verdict::Garbled };
        let is_ours = frame.unit() == self.unit && frame.transaction.is_none_or(|number| number == self.transaction);
        let Some(answer) = pdu::answer(&self.request, frame.pdu()).filter(|_| is_ours && is_awaited) else {
            // A gateway that gives up on a dead unit later than the bridge does is merely slow.
            let is_excuse = pdu::exception_in(frame.pdu()).is_some_and(Exception::is_from_gateway);
            self.has_heard_stale |= is_awaited && frame.transaction.is_some() && !is_ours && !is_excuse;
            self.owed = self.owed.saturating_sub(is_ours.into());
            if self.owed == 0 {
                self.forget_owed();
            }
            return Verdict::Foreign;
        };
        let (function, _) = self.shape();
        let is_alike = |owed: &Shape| *owed == self.shape() || answer.is_err() && owed.0 == function;
        match self.owed_shapes.iter().any(is_alike) {
            true if pdu::is_read(&self.request) => return Verdict::Doubtful,
            // A write is read back anyway.
            true => {}
            // A unit answers in order, so what it has not sent by now is lost.
            false => self.forget_owed(),
        }
        self.stale_exchanges = 0;
        Verdict::Reply(frame.pdu().to_vec(), answer.map(<[u8]>::to_vec))
    }
}
