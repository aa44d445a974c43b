//! The one thread on which the running bridge reads and checks its configuration.
//!
//! The allocator keeps the memory that a thread has freed for that thread. Parsing a large file takes tens of
//! megabytes, so doing it on any of tokio's blocking threads would keep that much for each of them.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{LazyLock, mpsc};

use tokio::sync::oneshot;

/// The same stack size as the main thread has, so that `run` accepts every file that `check` accepts.
const STACK_BYTES: usize = 8 << 20;

type Job = Box<dyn FnOnce() + Send>;

static JOBS: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
    let (sender, jobs) = mpsc::channel::<Job>();
    let thread = std::thread::Builder::new().name("parsing".into()).stack_size(STACK_BYTES);
    _ = thread.spawn(move || jobs.into_iter().for_each(|job| job()));
    sender
});

/// Runs `work` on the parsing thread, after all earlier work. It is skipped if the caller has stopped waiting by then.
/// A panic in it is raised in the caller.
pub async fn run_parsing<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (reply, result) = oneshot::channel();
    let job = move || {
        if !reply.is_closed() {
            _ = reply.send(catch_unwind(AssertUnwindSafe(work)));
        }
    };
    // If the thread could not be started, the job runs here: a late timer is better than no configuration.
    if let Err(mpsc::SendError(job)) = JOBS.send(Box::new(job)) {
        job();
    }
    match result.await {
        Ok(Ok(value)) => value,
        Ok(Err(panic)) => resume_unwind(panic),
        Err(_) => unreachable!("each job answers a caller that waits"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn all_work_is_done_on_one_other_thread_which_outlives_a_panic() {
        let thread = || std::thread::current().id();
        let first = run_parsing(thread).await;
        assert!(tokio::spawn(run_parsing(|| panic!("a bug"))).await.is_err_and(|error| error.is_panic()));
        assert_eq!(run_parsing(thread).await, first);
        assert_ne!(first, thread());
    }
}
