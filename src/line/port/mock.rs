//! Mock ports for the simulation. Once a mock is installed on a thread, it replaces every port that is opened there.

use std::cell::{Cell, RefCell};

use tokio::io::DuplexStream;

use super::address::Port;
use crate::driver::SerialFormat;

type Opener = Box<dyn Fn(&Port) -> Result<DuplexStream, String>>;

thread_local! {
    static OPENER: RefCell<Option<Opener>> = const { RefCell::new(None) };
    static FORMAT: Cell<SerialFormat> = const { Cell::new(SerialFormat::DEFAULT) };
}

pub fn install(opener: impl Fn(&Port) -> Result<DuplexStream, String> + 'static) {
    OPENER.set(Some(Box::new(opener)));
}

/// The format in which a port was last opened on this thread.
pub fn format() -> SerialFormat {
    FORMAT.get()
}

pub fn open(port: &Port, format: SerialFormat) -> Option<Result<DuplexStream, String>> {
    FORMAT.set(format);
    OPENER.with_borrow(|opener| opener.as_ref().map(|open| open(port)))
}
