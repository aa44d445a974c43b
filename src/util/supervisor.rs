//! Ends the program when a task that it needs has died, so that its supervisor starts it again.

use std::sync::LazyLock;

use tokio::sync::watch;

static FAILED_TASK: LazyLock<watch::Sender<Option<&'static str>>> = LazyLock::new(watch::Sender::default);

/// For something vital that has ended without a panic.
pub fn report_death(name: &'static str) {
    FAILED_TASK.send_replace(Some(name));
}

struct PanicGuard(&'static str);

impl Drop for PanicGuard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            report_death(self.0);
        }
    }
}

/// Marks the work of a task, on any thread, as something that the program cannot do without.
pub fn vital<T>(name: &'static str, work: impl Future<Output = T>) -> impl Future<Output = T> {
    // Boxed, since a future keeps room for what it has captured twice.
    let work = Box::pin(work);
    async move {
        let _guard = PanicGuard(name);
        work.await
    }
}

/// Runs `program`, unless a vital task panics first.
pub async fn supervise<T>(program: impl Future<Output = T>) -> Result<T, String> {
    let mut failed_task = FAILED_TASK.subscribe();
    tokio::select! {
        biased;
        Ok(()) = failed_task.changed() => {}
        result = program => return Ok(result),
    }
    Err(format!("{} has failed, which is a bug; please report it", failed_task.borrow().unwrap_or_default()))
}
