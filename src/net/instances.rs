//! Spreads requests over the instances of one server.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Pool;

/// A pool for each instance, in the config's order.
pub struct Instances {
    pub pools: Vec<Arc<Pool>>,
    turns: AtomicUsize,
}

impl Instances {
    pub fn new(pools: Vec<Arc<Pool>>) -> Self {
        Self {
            pools,
            turns: AtomicUsize::new(0),
        }
    }

    /// The indices to try for one request. Those that could not be reached come last, since they
    /// may be back.
    pub fn order(&self) -> Vec<usize> {
        let (mut order, unreachable): (Vec<_>, Vec<_>) =
            (0..self.pools.len()).partition(|&index| !self.pools[index].is_unreachable());
        let first = self.turns.fetch_add(1, Relaxed) % order.len().max(1);
        order.rotate_left(first);
        order.extend(unreachable);
        order
    }
}
