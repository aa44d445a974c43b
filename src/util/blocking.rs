//! Keeps slow work off the thread that runs the lines and their timers.

/// Runs `work` on a blocking thread. The work continues if the caller stops waiting, and a panic in it is raised in the
/// caller.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels the work, and that runtime drops the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
