//! An amount of something that transfers take and give back. The one that would hold the least is served first.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::oneshot;

/// Tells one transfer from the others.
pub type Holder = u64;

pub struct Pool {
    capacity: u64,
    state: Mutex<State>,
    in_use: Gauge,
}

#[derive(Default)]
struct State {
    held: HashMap<Holder, u64>,
    waiting: Vec<(Holder, u64, oneshot::Sender<Permit>)>,
}

/// Gives its amount back when it is dropped.
pub struct Permit {
    pool: Arc<Pool>,
    holder: Holder,
    amount: u64,
}

impl Pool {
    pub fn new(capacity: u64, in_use: Gauge) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            state: Mutex::default(),
            in_use,
        })
    }

    pub async fn acquire(self: &Arc<Self>, holder: Holder, amount: u64) -> Permit {
        let (sender, granted) = oneshot::channel();
        self.state.lock().waiting.push((holder, amount, sender));
        self.serve_waiting();
        granted
            .await
            .expect("the pool keeps the sender until it has granted the permit")
    }

    /// Fails rather than take what a transfer that holds less is waiting for.
    pub fn try_acquire(self: &Arc<Self>, holder: Holder, amount: u64) -> Option<Permit> {
        let mut state = self.state.lock();
        let is_next = state
            .next()
            .is_none_or(|next| state.held(holder) + amount < state.would_hold(next));
        is_next.then(|| self.grant(&mut state, holder, amount))?
    }

    pub fn is_contended(&self) -> bool {
        self.state.lock().next().is_some()
    }

    fn serve_waiting(self: &Arc<Self>) {
        loop {
            let mut state = self.state.lock();
            let Some(next) = state.next() else { return };
            let (holder, amount, _) = state.waiting[next];
            let Some(permit) = self.grant(&mut state, holder, amount) else {
                return;
            };
            let (.., sender) = state.waiting.remove(next);
            // A permit that nobody takes is dropped, which needs the lock.
            drop(state);
            let _ = sender.send(permit);
        }
    }

    /// An eighth is kept for transfers that hold nothing or need little, so that they can start at once.
    fn grant(self: &Arc<Self>, state: &mut State, holder: Holder, amount: u64) -> Option<Permit> {
        let is_modest =
            state.held(holder) == 0 || state.held(holder) + amount <= self.capacity / 32;
        let limit = if is_modest {
            self.capacity
        } else {
            self.capacity - self.capacity / 8
        };
        (self.in_use.get() as u64 + amount <= limit).then(|| {
            self.in_use.inc_by(amount as i64);
            *state.held.entry(holder).or_default() += amount;
            Permit {
                pool: self.clone(),
                holder,
                amount,
            }
        })
    }
}

impl State {
    fn held(&self, holder: Holder) -> u64 {
        self.held.get(&holder).copied().unwrap_or(0)
    }

    fn would_hold(&self, waiter: usize) -> u64 {
        let (holder, amount, _) = self.waiting[waiter];
        self.held(holder) + amount
    }

    /// The index of the waiter whose turn it is.
    fn next(&mut self) -> Option<usize> {
        self.waiting.retain(|(.., sender)| !sender.is_closed());
        (0..self.waiting.len()).min_by_key(|index| self.would_hold(*index))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        self.pool.in_use.dec_by(self.amount as i64);
        match state.held(self.holder) - self.amount {
            0 => state.held.remove(&self.holder),
            rest => state.held.insert(self.holder, rest),
        };
        drop(state);
        self.pool.serve_waiting();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_transfer_that_holds_the_least_goes_first_and_a_new_one_finds_room() {
        let pool = Pool::new(16, Gauge::default());
        let mut large: Vec<_> = std::iter::from_fn(|| pool.try_acquire(1, 2)).collect();
        assert_eq!(large.len(), 7);
        let mut more_for_large = Box::pin(pool.acquire(1, 2));
        assert!((&mut more_for_large).now_or_never().is_none() && pool.is_contended());

        let _small = pool.acquire(2, 1).now_or_never().unwrap();
        let mut more_for_small = Box::pin(pool.acquire(2, 1));
        assert!((&mut more_for_small).now_or_never().is_none());
        large.pop();
        let granted = more_for_small.now_or_never();
        assert!(granted.is_some() && (&mut more_for_large).now_or_never().is_none());
        assert_eq!(pool.in_use.get(), 14);

        drop((more_for_large, large, granted));
        assert_eq!((pool.in_use.get(), pool.is_contended()), (1, false));
    }

    #[test]
    fn small_parts_pass_a_queue_of_new_transfers_with_large_ones() {
        let pool = Pool::new(128, Gauge::default());
        let mut large: Vec<_> = (1..=30)
            .map(|holder| Box::pin(pool.acquire(holder, 8)))
            .collect();
        let mut granted: Vec<_> = large
            .iter_mut()
            .filter_map(|waiter| waiter.now_or_never())
            .collect();
        let mut first = Box::pin(pool.acquire(0, 1));
        assert!((&mut first).now_or_never().is_none());
        granted.pop();
        let more = (0..5).map(|_| pool.acquire(0, 1).now_or_never());
        assert_eq!(
            [first.now_or_never()]
                .into_iter()
                .chain(more)
                .flatten()
                .collect::<Vec<_>>()
                .len(),
            4
        );
    }
}
