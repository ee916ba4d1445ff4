//! State in several parts, so that threads seldom want the same lock.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

/// More would cost memory for each use, and save little.
pub const MAX: usize = 16;

/// At least one `T`, each under a lock of its own.
pub struct Shards<T>(Box<[Apart<T>]>);

/// On cache lines of its own, or threads would share it after all.
#[derive(Default)]
#[repr(align(128))]
struct Apart<T>(Mutex<T>);

impl<T: Default> Shards<T> {
    pub fn new(count: usize) -> Self {
        Self((0..count.clamp(1, MAX)).map(|_| Apart::default()).collect())
    }

    pub fn for_each_core() -> Self {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        Self::new(*CORES)
    }
}

impl<T> Shards<T> {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Any number names one of them.
    pub fn at(&self, number: usize) -> &Mutex<T> {
        &self.0[number % self.0.len()].0
    }

    /// Always the same for the calling thread.
    pub fn own(&self) -> &Mutex<T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
        self.at(NUMBER.with(|number| *number))
    }

    pub fn all(&self) -> impl Iterator<Item = &Mutex<T>> {
        self.0.iter().map(|apart| &apart.0)
    }
}
