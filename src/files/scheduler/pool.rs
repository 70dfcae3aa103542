//! Shares a limited resource, such as memory or sockets, fairly among transfers.
//!
//! Transfers take amounts from a pool and give them back. Waiting transfers are not served in the
//! order of arrival. The next to be served is the transfer with the smallest sum of what it holds
//! and what it asks for, so that small files do not queue behind large files.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::oneshot;

/// Identifies a transfer.
pub type TransferId = u64;

/// Keeps 1/8 of a pool's capacity as a reserve for new and small transfers.
const RESERVE_DIVISOR: u64 = 8;
/// Counts a transfer as small if it would hold at most 1/32 of a pool's capacity.
const SMALL_TRANSFER_DIVISOR: u64 = 32;

/// Lends out amounts of one resource, up to its capacity.
pub struct Pool {
    capacity: u64,
    state: Mutex<PoolState>,
    /// Counts the amount that is lent out. The pool relies on this count, so the gauge is more than
    /// a metric, and changes only while `state` is locked.
    in_use: Gauge,
}

#[derive(Default)]
struct PoolState {
    /// Gives the amount that each transfer holds. A transfer that holds nothing needs no entry.
    held: HashMap<TransferId, u64>,
    waiting: Vec<Waiter>,
}

/// Holds a request for an amount that has not been granted yet.
struct Waiter {
    holder: TransferId,
    amount: u64,
    sender: oneshot::Sender<Permit>,
}

/// Holds an amount of a pool, and gives the amount back when it is dropped.
pub struct Permit {
    pool: Arc<Pool>,
    holder: TransferId,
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

    /// Waits until the pool grants `amount` to `holder`.
    pub async fn acquire(self: &Arc<Self>, holder: TransferId, amount: u64) -> Permit {
        let (sender, granted) = oneshot::channel();
        let waiter = Waiter {
            holder,
            amount,
            sender,
        };
        self.state.lock().waiting.push(waiter);
        self.serve_waiting();
        granted
            .await
            .expect("the pool keeps the sender until it has granted the permit")
    }

    /// Takes `amount` without waiting. Returns `None` if too little is free, or if a waiting
    /// transfer is to be served first.
    pub fn try_acquire(self: &Arc<Self>, holder: TransferId, amount: u64) -> Option<Permit> {
        let mut state = self.state.lock();
        // The transfer that would hold less goes first. In a tie, the waiter goes first.
        if let Some(next_index) = state.next_waiter()
            && state.would_hold(next_index) <= state.held_by(holder) + amount
        {
            return None;
        }
        self.grant(&mut state, holder, amount)
    }

    /// Returns whether any transfer is waiting.
    pub fn is_contended(&self) -> bool {
        self.state.lock().next_waiter().is_some()
    }

    /// Grants permits to the waiters in turn, until too little is free for the next waiter.
    fn serve_waiting(self: &Arc<Self>) {
        loop {
            let mut state = self.state.lock();
            let Some(next_index) = state.next_waiter() else {
                return;
            };
            let Waiter { holder, amount, .. } = state.waiting[next_index];
            let Some(permit) = self.grant(&mut state, holder, amount) else {
                return;
            };
            let waiter = state.waiting.remove(next_index);
            // The lock is released before the send, to avoid a deadlock. If the waiter has just
            // given up, the send fails and the permit is dropped here. Dropping a permit takes the
            // lock.
            drop(state);
            let _ = waiter.sender.send(permit);
        }
    }

    /// Takes `amount` out of the pool. Returns `None` if too little is free.
    ///
    /// Only small transfers and transfers that hold nothing yet may use the reserve. They can thus
    /// go on while large transfers fill the pool.
    fn grant(
        self: &Arc<Self>,
        state: &mut PoolState,
        holder: TransferId,
        amount: u64,
    ) -> Option<Permit> {
        let held = state.held_by(holder);
        let may_use_reserve = held == 0 || held + amount <= self.capacity / SMALL_TRANSFER_DIVISOR;
        let limit = if may_use_reserve {
            self.capacity
        } else {
            self.capacity - self.capacity / RESERVE_DIVISOR
        };
        if self.in_use.get() as u64 + amount > limit {
            return None;
        }
        self.in_use.inc_by(amount as i64);
        *state.held.entry(holder).or_default() += amount;
        Some(Permit {
            pool: self.clone(),
            holder,
            amount,
        })
    }
}

impl PoolState {
    fn held_by(&self, holder: TransferId) -> u64 {
        self.held.get(&holder).copied().unwrap_or(0)
    }

    /// Returns how much the waiter at `index` would hold once it is served.
    fn would_hold(&self, index: usize) -> u64 {
        let waiter = &self.waiting[index];
        self.held_by(waiter.holder) + waiter.amount
    }

    /// Drops the waiters that have given up, and returns the index of the waiter to serve next.
    fn next_waiter(&mut self) -> Option<usize> {
        self.waiting.retain(|waiter| !waiter.sender.is_closed());
        (0..self.waiting.len()).min_by_key(|index| self.would_hold(*index))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        self.pool.in_use.dec_by(self.amount as i64);
        let still_held = state.held_by(self.holder) - self.amount;
        if still_held == 0 {
            state.held.remove(&self.holder);
        } else {
            state.held.insert(self.holder, still_held);
        }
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
        let attempts = std::iter::once(first.now_or_never()).chain(more);
        // The permits are kept, because a dropped permit would make room for the next attempt.
        let small_permits: Vec<_> = attempts.flatten().collect();
        assert_eq!(small_permits.len(), 4);
    }
}
