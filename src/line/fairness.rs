//! Lets the lines do their routine work a few at a time.
//!
//! The runtime runs all tasks that are ready before it looks for new input. When a thousand devices report at once, a
//! command would wait for all of them at each of its steps. So routine work queues here, and commands and events bypass
//! the queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{Semaphore, SemaphorePermit};

/// How many turns are given out before the runtime gets to look for new input.
const TURNS_PER_ROUND: usize = 4;

/// The queue for routine work, which all lines share.
pub struct Fairness {
    turns: Semaphore,
    taken: AtomicUsize,
}

impl Fairness {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { turns: Semaphore::new(TURNS_PER_ROUND), taken: AtomicUsize::new(0) })
    }

    /// Takes a turn if one is free, and returns whether it did.
    pub fn try_turn(self: &Arc<Self>) -> bool {
        let Ok(turn) = self.turns.try_acquire() else { return false };
        self.use_up(turn);
        true
    }

    /// Waits for a turn. Turns are given in the order of asking. This is cancel safe.
    pub async fn turn(self: &Arc<Self>) {
        if let Ok(turn) = self.turns.acquire().await {
            self.use_up(turn);
        }
    }

    fn use_up(self: &Arc<Self>, turn: SemaphorePermit) {
        turn.forget();
        let taken = self.taken.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        if !taken.is_multiple_of(TURNS_PER_ROUND) {
            return;
        }
        let fairness = self.clone();
        tokio::spawn(async move {
            // This yield ends once the runtime has looked for input.
            tokio::task::yield_now().await;
            fairness.turns.add_permits(TURNS_PER_ROUND);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn input_that_comes_during_a_burst_is_handled_within_a_few_turns_and_the_burst_keeps_its_order() {
        let fairness = Fairness::new();
        let done = Arc::new(Mutex::new(Vec::new()));
        let (sender, mut receiver) = UnixStream::pair().unwrap();
        let mut sender = Some(sender);
        let mut burst = Vec::new();
        for number in 0..1000 {
            let (fairness, done, sender) = (fairness.clone(), done.clone(), sender.take_if(|_| number == 500));
            burst.push(tokio::spawn(async move {
                fairness.turn().await;
                done.lock().unwrap().push(number);
                if let Some(mut sender) = sender {
                    sender.write_u8(1).await.unwrap();
                }
            }));
        }
        receiver.read_u8().await.unwrap();
        assert!(done.lock().unwrap().len() <= 500 + 3 * TURNS_PER_ROUND);
        for task in burst {
            task.await.unwrap();
        }
        assert_eq!(*done.lock().unwrap(), (0..1000).collect::<Vec<_>>());
    }
}
