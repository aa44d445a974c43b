//! Lets a simulation stand in for every port and for the system's timer, on its own thread.

use std::cell::RefCell;

use tokio::io::DuplexStream;

type Opener = Box<dyn Fn() -> Result<DuplexStream, String>>;

thread_local! {
    static OPENER: RefCell<Option<Opener>> = const { RefCell::new(None) };
}

pub fn install(opener: impl Fn() -> Result<DuplexStream, String> + 'static) {
    OPENER.set(Some(Box::new(opener)));
}

pub(super) fn is_installed() -> bool {
    OPENER.with_borrow(Option::is_some)
}

pub(super) fn open() -> Option<Result<DuplexStream, String>> {
    OPENER.with_borrow(|opener| opener.as_ref().map(|open| open()))
}
