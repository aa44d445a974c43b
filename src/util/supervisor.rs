//! Ends the program when a critical task has failed, so that its service manager restarts it.

use std::sync::LazyLock;

use tokio::sync::watch;

static FAILED_TASK: LazyLock<watch::Sender<Option<&'static str>>> = LazyLock::new(watch::Sender::default);

/// Reports a critical task that has ended without a panic. `name` is the subject of the error message.
pub fn report_task_failure(name: &'static str) {
    FAILED_TASK.send_replace(Some(name));
}

/// Reports its task as failed if it is dropped during a panic.
struct PanicGuard(&'static str);

impl Drop for PanicGuard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            report_task_failure(self.0);
        }
    }
}

/// Marks a future, on any thread, as critical: if it panics, [`supervise`] ends the program.
pub fn critical_task<T>(name: &'static str, work: impl Future<Output = T>) -> impl Future<Output = T> {
    // The future is boxed because an async block would otherwise reserve room for it twice.
    let work = Box::pin(work);
    async move {
        let _guard = PanicGuard(name);
        work.await
    }
}

/// Runs `program`, and returns an error as soon as a critical task fails.
pub async fn supervise<T>(program: impl Future<Output = T>) -> Result<T, String> {
    let mut failed_task = FAILED_TASK.subscribe();
    tokio::select! {
        biased;
        Ok(()) = failed_task.changed() => {}
        result = program => return Ok(result),
    }
    Err(format!("{} has failed, which is a bug; please report it", failed_task.borrow().unwrap_or_default()))
}
