//! The thread that carries Linux's routes into the forwarding table.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::fair_mutex::FairMutex;
use super::slow_path::SharedSlowPath;
use crate::datapath::Shutdown;
use crate::linux::Follower;

/// For so many changes the slow path is kept waiting: about a millisecond.
const CHANGES_A_TURN: usize = 500;
/// More changes than one step can find, so that no backlog grows.
const TURNS_A_STEP: usize = 8;
/// Lets notifications gather, so that the thread is not woken for each.
const GATHER: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

/// The [`Follower`] behind a fair lock. Whoever needs the slow path's lock too takes this one first.
#[derive(Clone)]
pub struct RouteFeed(Arc<FairMutex<Follower>>);

impl RouteFeed {
    pub fn new(follower: Follower) -> Self {
        Self(Arc::new(FairMutex::new(follower)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Follower> {
        self.0.lock()
    }

    /// Runs until the router stops. `doorbell` is the follower's.
    pub fn run(&self, doorbell: &OwnedFd, slow_path: &SharedSlowPath, shutdown: &Shutdown) {
        while shutdown.receiving.load(Ordering::Acquire) > 0 {
            let mut follower = self.lock();
            let is_busy = follower.step() | publish(&mut follower, slow_path);
            drop(follower);
            if !is_busy {
                std::thread::sleep(GATHER);
                let _ = poll(&mut [PollFd::new(doorbell, PollFlags::IN)], Some(&LONGEST_WAIT));
            }
        }
    }
}

/// Gives the slow path the taps and some of the routes that have changed. Returns whether more have.
pub fn publish(follower: &mut Follower, slow_path: &SharedSlowPath) -> bool {
    if let Some(taps) = follower.take_devices() {
        let old = slow_path.lock().linux.as_mut().map(|linux| linux.set_taps(taps));
        drop(old);
    }
    (0..TURNS_A_STEP).all(|_| {
        let stack = &mut slow_path.lock().stack;
        follower.take_changes(CHANGES_A_TURN, |to, target| stack.set_route(to, target).is_ok())
    })
}
