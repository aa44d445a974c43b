//! Lets a simulation stand in for every broker, on its own thread.

use std::cell::RefCell;
use std::io;

use tokio::io::DuplexStream;

/// Is given the host's name.
type Opener = Box<dyn Fn(&str) -> io::Result<DuplexStream>>;

thread_local! {
    static OPENER: RefCell<Option<Opener>> = const { RefCell::new(None) };
}

pub fn install(opener: impl Fn(&str) -> io::Result<DuplexStream> + 'static) {
    OPENER.set(Some(Box::new(opener)));
}

pub(super) fn open(host: &str) -> Option<io::Result<DuplexStream>> {
    OPENER.with_borrow(|opener| opener.as_ref().map(|open| open(host)))
}
