//! Resetting a device that asks for it, while the other ports forward.

use std::sync::atomic::Ordering;

use laneway_packet::Mac;
use laneway_qos::units::Nanos;

use super::Router;
use crate::datapath::Request;
use crate::router::Error;

/// Between two tries at one device, so that it cannot take up the whole control thread.
const REST: Nanos = Nanos::from_secs(1);

impl Router {
    /// A device that cannot be brought back ends the run, so that a supervisor starts afresh.
    pub(super) fn reset_devices(&mut self) {
        self.eal.run_timers();
        for index in 0..self.ports.len() {
            if !self.ports[index].handle.wants_reset() || self.is_ending() {
                continue;
            }
            self.take_link_down(index);
            if self.ports[index].reset_tried.is_some_and(|result| self.now() < result + REST) {
                continue;
            }
            if let Err(cause) = self.reset(index) {
                let name = &self.config.ports[index].name;
                let text =
                    format!("port `{name}`: {cause}; the router stops, to be started afresh");
                self.failure = Some(Error::Host(text));
            }
            self.ports[index].reset_tried = Some(self.now());
        }
    }

    /// Its packets are then dropped and counted, and equal-cost routes avoid it.
    fn take_link_down(&mut self, index: usize) {
        if self.ports[index].shared.up.swap(false, Ordering::Relaxed) {
            self.slow_path.lock().stack.set_link_state(index, false, self.clock.now());
        }
    }

    fn reset(&mut self, index: usize) -> Result<(), String> {
        // An lcore that has ended answers nothing, and the run is over anyway.
        if !self.set_paused(index, true) {
            return Ok(());
        }
        let (started, port) = (&mut self.ports[index], &self.config.ports[index]);
        log::warn!("port {}: the device asks to be reset", port.name);
        match started.handle.reset() {
            // A virtual function says this while its PF is down, and a restart would fare no better.
            Err(error) if error.is_temporary() && started.handle.wants_reset() => {
                log::warn!("port {}: {error}; it will be tried again", port.name);
                return Ok(());
            }
            outcome => outcome.map_err(|error| error.to_string())?,
        }
        // A host resets a virtual function to give it a new MAC, and every adjacency holds the old.
        let mac = Mac::new(started.handle.mac().map_err(|error| error.to_string())?);
        if port.mac.is_none() && mac != started.mac {
            return Err(format!("the device's MAC has changed from {} to {mac}", started.mac));
        }
        started.tuning.apply(port, &mut started.handle);
        started.receive_on(&self.topology.interfaces, index, &self.config);
        // Some drivers count from zero again, and some go on.
        started.new_nic_drops();
        log::info!("port {}: the device has been reset", port.name);
        self.set_paused(index, false);
        Ok(())
    }

    /// Returns whether every lcore has obeyed.
    fn set_paused(&mut self, port: usize, paused: bool) -> bool {
        self.workers.iter_mut().all(|worker| worker.ask(Request::Pause { port, paused }).is_some())
    }
}
