//! Modbus on the wire: the PDUs of requests and replies, and the three ways to frame them.

pub mod framing;
pub mod pdu;
