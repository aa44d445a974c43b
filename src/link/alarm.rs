//! Waits for a deadline without waking before it.
//!
//! The runtime's timer wheel wakes once or twice on the way to each deadline, which was a fifth of the CPU time at rest.

use std::time::Instant;

#[derive(Default)]
pub struct Alarm {
    #[cfg(target_os = "linux")]
    timer: Option<linux::Timer>,
}

impl Alarm {
    /// Never ends without a deadline. Can be cancelled.
    pub async fn wait(&mut self, deadline: Option<Instant>) {
        #[cfg(test)]
        if super::stand_in::is_installed() {
            return sleep_until(deadline).await;
        }
        #[cfg(target_os = "linux")]
        {
            self.timer = self.timer.take().or_else(|| linux::Timer::new().ok());
            // Out of file descriptors, the runtime's timer will do.
            if let Some(timer) = &mut self.timer
                && timer.wait(deadline).await.is_ok()
            {
                return;
            }
        }
        sleep_until(deadline).await;
    }
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::io;
    use std::time::{Duration, Instant};

    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
    };
    use tokio::net::unix::pipe::Receiver;

    pub struct Timer {
        /// No pipe, but this is the runtime's one safe way to wait for a descriptor to be readable.
        fd: Receiver,
        armed: Option<Instant>,
    }

    impl Timer {
        pub fn new() -> io::Result<Self> {
            let fd = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
            Ok(Self { fd: Receiver::from_owned_fd_unchecked(fd)?, armed: None })
        }

        pub async fn wait(&mut self, deadline: Option<Instant>) -> io::Result<()> {
            loop {
                let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
                if left == Some(Duration::ZERO) {
                    // A caller that is always due must still let other tasks run.
                    tokio::task::coop::consume_budget().await;
                    return Ok(());
                }
                if self.armed != deadline {
                    // Zero disarms it. Setting it also forgets an expiry, so it never has to be read.
                    let it_value = Timespec::try_from(left.unwrap_or_default()).map_err(io::Error::other)?;
                    timerfd_settime(
                        &self.fd,
                        TimerfdTimerFlags::empty(),
                        &Itimerspec { it_interval: Timespec::default(), it_value },
                    )?;
                    self.armed = deadline;
                }
                self.fd.readable().await?;
                _ = self.fd.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                self.armed = None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_cancelled_wait_does_not_end_the_next_one_early() {
        let mut alarm = Alarm::default();
        let after = |millis| Instant::now() + Duration::from_millis(millis);
        _ = tokio::time::timeout(Duration::ZERO, alarm.wait(Some(after(5)))).await;
        tokio::time::sleep(Duration::from_millis(10)).await;
        let deadline = after(20);
        alarm.wait(Some(deadline)).await;
        assert!(Instant::now() >= deadline);
        assert!(tokio::time::timeout(Duration::from_millis(10), alarm.wait(None)).await.is_err());
    }
}
