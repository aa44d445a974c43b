//! Mock ports for the simulation. Once a mock is installed on a thread, it replaces every port that is opened there.

use std::cell::RefCell;

use tokio::io::DuplexStream;

use super::address::Port;

type Opener = Box<dyn Fn(&Port) -> Result<DuplexStream, String>>;

thread_local! {
    static OPENER: RefCell<Option<Opener>> = const { RefCell::new(None) };
}

pub fn install(opener: impl Fn(&Port) -> Result<DuplexStream, String> + 'static) {
    OPENER.set(Some(Box::new(opener)));
}

pub fn open(port: &Port) -> Option<Result<DuplexStream, String>> {
    OPENER.with_borrow(|opener| opener.as_ref().map(|open| open(port)))
}
