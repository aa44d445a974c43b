//! Lets a test replace every connection to a broker that its thread opens with a stream in memory.

use std::cell::RefCell;
use std::io;

use tokio::io::DuplexStream;

/// Opens a stream to the host that it is given.
type Opener = Box<dyn Fn(&str) -> io::Result<DuplexStream>>;

thread_local! {
    static OPENER: RefCell<Option<Opener>> = const { RefCell::new(None) };
}

/// Makes all later connections from this thread go through `opener`.
pub fn install(opener: impl Fn(&str) -> io::Result<DuplexStream> + 'static) {
    OPENER.set(Some(Box::new(opener)));
}

/// Returns `None` if no mock is installed.
pub(super) fn open(host: &str) -> Option<io::Result<DuplexStream>> {
    OPENER.with_borrow(|opener| opener.as_ref().map(|open| open(host)))
}
