//! A lock that threads get in turn.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A mutex that a busy holder cannot take again at once, as it can a plain one. A long run of route
/// changes would otherwise shut every other thread out.
pub struct FairMutex<T> {
    state: Mutex<T>,
    /// Held by whoever waits for `state`.
    turnstile: Mutex<()>,
}

impl<T> FairMutex<T> {
    pub fn new(state: T) -> Self {
        Self { state: Mutex::new(state), turnstile: Mutex::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        let _turn = self.turnstile.lock();
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
