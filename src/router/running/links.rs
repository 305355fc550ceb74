//! Following the links as they come, go and change their speed.

use std::sync::atomic::Ordering;

use laneway_qos::Link;

use super::Router;
use crate::datapath::Counts;
use crate::dpdk::LinkState;

impl Router {
    /// Resets the devices that ask for it, and asks each port for the state of its link. Call it
    /// often, on the thread that started the router. Returns whether a speed has changed.
    pub fn watch_links(&mut self) -> bool {
        self.reset_devices();
        let mut changed = false;
        for (index, (started, port)) in self.ports.iter_mut().zip(&self.config.ports).enumerate() {
            // Its queues are paused, whatever its link says.
            if started.handle.wants_reset() || self.failure.is_some() {
                continue;
            }
            let link = started.handle.link();
            let new_speed = started.speed.hear(port, link);
            let flipped = started.shared.up.swap(link.up, Ordering::Relaxed) != link.up;
            match link {
                _ if !flipped && !new_speed => {}
                LinkState { up: false, .. } => log::warn!("port {}: the link is down", port.name),
                LinkState { speed, .. } => {
                    let speed = speed.map(|speed| format!(", at {speed}")).unwrap_or_default();
                    log::info!("port {}: the link is up{speed}", port.name);
                }
            }
            if flipped {
                self.slow_path.lock().stack.set_link_state(index, link.up, self.clock.now());
            }
            if new_speed {
                started.speed.warn_if_outrun(port);
                changed = true;
            }
        }
        self.update_carriers();
        changed
    }

    /// Shapes each port to suit its link's speed. `last` is as for [`reload`](Self::reload).
    pub fn follow_speeds(&mut self, last: &mut Counts) {
        if let Err(error) = self.reload(self.config.clone(), last) {
            log::warn!("the ports stay shaped for the old speed: {error}");
        }
    }

    /// How each port is shaped, and its link as last seen.
    pub fn links(&self) -> Vec<(Link, LinkState)> {
        let state = |port: &super::StartedPort| {
            let up = port.is_up();
            (port.link, LinkState { up, speed: port.speed.told.filter(|_| up) })
        };
        self.ports.iter().map(state).collect()
    }
}
