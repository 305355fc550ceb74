//! The running router's ties to Linux.

use std::sync::Arc;
use std::thread::JoinHandle;

use laneway_lab::report::FollowerStatus;

use super::Router;
use crate::datapath::Shutdown;
use crate::linux::{self, Follower};
use crate::router::route_feed::{RouteFeed, publish};
use crate::router::slow_path::SharedSlowPath;
use crate::router::started_port::StartedPort;
use crate::router::{Error, Result};

/// The control thread's handle on the thread that follows Linux.
pub(super) struct LinuxThread {
    pub feed: RouteFeed,
    pub thread: JoinHandle<()>,
    /// The ports' links, as the taps were last told.
    carriers: Vec<bool>,
}

pub(super) fn carriers(ports: &[StartedPort]) -> Vec<bool> {
    ports.iter().map(StartedPort::is_up).collect()
}

impl LinuxThread {
    pub fn start(
        mut follower: Follower,
        ports: &[StartedPort],
        slow_path: &SharedSlowPath,
        shutdown: &Arc<Shutdown>,
    ) -> Result<Self> {
        publish(&mut follower, slow_path);
        let doorbell = follower.doorbell().map_err(linux::Error::from)?;
        let feed = RouteFeed::new(follower);
        let (own, slow_path, shutdown) = (feed.clone(), slow_path.clone(), shutdown.clone());
        let thread = std::thread::Builder::new()
            .name("linux-routes".to_owned())
            .spawn(move || own.run(&doorbell, &slow_path, &shutdown));
        Ok(Self { feed, thread: thread.map_err(Error::no_thread)?, carriers: carriers(ports) })
    }
}

impl Router {
    /// `None` if the configuration has no `linux`.
    pub fn linux_status(&self) -> Option<FollowerStatus> {
        Some(self.linux.as_ref()?.feed.lock().status())
    }

    /// Gives each tap its port's carrier.
    pub(super) fn update_carriers(&mut self) {
        let now = carriers(&self.ports);
        if let Some(linux) = self.linux.as_mut().filter(|linux| linux.carriers != now) {
            linux.feed.lock().set_carriers(now.clone());
            linux.carriers = now;
        }
    }
}
