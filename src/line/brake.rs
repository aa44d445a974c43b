//! Backpressure for a line: pauses it while its devices produce more than the broker accepts.

use tokio::sync::watch;

/// Counts the holds on one line. The line is paused while there is any.
#[derive(Clone, Default)]
pub struct Brake(watch::Sender<usize>);

/// A guard that keeps the line from reading until it is dropped.
pub struct Hold(Brake);

impl Brake {
    pub fn hold(&self) -> Hold {
        self.0.send_modify(|holds| *holds += 1);
        Hold(self.clone())
    }

    pub fn is_on(&self) -> bool {
        *self.0.borrow() > 0
    }

    pub(super) async fn released(&self) {
        _ = self.0.subscribe().wait_for(|holds| *holds == 0).await;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.0.send_modify(|holds| *holds -= 1);
    }
}
